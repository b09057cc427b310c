"""at, curve, rmst, ratio and hazard_ratio, on Panels."""

import lifelines
import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc

BOTH = {"never": 0, "always": 1}
STUDY = jc.simulate.event_study(4000, loss=0.2, competing=0.15)
IPW = jc.IPW(propensity="x + lag(a)", censoring="x", regime=BOTH)


@pytest.fixture(scope="module")
def fit():
    return IPW.fit(STUDY.data())


@pytest.fixture(scope="module")
def trial():
    """Two arms, with times from 1 and rows that stop early, and its subjects a row each."""
    generator = np.random.default_rng(0)
    arm, weight = np.arange(600) % 2, generator.uniform(0.5, 2, 600)
    failure = generator.geometric(np.where(arm, 0.1, 0.17))
    time = np.minimum(failure, generator.integers(3, 12, 600).clip(max=8))
    people = pd.DataFrame({"arm": arm, "t": time, "y": failure == time, "w": weight})
    rows = people.loc[people.index.repeat(time)].rename_axis("id").reset_index()
    rows["time"] = rows.groupby("id").cumcount() + 1
    rows["y"] &= rows["time"] == rows["t"]
    return people, rows, jc.ITT().fit(jc.Panel(rows, id="id", time="time", event="y", arm="arm"))


def test_intention_to_treat_is_kaplan_meier(trial):
    people, _, fit = trial
    curve = fit.sandwich().curve()
    for arm, group in people.groupby("arm"):
        peer = lifelines.KaplanMeierFitter().fit(group["t"], group["y"])
        ours = curve.table[curve.table["parameter"] == f"risk[{arm}]"]
        np.testing.assert_allclose(ours["estimate"], peer.cumulative_density_.iloc[1:, 0])
        np.testing.assert_allclose(ours[["upper", "lower"]], 1 - peer.confidence_interval_.iloc[1:])
        area = lifelines.utils.restricted_mean_survival_time(peer, 6.5)
        assert fit.rmst(6.5).params[f"rmst[{arm}]"] == pytest.approx(area)
        assert curve.median["estimate"][f"risk[{arm}]"] == peer.median_survival_time_
    assert any("Kaplan-Meier" in line for line in fit.assumptions)
    assert "lost" not in repr(fit)


def test_the_hazard_ratio_is_that_of_cox(trial):
    people, _, fit = trial
    ratio = fit.hazard_ratio()
    peer = lifelines.CoxPHFitter().fit(people[["t", "y", "arm"]], "t", "y")
    assert ratio.params["hazard_ratio"] == pytest.approx(peer.hazard_ratios_["arm"], rel=1e-6)
    np.testing.assert_allclose(ratio.conf_int(), np.exp(peer.confidence_intervals_), rtol=0.01)

    # The influence function is the derivative in a subject's weight.
    weights = np.ones((2, 600))
    weights[:, 7] = 1.001, 0.999
    up, down = ratio._analysis.replicates(weights)[:, 0, 0]
    assert ratio.influence.iloc[7, 0] == pytest.approx((up - down) / 0.002, rel=1e-4)


def test_a_curve_agrees_with_the_fit_at_each_time(fit):
    default = fit.curve().table.query("time == 5")
    np.testing.assert_allclose(default[["lower", "upper"]], fit.conf_int())
    fit = fit.sandwich()
    table = fit.curve().table.set_index(["time", "parameter"])
    for time in (0, 3, 5):
        expected = fit.at(time).summary().drop(columns="p_value")
        pd.testing.assert_frame_equal(table.loc[time][expected.columns], expected, rtol=1e-7)
    assert (table["band_lower"] <= table["lower"]).all()
    assert (table["upper"] < table["band_upper"]).all()
    chosen = fit.curve(times=[1, 4]).table.set_index(["time", "parameter"])
    pd.testing.assert_series_equal(chosen["se"], table["se"].loc[chosen.index])
    assert fit.ratio().curve().table["estimate"].iloc[-1] == pytest.approx(
        fit.ratio().params.item()
    )


def test_ratios_are_tested_on_the_log_scale(fit):
    ratio = fit.ratio()
    logs = fit.contrast(lambda p: np.log(p["risk[always]"] / p["risk[never]"]))
    np.testing.assert_allclose(ratio.conf_int(), np.exp(logs.conf_int()), rtol=1e-6)
    assert ratio.summary()["p_value"].item() == pytest.approx(
        logs.summary()["p_value"].item(), 1e-3
    )
    assert ratio.test().p_value == pytest.approx(logs.test().p_value, rel=1e-3)
    assert ratio.confidence_set().intervals[0] == pytest.approx(tuple(ratio.conf_int().iloc[0]))
    verdict, expected = ratio.equivalence(2.5), logs.equivalence(np.log(2.5))
    assert verdict.better == "lower"
    assert verdict.p_lower == pytest.approx(expected.p_lower, rel=1e-5)
    with pytest.raises(jc.SpecificationError, match="above 1"):
        ratio.equivalence(0.2)
    other = IPW.fit(jc.simulate.event_study(4000, loss=0.2, competing=0.15, seed=1).data()).ratio()
    pooled, both = jc.pool([ratio, other]), [ratio.params.item(), other.params.item()]
    assert pooled.params.item() == pytest.approx(np.sqrt(np.prod(both)))


def test_a_longer_time_without_the_event_is_better(fit):
    mean, table = fit.rmst(6), fit.curve().table
    assert list(mean.params.index) == ["rmst[never]", "rmst[always]", "difference"]
    lost = table.groupby("parameter")["estimate"].sum()
    assert mean.params["difference"] == pytest.approx(-lost["difference"])
    assert (mean.equivalence(0.1).better, fit.equivalence(0.1).better) == ("higher", "lower")
    assert mean.ratio().equivalence(1.1).better == "higher"


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda fit: fit.at(2.5), jc.SpecificationError, "not one of the periods of 'time'"),
        (lambda fit: fit.rmst(7), jc.IdentificationError, "at most 6"),
        (lambda fit: fit.rmst(0), jc.SpecificationError, "must be later"),
        (lambda fit: fit.rmst(6).at(2), jc.SpecificationError, "needs a fit of risks"),
        (lambda fit: fit.ratio().rmst(3), jc.SpecificationError, "on the first fit"),
        (lambda fit: fit.ratio().ratio(), jc.SpecificationError, "on the first fit"),
        (lambda fit: fit.curve(times=[3, 1]), jc.SpecificationError, "rising order"),
    ],
)
def test_what_has_no_answer_is_refused(fit, call, error, message):
    with pytest.raises(error, match=message):
        call(fit)


def test_the_horizon_falls_back_to_where_the_regime_is_still_followed():
    frame = STUDY.frame.assign(a=lambda rows: rows["a"] | (rows["time"] >= 4))
    data, model = jc.Panel(frame, **STUDY.roles), jc.PerProtocol()
    with pytest.warns(jc.PositivityWarning, match="After time 3, nobody is still at risk"):
        fit = model.fit(data)
    assert fit.curve().table["time"].max() == 3
    assert "ends at time 3" in fit.curve().notes[0]
    for refused in (lambda: fit.at(4), lambda: jc.PerProtocol(horizon=4).fit(data)):
        with pytest.raises(jc.IdentificationError, match="After time 3"):
            refused()


def test_no_events_so_far_still_leaves_room_for_some(trial):
    _, rows, _ = trial
    rows = rows[~rows["id"].isin(rows["id"][rows["y"] & (rows["time"] == 1) & (rows["arm"] == 1)])]
    fit = jc.ITT().fit(jc.Panel(rows, id="id", time="time", event="y", arm="arm"))
    first = fit.curve().table.query("time == 1").set_index("parameter")
    at_risk = rows["id"][rows["arm"] == 1].nunique()
    early, wilson = fit.at(1), 1.96**2 / (at_risk + 1.96**2)
    for table in (first, early.conf_int()):
        assert table.loc["risk[1]", "upper"] == pytest.approx(wilson, rel=1e-4)
    with pytest.raises(jc.IdentificationError, match="two positive"):
        early.ratio()


def test_the_plot_has_the_numbers_at_risk(trial):
    people, _, fit = trial
    ax = fit.curve().plot(survival=True)
    expected = [(people["t"][people["arm"] == 1] >= time).sum() for time in range(1, 9)]
    assert [text.get_text() for text in ax.texts][-8:] == list(map(str, expected))
    assert fit.curve().plot("difference").get_ylabel() == "difference"


@pytest.mark.slow
def test_a_measured_outcome_at_each_visit():
    frame = jc.simulate.feedback_study(600, periods=3, loss=0.2).frame
    frame["y"] = frame["x"] - frame["a"]
    roles = {"id": "id", "time": "time", "treatment": "a", "outcome": "y"}
    keywords = {"propensity": "x + z + lag(a)", "censoring": "x"}
    fit = jc.IPW(**keywords, regime={"never": 0, "late": [0, 1, 1]}).fit(jc.Panel(frame, **roles))
    short = jc.IPW(**keywords, regime={"never": 0, "late": [0, 1]})
    expected = short.fit(jc.Panel(frame[frame["time"] <= 1], **roles))
    pd.testing.assert_frame_equal(fit.at(1).summary(), expected.summary())
    pd.testing.assert_frame_equal(fit.at(1).at(2).summary(), fit.summary())
    doubled = fit.contrast(lambda p: 2 * p["difference"]).at(1)
    assert doubled.params.item() == pytest.approx(2 * expected.params["difference"])
    table = fit.curve().table.set_index(["time", "parameter"])
    np.testing.assert_allclose(table.loc[1, "se"], expected.se)
    with pytest.raises(jc.SpecificationError, match="measured outcome"):
        fit.rmst(2)

    frame["y"] = frame.groupby("id")["y"].transform("last")
    final = jc.IPW(**keywords, regime={"never": 0, "late": [0, 1, 1]}).fit(jc.Panel(frame, **roles))
    for refused in (lambda: final.at(1), final.curve):
        with pytest.raises(jc.DataError, match="measured only at the end"):
            refused()
