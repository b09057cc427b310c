"""When risks start and end: the default horizon, late entry, and groups that have died out."""

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter, KaplanMeierFitter

import jaxcausal as jc
from jaxcausal.analysis.timeline import RiskModel
from jaxcausal.engine.arrays import find
from jaxcausal.results import cautions
from jaxcausal.results.over_time import curve_checks

slow = pytest.mark.slow
ROLES = {"stop": "stop", "event": "event", "arm": "arm"}
LATE = {**ROLES, "start": "start"}
staggered = pytest.mark.filterwarnings("ignore:Entry is staggered")


def trial(arms=2, n=150, ends=(6, 6, 6)):
    random, arm = np.random.default_rng(0), np.repeat(range(arms), n)
    death = random.exponential(2 + arm)
    end = random.uniform(0.5, np.array(ends)[arm])
    frame = {"stop": np.minimum(death, end), "event": 1 * (death <= end), "arm": arm}
    return pd.DataFrame(frame).assign(x=random.normal(size=len(arm)))


def by_period(frame):
    """The same subjects on a Panel, with times rounded up."""
    last = np.ceil(frame["stop"]).astype(int)
    rows = frame.assign(id=range(len(frame)), last=last).loc[frame.index.repeat(last)]
    rows = rows.assign(time=rows.groupby("id").cumcount() + 1, a=0)
    rows["event"] *= rows["time"] == rows["last"]
    return jc.Panel(rows, id="id", time="time", event="event", arm="arm", treatment="a")


def cox(frame, **options):
    model = CoxPHFitter().fit(frame, "stop", "event", fit_options={"precision": 1e-12}, **options)
    return model.hazard_ratios_["arm"]


def risk_since(frame, since, time):
    rows = frame[frame["stop"] > since]
    model = KaplanMeierFitter().fit(rows["stop"], rows["event"], entry=rows["start"].clip(since))
    return 1 - model.predict(time)


def test_the_default_horizon_has_ten_at_risk_and_a_hazard_ratio_goes_beyond_it():
    frame = trial()
    fit = jc.ITT().fit(jc.Episodes(frame, **ROLES))
    assert "the smallest risk set has 10. Too few are at risk later" in " ".join(repr(fit).split())
    ratio = fit.hazard_ratio()
    assert ratio.params.item() == pytest.approx(cox(frame.drop(columns="x")), 1e-5)
    assert not fit.warnings and not ratio.warnings and "all follow-up" in repr(ratio)


@slow
def test_a_short_third_arm_does_not_cut_the_hazard_ratio_of_the_others():
    frame = trial(3, ends=(6, 6, 1.5))
    ratio = jc.ITT().fit(jc.Episodes(frame, **ROLES)).hazard_ratio()
    expected = cox(frame.query("arm < 2").drop(columns="x"))
    assert ratio.params["hazard_ratio[1]"] == pytest.approx(expected, 1e-5)
    assert ratio.bootstrap(40).failed == 0


@slow
@pytest.mark.filterwarnings("ignore:Support is thin")
@pytest.mark.parametrize("model", [jc.ITT(), jc.ICE(outcome="1", regime=0, censoring="1")])
def test_a_panel_stops_before_a_lone_subject_too(model):
    frame = trial(ends=(4, 4))
    frame.loc[[0, 150], ["stop", "event"]] = [6, 0]
    data = by_period(frame)
    fit = model.fit(data)
    assert fit._curves.horizon == 4 and not fit.warnings
    pd.testing.assert_series_equal(fit.hazard_ratio().params, fit.at(6).hazard_ratio().params)


def test_complete_follow_up_keeps_its_end_however_few_survive():
    time = np.tile(np.arange(1.0, 31), 2)
    frame = pd.DataFrame({"stop": time.clip(max=26.5), "event": 1 * (time < 27)})
    fit = jc.ITT().fit(jc.Episodes(frame.assign(arm=np.repeat([0, 1], 30)), **ROLES))
    assert fit.params["risk[0]"] == pytest.approx(26 / 30)


@pytest.fixture(scope="module")
def ages():
    """One hazard at every age, but arm 1 enters from 50 and arm 0 from 40."""
    random, arm = np.random.default_rng(0), np.repeat([0, 1], 150)
    start = 40 + 10 * arm + random.uniform(0, 10, 300) * (random.random(300) < 0.5)
    death = start + random.exponential(25, 300)
    frame = {"start": start, "stop": np.minimum(death, 70), "event": 1 * (death <= 70), "arm": arm}
    return pd.DataFrame(frame)


@staggered
def test_risks_start_when_every_arm_has_someone_at_risk(ages):
    with pytest.warns(
        jc.PositivityWarning, match="Hardly anyone in arm '1' is at risk just before"
    ):
        fit = jc.ITT(horizon=65).fit(jc.Episodes(ages, **LATE))
    expected = [risk_since(rows, 50, 65) for _, rows in ages.groupby("arm")]
    np.testing.assert_allclose(fit.params[:2], expected)
    cut = ages[ages["stop"] > 50].assign(start=lambda x: x["start"].clip(50))
    same = jc.ITT(horizon=65).fit(jc.Episodes(cut, **LATE))
    pd.testing.assert_frame_equal(fit.rmst().summary(), same.rmst().summary())
    columns = ["time", "estimate", "se", "upper"]
    pd.testing.assert_frame_equal(fit.curve().table[columns], same.curve().table[columns])
    assert "Risks run from time 50" in repr(fit.at(60))
    with pytest.raises(jc.IdentificationError, match="nobody at risk"):
        fit.at(45)


@staggered
def test_an_early_entrant_before_a_gap_is_passed_over(ages):
    frame = ages.assign(start=ages["start"].clip(50)).query("stop > 50").copy()
    frame.iloc[0] = [25, 27, 0, 0]
    fit = jc.ITT(horizon=65).fit(jc.Episodes(frame, **LATE))
    assert fit.params["risk[0]"] == pytest.approx(risk_since(frame.query("arm == 0"), 50, 65))
    expected = cox(frame, entry_col="start")
    assert jc.ITT().fit(jc.Episodes(frame, **LATE)).hazard_ratio().params.item() == pytest.approx(
        expected, 1e-5
    )


@slow
def test_a_lone_regime_that_starts_late_is_refused_with_a_way_forward(ages):
    roles = {"start": "start", "stop": "stop", "event": "event", "treatment": "arm"}
    model = jc.IPW(propensity="1", regime=1, horizon=65)
    with pytest.raises(jc.IdentificationError, match=r"at risk.*keep the rows that stop after"):
        model.fit(jc.Episodes(ages, **roles))
    cut = ages[ages["stop"] > 50].assign(start=lambda x: x["start"].clip(50))
    expected = risk_since(ages.query("arm == 1"), 50, 65)
    assert model.fit(jc.Episodes(cut, **roles)).params.item() == pytest.approx(expected)


@staggered
def test_arms_that_are_never_followed_together_are_refused(ages):
    apart = ages.assign(
        start=ages["start"] + 50 * ages["arm"], stop=ages["stop"] + 50 * ages["arm"]
    )
    with pytest.raises(jc.IdentificationError, match="at no time does every group"):
        jc.ITT().fit(jc.Episodes(apart, **LATE))


@slow
def test_a_cox_model_has_no_baseline_hazard_before_a_stratum_enters(ages):
    frame = ages.assign(a=np.arange(300) % 2)
    roles = {"start": "start", "stop": "stop", "event": "event", "treatment": "a"}
    fit = jc.CoxMSM(propensity="1", strata="arm", horizon=65).fit(jc.Episodes(frame, **roles))
    with pytest.warns(jc.PositivityWarning, match="in the stratum of"):
        risk = fit.predict(0)
    hazards = []
    for _, rows in frame.groupby("arm"):
        times = rows.query("event == 1 and 50 < stop <= 65")[["stop"]].to_numpy()
        inside = (rows["start"].to_numpy() < times) & (times <= rows["stop"].to_numpy())
        hazards.append((1 / (inside @ np.exp(fit.params.item() * rows["a"]))).sum())
    assert risk.params.item() == pytest.approx(1 - np.exp(-np.array(hazards)).mean())
    table = risk.curve().table.set_index("time")
    assert table.index[0] == 50 and table["se"].loc[:65].iloc[-1] == pytest.approx(risk.se.item())


@pytest.fixture(scope="module")
def died_out():
    """Everyone in arm 0 has had the event by time 5."""
    random = np.random.default_rng(0)
    time = np.ceil(np.r_[random.uniform(0, 5, 150), random.exponential(8, 150)])
    frame = {"stop": time.clip(max=10), "event": 1 * (time <= 10), "arm": np.repeat([0, 1], 150)}
    return pd.DataFrame(frame)


@pytest.mark.filterwarnings("ignore:The standard error of risk")
@pytest.mark.parametrize(
    "model",
    [
        None,
        pytest.param(jc.ITT(), marks=slow),
        pytest.param(jc.PerProtocol(horizon=8), marks=slow),
        pytest.param(jc.ICE(outcome="1", regime=0, horizon=8), marks=slow),
    ],
)
def test_a_risk_stays_at_one_after_everyone_has_had_the_event(died_out, model):
    fit = model.fit(by_period(died_out)) if model else jc.ITT().fit(jc.Episodes(died_out, **ROLES))
    times = died_out["stop"].clip(upper=8).groupby(died_out["arm"])
    np.testing.assert_allclose(fit.rmst(8).params[:2], times.mean())
    np.testing.assert_allclose(fit.rmst(8).se[:2], times.std(ddof=0) / 150**0.5)
    expected = [1, (died_out["stop"][150:] <= 8).mean()]
    np.testing.assert_allclose(fit.at(8).params[:2], expected)
    for curve in (fit.curve(), fit.curve(times=[2, 8])):
        np.testing.assert_allclose(curve.table.query("time == 8")["estimate"][:2], expected)
    with pytest.raises(jc.IdentificationError, match="in arm '1'"):
        fit.rmst(12)


@slow
def test_no_replicate_fails_for_want_of_the_last_to_die():
    frame = trial(ends=(99, 99)).assign(event=1)
    assert jc.ITT().fit(jc.Episodes(frame, **ROLES)).rmst(50).bootstrap(30).failed == 0


def test_one_death_does_not_settle_the_risk_of_many_who_were_censored():
    frame = trial(ends=(2, 6))
    frame.loc[0, ["stop", "event"]] = [2.5, 1]
    with pytest.raises(jc.IdentificationError, match="nobody is still at risk in arm '0'"):
        jc.ITT(horizon=3).fit(jc.Episodes(frame, **ROLES))


@pytest.mark.parametrize("widen", [False, True])
@pytest.mark.parametrize(("step", "horizon"), [(10, 0.6), (10, np.float32(0.7)), (3, 2 / 3)])
def test_times_in_single_precision_keep_the_events_at_the_horizon(step, horizon, widen):
    frame = trial().assign(stop=lambda x: np.ceil(x["stop"] * step) / step)
    single = frame.astype({"stop": "float32"}).astype({"stop": "float64" if widen else "float32"})
    expected = jc.ITT(horizon=float(horizon) + 0.01).fit(jc.Episodes(frame, **ROLES)).params
    for rows in (single, frame):
        found = jc.ITT(horizon=horizon).fit(jc.Episodes(rows, **ROLES)).params
        pd.testing.assert_series_equal(found, expected)


def test_a_stop_in_single_precision_meets_its_end():
    frame = trial().assign(stop=lambda x: x["stop"].clip(upper=0.6).astype("float32"), event=0)
    data = jc.Episodes(frame, **ROLES, end=0.6)
    assert data._stop.max() == 0.6


def test_a_curve_stops_where_a_risk_would_be_refused(monkeypatch):
    def refuse_late(part):
        last = int(next(find(RiskModel, part.model)).last)
        if part.arm == 0 and part.setup.targets.timeline.clock[last] > 2:
            raise jc.IdentificationError("Nobody stands for them.")
        return []

    for module in (cautions, curve_checks):
        monkeypatch.setattr(module, "risk_warnings", refuse_late)
    frame = trial()
    fit = jc.ITT(horizon=1).fit(jc.Episodes(frame, **ROLES))
    for read in (lambda: fit.at(3), lambda: fit.rmst(3), lambda: fit.curve(times=[1, 3])):
        with pytest.raises(jc.IdentificationError, match="Nobody stands"):
            read()
    curve = fit.curve()
    ends = curve.table.groupby("parameter")["time"].max()
    assert ends["risk[0]"] == ends["difference"] == frame.query("stop <= 2")["stop"].max()
    assert ends["risk[1]"] > 5 and "a later risk is refused" in str(curve.notes)


@slow
@pytest.mark.parametrize("layout", [lambda x: jc.Episodes(x, **ROLES), by_period])
def test_the_sensitivity_curve_of_a_hazard_ratio_of_all_follow_up_passes_through_it(layout):
    ratio = jc.ITT().fit(layout(trial(ends=(9, 9)))).hazard_ratio()
    at_zero, tilted = ratio.sensitivity(phi3={1: [0, 0.5]}).table["estimate"]
    assert at_zero == pytest.approx(ratio.params.item(), 1e-5) and abs(tilted - at_zero) > 1e-3


@slow
def test_counterfactual_curves_go_on_after_everyone_has_had_the_event():
    frame = trial(ends=(99, 99)).assign(event=1, a=lambda x: x["arm"])
    fit = jc.RPSFTM(recensor=False).fit(jc.Episodes(frame, **ROLES, treatment="a", control=0))
    np.testing.assert_allclose(
        fit.rmst(99, draws=5).params[:2], frame.groupby("arm")["stop"].mean()
    )
    assert "the smallest risk set has 10." in " ".join(repr(fit.at(draws=5)).split())
    assert fit.curve(times=[1, 99], draws=5).table.query("time == 99")["estimate"].sum() == 2
