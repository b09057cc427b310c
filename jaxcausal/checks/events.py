"""Whether the columns that end follow-up mean what their roles say. Arrays are by subject."""

from __future__ import annotations

import re

import numpy as np

from jaxcausal.columns import names_censoring
from jaxcausal.data.histories import Histories
from jaxcausal.errors import DataError, DataWarning
from jaxcausal.formulas.syntax import quoted

FEWEST = 5  # subjects, for a pattern among them to mean something
NEARLY_ALL = 0.9


def censoring_flag_warnings(
    name: str,
    event: np.ndarray,
    exit: np.ndarray,
    end: np.ndarray | None,
    place: str = "",
    *,
    discrete: bool = False,
) -> list[DataWarning]:
    """Warn if the column `name`, given as the event, seems to be 1 for the censored.

    Those who reach the end of follow-up are mostly censored, so they show which way a column runs.
    Its name decides only where too few of them reach it. Without `end`, it is the last `exit`.
    """
    named_so = names_censoring(name) and not re.search(r"[-=<>~]", name)  # unless an expression
    at_end = exit == (exit.max() if end is None else end)
    telling = at_end.sum() >= FEWEST and np.sum(~at_end) >= FEWEST
    most = 0.6 if discrete else NEARLY_ALL  # a last period has its share of real events
    if telling and event[at_end].mean() >= most > event[~at_end].mean():
        if event[at_end].sum() < 0.1 * event.sum() and not named_so:
            return []  # the last few of a cohort that is followed until all have failed
        evidence = f"{event[at_end].sum()} of the {at_end.sum()} subjects{place} who reach the end "
        evidence += "of follow-up have an event at that very time"
    elif telling and event[at_end].mean() < 0.5 * event[~at_end].mean():
        return []
    elif named_so:
        evidence = "That is what its name says"
    else:
        return []
    return [
        DataWarning(
            f"event={name!r} seems to be 1 for the censored. {evidence}. If so, every result"
            f"{place} is wrong: event= needs a column that is 1 for those who fail, such as "
            f"event='1 - {quoted(name)}'."
        )
    ]


def event_column_warnings(cohort: Histories) -> list[DataWarning]:
    if (name := cohort.roles.event) is None:
        return []
    return censoring_flag_warnings(name, cohort.event, cohort.exit, cohort.end, cohort.place)


def planned_end_warnings(cohort: Histories, end: np.ndarray) -> list[DataWarning]:
    """Refuse an `end` that was filled in from the times of leaving, and so is unknown at entry."""
    roles, at_end = cohort.roles, cohort.exit == end
    remedy = (
        "end= must be the time at which follow-up would have ended had nothing happened, such as "
        "the close of the study."
    )
    share = at_end[cohort.event].mean()
    if share >= NEARLY_ALL:
        raise DataError(
            f"{share:.0%} of the events{cohort.place} fall exactly at the end of follow-up "
            f"({cohort.who(cohort.event & at_end)}), so their times say nothing about psi. "
            f"{remedy} Check too that {roles.event!r} is 1 for an event, and not for the censored."
        )
    for name, marked in ((roles.lost, cohort.lost), (roles.competing, cohort.competing)):
        if cohort.end is not None and np.sum(marked & at_end) > max(marked.sum() / 2, FEWEST - 1):
            raise DataError(
                f"{np.sum(marked & at_end)} of the {marked.sum()} subjects{cohort.place} whom "
                f"{name!r} marks as leaving early stop exactly at their end of follow-up "
                f"({cohort.who(marked & at_end)}). {remedy} If it is, mark only those who stop "
                "before it."
            )
    if share <= 0.5 or np.sum(cohort.event & at_end) < FEWEST or len(np.unique(end)) == 1:
        return []
    return [
        DataWarning(
            f"{share:.0%} of the events{cohort.place} fall exactly at the end of follow-up "
            f"({cohort.who(cohort.event & at_end)}). {remedy} Otherwise the estimate is biased."
        )
    ]


def unused_censoring_warnings(cohort: Histories, end: np.ndarray) -> list[DataWarning]:
    """An `end` that repeats the time of leaving hides every loss from the model of loss."""
    if np.any(cohort.exit != end) or np.ptp(end) == 0:
        return []
    return [
        DataWarning(
            f"Every subject{cohort.place} stops exactly at their end=, so nobody counts as lost "
            "and censoring= has no effect. Give the planned end of follow-up, or mark the lost "
            "with lost=."
        )
    ]
