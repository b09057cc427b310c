"""When each subject of one arm progressed, and when they switched."""

from __future__ import annotations

import dataclasses

import numpy as np
import pandas as pd

from jaxcausal import columns
from jaxcausal.columns import first, show
from jaxcausal.data.episodes.histories import SAME_TIME, Histories, merged
from jaxcausal.errors import DataError

MISSING_IF_NONE = "It must be the time of progression, and missing for those who never progress."


@dataclasses.dataclass(frozen=True)
class SecondaryBaseline:
    """Arrays are by subject, on the cohort's clock, and NaN where there is no such time."""

    cohort: Histories
    progression: np.ndarray
    switch: np.ndarray

    @classmethod
    def of(cls, cohort: Histories, name: str, away: np.ndarray) -> SecondaryBaseline:
        """`name` is the column of progression. A switch starts a subject's first row `away`."""
        given, stop = _as_given(cohort, name)
        progression, slack = given + (cohort.exit - stop), 100 * SAME_TIME * np.abs(stop).max()
        if np.any(bad := (progression < cohort.entry - slack) | (given > stop + slack)):
            raise DataError(
                f"Column {name!r} is outside the follow-up of {cohort.who(bad)}. {MISSING_IF_NONE} "
                f"Give it on the clock of {cohort.roles.stop!r}."
            )
        for edge in (cohort.start, cohort.stop):  # rounding must not move it to another row
            rows = np.abs(edge - progression[cohort.subject]) <= slack
            progression[cohort.subject[rows]] = edge[rows]
        switch = np.full(len(progression), np.nan)
        np.fmin.at(switch, cohort.subject[away], cohort.start[away])
        return cls(cohort, progression, switch)

    @property
    def switched(self) -> np.ndarray:
        return ~np.isnan(self.switch)

    @property
    def time(self) -> np.ndarray:
        """Progression, or a switch that comes before it or without it."""
        return np.fmin(self.progression, self.switch)

    @property
    def switched_early(self) -> np.ndarray:
        return self.switched & ~(self.progression <= self.switch)

    @property
    def switched_back(self) -> np.ndarray:
        cohort = self.cohort
        later = cohort.changes & (cohort.start > self.switch[cohort.subject])
        return np.bincount(cohort.subject, later) > 0

    def rows(self, subjects: np.ndarray) -> np.ndarray:
        """Marks, for each of these subjects, the last row that starts by the secondary baseline."""
        cohort = self.cohort
        started = (cohort.start <= self.time[cohort.subject]) & subjects[cohort.subject]
        return started & (cohort.closes | ~np.roll(started, -1))

    def since(self) -> Histories:
        """On a clock that stands at 0 until the secondary baseline, and treated once switched."""
        cohort = self.cohort
        times = np.fmax(np.stack([cohort.start, cohort.stop]) - self.time[cohort.subject], 0.0)
        start, stop = merged(times, np.abs(cohort.stop).max())
        dose = (cohort.start >= self.switch[cohort.subject]) * 1.0
        return dataclasses.replace(cohort, start=start, stop=stop, dose=dose)


def _as_given(cohort: Histories, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Each subject's progression, which may be missing on some of their rows, and last stop."""
    frame, stop = cohort.rows.frame, cohort.roles.stop
    columns.require_columns(frame, {"progression": name})
    series = cohort.rows.series(name)
    if series.notna().any() and columns.is_dated(series) != columns.is_dated(frame[stop]):
        raise DataError(f"The times {name!r} and {stop!r} must be both dates or both numbers.")
    values = _numbers(cohort, name)
    known = ~np.isnan(values)
    if np.isin(values[known], (0, 1)).all() and np.any(values == 1) and np.any(values == 0):
        raise DataError(f"Column {name!r} holds only 0 and 1, as a flag does. {MISSING_IF_NONE}")
    times = np.full(len(cohort.members), np.nan)
    times[cohort.subject[known]] = values[known]
    if np.any(bad := known & (values != times[cohort.subject])):
        raise DataError(
            f"Column {name!r} has several values for {cohort.where(bad)}, such as "
            f"{show(series.iloc[first(bad)])}. {MISSING_IF_NONE}"
        )
    return times, _numbers(cohort, stop)[cohort.closes]


def _numbers(cohort: Histories, name: str) -> np.ndarray:
    series = cohort.rows.series(name)
    in_days = columns.is_dated(series) or pd.api.types.is_timedelta64_dtype(series)
    read = columns.values if in_days else columns.numbers
    return np.asarray(read(series, cohort.rows.where), float)
