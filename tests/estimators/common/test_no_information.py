"""Columns, subjects, rows and visits that carry no information change no result."""

import numpy as np
import pandas as pd
from hypothesis import strategies as st

import jaxcausal as jc
from tests.estimators.common.fits import (
    assert_agree,
    assert_alike,
    changed,
    drawn,
    fitted,
    for_each_example,
    generator,
    has_periods,
    has_role,
    on_episodes,
    on_panel,
    some_subjects,
    times,
    usual,
    with_copies,
)

# Names that the package gives to columns and variables of its own, or that formulas know.
TAKEN = "period time start stop weight treated event trial followup arm lag C I np Intercept psi t"


@for_each_example("unused columns")
@drawn
def test_unused_columns_change_nothing(example, data):
    frame, rng = example.study.frame, generator(data)
    kinds = [
        np.nan,
        rng.choice([np.inf, np.nan, 1e300], len(frame)),
        rng.choice(np.array(["1", "n/a", None]), len(frame)),
        pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 99, len(frame)), "D"),
        rng.integers(0, 2, len(frame)),
    ]
    names = (
        x for x in TAKEN.split() if x not in [*frame, *example.estimator._traits.own_variables]
    )
    unused = {name: kinds[rng.integers(len(kinds))] for name in names}
    assert_alike(fitted(example, frame.assign(**unused)), usual(example))


@for_each_example("outliers of weight zero", compiles=True)
@drawn
def test_subjects_of_weight_zero_change_nothing_however_unusual(example, data):
    frame, roles = example.study.frame.assign(weight=1.0), example.study.roles
    chosen = some_subjects(example, data, 0.03)
    frame = with_copies(example, frame, chosen.astype(int))
    added = frame.index >= len(chosen)
    frame.loc[added, "weight"] = 0.0
    for name in frame.columns.intersection([*example.covariates, roles.get("outcome")]):
        if frame[name].nunique() > 2:
            frame.loc[added, name] += data.draw(st.sampled_from([3, -30])) * frame[name].std()
    assert_alike(fitted(example, frame, weights="weight"), usual(example))


@for_each_example("no outcome", where=lambda example: isinstance(example.estimator, jc.MMRM))
@drawn
def test_subjects_with_no_outcome_leave_a_model_of_the_outcomes_as_it_was(example, data):
    frame, roles = example.study.frame, example.study.roles
    chosen = some_subjects(example, data, 0.05)
    frame = with_copies(example, frame, chosen.astype(int))
    frame.loc[len(chosen) :, roles["outcome"]] = np.nan
    estimator = changed(example, se=data.draw(st.sampled_from([jc.MMRM().se, "sandwich"])))
    found, expected = (fitted(example, x, estimator).summary() for x in (frame, None))
    assert_agree(found.loc[["difference"]], expected.loc[["difference"]])


@for_each_example("padding", where=lambda example: on_panel(example) and has_role("event")(example))
@drawn
def test_rows_after_the_end_of_follow_up_change_nothing(example, data):
    frame, roles, rng = example.study.frame, example.study.roles, generator(data)
    last = frame.groupby(roles["id"]).tail(1)
    last = last[(last[roles["time"]] < times(example)[-1]) & (rng.random(len(last)) < 0.5)]
    after = last.assign(**{roles["time"]: last[roles["time"]] + 1})
    blank = after[[roles["id"], roles["time"]]]
    filled = (after[roles["event"]] == 1) & data.draw(st.booleans(), label="filled")
    assert_alike(fitted(example, pd.concat([frame, after[filled], blank[~filled]])), usual(example))


def for_another_test(rows, roles, time, shift):
    """Visits that record none of what the models use, `shift` after those of `rows`."""
    kept = rows[[roles[x] for x in ("id", "arm") if x in roles]]
    return kept.assign(**{time: rows[time] + shift, "other_test": 1.0})


@for_each_example("other visits", where=lambda x: has_periods(x) and has_role("outcome")(x))
@drawn
def test_a_visit_for_another_test_changes_no_planned_visit(example, data):
    frame, roles, rng = example.study.frame, example.study.roles, generator(data)
    time, planned = roles["time"], times(example)
    early = frame.assign(**{time: frame[time] - rng.uniform(0.1, 0.2, len(frame))})
    rows = early[rng.random(len(frame)) < 0.3]
    other = for_another_test(rows, roles, time, rng.uniform(-0.2, 0.5, len(rows)))
    panel = jc.Panel.from_visits(pd.concat([early, other]), visits=planned, **roles)
    assert_alike(example.estimator.fit(panel), usual(example))


@for_each_example(
    "other visits", compiles=True, where=lambda x: has_periods(x) and has_role("event")(x)
)
@drawn
def test_a_visit_for_another_test_changes_no_period_at_risk(example, data):
    frame, roles, rng = example.study.frame, dict(example.study.roles), generator(data)
    time, planned = roles["time"], [*times(example), times(example)[-1] + 1]
    endings = [roles[x] for x in ("event", "competing") if x in roles]
    last = frame.groupby(roles["id"]).tail(1).fillna(0)
    subjects = last[[roles["id"], *endings]].assign(stop=last[time] + 1)
    visits = frame.drop(columns=endings)
    early = visits.assign(**{time: frame[time] - 0.2})
    rows = early[rng.random(len(frame)) < 0.3]
    other = for_another_test(rows, roles, time, rng.uniform(0.01, 0.7, len(rows)))
    found, expected = (
        example.estimator.fit(
            jc.Panel.from_visits(x, visits=planned, stop="stop", subjects=subjects, **roles)
        )
        for x in (pd.concat([early, other]), visits)
    )
    assert_alike(found, expected)


@for_each_example("other visits", where=on_episodes)
@drawn
def test_a_visit_for_another_test_before_entry_or_after_the_end_changes_nothing(example, data):
    frame, roles, rng = example.study.frame, dict(example.study.roles), generator(data)
    time, stop, id = roles.pop("start"), roles["stop"], roles["id"]
    once = [roles[x] for x in ("stop", "event", "end", "arm") if roles.get(x) in frame]
    subjects = frame.groupby(id)[once].last().reset_index()
    visits = frame.drop(columns=once).assign(**{time: frame[time].where(frame[time] > 0, -0.2)})
    some = subjects[rng.random(len(subjects)) < 0.3]
    other = [
        for_another_test(some.assign(**{time: x}), roles, time, rng.uniform(0, 0.4, len(some)))
        for x in (-0.4, some[stop])
    ]
    visits = pd.concat([visits, *other]).drop(columns=once, errors="ignore")
    episodes = jc.Episodes.from_visits(visits, time=time, subjects=subjects, **roles)
    assert_alike(example.estimator.fit(episodes), usual(example))
