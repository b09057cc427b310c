"""Whether the columns that end follow-up mean what their roles say. Arrays are by subject."""

from __future__ import annotations

import re

import numpy as np
import scipy

from jaxcausal.columns import names_censoring
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.errors import DataError
from jaxcausal.formulas.syntax import quoted

FEWEST = 5  # subjects, for a pattern among them to mean something
NEARLY_ALL = 0.9
MOST = 0.6  # of a last period, which has its share of real events
BY_CHANCE = 1e-4  # a pile of events that is less likely than this is no accident
LAST_VISIT = 0.05  # the width of its window, as a share of the follow-up
MOST_VISITS = 24  # distinct times of exit, for them to be scheduled assessments
HIGH_HAZARD = 0.25  # at one time: the least with which such a pile is compared


def refuse_censoring_flag(
    name: str,
    event: np.ndarray,
    exit: np.ndarray,
    end: np.ndarray | None,
    place: str = "",
    *,
    discrete: bool = False,
) -> None:
    """Refuse the column `name`, given as the event, if it seems to be 1 for the censored.

    Those who reach the end of follow-up are mostly censored, so they show which way a column runs.
    Without `end`, that is the last `exit`. Where they leave a doubt, an expression settles it.
    """
    stated = bool(re.search(r"[=<>~]|(?<!\w)1\s*-", name))
    named_so = names_censoring(name) and not stated
    at_end = exit == (exit.max() if end is None else end)
    scheduled = discrete or len(np.unique(exit)) <= min(MOST_VISITS, len(exit) / FEWEST)
    near = exit >= exit.max() - LAST_VISIT * np.ptp(exit)  # a last visit falls on any of a few days
    if end is None and not scheduled and near.mean() > 4 * LAST_VISIT:
        at_end = near if _piled_at_the_end(event, exit, near) >= NEARLY_ALL else at_end
    column = f"({name})" if stated else quoted(name)
    problem = f"event={name!r} seems to be 1 for the censored"
    remedy = (
        f"event= needs a column that is 1 for those who fail, such as event={f'1 - {column}'!r}."
    )
    confirm = f"If it is 1 for those who fail, say so with event={f'{column} == 1'!r}."
    share = _piled_at_the_end(event, exit, at_end)
    if stated and scheduled:  # nearly all may have an event, such as healing, by the last visit
        return
    if share >= NEARLY_ALL and not scheduled:
        confirm = (
            "If they do fail then, end their follow-up there with no event, and read the risk at "
            "an earlier time."
        )
    if share >= NEARLY_ALL or (discrete and share >= MOST):
        raise DataError(
            f"{problem}: {event[at_end].sum()} of the {at_end.sum()} subjects{place} who reach the "
            f"end of follow-up have an event at that very time. {remedy} {confirm}"
        )
    if named_so and not _rare_among_the_last(name, event, exit, at_end):
        raise DataError(
            f"event={name!r} has the name of a censoring flag, and is 1 for {event.sum()} of the "
            f"{len(event)} subjects{place}. If they are the censored, give "
            f"event={f'1 - {column}'!r}. If they fail, say so with event={f'{column} == 1'!r}."
        )


def _piled_at_the_end(event: np.ndarray, exit: np.ndarray, at_end: np.ndarray) -> float:
    """The share of those at the end who have the event, or 0 if a hazard could explain them."""
    reach, piled, earlier = at_end.sum(), event[at_end].sum(), event[~at_end]
    if len(earlier) < FEWEST or piled < 0.1 * event.sum():
        return 0.0  # as for the last few of a cohort that is followed until all have failed
    steps = np.unique(exit, return_inverse=True)[1] + ~at_end
    hazard = max(earlier.sum() / steps.sum(), HIGH_HAZARD)
    if scipy.special.bdtrc(piled - 1, reach, hazard) > BY_CHANCE:  # scipy.stats is slow to import
        return 0.0
    share = piled / reach
    if share == 1 and hazard == HIGH_HAZARD and np.sum(~earlier) >= FEWEST:
        return 1.0  # read the other way, a study with few events and much loss
    return share if earlier.mean() < (NEARLY_ALL if share >= NEARLY_ALL else MOST) else 0.0


def _rare_among_the_last(
    name: str, event: np.ndarray, exit: np.ndarray, at_end: np.ndarray
) -> bool:
    """Whether those who are followed longest show that the column is 0 for the censored."""
    if min(at_end.sum(), np.sum(~at_end)) >= FEWEST:
        return bool(event[at_end].mean() < 0.5 * event[~at_end].mean())
    last = exit > np.quantile(exit, 0.8)
    if "cnsr" in name.lower() or not last.any():  # ADaM fixes the meaning of that name
        return False
    return bool(scipy.stats.binom.cdf(event[last].sum(), last.sum(), event.mean() / 2) < 0.01)


def check_event_column(cohort: Histories) -> None:
    if (name := cohort.roles.event) is not None and not cohort.subjects.is_subgroup:
        refuse_censoring_flag(name, cohort.event, cohort.exit, cohort.end, cohort.place)


def check_planned_end(cohort: Histories, end: np.ndarray) -> None:
    """Refuse an `end` that was filled in from the times of leaving, and so is unknown at entry."""
    roles, at_end = cohort.roles, cohort.exit == end
    remedy = (
        "end= must be the time at which follow-up would have ended had nothing happened, such as "
        "the close of the study."
    )
    share = at_end[cohort.event].mean()
    scattered = len(np.unique(end[cohort.event & at_end])) >= FEWEST  # unlike a few last periods
    if share >= NEARLY_ALL or (share > 0.5 and scattered):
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


def require_planned_losses(cohort: Histories, end: np.ndarray) -> None:
    """An `end` that repeats the time of leaving hides every loss from the model of loss."""
    if np.all(cohort.exit == end) and np.ptp(end) > 0 and cohort.event.sum() >= FEWEST:
        raise DataError(
            f"Every subject{cohort.place} stops exactly at their end=, even those who fail, so "
            "nobody counts as lost and censoring= has no effect. Give the planned end of "
            "follow-up, or mark the lost with lost=."
        )
