"""Weights are refused when those whom nobody stands for are enough to matter."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxcausal as jc
from tests.assertions import assert_recovers

slow = pytest.mark.slow
BOTH = {"never": 0, "always": 1}
NULL = pd.Series({"difference": 0.0})
BY_PERIOD = {"id": "id", "time": "time", "treatment": "a", "event": "y"}


def contraindicated(frail_count=900, n=3000):
    """The frail are never treated, and do worse. Treatment does nothing."""
    rng, frail = np.random.default_rng(0), 1 * (np.arange(n) < frail_count)
    a = (rng.random(n) < 0.5) * (1 - frail)
    return pd.DataFrame({"frail": frail, "a": a, "y": 50 - 10 * frail + rng.normal(0, 3, n)})


def panel(frame, **roles):
    return jc.Panel(frame, outcome="y", treatment="a", **roles)


@pytest.mark.parametrize(
    "estimator",
    [
        jc.IPW(regime=BOTH, propensity="frail"),
        pytest.param(jc.IPCW(regime=1, propensity="frail"), marks=slow),
        pytest.param(jc.MSM(structural="a", propensity="frail"), marks=slow),
        pytest.param(jc.DoublyRobust(regime=1, propensity="frail", outcome="a"), marks=slow),
        pytest.param(jc.TMLE(regime=1, propensity="frail", outcome="frail + a"), marks=slow),
    ],
    ids=lambda x: type(x).__name__,
)
def test_a_group_that_is_never_treated_is_refused(estimator):
    share = "1[01]%" if isinstance(estimator, jc.MSM) else "30%"  # which treats 35% of the frail
    with pytest.raises(jc.IdentificationError, match=f"through frail.*stands for {share} "):
        estimator.fit(panel(contraindicated()))


@pytest.mark.parametrize(
    "estimator",
    [
        jc.IPW(regime=BOTH, propensity="frail", among="frail == 0"),
        pytest.param(jc.IPW(regime=BOTH, propensity="frail", among="a == 1"), marks=slow),
        pytest.param(jc.ICE(regime=BOTH, outcome="frail + a"), marks=slow),
        pytest.param(
            jc.IPW(regime={"never": 0, "fit": lambda x: 1 - x["frail"]}, propensity="frail"),
            marks=slow,
        ),
    ],
)
def test_each_way_forward_gives_the_truth(estimator):
    assert_recovers(estimator.fit(panel(contraindicated())), NULL)


def test_a_few_rows_are_no_ground_whatever_their_weight():
    frame = contraindicated(4).eval("w = 1 + 100 * frail")
    for data in (panel(contraindicated(20)), panel(frame, weights="w")):
        with pytest.warns(jc.PositivityWarning, match="separates the data, mainly through frail"):
            jc.IPW(regime=1, propensity="frail").fit(data)


def test_sampling_weights_say_how_many_are_left_out():
    frame = contraindicated(20).eval("w = 1 + 29 * frail")
    with pytest.raises(jc.IdentificationError, match="stands for 17% "):  # 600 of 3,580
        jc.IPW(regime=1, propensity="frail").fit(panel(frame, weights="w"))


@slow
def test_g_estimation_extrapolates():
    frame = contraindicated().eval("a = 1 - a")
    with pytest.warns(jc.PositivityWarning, match="rests on extrapolation"):
        fit = jc.SNMM(propensity="frail").fit(panel(frame))
    means = frame.query("frail == 0").groupby("a")["y"].mean()
    assert fit.params.iloc[-1] == pytest.approx(means[1] - means[0], abs=1e-5)


@slow
def test_a_group_that_is_always_lost_is_refused():
    frame = contraindicated().assign(y=lambda x: x["y"].where(x["frail"] == 0))
    with pytest.raises(jc.IdentificationError, match="staying in follow-up, so nobody"):
        jc.ITT(censoring="frail").fit(panel(frame))
    fit = jc.IPW(regime=BOTH, propensity="frail", censoring="frail", among="frail == 0")
    assert_recovers(fit.fit(panel(frame)), NULL)


@pytest.fixture(scope="module")
def rows():
    return jc.simulate.event_study(2000, periods=4, seed=1).frame


@slow
def test_a_risk_is_refused_from_the_period_in_which_support_fails(rows):
    forced = (rows["time"] >= 2) & (rows["x"] == 1)
    data = jc.Panel(rows.assign(forced=forced * 1, a=rows["a"] | forced), **BY_PERIOD)
    options = {"propensity": "x + lag(a) + forced", "regime": 0}
    with pytest.raises(jc.IdentificationError, match="before time 2, with horizon="):
        jc.IPW(**options).fit(data)
    early = jc.IPW(**options, horizon=1).fit(data)
    sound = jc.IPW(propensity="x + lag(a)", regime=0, horizon=1).fit(jc.Panel(rows, **BY_PERIOD))
    assert abs(early.params - sound.params).item() < sound.se.item() / 2
    for read in (lambda: early.at(2), lambda: early.rmst(4), lambda: early.curve(times=[1, 3])):
        with pytest.raises(jc.IdentificationError, match="Positivity fails"):
            read()


def test_a_period_in_which_nobody_has_the_treatment_ends_the_risk(rows):
    data = jc.Panel(rows.assign(a=rows["a"] * (rows["time"] != 2)), **BY_PERIOD)
    options = {"propensity": "C(time) + x + lag(a)", "regime": lambda rows: rows["x"]}
    with pytest.raises(jc.IdentificationError, match=r"period in which nobody had it.*horizon="):
        jc.IPW(**options).fit(data)
    early = jc.IPW(**options, horizon=1).fit(data)
    with pytest.raises(jc.IdentificationError, match="period in which nobody had it"):
        early.at(2)


def test_balance_is_against_the_subgroup():
    rng, n = np.random.default_rng(0), 3000
    x = rng.normal(size=n)
    treated = rng.random(n) < expit(x - 1)
    frame = pd.DataFrame({"frail": x, "a": treated * 1, "y": x})
    found = jc.IPW(regime=BOTH, propensity="frail", among="a == 1").fit(panel(frame)).diagnostics()
    never, always = found.balance[["before", "after"]].to_numpy()
    assert never[0] == pytest.approx((x[~treated].mean() - x[treated].mean()) / x[treated].std())
    assert abs(never[1]) < 0.1 and np.abs(always).max() < 1e-9
    np.testing.assert_allclose(found.weights["mean_weight"], 1, atol=0.05)


def rare_followers(n=5000):
    """Those with x = 1 are half of all and are treated one time in 160. The mean is 1."""
    rng, x = np.random.default_rng(0), np.arange(n) < n // 2
    a = np.arange(n) % np.where(x, 160, 2) == 0
    return panel(pd.DataFrame({"x": x * 1, "a": a * 1, "y": 2 * x + rng.normal(size=n) / 10}))


@slow
def test_the_default_bound_shrinks_and_one_that_removes_much_is_refused():
    data, options = rare_followers(), {"regime": 1, "propensity": "x", "outcome": "1"}
    with pytest.warns(jc.PositivityWarning, match="Support is thin"):
        fit = jc.TMLE(**options).fit(data)
    assert fit.params.item() == pytest.approx(1, abs=0.03)
    with pytest.raises(jc.IdentificationError, match=r"bound of 0\.02 removes 34%"):
        jc.TMLE(**options, bound=0.02).fit(data)
