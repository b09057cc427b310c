"""The g-formula: 5,000 subjects, 12 periods, two regimes, at least 5,000 simulated for each."""

from __future__ import annotations

import os
import subprocess
import tempfile

import numpy as np

import jaxcausal as jc
from benchmarks.timing import Times, first_and_compiled

# It runs in pygformula's own environment, and prints its best time and the two means.
PEER = """
import contextlib, io, time, warnings
import matplotlib, numpy as np, pandas as pd
matplotlib.use = lambda *args, **kwargs: None  # it asks for Qt on import
from pygformula import ParametricGformula
from pygformula.interventions import static
warnings.simplefilter("ignore")
times = []
for _ in range(2):
    data = pd.read_csv("study.csv")
    start = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        model = ParametricGformula(
            obs_data=data, id="id", time_name="time", time_points=12, outcome_name="y",
            outcome_type="continuous_eof", ymodel="y ~ x + z + cumavg_x + cumavg_a",
            covnames=["z", "x", "a"], covtypes=["binary", "normal", "binary"],
            covmodels=["z ~ lag1_z + lag1_a", "x ~ lag1_x + z + lag1_a", "a ~ x + z + lag1_a"],
            int_descript=["never", "always"], n_simul=5000, sim_trunc=False,
            Intervention1_a=[static, np.zeros(12)], Intervention2_a=[static, np.ones(12)],
        )
        model.fit()
    times.append(time.perf_counter() - start)
print(min(times), *model.g_results[1:])
"""


def two_regimes() -> Times:
    study = jc.simulate.feedback_study(5000, periods=12)
    estimator = jc.GFormula(
        covariates={"z": "lag(z) + lag(a)", "x": "lag(x) + z + lag(a)"},
        outcome="x + z + cum(x) + cum(a)",
        regime={"never": 0, "always": 1},
        simulations=5000,
    )
    first, compiled, fit = first_and_compiled(lambda: estimator.fit(study.data()))
    python = os.path.abspath(os.environ["PYGFORMULA_PYTHON"])
    with tempfile.TemporaryDirectory() as folder:
        study.frame.to_csv(f"{folder}/study.csv", index=False)
        output = subprocess.check_output([python, "-c", PEER], cwd=folder)
    seconds, *means = map(float, output.splitlines()[-1].split())
    monte_carlo_error = study.frame["y"].std() / np.sqrt(5000)  # a little above the peer's
    np.testing.assert_allclose(fit.params[:2], means, atol=4 * monte_carlo_error)
    return Times(seconds, first, compiled)
