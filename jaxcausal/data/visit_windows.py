"""From visits on any day to the planned visits that they stand for."""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal import columns
from jaxcausal.columns import first, show
from jaxcausal.data.conversion import Conversion
from jaxcausal.data.visits import Visits
from jaxcausal.errors import DataError, SpecificationError


def checked_schedule(visits: Sequence[float]) -> np.ndarray:
    try:
        planned = np.array(list(visits))
        valid = planned.ndim == 1 and len(planned) > 1 and planned.dtype.kind in "iuf"
    except (TypeError, ValueError):
        valid = False
    if not (valid and np.isfinite(planned).all() and np.all(np.diff(planned) > 0)):
        raise SpecificationError(
            f"visits={visits!r} must be two or more planned times in rising order, such as "
            "[0, 180, 365]. With dates, count them in days from origin=."
        )
    return planned


def nearest_rows(
    visits: Visits, planned: np.ndarray, window: float | None
) -> tuple[Visits, dict[str, int]]:
    """The one row that stands for each planned visit, at its planned time, and those set aside.

    A row halfway between two planned visits goes to the earlier one. Of several rows in a window
    the nearest is kept, and of two that are as near, the earlier.
    """
    if window is not None and not (isinstance(window, numbers.Real) and window >= 0):
        raise SpecificationError(
            f"window={window!r} must be a length of time that is not negative."
        )
    gaps = np.diff(planned)
    period = np.searchsorted(planned[:-1] + gaps / 2, visits.time, side="left")
    offset = visits.time - planned[period]
    if window is None:
        inside = (visits.time >= planned[0] - gaps[0] / 2) & (
            visits.time <= planned[-1] + gaps[-1] / 2
        )
    else:
        inside = np.abs(offset) <= window
    _require_first_visit(visits, planned, inside & (period == 0))

    # Within a window the distance falls and then rises, so the nearest row beats both neighbours.
    distance = np.where(inside, np.abs(offset), np.inf)
    same = ~visits.closes & (np.roll(period, -1) == period)
    beaten = same & (np.roll(distance, -1) < distance)
    beaten |= np.roll(same & (distance <= np.roll(distance, -1)), 1)
    kept = inside & ~beaten
    set_aside = {
        "that repeat another row": visits.repeats,
        "outside every window": int(np.sum(~inside)),
        "that share a window with a nearer row": int(np.sum(inside & beaten)),
    }
    frame = visits.frame.copy(deep=False)
    actual = np.full(len(frame), np.nan)
    actual[visits.order] = visits.time
    frame[columns.unused(f"actual_{visits.time_name}", frame)] = actual
    return dataclasses.replace(visits, frame=frame, time=planned[period]).only(kept), set_aside


def _require_first_visit(visits: Visits, planned: np.ndarray, in_first: np.ndarray) -> None:
    if np.any(without := visits.subjects_without(in_first)):
        i = first(without)
        raise DataError(
            f"{without.sum()} subjects have no row in the window of the first planned visit, at "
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


def event_periods(
    visits: Visits, planned: np.ndarray, window: float | None, stop: str, roles: Mapping[str, Any]
) -> tuple[pd.DataFrame, dict[str, Any], Conversion]:
    """A row for each period that a subject starts, between planned visits, and the roles.

    A period takes the row that stands for the visit at its start, or else the latest before that.
    """
    if roles["gaps"] != "carry":
        raise SpecificationError(
            "With event=, follow-up runs until stop= whatever visits were skipped, so the last row "
            "is always carried forward. Leave gaps= out."
        )
    exit = visits.since_origin(stop, once=True)
    if np.any(never := exit <= planned[0]):
        raise DataError(
            f"Subject {show(visits.ids[first(never)])} has no follow-up: {stop!r} is not after the "
            f"first planned visit, at {show(planned[0])}. For an event on the day of entry, add "
            "half a day."
        )
    late = visits.time >= exit[visits.subject]  # nothing measured then can precede the event
    _require_first_visit(visits, planned, ~late)
    kept, set_aside = nearest_rows(visits.only(~late), planned, window)
    count = len(planned) - 1
    index = np.full((len(exit), count + 1), -1)
    index[kept.subject, np.searchsorted(planned, kept.time)] = np.arange(len(kept.time))
    index, followed = index[:, :count], planned[None, :-1] < exit[:, None]
    subject, period = np.nonzero(followed)
    row = np.maximum.accumulate(index, axis=1)[followed]

    table, ends = kept.table().take(row).reset_index(drop=True), planned[period + 1]
    table[visits.time_name] = ends
    within, flags = exit[subject] <= ends, {}
    for name in filter(None, (roles["event"], roles.get("competing"))):
        flags[name] = np.where(within, visits.endings(name)[subject], 0.0)
    unseen = (exit[subject] < ends) & ~np.any([x == 1 for x in flags.values()], axis=0)
    flags[roles["event"]][unseen] = np.nan
    used = int(np.sum(index[followed] >= 0))
    set_aside["at or after the end of follow-up"] = int(late.sum()) + len(kept.time) - used
    table = table.assign(**flags)
    done = Conversion("from_visits", len(visits.frame), set_aside, len(table), len(table) - used)
    return table, {**roles, "id": visits.id, "time": visits.time_name}, done
