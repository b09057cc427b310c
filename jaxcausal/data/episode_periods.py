"""From start-stop rows to periods that all subjects share."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal import columns
from jaxcausal.columns import show
from jaxcausal.data.conversion import Conversion
from jaxcausal.data.histories import Histories
from jaxcausal.errors import DataError, SpecificationError

MOST_CELLS = 2 * 10**8  # subjects times periods
ROUNDING = 1e-9  # of a time, as a share of a period


def even_cuts(histories: Histories, width: float) -> np.ndarray:
    """The limits of periods of this width, from entry until the last subject leaves."""
    if isinstance(width, bool) or not (isinstance(width, numbers.Real) and 0 < width < np.inf):
        raise SpecificationError(f"width={width!r} must be a positive length of time, such as 30.")
    count = max(np.ceil((histories.exit - histories.entry).max() / width - ROUNDING), 1)
    if count * len(histories.members) > MOST_CELLS:
        raise SpecificationError(
            f"width={width!r} would make {count:,.0f} periods for {len(histories.members):,} "
            f"subjects. It is in the units of {histories.roles.stop!r}, or in days for dates."
        )
    return np.arange(int(count) + 1) * width


def in_periods(
    histories: Histories, cuts: np.ndarray
) -> tuple[pd.DataFrame, dict[str, Any], Conversion]:
    """A row for each subject and period, with the roles that a Panel needs.

    The `cuts` are on the clock of `histories`, whose subjects all enter at the first of them.
    """
    slack, roles = ROUNDING * np.diff(cuts).min(), histories.roles
    count = len(cuts) - 1
    first_period, after_last = (
        np.minimum(np.searchsorted(cuts, x - slack), count)
        for x in (histories.start, histories.stop)
    )
    after_last = np.maximum(after_last, histories.opens)
    row = np.repeat(np.arange(len(first_period)), np.maximum(after_last - first_period, 0))
    subject = histories.subject[row]
    period = (
        np.arange(len(row)) - np.searchsorted(subject, np.arange(len(histories.members)))[subject]
    )
    source = _before_each_decision(histories, row, period)

    exit, last = histories.exit[subject], np.append(subject[1:] != subject[:-1], True)
    within = last & (exit <= cuts[period + 1] + slack)
    event, competing = within & histories.event[subject], within & histories.competing[subject]
    partial = within & ~event & ~competing & (exit < cuts[period + 1] - slack)
    # The end of the study is no loss: the subject's rows just stop, after their last whole period.
    kept = np.ones(len(row), bool)
    if roles.event is not None:
        kept = ~(partial & _ends_as_planned(histories)[subject] & (period > 0))

    table = histories.rows.frame.take(histories.rows.index[source]).reset_index(drop=True)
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
    if roles.event is not None:
        table[roles.event] = np.where(partial, np.nan, event)
        given |= {"event": roles.event, "competing": roles.competing}
        if roles.competing is not None:
            table[roles.competing] = competing * 1
    else:
        table[roles.outcome] = _final_outcomes(histories, subject, period, last)
        given["outcome"] = roles.outcome

    used = int(np.count_nonzero(np.bincount(source[kept])))
    remarks = []
    if late := np.count_nonzero(histories.changes & ~_on_a_cut(histories.start, cuts, slack)):
        remarks.append(
            f"{late:,} changes of treatment fall inside a period, and count from the next."
        )
    aside = {"that are not in force as any period starts": len(first_period) - used}
    made = int(kept.sum())
    done = Conversion("to_panel", len(first_period), aside, made, made - used, tuple(remarks))
    return table[kept] if made < len(table) else table, given, done


def _on_a_cut(times: np.ndarray, cuts: np.ndarray, slack: float) -> np.ndarray:
    return np.searchsorted(cuts, times - slack) < np.searchsorted(cuts, times + slack, side="right")


def _before_each_decision(histories: Histories, row: np.ndarray, period: np.ndarray) -> np.ndarray:
    """The row whose values each period takes: that in force as the period starts.

    If the treatment has changed since the period before, it is the row at which it changed. What
    was measured after that decision would otherwise seem to have led to it.
    """
    numbers = np.arange(len(histories.dose))
    latest_change = np.maximum.accumulate(np.where(histories.changes | histories.opens, numbers, 0))
    changed = (period > 0) & (latest_change[row] > np.roll(row, 1))
    return np.where(changed, latest_change[row], row)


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
            f"{early.sum()} subjects have the outcome {histories.roles.outcome!r} before the last "
            f"period, such as subject {show(histories.rows.ids[i])} at time "
            f"{show(histories.exit[i])}. A Panel reads everyone's outcome in the same period, and "
            "would count them as lost. Use wider periods, or Panel.from_visits."
        )
    return outcome
