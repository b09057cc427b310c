"""Start-stop data as studies record them: staggered entry, mixed starts, merged rows."""

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from tests.assertions import assert_recovers, assert_same

SWITCHING = jc.simulate.switching_trial(300)
CONTROLS = SWITCHING.frame[SWITCHING.frame["arm"] == "control"]
COHORT = jc.simulate.survival_cohort(1500)


def episodes(frame):
    return jc.Episodes(frame, **{**SWITCHING.roles, "arm": None, "control": None})


def on_a_calendar(frame, names):
    entry = np.random.default_rng(0).uniform(0, 5, frame["id"].max() + 1)[frame["id"]]
    return frame.assign(**{name: frame[name] + entry for name in names})


@pytest.mark.slow
def test_continuous_treatment_is_modelled_in_time_since_entry():
    frame, estimator = CONTROLS, jc.SNFTM(propensity="risk")
    staggered = episodes(on_a_calendar(frame, ["start", "stop", "end"]))
    assert_same(estimator.fit(staggered), estimator.fit(episodes(frame)))
    with pytest.warns(jc.DataWarning, match="Entry is staggered"):
        jc.CoxMSM(propensity="risk").fit(staggered)


@pytest.mark.slow
def test_current_age_does_not_make_visits_of_switches():
    frame = CONTROLS.assign(age=lambda rows: 60 + 5 * rows["risk"] + rows["start"])
    visits = frame[(frame["start"] == 0) & (frame["stop"] > 0.3) & (frame["id"] % 2 == 0)]
    cut = 0.1 + visits["id"] / 3000
    later = visits.assign(start=cut, age=visits["age"] + cut, z=1)
    frame = pd.concat([frame.drop(visits.index), visits.assign(stop=cut, event=0), later])
    frame["z"] = frame["z"].fillna(0).groupby(frame["id"]).transform("max") * (frame["start"] > 0)
    assert "propensity: Cox" in repr(jc.SNFTM(propensity="age + z").fit(episodes(frame)))


def test_one_subject_who_never_starts_does_not_hide_the_stops():
    generator = np.random.default_rng(0)
    untreated, stops = generator.exponential(2, (2, 2000))
    stops[0], rate = 0.0, np.exp(-0.5)
    treated = np.minimum(stops, untreated / rate)
    death = treated + np.maximum(untreated - rate * treated, 0) * (treated == stops)
    subjects = pd.DataFrame({"id": range(2000), "end": 4.0})
    frame = pd.concat(
        subjects.assign(
            start=start, stop=np.minimum(stop, 4), a=a, event=(stop == death) & (stop < 4)
        )
        for start, stop, a in ((0.0, treated, 1), (treated, death, 0))
    )
    fit = jc.SNFTM(propensity="1").fit(episodes(frame[frame["stop"] > frame["start"]]))
    assert_recovers(fit, SWITCHING.truth)
    assert fit.se.item() < 0.15


def test_one_stop_makes_past_treatment_matter():
    frame = COHORT.frame.copy()
    frame.loc[frame.index[frame.groupby("id")["a"].cumsum() == 3][0], "a"] = 0
    data = jc.Episodes(frame, **COHORT.roles)
    with pytest.raises(jc.SpecificationError, match=r"Add lag\(a\)"):
        jc.SNFTM(propensity="x").fit(data)
    assert_recovers(jc.SNFTM(propensity="x + lag(a)").fit(data), COHORT.truth)


def test_merged_visits_are_refused():
    frame = COHORT.frame
    run = (frame[["id", "x", "a"]].diff() != 0).any(axis=1).cumsum()
    rules = dict.fromkeys(frame, "last") | {"start": "first"}
    data = jc.Episodes(frame.groupby(run).agg(rules).reset_index(drop=True), **COHORT.roles)
    with pytest.raises(jc.SpecificationError, match="had been merged"):
        jc.SNFTM(propensity="x").fit(data)


def test_outcomes_missed_at_the_end_of_unequal_follow_up():
    study = jc.simulate.continuous_trial(3000)
    frame, generator = study.frame, np.random.default_rng(1)
    length = generator.uniform(0.5, 1.5, 3000)[frame["id"]]
    frame = frame.assign(start=frame["start"] * length, stop=frame["stop"] * length, end=2 * length)
    taken = ((frame["stop"] - frame["start"]) * frame["a"]).groupby(frame["id"]).transform("sum")
    seen = frame["y"].notna() & (generator.random(len(frame)) > 0.3)
    untreated = frame["y"] + 4 * taken / length + 30 * (length - 1)
    frame["y"] = (untreated - 4 * taken).where(seen)
    data = jc.Episodes(frame, **{**study.roles, "end": "end"})
    fit = jc.ContinuousSNMM(hazard="x + I(1 / end)", censoring="1").fit(data)
    assert "measurement: logistic" in repr(fit)
    assert_recovers(fit, study.truth)
