"""Risks in continuous time: ITT, PerProtocol, IPCW and IPW on Episodes."""

import dataclasses

import lifelines
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st

import jaxcausal as jc
from jaxcausal.engine import problem
from jaxcausal.results.over_time import part_paths
from tests import datasets
from validation.cases import episode_risks as studies

BOTH = {"never": 0, "always": 1}
TRIAL = studies.trial(400)
ONE_ROW = {"stop": "stop", "event": "event"}


def by_time(curve, name):
    return curve.table[curve.table["parameter"] == name].set_index("time")


def assert_recovers(fit, naive, label, truth):
    assert abs(fit.params[label] - truth) < 3 * fit.se[label]
    assert abs(naive.params[label] - truth) > 4 * naive.se[label]


def weighted_product_limit(rows, weight_at, horizon):
    survival = 1.0
    for time in np.unique(rows["stop"][(rows["event"] == 1) & (rows["stop"] <= horizon)]):
        weights = weight_at(time) * ((rows["start"] < time) & (time <= rows["stop"]))
        survival *= 1 - weights @ ((rows["stop"] == time) * rows["event"]) / weights.sum()
    return 1 - survival


def test_kaplan_meier_matches_survival():
    """survival 3.5-3, with log-log limits, and survRM2 1.0-4."""
    frame, times = datasets.survival("myeloid"), [180, 365, 730, 1095, 1825]
    peers = {
        "A": {
            "estimate": [0.133618171, 0.324023757, 0.503679489, 0.545622067, 0.581277161],
            "se": [0.0196770675, 0.027220743, 0.0292557234, 0.0291815133, 0.0292806695],
            "lower": [0.0998199707, 0.273935992, 0.447900271, 0.489559257, 0.524663888],
            "upper": [0.177679565, 0.380621487, 0.562262749, 0.603587526, 0.639037681],
            "rmst": [1000.90377, 43.326603],
            "median": 707,
            "at_risk": [257, 199, 142, 129, 58],
        },
        "B": {
            "estimate": [0.0960500542, 0.218352552, 0.373610998, 0.447693965, 0.469482384],
            "se": [0.0164041011, 0.0230842755, 0.0271430594, 0.0279864639, 0.028282222],
            "lower": [0.0685403818, 0.17697247, 0.323022426, 0.394802607, 0.415835296],
            "upper": [0.133781325, 0.267725917, 0.429311936, 0.50428748, 0.52644805],
            "rmst": [1181.67484, 40.4616063],
            "median": 2283,
            "at_risk": [289, 249, 195, 169, 76],
        },
    }
    fit = jc.ITT().fit(jc.Episodes(frame, stop="futime", event="death", arm="trt")).sandwich()
    curve, mean = fit.curve(times=times), fit.rmst(1825)
    for arm, peer in peers.items():
        for column in ("estimate", "se", "lower", "upper"):
            np.testing.assert_allclose(by_time(curve, f"risk[{arm}]")[column], peer[column], 1e-5)
        found = mean.summary().loc[f"rmst[{arm}]", ["estimate", "se"]]
        np.testing.assert_allclose(found, peer["rmst"], 1e-5)
        assert fit.curve().median["estimate"][f"risk[{arm}]"] == peer["median"]
        timeline = curve._timelines[f"risk[{arm}]"]
        assert list(map(timeline.number_at_risk, times)) == peer["at_risk"]
    ratio = mean.ratio().summary().drop(columns="se").iloc[0]
    np.testing.assert_allclose(ratio, [1.18060784, 1.05955979, 1.31548487, 0.00262824454], 1e-5)
    ratio = fit.hazard_ratio()
    assert np.log(ratio.params.item()) == pytest.approx(-0.345666643, 1e-5)
    assert ratio.se.item() / ratio.params.item() == pytest.approx(0.112005726, 1e-3)
    assert "lost" not in repr(fit) and any("Kaplan-Meier" in x for x in fit.assumptions)


INCIDENCES = {  # of survival 3.5-3: the risks, their errors, and the time lost with its error
    ("progression", "F"): [
        [0.012701882, 0.0397896215, 0.0738856644, 0.104940674, 0.115128748],
        [0.00446218625, 0.00779833409, 0.0107697974, 0.0142629574, 0.0172150478],
        [15.8794027, 2.09077465],
    ],
    ("progression", "M"): [
        [0.00664010624, 0.0293462845, 0.0553102406, 0.095650755, 0.10446023],
        [0.00295967032, 0.00616458366, 0.00864431655, 0.0135258309, 0.0158156197],
        [12.776322, 1.70088356],
    ],
    ("death", "F"): [
        [0.0936093186, 0.263965145, 0.480490046, 0.695307803, 0.721862073],
        [0.0116027239, 0.0175806957, 0.0208049145, 0.0236253343, 0.0256824194],
        [105.877302, 3.66450851],
    ],
    ("death", "M"): [
        [0.146082337, 0.367626986, 0.575178489, 0.748127889, 0.799436407],
        [0.0128709133, 0.0176074421, 0.0189385923, 0.0206688669, 0.0237626606],
        [123.12353, 3.390585],
    ],
}


@pytest.mark.slow
@pytest.mark.parametrize(("cause", "other"), [("progression", "death"), ("death", "progression")])
def test_aalen_johansen_matches_survival(cause, other):
    frame = datasets.survival("mgus2")
    frame["time"] = frame["ptime"].where(frame["pstat"] == 1, frame["futime"])
    frame["progression"], frame["death"] = frame["pstat"], frame["death"] * (1 - frame["pstat"])
    data = jc.Episodes(frame, stop="time", event=cause, competing=other, arm="sex")
    fit = jc.ITT(horizon=240).fit(data).sandwich()
    curve, mean = fit.curve(times=[12, 60, 120, 240, 300]), fit.rmst()
    for arm in "FM":
        *peer, lost = INCIDENCES[cause, arm]
        np.testing.assert_allclose(by_time(curve, f"risk[{arm}]")[["estimate", "se"]].T, peer, 1e-5)
        found = [240 - mean.params[f"rmst[{arm}]"], mean.se[f"rmst[{arm}]"]]
        np.testing.assert_allclose(found, lost, 1e-5)


@pytest.mark.slow
def test_a_point_treatment_matches_weighted_kaplan_meier():
    """survival 3.5-3 with weights from glm. The errors are from stacked equations in R."""
    peers = [  # each regime and the difference: the risks, their errors, and the restricted mean
        [
            [0.0219641431, 0.155815119, 0.264387607, 0.454475877],
            [0.00309779907, 0.0075017163, 0.00897624514, 0.0109262915],
            (2760.53552, 23.6308611),
        ],
        [
            [0.00912011408, 0.119275834, 0.246494074, 0.39719772],
            [0.00311152666, 0.0198456907, 0.0299239481, 0.0449477271],
            (2889.03496, 80.0613746),
        ],
        [
            [-0.012844029, -0.0365392856, -0.0178935323, -0.0572781566],
            [0.00433195621, 0.0208614826, 0.0307536143, 0.0458073305],
            (128.49944, 81.9370298),
        ],
    ]
    model = jc.IPW(
        propensity="age + meno + size + grade + nodes + log1p(pgr) + log1p(er)",
        regime={"untreated": 0, "treated": 1},
        horizon=3652,
    )
    frame = datasets.survival("rotterdam")
    fit = model.fit(jc.Episodes(frame, stop="dtime", event="death", treatment="hormon")).sandwich()
    curve, mean = fit.curve(times=[365, 1095, 1825, 3652]), fit.rmst()
    for i, (risks, errors, (rmst, rmst_error)) in enumerate(peers):
        ours = by_time(curve, fit.params.index[i])
        np.testing.assert_allclose(ours["estimate"], risks, 1e-5)
        np.testing.assert_allclose(ours["se"], errors, 1e-3)
        assert mean.params.iloc[i] == pytest.approx(rmst, 1e-5)
        assert mean.se.iloc[i] == pytest.approx(rmst_error, 1e-3)
    assert set(fit.diagnostics().weights["regime"]) == {"untreated", "treated"}


@pytest.mark.slow
def test_weights_from_cox_models_match_a_direct_computation():
    study = studies.progression(150)
    fit = (
        jc.IPCW(propensity="x", censoring="x", timing="continuous", horizon=2)
        .fit(study.data())
        .sandwich()
    )
    frame = study.frame
    following = frame.groupby("id")["a"].shift(-1)
    frame = frame.assign(
        leaves=following == 1, lost=following.isna() & (frame["event"] == 0) & (frame["stop"] < 3)
    )
    rows, models = frame[frame["a"] == 0], []
    start, stop = rows["start"].to_numpy()[:, None], rows["stop"].to_numpy()[:, None]
    for name in ("leaves", "lost"):
        table = rows[["id", "start", "stop", "x", name]]
        slope = lifelines.CoxTimeVaryingFitter().fit(table, name, id_col="id").params_["x"]
        times = rows["stop"][rows[name]].to_numpy()
        risk = np.exp(slope * rows[["x"]].to_numpy()) * (start < times) * (times <= stop)
        models.append((times, risk / risk.sum(axis=0)))

    def weight_at(time):
        hazard = sum(steps @ (times < time) for times, steps in models)
        return np.exp(pd.Series(hazard, rows.index).groupby(rows["id"]).transform("sum"))

    assert fit.params.item() == pytest.approx(weighted_product_limit(rows, weight_at, 2), 1e-5)
    assert set(fit.diagnostics().weights["model"]) == {"propensity", "censoring"}
    expected = fit.at(1).summary().iloc[0, :4]
    found = by_time(fit.curve(times=[0.5, 1]), "risk")[expected.index].loc[1]
    np.testing.assert_allclose(found, expected, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [jc.IPCW, jc.IPW])
def test_a_known_risk_is_recovered_when_switching_may_come_at_any_moment(kind):
    study = studies.progression(20_000)
    fit = kind(propensity="x", censoring="x", timing="continuous", horizon=2).fit(study.data())
    assert_recovers(fit, jc.PerProtocol(horizon=2).fit(study.data()), "risk", study.truth["risk"])
    curve = fit.curve()
    assert "interpolated" in curve.notes[0] and len(curve.table) > 10_000
    truth = studies.progression_risks(curve.table["time"])["risk"]
    assert truth.between(curve.table["band_lower"], curve.table["band_upper"]).all()


@pytest.mark.slow
def test_a_known_risk_is_recovered_under_a_marker_that_treatment_moves():
    study, keywords = studies.cohort(30_000), {"censoring": "x", "horizon": 2, "regime": BOTH}
    naive = jc.IPW(propensity="1", censoring="1", horizon=2, regime=BOTH).fit(study.data())
    adherence = "x * I(start == 0)"
    for model in (jc.IPW(propensity="x", **keywords), jc.IPCW(propensity=adherence, **keywords)):
        assert_recovers(model.fit(study.data()), naive, "difference", study.truth["difference"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("regime", "chance"),
    [
        (lambda rows: rows["x"], lambda rows, usual: rows["a"] == rows["x"]),
        ([0, 1, 1], lambda rows, usual: rows["a"] == (rows["start"] > 0)),
        (jc.RandomRegime({0: 0.3, 1: 0.7}), lambda rows, usual: 0.3 + 0.4 * rows["a"]),
        (
            jc.MixedRegime(1, observed="x + lag(a)", h=0.4),
            lambda rows, usual: 0.4 * rows["a"] + 0.6 * usual,
        ),
    ],
)
def test_every_kind_of_regime_matches_a_direct_computation(regime, chance):
    study = jc.simulate.survival_cohort(1500, periods=3, stopping=True)
    rows = study.frame.assign(before=study.frame.groupby("id")["a"].shift(fill_value=0))
    treated = smf.logit("a ~ x + before", rows).fit(disp=0).predict()
    usual = np.where(rows["a"], treated, 1 - treated)
    weights = (chance(rows, usual) / usual).groupby(rows["id"]).cumprod()
    fit = jc.IPW(propensity="x + lag(a)", regime=regime, horizon=2.5).fit(study.data())
    assert fit.params.item() == pytest.approx(weighted_product_limit(rows, lambda _: weights, 2.5))


@pytest.mark.slow
def test_a_known_propensity_is_a_sampling_weight():
    chance = np.random.default_rng(0).uniform(0.3, 0.7, 400)
    frame = TRIAL.frame.assign(p=chance, w=1 / chance)
    data = jc.Episodes(frame, **ONE_ROW, treatment="arm")
    fit = jc.IPW(propensity=jc.Known("p"), regime=1, horizon=2).fit(data)
    expected = jc.ITT(horizon=2).fit(jc.Episodes(frame.query("arm == 1"), **ONE_ROW, weights="w"))
    pd.testing.assert_frame_equal(fit.summary(), expected.summary())


@pytest.mark.slow
def test_the_factored_influence_is_that_of_a_pass_for_each_time(monkeypatch):
    study = jc.simulate.survival_cohort(700, periods=3, loss=0.2, stopping=True)
    frame = study.frame.assign(site=study.frame["id"] % 40, w=1 + study.frame["id"] % 3)
    frame["other"] = frame["event"] * (frame["id"] % 4 == 0)
    frame["event"] -= frame["other"]
    data = jc.Episodes(frame, **study.roles, competing="other", cluster="site", weights="w")
    regimes = {"never": 0, "coin": jc.RandomRegime({0: 0.7, 1: 0.3})}
    fit = jc.IPW(propensity="x + lag(a)", censoring="x", regime=regimes).fit(data)
    times = np.linspace(0.05, 2.95, 59).tolist()
    with monkeypatch.context() as patch:
        patch.setattr(problem.Problem, "path", None)
        quick = fit.curve(times=times).table
    monkeypatch.setattr(part_paths, "_has_low_rank", lambda part: False)
    pd.testing.assert_frame_equal(quick, fit.curve(times=times).table, rtol=1e-4, atol=1e-8)


def test_late_entry_is_left_truncation():
    frame = TRIAL.frame.assign(start=lambda x: x["stop"] * (np.arange(400) % 3) / 3)
    fit = jc.ITT(horizon=2).fit(jc.Episodes(frame[:200], start="start", **ONE_ROW))
    peer = lifelines.KaplanMeierFitter().fit(
        *(frame[x][:200] for x in ONE_ROW), entry=frame["start"][:200]
    )
    ours = by_time(fit.curve(), "risk").iloc[1:-1]
    np.testing.assert_allclose(1 - ours["estimate"], peer.predict(ours.index))
    assert ours["se"].loc[:2].iloc[-1] == pytest.approx(fit.se.item())
    assert "enter later join the risk sets" in repr(fit)
    with pytest.warns(jc.DataWarning, match="Entry is staggered"):
        jc.ITT(horizon=2).fit(jc.Episodes(frame, start="start", arm="arm", **ONE_ROW))


def test_dates_count_from_each_entry():
    frame = TRIAL.frame.assign(stop=np.ceil(TRIAL.frame["stop"] * 100))
    entry = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(400), "D")
    dated = frame.assign(start=entry, stop=entry + pd.to_timedelta(frame["stop"], "D").to_numpy())
    fit = jc.ITT(horizon=200).fit(jc.Episodes(dated, start="start", arm="arm", **ONE_ROW))
    expected = jc.ITT(horizon=200).fit(jc.Episodes(frame, arm="arm", **ONE_ROW))
    pd.testing.assert_frame_equal(fit.summary(), expected.summary())
    with pytest.raises(jc.DataError, match="needs start="):
        jc.Episodes(dated, **ONE_ROW)


@given(st.integers(0, 1000))
def test_ties_and_events_at_time_zero_are_as_in_kaplan_meier(seed):
    frame = studies.trial(200, seed=seed).frame.assign(stop=lambda x: np.floor(4 * x["stop"]))
    curve = jc.ITT(horizon=4).fit(jc.Episodes(frame, **ONE_ROW)).curve()
    peer = lifelines.KaplanMeierFitter().fit(frame["stop"], frame["event"])
    np.testing.assert_allclose(curve.table["estimate"], peer.cumulative_density_.iloc[:, 0])


def test_the_default_horizon_is_the_last_time_with_ten_at_risk_in_every_arm():
    last = TRIAL.frame.groupby("arm")["stop"].max().min()
    frame = TRIAL.frame.assign(event=lambda x: x["event"] * (x["stop"] < 2))
    fit = jc.ITT().fit(jc.Episodes(frame, **TRIAL.roles))
    expected = frame.groupby("arm")["stop"].apply(lambda x: x.nlargest(10).min()).min()
    assert fit._curves.horizon == expected
    assert not fit.bootstrap(25, progress=False).draws.isna().any(axis=None)
    with pytest.raises(jc.IdentificationError, match="nobody is still at risk in arm"):
        fit.at(last + 0.01)


def test_a_replicate_fails_if_nobody_is_at_risk_when_the_data_have_an_event():
    fit, frame = jc.ITT(horizon=2).fit(TRIAL.data()), TRIAL.frame
    weights = np.array([frame["stop"] < 1, frame["event"] == 0], float)
    assert np.isnan(fit._analysis.replicates(weights)[:, 0, 0]).tolist() == [True, False]


def test_the_direct_effect_censors_at_the_competing_event():
    study = studies.trial(400, competing=0.2)
    fit = jc.ITT(effect="direct", horizon=2).fit(study.data())
    expected = jc.ITT(horizon=2).fit(jc.Episodes(study.frame, **TRIAL.roles))
    pd.testing.assert_frame_equal(fit.summary(), expected.summary())


def test_per_protocol_keeps_each_arm_of_a_switching_trial_on_its_own_treatment():
    frame = TRIAL.frame.assign(switch=lambda x: (x["stop"] / 2).where(np.arange(400) % 5 == 0))
    data = jc.Episodes.from_switching(
        frame, time="stop", event="event", arm="arm", switch="switch", control=0
    )
    cut = frame.assign(
        stop=frame["switch"].fillna(frame["stop"]), event=frame["event"] * frame["switch"].isna()
    )
    expected = jc.ITT(horizon=2).fit(jc.Episodes(cut, **TRIAL.roles))
    pd.testing.assert_frame_equal(jc.PerProtocol(horizon=2).fit(data).summary(), expected.summary())
    with pytest.raises(jc.IdentificationError, match="regime='assigned'"):
        jc.IPCW(propensity="1", regime=0).fit(data)


@pytest.mark.slow
def test_phi3_gives_kaplan_meier_at_zero_and_the_truth_at_its_value():
    study = studies.trial(40_000, phi3=-1.5, competing=0.1)
    naive = jc.ITT(horizon=2).fit(study.data())
    fit = jc.ITT(horizon=2, phi3=-1.5).fit(study.data())
    assert_recovers(fit, naive, "risk[0]", study.truth["risk[0]"])
    assert fit.curve().table["time"].max() <= 2

    small = jc.ITT(horizon=2).fit(TRIAL.data())
    for result in (small, small.at(0.7), small.rmst(1.5)):
        table = result.sensitivity(phi3=[0, 1]).table
        at_zero = table[table["phi3"] == 0].set_index("parameter")
        np.testing.assert_allclose(at_zero["estimate"], result.params, 1e-6)
        np.testing.assert_allclose(at_zero["se"], result.se, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("timing", ["rows", "continuous"])
def test_alpha3_recovers_the_truth_when_those_who_would_fail_leave(timing):
    n, generator = 30_000, np.random.default_rng(0)
    failure, end = generator.exponential(2.5, n), generator.uniform(1, 6, n)
    x, stop = generator.integers(2, size=n), np.minimum(failure, end)
    odds = 0.15 * np.exp(0.5 * x + (failure <= 2))
    if timing == "rows":
        moment = generator.geometric(odds / (1 + odds)) / 2
        cuts = np.tile(np.arange(12) / 2, (n, 1))
    else:
        moment = np.sqrt(generator.exponential(1 / odds))
        cuts = np.column_stack([np.zeros(n), moment])
    subject, position = np.nonzero(cuts < stop[:, None])
    start = cuts[subject, position]
    rows = pd.DataFrame({"id": subject, "start": start, "x": x[subject], "end": end[subject]})
    rows["stop"] = rows.groupby("id")["start"].shift(-1).fillna(pd.Series(stop[subject]))
    rows["a"] = (start >= moment[subject]) * 1
    rows["event"] = (rows["stop"] == failure[subject]) * (1 - rows["a"])
    data = jc.Episodes(rows, id="id", start="start", treatment="a", end="end", **ONE_ROW)
    model = jc.IPCW(propensity="x", timing=timing, horizon=2)
    fit = dataclasses.replace(model, alpha3=-1.0).fit(data)
    assert_recovers(fit, model.fit(data), "risk", 1 - np.exp(-0.8))
    assert set(fit.nuisance) == {"propensity", "outcome-dependent propensity"}
    assert len(fit.diagnostics().weights)


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        (jc.PerProtocol(), jc.SpecificationError, "give Episodes treatment="),
        (jc.IPW(propensity="1"), jc.SpecificationError, "give Episodes treatment="),
        (jc.CoxMSM(propensity="1"), jc.SpecificationError, "give Episodes treatment="),
        (jc.RPSFTM(), jc.SpecificationError, "give Episodes treatment="),
        (jc.ICE(outcome="1"), jc.DataError, "period by period"),
        (jc.MSM(propensity="1"), jc.DataError, "period by period"),
        (jc.ITT(effect="direct"), jc.SpecificationError, "competing="),
        (jc.ITT(horizon=50), jc.IdentificationError, "no later than that"),
        (jc.ITT(censoring="stop"), jc.SpecificationError, "not known when a row starts"),
    ],
)
def test_what_one_row_with_no_treatment_cannot_answer_is_refused(model, error, message):
    with pytest.raises(error, match=message):
        model.fit(TRIAL.data())


@pytest.mark.parametrize(
    ("kind", "regime", "message"),
    [
        (jc.IPW, lambda rows: rows["x"], "at any moment"),
        (jc.IPCW, lambda rows: rows["x"], "at any moment"),
        (jc.IPW, jc.RandomRegime({0: 0.5, 1: 0.5}), "at any moment"),
        (jc.IPW, [0, 1], "no periods"),
        (jc.IPW, lambda rows: rows["a"], "row's own treatment"),
    ],
)
def test_a_regime_that_has_no_meaning_in_continuous_time_is_refused(kind, regime, message):
    with pytest.raises(jc.SpecificationError, match=message):
        kind(propensity="x", regime=regime, timing="continuous").fit(
            studies.progression(150).data()
        )


def test_a_subject_with_two_rows_needs_a_start():
    with pytest.raises(jc.DataError, match="Give Episodes start="):
        jc.Episodes(TRIAL.frame, id="arm", **ONE_ROW)
