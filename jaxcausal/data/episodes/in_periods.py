"""From start-stop rows to periods that all subjects share."""

from __future__ import annotations

import numbers
from collections.abc import Collection

import numpy as np

from jaxcausal import columns
from jaxcausal.columns import show
from jaxcausal.data.conversion import Conversion, Converted, SetAside, changes_inside_periods
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.data.episodes.recurrences import without_sources
from jaxcausal.data.episodes.whole_periods import period_of, whole_periods
from jaxcausal.data.panel.partial_periods import (
    ROUNDING,
    Exits,
    LastPeriods,
    require_size,
    slack_of,
)
from jaxcausal.data.visits.merged_rows import before_each_decision, marked, with_earlier_values
from jaxcausal.errors import DataError, SpecificationError
from jaxcausal.wording import counted


def even_cuts(histories: Histories, width: float) -> np.ndarray:
    """The limits of periods of this width, from entry until the last subject leaves."""
    if isinstance(width, bool) or not (isinstance(width, numbers.Real) and 0 < width < np.inf):
        raise SpecificationError(f"width={width!r} must be a positive length of time, such as 30.")
    longest = float((histories.exit - histories.entry).max())
    count = int(np.clip(np.ceil(longest / float(width) * (1 - ROUNDING)), 1, 1e18))
    units = f"the units of {histories.roles.stop!r}, or in days for dates"
    require_size(count, len(histories.members), f"Raise width={width!r}, which is in {units}.")
    return np.arange(count + 1) * width


def in_periods(
    histories: Histories, cuts: np.ndarray, remarks: list[str], settled: Collection[str] = ()
) -> Converted:
    """A row for each subject and period, with the roles that a Panel needs.

    The `cuts` are on the clock of `histories`, whose subjects all enter at the first of them. A
    blank in a `settled` column takes no earlier value.
    """
    slack, roles = slack_of(cuts), histories.roles
    first_period, after_last = (
        np.minimum(np.searchsorted(cuts, x - slack), len(cuts) - 1)
        for x in (histories.start, histories.stop)
    )
    after_last = np.maximum(after_last, histories.opens)
    ends = None if roles.event is None else _last_periods(histories, cuts)
    if ends is not None:
        after_last = np.minimum(after_last, ends.rows[histories.subject])
    row = np.repeat(np.arange(len(first_period)), np.maximum(after_last - first_period, 0))
    subject = histories.subject[row]
    period = (
        np.arange(len(row)) - np.searchsorted(subject, np.arange(len(histories.members)))[subject]
    )
    last = np.append(subject[1:] != subject[:-1], True)
    source = before_each_decision(histories.changes, row, period)
    used = marked(source, len(first_period))

    table = histories.rows.frame.take(histories.rows.index)
    table = with_earlier_values(table, histories.subject, used, [roles.outcome, *settled])
    table = table.take(source).reset_index(drop=True)
    table[roles.stop] = cuts[period + 1]
    if roles.start is not None:
        table[roles.start] = cuts[period]
    table[columns.unused("period", table)] = period
    given = {k: getattr(roles, k) for k in ("id", "treatment", "arm", "cluster", "weights")}
    subjects = histories.subjects
    given |= {"time": roles.stop, "better": subjects.better}
    given["control"] = subjects.control if subjects.control_stated else None
    if roles.id is None:
        given["id"] = columns.unused("id", table)
        table[given["id"]] = histories.members[subject]
    if ends is not None:
        table[roles.event] = np.where(last, ends.event[subject], 0.0)
        if roles.recurrent:
            table[roles.event] += _counts(histories, cuts, subject, period)
            table = without_sources(table, str(roles.event), roles.given().values())
        given |= {"count" if roles.recurrent else "event": roles.event}
        given["competing"] = roles.competing
        if roles.competing is not None:
            table[roles.competing] = (last & ends.competing[subject]) * 1
    else:
        table[roles.outcome] = _final_outcomes(histories, subject, period, last)
        given["outcome"] = roles.outcome

    remarks = [*remarks, *(() if ends is None else ends.remarks)]
    if late := np.count_nonzero(histories.changes & ~_on_a_cut(histories.start, cuts, slack)):
        remarks.append(changes_inside_periods(late))
    aside, made = {SetAside.NOT_IN_FORCE: int(np.sum(~used))}, len(table)
    done = Conversion("to_panel", len(used), aside, made, made - int(used.sum()), tuple(remarks))
    if ends is None:
        return Converted(table, given, done, cuts[0])
    return Converted(table, given, done, cuts[0], ends.reason[subject], ends.spread)


def _last_periods(histories: Histories, cuts: np.ndarray) -> LastPeriods:
    if histories.roles.recurrent:
        return whole_periods(histories, cuts, _ends_as_planned(histories))
    return Exits(
        time=histories.exit,
        event=histories.event,
        competing=histories.competing,
        planned=_ends_as_planned(histories),
        arm=histories.subjects.arm,
        weights=histories.subjects.weights,
        treatment=histories.dose[histories.closes],
    ).in_periods(cuts)


def _counts(
    histories: Histories, cuts: np.ndarray, subject: np.ndarray, period: np.ndarray
) -> np.ndarray:
    """The number of events of each of these subjects, in the period that goes with them."""
    cells = histories.subject.astype(np.int64) * len(cuts) + period_of(histories.stop, cuts)
    totals = np.bincount(cells, histories.events_at_stop, len(histories.members) * len(cuts))
    return totals.reshape(-1, len(cuts))[subject, period]


def _on_a_cut(times: np.ndarray, cuts: np.ndarray, slack: float) -> np.ndarray:
    return np.searchsorted(cuts, times - slack) < np.searchsorted(cuts, times + slack, side="right")


def _ends_as_planned(histories: Histories) -> np.ndarray:
    """Who is known not to be lost. Without end= or lost=, nobody's reason for stopping is known."""
    if histories.end is not None:
        return (histories.exit >= histories.end) & ~histories.lost
    return ~histories.lost & (histories.roles.lost is not None)


def _final_outcomes(
    histories: Histories, subject: np.ndarray, period: np.ndarray, last: np.ndarray
) -> np.ndarray:
    outcome = np.where(last, histories.outcome[subject], np.nan)
    if np.any(early := ~np.isnan(outcome) & (period < period.max())):
        i = subject[columns.first(early)]
        raise DataError(
            f"{counted(early.sum(), 'subject has', 'subjects have')} the outcome "
            f"{histories.roles.outcome!r} before the last period, such as subject "
            f"{show(histories.rows.ids[i])} at time {show(histories.exit[i])}. A Panel reads "
            "everyone's outcome in the same period, and would count them as lost. Use wider "
            "periods, or Panel.from_visits."
        )
    return outcome
