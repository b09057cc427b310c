"""What the estimators ask, refuse or add of their own accord on start-stop data."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxcausal as jc
from tests.assertions import assert_recovers, assert_same
from tests.estimators.survival.cohorts import episodes
from validation.cases import episode_risks as studies

OWN = {"control": 0, "drug": 1}
ONE_ROW = {"stop": "stop", "event": "event"}


def never_dosed(share, n=400):
    generator = np.random.default_rng(0)
    drug = np.arange(n) % 2 == 1
    a = drug & (generator.random(n) >= share)
    life = generator.exponential(np.where(a, 6, 2))
    columns = {"arm": np.where(drug, "drug", "control"), "a": a * 1, "stop": life.clip(max=3)}
    return pd.DataFrame({**columns, "event": (life < 3) * 1})


def as_trial(frame):
    return jc.Episodes(frame, **ONE_ROW, treatment="a", arm="arm", control="control")


@pytest.mark.parametrize("share", [0.02, 0.15, 0.25, 0.6, 0.9])
def test_per_protocol_asks_for_the_protocol_whatever_the_share_never_dosed(share):
    with pytest.raises(jc.SpecificationError, match=r"regime=\{'control': 0, 'drug': 1\}"):
        jc.PerProtocol(horizon=2).fit(as_trial(never_dosed(share)))


@pytest.mark.parametrize("share", [0.0, 0.25])
def test_the_protocol_is_stated_or_shown_by_every_subject(share):
    frame = never_dosed(share)
    fit = jc.PerProtocol(horizon=2, regime=OWN if share else None).fit(as_trial(frame))
    stayed = frame[frame["a"] == (frame["arm"] == "drug")]
    expected = (stayed["stop"] <= 2).groupby(stayed["arm"]).mean()
    np.testing.assert_allclose(fit.params[:2], expected)


@pytest.mark.parametrize("share", [0.15, 0.25, 0.6])
@pytest.mark.parametrize("estimator", [jc.PerProtocol(), jc.IPCW(propensity="1")])
def test_a_panel_of_the_drug_taken_is_not_read_as_one_of_leaving(estimator, share):
    panel = jc.Panel(never_dosed(share), outcome="stop", treatment="a", arm="arm")
    with pytest.raises(jc.SpecificationError, match="what the protocol is"):
        estimator.fit(panel)


@pytest.mark.slow
def test_much_leaving_in_both_arms_leaves_no_doubt_of_the_protocol():
    study = jc.simulate.equivalence_trial(500, periods=1)
    expected = study.frame.query("a == 0").groupby("arm")["y"].mean()
    np.testing.assert_allclose(jc.PerProtocol().fit(study.data()).params[:2], expected)


def test_a_baseline_period_does_not_hide_the_drug_taken():
    frame = never_dosed(0.25).assign(id=range(400))
    rows = pd.concat([frame.assign(time=0, a=0), frame.assign(time=1)])
    panel = jc.Panel(rows, id="id", time="time", outcome="stop", treatment="a", arm="arm")
    with pytest.raises(jc.SpecificationError, match="what the protocol is"):
        jc.PerProtocol().fit(panel)


@pytest.mark.slow
@pytest.mark.parametrize("regime", [OWN, 0])
def test_either_protocol_may_be_stated_for_a_panel(regime):
    frame = never_dosed(0.25)
    fit = jc.PerProtocol(regime=regime).fit(
        jc.Panel(frame, outcome="stop", treatment="a", arm="arm")
    )
    stayed = frame[frame["a"] == (frame["arm"] == "drug") * (regime == OWN)]
    np.testing.assert_allclose(fit.params[:2], stayed.groupby("arm")["stop"].mean())


@pytest.mark.parametrize(
    ("estimator", "words"),
    [
        (jc.IPCW(propensity="1"), "what the protocol is"),
        (jc.IPW(propensity="1"), "what the protocol is"),
        (jc.IPCW(propensity="1", regime="assigned"), "a dict by arm"),
    ],
)
def test_the_weighted_estimators_ask_too(estimator, words):
    with pytest.raises(jc.SpecificationError, match=words):
        estimator.fit(as_trial(never_dosed(0.3)))


@pytest.mark.parametrize("name", ["CNSR", "status"])
@pytest.mark.parametrize("layout", ["episodes", "panel"])
def test_a_censoring_flag_is_refused_and_its_complement_is_right(layout, name):
    frame = never_dosed(0.0).assign(id=range(400), **{name: lambda x: 1 - x["event"]})

    def data(event):
        if layout == "episodes":
            return jc.Episodes(frame, stop="stop", event=event, arm="arm")
        rows = frame.loc[frame.index.repeat(np.ceil(frame["stop"]))]
        rows = rows.assign(time=rows.groupby("id").cumcount() + 1)
        rows[name] *= rows["time"] >= rows["stop"]
        return jc.Panel(rows, id="id", time="time", event=event, arm="arm")

    with pytest.raises(jc.DataError, match=f"event='1 - {name}'"):
        jc.ITT(horizon=2).fit(data(name))
    if layout == "episodes":
        expected = (frame["stop"] <= 2).groupby(frame["arm"]).mean()
        np.testing.assert_allclose(jc.ITT(horizon=2).fit(data(f"1 - {name}")).params[:2], expected)


def test_a_name_alone_is_settled_by_the_longest_follow_up_or_by_an_expression():
    generator = np.random.default_rng(0)
    life, end = generator.exponential(4, 400), generator.uniform(2, 3, 400)
    frame = pd.DataFrame({"stop": np.minimum(life, end), "cens": (life < end) * 1})
    frame["CNSR"] = frame["cens"]
    fits = [
        jc.ITT(horizon=2).fit(jc.Episodes(frame, stop="stop", event=x))
        for x in ("cens", "CNSR == 1")
    ]
    np.testing.assert_allclose([x.params.item() for x in fits], np.mean(life < 2))
    with pytest.raises(jc.DataError, match="event='cens == 1'"):
        jc.ITT().fit(jc.Episodes(frame.assign(cens=1 - frame["cens"]), stop="stop", event="cens"))


@pytest.mark.parametrize("kind", [jc.IPCW, jc.IPW])
def test_weighted_risks_ask_about_loss_that_the_data_state(kind):
    with pytest.raises(jc.SpecificationError, match="censoring='1'"):
        kind(propensity="x", timing="continuous").fit(studies.progression(150).data())


@pytest.mark.slow
def test_random_loss_is_kaplan_meiers():
    study, keywords = studies.progression(150), {"propensity": "x", "timing": "continuous"}
    stated = jc.IPCW(**keywords, censoring="1", horizon=2).fit(study.data())
    assert_same(stated, jc.IPCW(**keywords, horizon=2).fit(study.data(end=None)))


@pytest.mark.parametrize(
    ("effect", "words"), [(None, "give effect='direct'"), ("total", "cumulative incidence")]
)
@pytest.mark.parametrize("kind", [jc.CoxMSM, jc.SNFTM])
def test_competing_events_are_removed_only_on_request(kind, effect, words):
    frame = studies.trial(100, competing=0.2).frame
    data = jc.Episodes(frame, **ONE_ROW, treatment="arm", competing="other", end="end")
    with pytest.raises(jc.SpecificationError, match=words):
        kind(propensity="1", censoring="1", effect=effect).fit(data)


@pytest.mark.slow
def test_the_direct_effect_of_a_cox_model_is_the_cause_specific_one():
    frame = studies.trial(3000, competing=0.2).frame
    data = jc.Episodes(frame, **ONE_ROW, treatment="arm", competing="other", end="end")
    fit = jc.CoxMSM(propensity="1", censoring="1", effect="direct").fit(data)
    assert_recovers(fit, {"beta[arm]": np.log(0.25 / 0.4)})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "regime", "dosed"), [(jc.IPCW, OWN, 1), (jc.IPW, OWN, 1), (jc.IPW, {"never": 0}, 0)]
)
def test_the_weighted_estimators_take_the_answer(kind, regime, dosed):
    frame = never_dosed(0.3)
    fit = kind(propensity="1", regime=regime, horizon=2).fit(as_trial(frame))
    stayed = frame[frame["a"] == dosed * (frame["arm"] == "drug")]
    np.testing.assert_allclose(fit.params[:2], (stayed["stop"] <= 2).groupby(stayed["arm"]).mean())


def test_a_numerator_needs_its_terms_in_the_structural_model():
    frame = jc.simulate.survival_cohort(100).frame
    with pytest.raises(jc.SpecificationError, match="Add it to structural="):
        jc.CoxMSM(propensity="x", numerator="z").fit(episodes(frame.assign(z=frame["id"] % 2)))


def test_rows_that_continue_each_other_need_an_id():
    frame = jc.simulate.survival_cohort(100).frame
    with pytest.raises(jc.DataError, match="Give Episodes id="):
        jc.ITT().fit(jc.Episodes(frame, start="start", **ONE_ROW))


def contraindicated(frail):
    """Of 1,000 subjects, the first few are never treated, and die sooner."""
    generator, subject = np.random.default_rng(0), np.arange(1000)
    z = subject < frail
    life = generator.exponential(np.where(z, 1, 3))
    columns = {"z": z * 1, "a": (subject % 2) * ~z, "stop": life.clip(max=3), "event": life < 3}
    return pd.DataFrame(columns)


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator",
    [
        jc.IPW(propensity="z", regime=1, horizon=2),
        jc.IPCW(propensity="z", regime=1, horizon=2),
        jc.CoxMSM(propensity="z"),
    ],
)
def test_positivity_is_refused_for_a_group_and_not_for_stray_subjects(estimator):
    with pytest.raises(jc.IdentificationError, match="Positivity fails"):
        estimator.fit(jc.Episodes(contraindicated(200), **ONE_ROW, treatment="a"))
    with pytest.warns(jc.PositivityWarning, match="Positivity fails"):
        estimator.fit(jc.Episodes(contraindicated(3), **ONE_ROW, treatment="a"))


@pytest.mark.slow
@pytest.mark.parametrize("regime", [0, lambda rows: 1 - rows["z"]])
def test_a_regime_that_spares_the_contraindicated_is_sound(regime):
    frame = contraindicated(200)
    fit = jc.IPW(propensity="z", regime=regime, horizon=2).fit(
        jc.Episodes(frame, **ONE_ROW, treatment="a")
    )
    followers = frame[frame["a"] == (0 if regime == 0 else 1 - frame["z"])]
    expected = (followers["stop"] <= 2).groupby(followers["z"]).mean() @ [0.8, 0.2]
    assert fit.params.item() == pytest.approx(expected)


@pytest.mark.slow
def test_risks_end_where_a_regime_asks_for_what_never_happens():
    data = jc.simulate.survival_cohort(3000, periods=3).data()  # treatment never stops
    keywords = {"propensity": "x", "regime": lambda rows: rows["x"]}
    with pytest.raises(jc.IdentificationError, match="horizon of at most 1"):
        jc.IPW(**keywords, horizon=2).fit(data)
    fit = jc.IPW(**keywords, horizon=1).fit(data)
    with pytest.raises(jc.IdentificationError, match="positivity fails"):
        fit.at(2)


def chosen_at_entry(n, entry):
    """The sick (x) seldom start treated, but start sooner later. Treatment halves the hazard."""
    generator = np.random.default_rng(0)
    x = generator.integers(2, size=n)
    begins = generator.exponential(4 * np.exp(-1.2 * x))
    begins *= generator.random(n) > expit(entry - 2 * x)
    untreated = generator.exponential(4 * np.exp(-x))
    death = np.where(begins < untreated, 2 * untreated - begins, untreated)
    stop, on = death.clip(max=3), begins < death.clip(max=3)
    rows = pd.DataFrame({"id": range(n), "x": x, "start": begins * on, "stop": stop, "a": on * 1})
    rows["event"] = (death < 3) * 1
    early = rows.assign(start=0.0, stop=begins, a=0, event=0)[on & (begins > 0)]
    return pd.concat([early, rows])


@pytest.mark.slow
@pytest.mark.parametrize("entry", [-0.5, 1.5], ids=["a minority", "most"])
def test_treatment_at_entry_has_a_model_of_its_own(entry):
    frame = chosen_at_entry(5000, entry)
    data = episodes(frame, end=3)
    never, always = (1 - np.mean(np.exp(-2 * np.exp([0, 1]) / x)) for x in (4, 8))
    fit = jc.IPW(propensity="x", regime={"never": 0, "always": 1}, horizon=2).fit(data)
    assert_recovers(fit, {"risk[never]": never, "risk[always]": always})
    assert {"propensity", "propensity at entry"} == set(fit.nuisance)
    assert len(fit.diagnostics().balance)
    assert_recovers(jc.IPCW(propensity="x", horizon=2).fit(data), {"risk": never})
    assert_recovers(jc.SNFTM(propensity="x").fit(data), {"psi[Intercept]": -np.log(2)})
    marginal = jc.CoxMSM(propensity="x", structural="a + x").fit(data)
    assert_recovers(marginal, {"beta[a]": -np.log(2)})
    assert len(marginal.diagnostics().weights)


@pytest.mark.slow
@pytest.mark.parametrize("later", [True, False], ids=["and later", "only then"])
@pytest.mark.parametrize(
    "blip", ["1", lambda t, psi: psi["Intercept"]], ids=["formula", "function"]
)
def test_leaving_at_entry_has_a_model_of_its_own(blip, later):
    generator, n = np.random.default_rng(0), 3000
    x = generator.integers(2, size=n)
    begins = generator.exponential(4 * np.exp(-1.2 * x)) if later else np.full(n, 9.0)
    begins *= generator.random(n) > expit(1 - 2 * x)
    y = 10 * x + generator.standard_normal(n) - 2 * (3 - begins).clip(0)
    rows = pd.DataFrame({"id": range(n), "x": x, "y": y})
    frame = pd.concat(
        [
            rows.assign(start=0.0, stop=begins.clip(max=3), a=0),
            rows.assign(start=begins, stop=3.0, a=1),
        ]
    )
    data = episodes(frame[frame["stop"] > frame["start"]], event=None, outcome="y")
    fit = jc.ContinuousSNMM(hazard="x", blip=blip).fit(data)
    assert_recovers(fit, {"psi[Intercept]": -2, "mean": 5})


@pytest.mark.slow
def test_a_logistic_model_of_switching_follows_the_time():
    """Switching is at random but ever rarer, while progression (x) is ever commoner."""
    generator, n, frames = np.random.default_rng(0), 20_000, []
    x, a, alive = np.zeros(n), np.zeros(n), np.ones(n, bool)
    for k in range(6):
        x = np.maximum(x, generator.random(n) < 0.25)
        a = np.maximum(a, generator.random(n) < expit(-0.5 - 0.8 * abs(k - 1) + x) * (k > 0))
        dies = generator.random(n) < (0.02 + 0.2 * x) / (1 + a)
        row = {"id": range(n), "start": k, "stop": k + 1, "x": x, "a": a, "event": dies * 1}
        frames.append(pd.DataFrame(row)[alive])
        alive &= ~dies
    state = np.array([1.0, 0.0])
    for _ in range(6):
        state = state @ [[0.75, 0.25], [0, 1]] * [0.98, 0.78]
    data = episodes(pd.concat(frames))
    for kind in (jc.IPCW, jc.IPW):
        fit = kind(propensity="x", horizon=6).fit(data)
        assert_recovers(fit, {"risk": 1 - state.sum()})
        assert fit.nuisance["propensity"]["estimate"].abs()["x"] == pytest.approx(1, abs=0.07)
        assert "linear spline in time" in repr(fit)


@pytest.mark.slow
def test_a_group_that_never_starts_in_continuous_time_is_refused():
    frame = chosen_at_entry(1000, -20)
    frame = frame[(frame["a"] == 0) | (frame["id"] % 3 > 0)].assign(z=lambda x: x["id"] % 3 == 0)
    with pytest.raises(jc.IdentificationError, match="separates the data"):
        jc.CoxMSM(propensity="x + z").fit(episodes(frame))


def test_irregular_rows_that_could_be_read_either_way_need_the_timing():
    frame = chosen_at_entry(300, -9)
    first = frame[frame["start"] == 0]
    cut = first["stop"] / 2
    rows = [first.assign(stop=cut, event=0), first.assign(start=cut), frame[frame["start"] > 0]]
    with pytest.raises(jc.SpecificationError, match="timing='continuous'"):
        jc.CoxMSM(propensity="x").fit(episodes(pd.concat(rows)))


def test_an_outcome_of_those_who_stop_early_needs_the_end():
    frame = chosen_at_entry(300, -9)
    with pytest.raises(jc.SpecificationError, match="Give Episodes end="):
        jc.ContinuousSNMM(hazard="1").fit(episodes(frame, event=None, outcome="x"))


def test_each_regime_shows_its_own_weights_and_balance():
    generator = np.random.default_rng(0)
    z = generator.integers(2, size=400)
    frame = never_dosed(0.0).assign(z=z, a=(generator.random(400) < 0.1 + 0.4 * z) * 1)
    data = jc.Episodes(frame, **ONE_ROW, treatment="a")
    tables = jc.IPW(propensity="z", regime={"off": 0, "on": 1}, horizon=2).fit(data).diagnostics()
    for level, name in enumerate(("off", "on")):
        follows = frame["a"] == level
        weights = 1 / follows.groupby(z).transform("mean")[follows]
        row = tables.weights.set_index("regime").loc[name]
        expected = [400, len(weights), weights.max(), weights.sum() ** 2 / (weights**2).sum()]
        found = row[["at_risk", "weighted", "max_weight", "effective_size"]].astype(float)
        np.testing.assert_allclose(found, expected)
        row = tables.balance.set_index("regime").loc[name]
        assert row["before"] == pytest.approx((z[follows].mean() - z.mean()) / z.std())
        assert row["after"] == pytest.approx(0, abs=1e-7)
