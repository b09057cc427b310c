"""From visits on any day to start-stop rows."""

from __future__ import annotations

import datetime
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxcausal import columns
from jaxcausal.columns import first, show
from jaxcausal.data.conversion import Conversion, SetAside
from jaxcausal.data.visits.visits import Visits
from jaxcausal.errors import DataError
from jaxcausal.wording import agreeing, counted


def intervals(
    visits: Visits,
    stop: str,
    end: str | float | datetime.date | None,
    endings: Sequence[str],
    outcome: str | None,
) -> tuple[pd.DataFrame, str | None, Conversion]:
    """Each visit's values hold until the next visit, or until follow-up stops.

    The time's column becomes the start of each interval, and `stop` its stop. Each of `endings`
    is 0 before a subject's last interval. Also gives the name of the column that holds `end`.
    """
    exit = visits.since_origin(stop, once=True)
    late = visits.time >= exit[visits.subject]
    superseded = ~visits.closes & (np.roll(visits.time, -1) <= 0) & ~late
    _require_follow_up(visits, stop, exit, late)
    kept = visits.merged(~superseded, [outcome]).only(~late & ~superseded)
    start = np.maximum(kept.time, 0.0)
    table = kept.table()
    table[kept.time_name] = start
    table[stop] = np.where(kept.closes, exit[kept.subject], np.roll(start, -1))
    for name in endings:
        table[name] = np.where(kept.closes, visits.endings(name)[kept.subject], 0.0)
    if outcome is not None:
        final = _final_outcome(visits, outcome, exit)[kept.subject]
        table[outcome] = np.where(kept.closes, final, columns.numbers(table[outcome], kept.where))
    end_name = None
    if end is not None:
        end_name = end if isinstance(end, str) and end != stop else columns.unused("end", table)
        table[end_name] = visits.since_origin(end, once=True)[kept.subject]
    remarks = []
    if count := np.count_nonzero(start[np.roll(kept.closes, 1)]):
        remarks.append(
            f"{counted(count, 'subject has', 'subjects have')} their first visit after time 0, and "
            f"{agreeing(count, 'enters', 'enter')} then."
        )
    set_aside = {
        SetAside.REPEAT: visits.repeats,
        SetAside.AFTER_EXIT: int(late.sum()),
        SetAside.BEFORE_ENTRY: int(superseded.sum()),
    }
    done = Conversion("from_visits", len(visits.frame), set_aside, len(table), 0, tuple(remarks))
    return table, end_name, done


def _require_follow_up(visits: Visits, stop: str, exit: np.ndarray, late: np.ndarray) -> None:
    if np.any(bad := visits.subjects_without(~late) | (exit <= 0)):
        i = first(bad)
        raise DataError(
            f"{counted(bad.sum(), 'subject has', 'subjects have')} no follow-up after their first "
            f"visit: for subject {show(visits.ids[i])}, {stop!r} is at time {show(exit[i])}, and "
            f"the first visit at {show(visits.time[first(visits.subject == i)])}. Check that both "
            "are on one clock. For an event on the day of entry, add half a day."
        )


def _final_outcome(visits: Visits, name: str, exit: np.ndarray) -> np.ndarray:
    """A subject's one value; or if it is measured at each visit, that of the visit at `stop`."""
    values = columns.numbers(visits.frame[name].take(visits.order), visits.where)
    try:
        return visits.of_subject(values, name)
    except DataError:
        at_exit = visits.time == exit[visits.subject]
        return visits.of_subject(np.where(at_exit, values, np.nan), name)
