"""Faults that differ a little from their plainest form, and sound studies that resemble them."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

import jaxcausal as jc

BOTH = {"never": 0, "always": 1}


def too_old_to_treat(n=1500):
    rng = np.random.default_rng(0)
    age = rng.uniform(40, 90, n)
    frame = pd.DataFrame({"age": age, "old": (age >= 75) * 1})
    frame["a"] = (rng.random(n) < 0.5) * (1 - frame["old"])
    frame["y"] = rng.normal(-10 * frame["old"], 1)
    return jc.Panel(frame, outcome="y", treatment="a")


@pytest.mark.parametrize("propensity", ["age", jc.Learner(LogisticRegression(C=0.1), "old")])
def test_a_smooth_model_does_not_hide_that_positivity_fails(propensity):
    model = jc.DoublyRobust(regime=BOTH, propensity=propensity, outcome="age")
    with pytest.raises(jc.IdentificationError, match=r"none stays on the regime.* 32%.*among="):
        model.fit(too_old_to_treat())


def test_the_ways_round_a_failure_of_positivity_work():
    data = too_old_to_treat()
    with pytest.raises(jc.IdentificationError, match="with borrow=True"):
        jc.ICE(regime=BOTH, outcome="old").fit(data)
    for model in (
        jc.IPW(regime=BOTH, propensity="age + old", among="old == 0"),
        jc.ICE(regime=BOTH, outcome="a + old", borrow=True),
    ):
        assert model.fit(data).params["difference"] == pytest.approx(0, abs=0.15)


@pytest.mark.parametrize(
    "kind", [lambda **x: jc.ICE(outcome="x", **x), lambda **x: jc.IPW(propensity="x", **x)]
)
def test_a_column_of_who_takes_the_drug_needs_a_regime(kind):
    rng, arm = np.random.default_rng(1), np.arange(1000) % 2
    a = arm * (rng.random(1000) < 0.8)
    frame = pd.DataFrame({"arm": arm, "a": a, "x": rng.normal(size=1000), "y": rng.normal(2 * a)})
    data = jc.Panel(frame, outcome="y", treatment="a", arm="arm")
    with pytest.raises(jc.SpecificationError, match="what the protocol is"):
        kind().fit(data)
    for regime, truth in (({0: 0, 1: 1}, 2), (0, 0)):
        assert kind(regime=regime).fit(data).params["difference"] == pytest.approx(truth, abs=0.3)


def test_a_first_dose_soon_after_entry_needs_a_regime():
    wait = np.random.default_rng(2).uniform(1, 14, 200)
    before = pd.DataFrame({"id": range(200), "arm": np.arange(200) % 2, "start": 0.0, "a": 0})
    before = before.assign(stop=np.where(before["arm"], wait, 365), died=0)
    after = before[before["arm"] == 1].eval("start = stop").assign(stop=365.0, a=1)
    roles = {"id": "id", "start": "start", "stop": "stop", "event": "died", "treatment": "a"}
    with pytest.raises(jc.SpecificationError, match=r"what the protocol is.*GracePeriod"):
        jc.PerProtocol().fit(jc.Episodes(pd.concat([before, after]), **roles, arm="arm"))


def test_one_early_entrant_does_not_stand_for_a_group():
    rng, arm = np.random.default_rng(3), np.arange(2000) % 2
    entry = 40 + 10 * arm + rng.uniform(0, 10, 2000) * (rng.random(2000) < 0.7)
    death = entry + rng.exponential(25, 2000)
    entry[1], death[1] = 40, 67
    frame = pd.DataFrame({"entry": entry, "exit": np.minimum(death, 70), "died": 1 * (death < 70)})
    data = jc.Episodes(frame.assign(arm=arm), start="entry", stop="exit", event="died", arm="arm")
    with pytest.warns(jc.JaxCausalWarning) as caught:
        fit = jc.ITT(horizon=65).fit(data)
    assert any("just before time 50" in str(x.message) for x in caught)
    assert fit.params.iloc[:2].tolist() == pytest.approx([1 - np.exp(-15 / 25)] * 2, abs=0.04)


def test_months_in_single_precision_stay_in_their_periods():
    months = np.minimum(np.random.default_rng(4).geometric(0.1, 500), 13)
    frame = pd.DataFrame({"years": np.float32(months / 12), "died": 1 * (months < 13)})
    flow = jc.Episodes(frame, stop="years", event="died").to_panel(1 / 12).flow()
    assert flow["events"].tolist() == [*np.bincount(months)[1:13], 0]


def test_a_censoring_flag_is_seen_though_the_last_visit_varies():
    rng = np.random.default_rng(5)
    life, last = rng.exponential(1000, 600), rng.integers(723, 738, 600)
    frame = pd.DataFrame({"day": np.minimum(life, last), "status": 1 * (life > last)})
    with pytest.raises(jc.DataError, match="1 for the censored"):
        jc.ITT().fit(jc.Episodes(frame, stop="day", event="status"))


def test_nearly_all_may_heal_by_the_last_assessment():
    frame = pd.DataFrame({"week": np.repeat([4, 4, 8, 8], [50, 10, 38, 2])})
    frame["healed"] = np.repeat([1, 0, 1, 0], [50, 10, 38, 2])
    with pytest.raises(jc.DataError, match="event='healed == 1'"):
        jc.ITT().fit(jc.Episodes(frame, stop="week", event="healed"))
    with warnings.catch_warnings(action="ignore", category=jc.DataWarning):  # two carry its error
        fit = jc.ITT().fit(jc.Episodes(frame, stop="week", event="healed == 1"))
    assert fit.params["risk"] == pytest.approx(1 - 0.5 * 2 / 40)


def test_a_count_whose_variance_grows_has_no_normal_density():
    rng = np.random.default_rng(6)
    x = rng.normal(size=3000)
    frame = pd.DataFrame({"x": x, "a": rng.poisson(np.exp(2 + 0.5 * x)), "y": rng.normal(x)})
    with pytest.raises(jc.IdentificationError, match="variance that changes"):
        jc.MSM(structural="a", propensity="x").fit(jc.Panel(frame, outcome="y", treatment="a"))


def test_a_restricted_mean_keeps_its_own_direction_and_units(tmp_path):
    rng, arm = np.random.default_rng(7), np.arange(600) % 2
    life = rng.exponential(800 / (1 + arm))
    frame = pd.DataFrame({"arm": arm, "day": np.minimum(life, 900), "died": 1 * (life < 900)})
    data = jc.Episodes(frame, stop="day", event="died", arm="arm", control=0, better="lower")
    fit = jc.ITT(horizon=317).fit(data)
    assert not fit.rmst().equivalence(10).non_inferior
    with pytest.raises(jc.SpecificationError, match="for this parameter higher is better"):
        fit.rmst().equivalence(10, better="lower")
    with pytest.raises(jc.SpecificationError, match="different units"):
        jc.report({"risk": fit, "mean": fit.rmst()}, tmp_path / "report.html", margin=0.1)
    jc.report({"mean": fit.rmst()}, tmp_path / "report.html")
    assert "without the event up to 317 days is" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_the_period_of_to_panel_is_time_in_a_structural_model():
    rng, a = np.random.default_rng(8), np.arange(400) % 2
    life = 4 * rng.weibull(2, 400) * (1 + a / 2)
    frame = pd.DataFrame({"a": a, "day": np.minimum(life, 4), "died": 1 * (life < 4)})
    data = jc.Episodes(frame, stop="day", event="died", treatment="a").to_panel(1)
    fits = [jc.MSM(structural=f"a + {x}", propensity="1").fit(data) for x in ("day", "period")]
    pd.testing.assert_series_equal(*(fit.at(4).params for fit in fits))
