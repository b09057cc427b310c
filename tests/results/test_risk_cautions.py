"""A risk's cautions follow it to other times, and into what is made from it."""

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc

slow = pytest.mark.slow
ROLES = {"id": "id", "time": "time", "treatment": "a", "event": "y"}
NOT_ONE = r"weights have mean 0\.6\d* by time 3,"


@pytest.fixture(scope="module")
def forced():
    """From period 3 the marker forces treatment, so nobody stands for those who have it."""
    rows = jc.simulate.event_study(4000, seed=1).frame
    rows.loc[(rows["time"] >= 3) & (rows["x"] == 1), "a"] = 1
    return jc.Panel(rows, **ROLES)


def test_weights_that_fail_after_the_horizon_are_refused_wherever_they_are_read(forced):
    early = jc.IPW(propensity="C(time) + x + lag(a)", regime=0, horizon=1).fit(forced)
    assert not early.warnings and not early.at(2).warnings
    for read in (lambda: early.at(5), lambda: early.rmst(6), lambda: early.curve(times=[0, 4])):
        with pytest.raises(jc.IdentificationError, match=NOT_ONE):
            read()
    assert early.curve().table["time"].max() == 2


@slow
def test_the_default_horizon_is_refused_too(forced):
    with pytest.raises(jc.IdentificationError, match=f"{NOT_ONE}.*horizon="):
        jc.IPW(propensity="C(time) + x + lag(a)", regime=0).fit(forced)


@slow
@pytest.mark.parametrize("phi3", [None, 0.0])
@pytest.mark.parametrize("kind", [jc.IPW, jc.IPCW])
def test_that_check_holds_for_ipcw_and_with_phi3(kind, phi3):
    rows = jc.simulate.event_study(6000, loss=0.1, seed=1).frame
    rows.loc[(rows["time"] >= 3) & (rows["x"] == 1), "a"] = 1
    options = {} if phi3 is None else {"phi3": phi3}
    estimator = kind(propensity="C(time) + x + lag(a)", censoring="x", regime=0, **options)
    with pytest.raises(jc.IdentificationError, match="where it should be 1"):
        estimator.fit(jc.Panel(rows, **ROLES))


@slow
@pytest.mark.filterwarnings("ignore::jaxcausal.JaxCausalWarning")
def test_thin_support_reaches_the_restricted_mean_the_hazard_ratio_and_the_curve():
    data = jc.simulate.event_study(100, periods=8, seed=2).data()
    fit = jc.IPW(propensity="x + lag(a)", regime={"never": 0, "always": 1}, horizon=1).fit(data)
    thin = "only 5 of 100 subjects are at risk"
    assert thin not in str(fit.warnings) + str(fit.rmst(2).warnings)
    for said in (fit.rmst(8).warnings, fit.at(7).hazard_ratio().warnings, fit.curve().notes):
        assert thin in str(said)


def lost_after_leaving(n=10_000, periods=6):
    """Loss is unrelated to prognosis, but far likelier off the protocol."""
    random, period = np.random.default_rng(0), np.arange(periods)
    fails, left = random.geometric(0.1, (n, 1)) - 1, period >= random.geometric(0.12, (n, 1)) - 1
    lost = np.cumsum(random.random((n, periods)) < np.where(left, 0.3, 0.02), axis=1) > 0
    present = (period <= fails) & (np.cumsum(lost, axis=1) <= 1)
    subject, time = np.nonzero(present)
    event = np.where(lost, np.nan, period == fails)[present]
    rows = pd.DataFrame({"id": subject, "time": time, "a": left[present] * 1, "y": event})
    return jc.Panel(rows, **ROLES), 1 - 0.9**periods


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (jc.PerProtocol, {}),
        pytest.param(jc.IPW, {"propensity": "lag(a)", "regime": 0}, marks=slow),
        pytest.param(jc.ICE, {"outcome": "1", "regime": 0}, marks=slow),
    ],
)
def test_phi3_allows_those_who_left_to_be_lost_more_often(kind, options):
    data, truth = lost_after_leaving()
    fit = kind(phi3=0.0, censoring="1", **options).fit(data)
    assert abs(fit.params["risk"] - truth) < 2 * fit.se["risk"]


def test_phi3_refuses_one_model_of_loss_that_misses_the_leavers():
    data, _ = lost_after_leaving()
    with pytest.raises(jc.IdentificationError, match="does not fit those who leave the protocol"):
        jc.ITT(phi3=0.0).fit(data)
    assert not jc.ITT(phi3=0.0, censoring="C(time) + a").fit(data).warnings


@slow
def test_a_restricted_mean_under_phi3_does_not_depend_on_the_horizon():
    data = jc.simulate.event_study(2000, loss=0.4).data()
    options = {"outcome": "x", "link": "logit", "censoring": "x", "regime": 0, "phi3": -1.5}
    areas = [jc.ICE(**options, horizon=h).fit(data).rmst(3).params.item() for h in (1, 2, 5)]
    np.testing.assert_allclose(areas, areas[-1], rtol=1e-8)


def test_months_of_unequal_length_start_a_restricted_mean_at_0():
    rows = jc.simulate.event_study(300, periods=3).frame
    fit = jc.ITT().fit(jc.Panel(rows.assign(time=np.array([31, 59, 90])[rows["time"]]), **ROLES))
    free = 1 - fit.curve().table["estimate"]
    assert fit.rmst(90).params.item() == pytest.approx(31 + 28 * free[0] + 31 * free[1])


@pytest.fixture(scope="module")
def trial():
    rows = jc.simulate.event_study(1500, periods=4).frame
    rows = rows.assign(arm=rows["id"] % 2, first=rows.groupby("id")["x"].transform("first"))
    at_once = rows["id"][(rows["time"] == 0) & (rows["y"] == 1) & (rows["arm"] == 0)]
    return jc.Panel(rows[~rows["id"].isin(at_once)], **ROLES, arm="arm")


def test_a_ratio_is_refused_at_a_time_when_an_arm_has_no_event(trial):
    ratio = jc.ITT().fit(trial).ratio()
    assert 0 < ratio.at(1).params.item() < np.inf
    with pytest.raises(jc.IdentificationError, match="at time 0 one of the risks"):
        ratio.at(0)


@slow
def test_an_adjusted_marginal_model_still_predicts(trial):
    fit = jc.MSM(structural="time + a", propensity="x + lag(a)").fit(trial)
    found, expected = fit.adjusted("first").at(1), fit.at(1).adjusted("first")
    pd.testing.assert_frame_equal(found.summary(), expected.summary())
    assert not found.params.equals(fit.at(1).params)


def test_pooling_refuses_fits_that_are_read_at_different_times():
    def ending_at(end):
        time = np.arange(1.0, 101)
        rows = pd.DataFrame({"t": np.minimum(time, end), "y": (time < end) * 1})
        return jc.ITT().fit(jc.Episodes(rows, stop="t", event="y"))

    fits = [ending_at(50), ending_at(60)]
    for apart in (fits, [x.rmst() for x in fits], [x.rmst().bootstrap(5) for x in fits]):
        with pytest.raises(jc.SpecificationError, match="different times, such as 50 and 60"):
            jc.pool(apart)
    assert jc.pool([x.at(30) for x in fits]).params.item() == pytest.approx(0.3)
    assert jc.pool([x.rmst(30) for x in fits]).params.item() == pytest.approx(25.65)
