import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jaxcausal as jc

generator = np.random.default_rng(0)
FRAME = pd.DataFrame({"x": generator.normal(3e6, 1e6, 300), "site": np.arange(300) // 10})
FRAME["y"] = generator.poisson(np.exp(FRAME["x"] / 4e6))
FRAME["unused"] = np.nan


def poisson(params, data):
    linear = params["beta"][0] + params["beta"][1] * data["x"]
    return data["y"] * linear - jnp.exp(linear)


def scores(params, data):
    residual = data["y"] - jnp.exp(data["design"] @ params["beta"])
    return data["design"] * residual[:, None]


def test_a_likelihood_and_its_scores_match_statsmodels():
    design = sm.add_constant(FRAME[["x"]] / 1e6)
    options = {
        "cov_type": "cluster",
        "cov_kwds": {"groups": FRAME["site"], "use_correction": False},
    }
    peer = sm.GLM(FRAME["y"], design, sm.families.Poisson()).fit(tol=1e-13, **options)
    start = {"beta": np.zeros(2)}
    arrays = {"design": design.values * [1, 1e6], "y": FRAME["y"], "site": FRAME["site"]}
    for fit in (
        jc.Likelihood(function=poisson, start=start).fit(FRAME, cluster="site"),
        jc.EstimatingEquation(function=scores, start=start).fit(arrays, cluster="site"),
    ):
        assert list(fit.params.index) == ["beta[0]", "beta[1]"]
        np.testing.assert_allclose(fit.params * [1, 1e6], peer.params, rtol=1e-8)
        np.testing.assert_allclose(fit.se * [1, 1e6], peer.bse, rtol=1e-6)


@pytest.mark.parametrize(
    ("function", "error", "message"),
    [
        (lambda p, d: (d["y"] - p["m"]).sum(), jc.SpecificationError, "own contribution"),
        (lambda p, d: (d["y"] - p["m"],) * 2, jc.SpecificationError, "2 equations for 1"),
        (lambda p, d: d["Y"] - p["m"], jc.DataError, "Did you mean 'y'"),
        (lambda p, d: d["unused"] - p["m"], jc.DataError, "'unused' is missing"),
        (lambda p, d: d["y"] + jax.nn.sigmoid(p["m"]), jc.ConvergenceError, "did not converge"),
    ],
)
def test_mistakes_are_explained(function, error, message):
    with pytest.raises(error, match=message):
        jc.EstimatingEquation(function=function, start={"m": 0.0}).fit(FRAME)
