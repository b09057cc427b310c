"""G-estimation with censoring weights on NHEFS: a whole script, and edits of its model."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile

import numpy as np
from causaldata import nhefs

import jaxcausal as jc
from benchmarks.timing import Times, first_and_compiled, timed

TERMS = (
    "sex + race + age + I(age**2) + C(education) + smokeintensity + I(smokeintensity**2)"
    " + smokeyrs + I(smokeyrs**2) + C(exercise) + C(active) + wt71 + I(wt71**2)"
)
START = f"""
import pandas as pd
df = pd.read_csv("nhefs.csv")
L = "{TERMS}"
"""
OURS = """
import jaxcausal as jc
data = jc.Panel(df, outcome="wt82_71", treatment="qsmk")
fit = jc.SNMM(propensity=L, censoring="qsmk + " + L).fit(data)
print(fit.params["psi[Intercept]"], fit.se["psi[Intercept]"])
"""
PEER = """
import numpy as np
from delicatessen import MEstimator
from delicatessen.estimating_equations import ee_gestimation_snmm, ee_regression
from delicatessen.utilities import inverse_logit
from formulaic import model_matrix
W = model_matrix(L, df).to_numpy(float)
W[:, 1:] = (W[:, 1:] - W[:, 1:].mean(0)) / W[:, 1:].std(0)
a, seen = df["qsmk"].to_numpy(), df["wt82_71"].notna().to_numpy(float)
X, y, k = np.column_stack([W, a]), df["wt82_71"].fillna(0).to_numpy(), 1 + W.shape[1]
def equations(theta):
    weights = seen / inverse_logit(X @ theta[k:])
    return np.vstack([ee_gestimation_snmm(theta[:k], y, a, W, W[:, :1], weights=weights),
                      ee_regression(theta[k:], X, seen, "logistic")])
estimator = MEstimator(equations, init=[0.0] * k + [3.0] + [0.0] * (k - 1))
estimator.estimate()
print(estimator.theta[0], estimator.variance[0, 0] ** 0.5)
"""


def script() -> Times:
    with tempfile.TemporaryDirectory() as folder:
        nhefs.load_pandas().data.to_csv(f"{folder}/nhefs.csv")
        environment = {**os.environ, "JAXCAUSAL_CACHE": f"{folder}/cache"}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode

        def run(code: str) -> np.ndarray:
            command = [sys.executable, "-c", START + code]
            output = subprocess.check_output(command, cwd=folder, env=environment)
            return np.array(output.split(), float)

        cold, _ = timed(lambda: run(OURS))
        warm, result = timed(lambda: run(OURS), 5)
        peer, expected = timed(lambda: run(PEER), 5)
    np.testing.assert_allclose(result, expected, rtol=1e-4)
    return Times(peer, cold, warm)


def edits() -> Times:
    """One more term, two more, and subgroups of 70% and 50%."""
    frame = nhefs.load_pandas().data

    def fit(terms: str, share: float = 1.0) -> jc.Fit:
        rows = frame.sample(frac=share, random_state=0)
        model = jc.SNMM(propensity=terms, censoring=f"qsmk + {terms}")
        return model.fit(jc.Panel(rows, outcome="wt82_71", treatment="qsmk"))

    def edited() -> list[jc.Fit]:
        longer = [fit(f"{TERMS} + {more}") for more in ("ht", "ht + alcoholfreq + asthma")]
        return [*longer, fit(TERMS, 0.7), fit(TERMS, 0.5)]

    own, _ = timed(lambda: fit(TERMS))
    return Times(own, *first_and_compiled(edited)[:2])
