"""What a regime's rule reads."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxcausal as jc
from tests.unsolved import setups


def warnings_of(estimator, data):
    """What a fit would warn of before it is solved."""
    return [str(x) for setup in setups(estimator, data) for x in setup.account.warnings]


@pytest.fixture(scope="module")
def holes():
    rng, n = np.random.default_rng(0), 400
    x = rng.normal(size=n)
    grade = np.where(x < -1, "mild", np.where(x < 1, "moderate", "severe"))
    frame = pd.DataFrame({"x": x, "refill": x, "z": 1.0, "grade": grade, "y": rng.normal(size=n)})
    frame.loc[rng.random(n) < 0.3, ["x", "refill", "grade"]] = np.nan
    return jc.Panel(frame.assign(a=rng.integers(0, 2, n)), outcome="y", treatment="a")


@pytest.mark.parametrize(
    "rule",
    [
        lambda d: d.x.between(-1, 1),
        lambda d: d.x.abs() > 0.3,
        lambda d: d.grade == "moderate",
        lambda d: d.grade.isin(["mild"]),
        lambda d: d.refill > -1,
        lambda d: (d.x > -1) & (d.z.fillna(0) > 0),
        jc.RandomRegime(lambda d: {1: np.where(d.x > 0, 0.9, 0.1), 0: np.where(d.x > 0, 0.1, 0.9)}),
        jc.MixedRegime(lambda d: d.x > 0, observed="1", h=0.5),
    ],
)
def test_a_rule_that_reads_a_missing_value_is_refused(holes, rule):
    with pytest.raises(jc.DataError, match="missing where it decides"):
        jc.IPW(propensity="1", regime=rule).fit(holes)


@pytest.mark.parametrize(
    "rule",
    [
        lambda d: d.x.fillna(0) > 0.5,
        lambda d: d.x.isna() | (d.x > 0),
        lambda d: np.where(pd.isna(d.x), 0, d.x > 0),
        lambda d: np.where(np.isnan(d.x), 0, d.x > 0),
        lambda d: np.where(np.isnan(d.x.to_numpy()), 0, d.x > 0),
        lambda d: np.nan_to_num(d.x) > 0,
        lambda d: d.groupby("z").x.ffill() > 0,
        lambda d: (d.z > 0) | (d.x > 0),
    ],
)
def test_a_rule_that_deals_with_missing_values_is_accepted(holes, rule):
    assert not warnings_of(jc.IPW(propensity="1", regime=rule), holes)


@pytest.fixture(scope="module")
def doses():
    rng, n = np.random.default_rng(0), 600
    frame = pd.DataFrame({"id": np.repeat(np.arange(n), 2), "time": np.tile([0, 1], n)})
    frame["a"], frame["x"], frame["y"] = rng.integers(0, 4, 2 * n), *rng.normal(size=(2, 2 * n))
    frame["shifted"], frame["capped"] = np.minimum(frame["a"] + 1, 3), np.minimum(frame["a"], 2)
    frame["partly"] = np.where(frame["x"] > 0, frame["shifted"], 3)
    frame["before"] = frame.groupby("id")["a"].shift(fill_value=0)
    return jc.Panel(frame, outcome="y", treatment="a", id="id", time="time")


@pytest.mark.parametrize("column", ["shifted", "capped"])
@pytest.mark.parametrize(
    "make",
    [
        lambda rule: jc.IPW(propensity="1", regime=rule),
        lambda rule: jc.IPCW(propensity="1", regime=rule),
        lambda rule: jc.ICE(outcome="a", regime=rule),
        lambda rule: jc.Bounds(range=(-9, 9), regime=rule),
    ],
)
def test_a_stored_function_of_the_current_treatment_is_refused(doses, column, make):
    with pytest.raises(jc.SpecificationError, match=f"'{column}', which follows from"):
        make(lambda rows: rows[column]).fit(doses)


def test_a_level_that_nobody_takes_when_it_is_asked_for_is_refused(doses):
    with pytest.raises(jc.IdentificationError, match="none of them had it"):
        jc.IPW(propensity="1", regime=lambda rows: rows["partly"]).fit(doses)
    found = warnings_of(
        jc.ICE(outcome="a + partly", borrow=True, regime=lambda x: x["partly"]), doses
    )
    assert found and all("rests on extrapolation" in message for message in found)


def test_a_stored_past_treatment_is_accepted(doses):
    assert not warnings_of(jc.IPW(propensity="1", regime=lambda rows: rows["before"]), doses)


def test_ipcw_lets_a_rule_allow_any_treatment_but_not_shift_it(doses):
    free = jc.IPCW(propensity="I(x > 0)", regime=lambda d: np.where(d["x"] > 0, d["a"], 0))
    assert not warnings_of(free, doses)
    with pytest.raises(jc.SpecificationError, match="own treatment"):
        jc.IPCW(propensity="1", regime=lambda d: np.minimum(d["a"] + 1, 3)).fit(doses)


@pytest.fixture(scope="module")
def modified():
    rng, n, total, rows = np.random.default_rng(0), 1000, 0, []
    g = rng.integers(0, 2, n)
    for k in range(2):
        x = rng.normal(size=n)
        a = 1.0 * (rng.random(n) < expit(0.5 * x))
        total = total + x + a * (3 * g - 1)
        columns = {"id": np.arange(n), "time": k, "g": g, "x": x, "high": x > 0, "a": a}
        rows.append(pd.DataFrame(columns).assign(y=total + rng.normal(size=n)))
    return jc.Panel(pd.concat(rows), outcome="y", treatment="a", id="id", time="time")


@pytest.mark.parametrize("rule", [lambda d: d["g"], jc.RandomRegime({1: "g", 0: "1 - g"})])
def test_a_rule_that_reads_what_the_outcome_model_lacks_warns(modified, rule):
    for estimator in (
        jc.ICE(outcome="cum(x) + a + cum(a)", regime=rule),
        jc.GFormula(covariates={"x": "1"}, outcome="cum(x) + cum(a)", regime=rule),
    ):
        (message,) = warnings_of(estimator, modified)
        assert "reads 'g', but the outcome model does not" in message


def test_with_that_column_the_estimate_is_right(modified):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit = jc.ICE(outcome="cum(x) + cum(a) * g", regime=lambda d: d["g"]).fit(modified)
    assert abs(fit.params["mean"] - 2) < 3 * fit.se["mean"]


def test_a_stored_cut_of_a_modelled_column_is_accepted(modified):
    assert not warnings_of(jc.ICE(outcome="x + a", regime=lambda d: d["high"]), modified)


@pytest.mark.parametrize("kind", ["int8", "Int8", "uint8"])
def test_a_rule_reads_small_integers_without_wrapping(kind):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"age": rng.integers(20, 100, 400), "a": rng.integers(0, 2, 400)})
    frame["y"] = frame["a"] * 1.0 + 1e-3 * rng.normal(size=400)
    data = jc.Panel(frame.astype({"age": kind}), outcome="y", treatment="a")

    def rule(rows):
        return (rows["age"] * 3 > 180) * 1

    for estimator in (jc.ICE, jc.GFormula):
        fit = estimator(outcome="a + age", regime=rule).fit(data)
        assert fit.params["mean"] == pytest.approx(np.mean(frame["age"] > 60), abs=1e-3)
