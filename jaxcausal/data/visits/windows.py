"""From visits on any day to the planned visits that they stand for."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Mapping, Sequence, Sized
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcausal import columns, limits
from jaxcausal.columns import first, show
from jaxcausal.data.conversion import Conversion, Converted, SetAside
from jaxcausal.data.visits.visits import Visits
from jaxcausal.errors import DataError, SpecificationError
from jaxcausal.wording import counted

FEWER_VISITS = "List the planned times alone in visits=, as in [0, 180, 365]."


def checked_schedule(visits: Sequence[float]) -> np.ndarray:
    try:
        planned = np.array(list(itertools.islice(visits, limits.PERIODS + 1)))
        valid = planned.ndim == 1 and len(planned) > 1 and planned.dtype.kind in "iuf"
        count = len(visits if isinstance(visits, Sized) else planned)
    except (TypeError, ValueError, OverflowError):
        valid = False
    if not (valid and np.isfinite(planned).all() and np.all(np.diff(planned) > 0)):
        raise SpecificationError(
            f"visits={visits!r} must be two or more planned times in rising order, such as "
            "[0, 180, 365]. With dates, count them in days from origin=."
        )
    limits.require_at_most(count, limits.PERIODS, "planned visits", FEWER_VISITS)
    return planned


class Windows(NamedTuple):
    """By row: the nearest planned visit, or the earlier of two, and whether it is near enough."""

    period: np.ndarray
    inside: np.ndarray

    @classmethod
    def of(cls, visits: Visits, planned: np.ndarray, window: float | None) -> Windows:
        if window is not None and not (isinstance(window, numbers.Real) and window >= 0):
            raise SpecificationError(
                f"window={window!r} must be a length of time that is not negative."
            )
        gaps, time = np.diff(planned), visits.time
        period = np.searchsorted(planned[:-1] + gaps / 2, time, side="left")
        if window is None:
            inside = (time >= planned[0] - gaps[0] / 2) & (time <= planned[-1] + gaps[-1] / 2)
        else:
            inside = np.abs(time - planned[period]) <= window
        return cls(period, inside)

    def chosen(self, visits: Visits, planned: np.ndarray) -> np.ndarray:
        """Marks the rows that stand for the planned visits."""
        group, distance = self.distances(visits, planned)
        return self.inside & (_nearest(group, distance) == np.arange(len(group)))

    def distances(self, visits: Visits, planned: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A code for each row's subject and window, and how far the row is from its visit."""
        period = self.period
        group = np.cumsum(np.roll(visits.closes | (np.roll(period, -1) != period), 1)) - 1
        return group, np.where(self.inside, np.abs(visits.time - planned[period]), np.inf)


def planned_visits(
    visits: Visits, planned: np.ndarray, window: float | None, roles: Mapping[str, Any]
) -> Converted:
    """The one row that stands for each planned visit, at its planned time.

    Of several rows in a window the nearest is kept, and of two that are as near, the earlier. Its
    blanks are filled from earlier rows. The outcome's is filled from the nearest row in the window,
    and so is any other that is left, if there is no treatment that it could have come after.
    """
    period, inside = windows = Windows.of(visits, planned, window)
    may_start_late = roles.get("gaps") == "missing" and not visits.subjects_without(inside).any()
    if not may_start_late:
        require_first_visit(visits, planned, inside & (period == 0))
    group, distance = windows.distances(visits, planned)
    nearest = _nearest(group, distance)
    kept = inside & (nearest == np.arange(len(group)))
    set_aside = {
        SetAside.REPEAT: visits.repeats,
        SetAside.OUTSIDE_WINDOWS: int(np.sum(~inside)),
        SetAside.NOT_NEAREST: int(np.sum(inside & ~kept)),
    }
    outcome, rows = roles["outcome"], np.flatnonzero(kept)
    table = visits.merged(kept, [outcome]).only(kept).table()
    # What is measured once the study has begun is no baseline value.
    distance[(period == 0) & (visits.time > np.maximum(planned[0], visits.time[nearest]))] = np.inf
    treated = roles.get("treatment") is not None or roles.get("adherence") is not None
    for name in table.columns.intersection([outcome]) if treated else table.columns:
        if np.any(inside & ~kept) and np.any(blank := table[name].isna().to_numpy()):
            recorded = visits.frame[name].take(visits.order)
            known = np.where(recorded.isna(), np.inf, distance)
            source = _nearest(group, known)[rows]
            found = recorded.take(source).reset_index(drop=True)
            table[name] = table[name].mask(blank & np.isfinite(known[source]), found)
    table[actual_name(visits)] = visits.time[rows]
    table[visits.time_name] = planned[period[rows]]
    done = Conversion("from_visits", len(visits.frame), set_aside, len(table))
    return Converted(table, {**roles, "id": visits.id, "time": visits.time_name}, done)


def actual_name(visits: Visits) -> str:
    """Of the column that keeps the time at which each row was recorded."""
    return columns.unused(f"actual_{visits.time_name}", visits.frame)


def _nearest(group: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """For each row, the first row of its group with the least distance. Groups are runs from 0."""
    opens, here = np.flatnonzero(np.diff(group, prepend=-1)), np.arange(len(group))
    least = distance == np.minimum.reduceat(distance, opens)[group]
    return np.minimum.reduceat(np.where(least, here, len(here)), opens)[group]


def require_first_visit(visits: Visits, planned: np.ndarray, in_first: np.ndarray) -> None:
    if np.any(without := visits.subjects_without(in_first)):
        i, who = first(without), counted(without.sum(), "subject has", "subjects have")
        raise DataError(
            f"{who} no row in the window of the first planned visit, at "
            f"{show(planned[0])}: the first row of subject {show(visits.ids[i])} is at "
            f"{visits.time_name} {show(visits.time[first(visits.subject == i)])}. Widen window=, "
            "count time from each subject's entry with origin=, or leave those subjects out."
        )


def require_every_visit(planned: np.ndarray, periods: pd.Index, time: str) -> None:
    """A visit without rows would vanish, and shift the lags or the time of the outcome."""
    for visit in planned[~np.isin(planned, periods)][:1]:
        raise DataError(
            f"No row falls in the window of the planned visit at {time} {show(visit)}. Leave it "
            f"out of visits=, or check that visits= is in the units of {time!r}."
        )
