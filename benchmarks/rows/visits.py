"""Laying out 5 million visits in no order, against sorting them by subject and day."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

import jaxcausal as jc
from benchmarks.timing import Times, first_and_compiled, timed

SUBJECTS, VISITS = 500_000, 10


def records() -> pd.DataFrame:
    """Visits about every 90 days, with two measurements, and a time to an event."""
    generator, shape = np.random.default_rng(0), (SUBJECTS, VISITS)
    day = 90 * np.arange(VISITS) + generator.integers(-40, 40, shape) * (np.arange(VISITS) > 0)
    of_subject = {
        "id": np.arange(SUBJECTS),
        "futime": day[:, -1] + generator.integers(1, 90, SUBJECTS),
        "died": generator.integers(2, size=SUBJECTS),
    }
    frame = pd.DataFrame({name: np.repeat(x, VISITS) for name, x in of_subject.items()})
    frame["day"], (frame["x"], frame["y"]) = day.ravel(), generator.normal(size=(2, day.size))
    return frame.sample(frac=1, random_state=0, ignore_index=True)


def intervals(frame: pd.DataFrame) -> jc.Episodes:
    return jc.Episodes.from_visits(frame, id="id", time="day", stop="futime", event="died")


def _against_a_sort(frame: pd.DataFrame, convert: Callable[[], object]) -> Times:
    first, again, _ = first_and_compiled(convert, 3)
    return Times(timed(lambda: frame.sort_values(["id", "day"]), 4)[0], first, again)


def to_intervals() -> Times:
    frame = records()
    return _against_a_sort(frame, lambda: intervals(frame))


def to_planned_visits() -> Times:
    frame, planned = records(), range(0, 90 * VISITS, 90)
    return _against_a_sort(
        frame, lambda: jc.Panel.from_visits(frame, id="id", time="day", visits=planned, outcome="y")
    )


def to_periods() -> Times:
    episodes = intervals(frame := records())
    return _against_a_sort(frame, lambda: episodes.to_panel(90))
