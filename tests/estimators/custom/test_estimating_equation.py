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
        np.testing.assert_allclose(fit.sandwich().se * [1, 1e6], peer.bse, rtol=1e-6)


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


def mean_of(function, data):
    equation = jc.EstimatingEquation(function=lambda p, d: function(d) - p["m"], start={"m": 0.0})
    return equation.fit(data).params["m"]


AGE = generator.integers(20, 80, 100)
POWERS = jc.EstimatingEquation(
    function=lambda p, d: (d["age"] ** 12 - p["high"], jnp.log(d["age"]) - p["log"]),
    start={"high": 0.0, "log": 0.0},
)


@pytest.mark.parametrize(
    "kind",
    [
        *("int8", "int16", "int32", "int64", "uint8", "uint64", "float16", "float32"),
        *("Int8", "UInt16", "Float32", "object", "category"),
    ],
)
def test_arithmetic_is_in_double_precision_however_a_column_is_stored(kind):
    column, right = pd.Series(AGE).astype(kind), [np.mean(AGE**12.0), np.mean(np.log(AGE))]
    for data in (pd.DataFrame({"age": column}), {"age": column}):
        np.testing.assert_allclose(POWERS.fit(data).params, right, rtol=1e-10)


@pytest.mark.parametrize("kind", ["int8", "uint8", "float16", "float32", "object"])
def test_tables_in_a_dict_are_widened_too(kind):
    table = AGE.reshape(50, 2)
    found = mean_of(lambda d: d["x"][:, 0] * d["x"][:, 1] - d["x"][:, 1], {"x": table.astype(kind)})
    assert found == pytest.approx(np.mean((table[:, 0] - 1) * table[:, 1]), rel=1e-12)


@pytest.mark.parametrize(("whole", "flag"), [("int8", "bool"), ("UInt8", "boolean")])
def test_indices_and_logical_operators_keep_their_types(whole, flag):
    def value(d):
        chosen = jnp.array([1.0, 2.0, 4.0])[d["group"]] + jax.nn.one_hot(d["code"], 3)[:, 1]
        return chosen * ~d["old"] * (d["even"] + d["odd"] + d["even"]) * d["age"] ** 12

    numbers = pd.DataFrame({"age": AGE, "group": AGE % 3, "code": AGE % 3}).astype(whole)
    flags = pd.DataFrame({"old": AGE > 60, "even": AGE % 2 == 0, "odd": AGE % 2 == 1}).astype(flag)
    right = np.array([1, 3, 4])[AGE % 3] * (AGE <= 60) * (2 - AGE % 2) * AGE**12.0
    assert mean_of(value, numbers.join(flags)) == pytest.approx(right.mean(), rel=1e-10)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.ma.masked_equal([1, 2, -99, 4], -99), "missing or infinite for subject 2"),
        (pd.array([1, 2, None, 4], "Int8"), "missing or infinite for subject 2"),
        (np.array([[1, 2], [3, "high"], [5, 6]], object), r"'high' \(subject 1\)"),
    ],
)
def test_values_that_are_not_numbers_are_refused(values, message):
    with pytest.raises(jc.DataError, match=message):
        mean_of(lambda d: d["x"], {"x": values})


def test_a_mean_over_subjects_inside_the_function_is_refused():
    with pytest.raises(jc.SpecificationError, match="depends on other subjects"):
        mean_of(lambda d: (d["age"] - d["age"].mean()) ** 2, {"age": AGE})


def test_numpy_inside_the_function_is_explained():
    with pytest.raises(jc.SpecificationError, match=r"use jax\.numpy"):
        mean_of(lambda d: np.log(d["age"]), {"age": AGE})
