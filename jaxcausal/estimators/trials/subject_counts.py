"""Each subject's number of events, and the time at risk in which they were counted."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcausal.analysis.period_lengths import period_lengths
from jaxcausal.analysis.timeline import Timeline
from jaxcausal.columns import first, show
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.data.layout import Followed
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.data.panel.endings import Ending
from jaxcausal.errors import DataError, SpecificationError
from jaxcausal.formulas.syntax import parse_column

BY_ROW = (
    "exposure= is added up over a subject's rows, so it must be each row's own time at risk. Leave "
    "it out to use the length of follow-up; or give a Panel one row for each subject, with their "
    "total count as outcome=."
)


class SubjectCounts(NamedTuple):
    """Both arrays are 0 for a subject whose events were never seen."""

    events: np.ndarray
    exposure: np.ndarray
    described: str  # what the exposure is

    @property
    def seen(self) -> np.ndarray:
        return self.exposure > 0


def of_totals(cohort: Cohort, exposure: str | None) -> SubjectCounts:
    """From a Panel that has a row for each subject, whose outcome is the count."""
    name, events = cohort.roles.outcome, cohort.outcome
    if len(cohort.periods) > 1:
        raise SpecificationError(
            f"With outcome=, the data must have one row for each subject, but these have "
            f"{len(cohort.periods)} periods. If {name!r} counts the events of each period, give "
            "the Panel count= in its place. If it is a total, keep each subject's last row, and "
            "leave out time=."
        )
    cohort.require_outcomes()
    if cohort.any(unfit := cohort.seen & ((events < 0) | (events % 1 != 0))):
        raise DataError(
            f"A count must be a whole number from 0, but {name!r} is {show(events[first(unfit)])} "
            f"for {cohort.where(unfit)}. Give the number of events as outcome=, and the time at "
            "risk as exposure=."
        )
    if exposure is None:
        return SubjectCounts(np.nan_to_num(events), cohort.seen * 1.0, "1 for each subject")
    stated = _stated(cohort, exposure, cohort.seen)
    return SubjectCounts(np.nan_to_num(events), stated, exposure)


def of_periods(cohort: Cohort, timeline: Timeline, exposure: str | None) -> SubjectCounts:
    """From a Panel that has a count in each period. Those that were not seen add no time."""
    seen, rows, name = cohort.risk_sets("total"), cohort.rows, cohort.roles.time
    events = cohort.counts.sum(axis=1)
    if exposure is not None:
        stated = _stated(cohort, exposure, seen[cohort.present])
        _require_by_row(cohort, exposure, stated, timeline.clock[rows.period], seen[cohort.present])
        return SubjectCounts(events, _totals(cohort, stated), f"the sum of {exposure}")
    shares = seen - 0.5 * (cohort.ends_in(Ending.COMPETING) & cohort.spread_events)
    described = "1 for each subject" if name is None else f"the time seen, in units of {name}"
    if cohort.roles.competing is not None:
        share = "half" if cohort.spread_events else "whole"
        described += f". The period of a competing event counts as a {share} one"
    return SubjectCounts(events, shares @ period_lengths(timeline, timeline.events), described)


def of_episodes(cohort: Histories, exposure: str | None) -> SubjectCounts:
    """From start-stop rows whose event recurs."""
    events, lengths = cohort.events_by(None), cohort.stop - cohort.start
    if exposure is None:
        time = _totals(cohort, lengths)
        if np.any(instant := (time == 0) & (events > 0)):
            raise DataError(
                f"There is an event but no time at risk for {cohort.who(instant)}. For an event on "
                "the day of entry, add half a day."
            )
        unit = "days" if cohort.clock.zero else f"units of {cohort.roles.stop}"
        return SubjectCounts(events, time, f"the time at risk, in {unit}")
    counted = (lengths > 0) | (cohort.events_at_stop > 0)
    stated = _stated(cohort, exposure, counted)
    _require_by_row(cohort, exposure, stated, cohort.stop, counted, lengths)
    return SubjectCounts(events, _totals(cohort, stated), f"the sum of {exposure}")


def _totals(cohort: Followed, by_row: np.ndarray) -> np.ndarray:
    return np.bincount(cohort.rows.subject, by_row, len(cohort.members))


def _require_by_row(
    cohort: Followed,
    text: str,
    values: np.ndarray,
    times: np.ndarray,
    counted: np.ndarray,
    lengths: np.ndarray | None = None,
) -> None:
    """Refuse a time since the start, and a subject's total that is repeated on all their rows."""
    later = counted & np.roll(counted, 1) & (cohort.rows.position > 0)
    if not cohort.any(later):
        return

    def changes(x: np.ndarray) -> bool:
        return cohort.any(later & ~np.isclose(x, np.roll(x, 1), rtol=1e-9, atol=0))

    example = cohort.rows.who(_totals(cohort, later) > 0)
    if not changes(times / np.where(counted, values, 1.0)):
        raise DataError(f"The exposure {text!r} is the time so far (see {example}). {BY_ROW}")
    differs = np.ptp(cohort.extent(values[counted])) > 0
    if not changes(values) and (differs or (lengths is not None and changes(lengths))):
        raise DataError(
            f"The exposure {text!r} is the same on all of a subject's rows (see {example}), so it "
            f"may be their total. {BY_ROW}"
        )


def _stated(cohort: Followed, text: str, counted: np.ndarray) -> np.ndarray:
    """A column or an expression on the rows that are `counted`, and 0 on the others."""
    rows = cohort.rows
    values = rows.evaluate(parse_column(text, rows.names, "exposure"))
    if isinstance(values, pd.Categorical):
        text_rows = pd.isna(pd.to_numeric(np.asarray(values), errors="coerce")) & ~pd.isna(values)
        raise DataError(
            f"The exposure {text!r} must be a number, but it is {values[first(text_rows)]!r} for "
            f"{rows.where(first(text_rows))}."
        )
    if cohort.any(unfit := counted & ~(np.isfinite(values) & (values > 0))):
        value = values[first(unfit)]
        raise DataError(
            f"The exposure {text!r} must be a time above 0, but it is "
            f"{'blank' if np.isnan(value) else show(value)} for {rows.where(first(unfit))}. "
            "Correct it. If no time at risk was seen there, make the count blank."
        )
    return np.where(counted, values, 0.0)
