"""How follow-up is cut into rows, and how its times are stored, changes no result."""

import numpy as np
import pandas as pd
from hypothesis import strategies as st

from jaxcausal.results.over_time.fit_over_time import FitOverTime
from tests.estimators.common.fits import (
    assert_alike,
    assert_follows_units,
    assert_same_over_time,
    attempt,
    changed,
    drawn,
    fitted,
    for_each_example,
    generator,
    has_periods,
    may_warn,
    on_episodes,
    results,
    times,
    usual,
)
from tests.estimators.examples.example import Scale, Units

UNITS = st.sampled_from([1 / 30.4375, 0.1, 1 / 12, 1 / 365.25, 7.0, 86400.0])


def has_time(example):
    return has_periods(example) or on_episodes(example)


def in_unit(example, factor, store=lambda values: values, frame=None):
    """The fit, with every time multiplied by `factor` and then stored."""
    frame, roles = example.study.frame if frame is None else frame, dict(example.study.roles)
    names = [*example.times, *(roles.get(x) for x in ("time", "start", "stop", "end"))]
    frame = frame.assign(**{x: store(frame[x] * factor) for x in frame.columns.intersection(names)})
    if isinstance(roles.get("end"), int | float):
        roles["end"] *= factor
    keywords = example.keywords_in(Units(time=Scale(factor)))
    return fitted(example, frame, changed(example, **keywords), **roles)


@for_each_example("split rows", compiles=True, where=on_episodes)
@may_warn
@drawn
def test_splitting_rows_changes_nothing(example, data):
    frame, roles, rng = example.study.frame.assign(visit=1), example.study.roles, generator(data)
    start, stop = roles["start"], roles["stop"]
    split = rng.random(len(frame)) < data.draw(st.sampled_from([0.05, 0.002, 1.0]), label="share")
    cut = frame[start] + rng.uniform(0.01, 0.99, len(frame)) * (frame[stop] - frame[start])
    ends = {roles[x]: 0 for x in ("event", "lost", "competing") if x in roles}
    before = frame.assign(**{stop: cut}, **ends)[split]
    after = frame.assign(**{start: cut.where(split, frame[start])}, visit=1 - split)
    estimator = example.estimator
    if hasattr(estimator, "decisions"):
        estimator = changed(example, decisions="visit")
    found = fitted(example, pd.concat([before, after]), estimator)
    assert_alike(found, usual(example))
    assert_same_over_time(found, usual(example), data.draw(st.sampled_from(times(example))))


@for_each_example("unit of time", compiles=True, where=has_time)
@may_warn
@drawn
def test_the_unit_of_time_changes_nothing_at_any_time(example, data):
    factor, time = data.draw(UNITS), data.draw(st.sampled_from(times(example)))
    found, expected = in_unit(example, factor), usual(example)
    assert_follows_units(example, results(found), Units(time=Scale(factor)))
    assert_same_over_time(found, expected, time, factor)


@for_each_example("single precision", compiles=True, where=has_time)
@may_warn
@drawn
def test_times_in_single_precision_are_read_as_they_were_written(example, data):
    roles, frame = example.study.roles, example.study.frame
    factor = data.draw(UNITS, label="unit")
    if on_episodes(example):  # in thousandths, without the rows that then have no length
        names = frame.columns.intersection(
            [*example.times, *map(roles.get, ("start", "stop", "end"))]
        )
        frame = frame.assign(**{x: np.ceil(frame[x] * 1000) / 1000 for x in names})
        frame = frame[frame[roles["stop"]] > frame[roles["start"]]]
    kind = data.draw(st.sampled_from([np.float32, float]), label="widened to")
    double = in_unit(example, factor, frame=frame)
    single = in_unit(example, factor, lambda x: x.astype(np.float32).astype(kind), frame)
    assert_alike(single, double)
    if isinstance(single, FitOverTime):
        stops = np.unique(frame[roles.get("time") or roles["stop"]] * factor).tolist()
        time = data.draw(st.sampled_from(stops), label="time")
        assert_alike(attempt(single.at, time), attempt(double.at, time))
