"""Cautions about a Panel's outcome column."""

from __future__ import annotations

import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.columns import first, numbers, show
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.errors import DataError, DataWarning
from jaxcausal.wording import agreeing, counted

SURE = 5  # subjects whose rows stop at an event, for the pattern not to be chance
REMEDY = "For the risk of an event, give the Panel event= in place of outcome=."


def require_range(cohort: Cohort, link: str, model: str) -> None:
    """Refuse an outcome that the link's mean cannot reach."""
    y = cohort.outcome
    if link != "identity" and cohort.any(bad := (y < 0) | ((y > 1) & (link == "logit"))):
        needs = "from 0 to 1" if link == "logit" else "that is not negative"
        value = "negative" if link == "log" else f"{y[first(bad)]:g}"
        raise DataError(
            f"The {model} model's {link} link needs an outcome {needs}, but column "
            f"{cohort.roles.outcome!r} is {value} for {cohort.where(bad)}. Rescale it, or use the "
            "identity link."
        )


def require_within(cohort: Cohort, limits: tuple[float, float]) -> None:
    """The range that the user states must hold every outcome."""
    low, high = limits
    if cohort.any(outside := (cohort.outcome < low) | (cohort.outcome > high)):
        raise DataError(
            f"The outcome {cohort.roles.outcome!r} is outside range=({show(low)}, {show(high)}) "
            f"for {cohort.where(outside)}. Widen the range, or correct the value."
        )


def check_outcome_is_not_an_event(cohort: Cohort, setup: Setup) -> None:
    """Person-period survival rows would have their early events taken for loss to follow-up."""
    if cohort.subjects.is_subgroup:
        return
    if len(cohort.periods) == 1 or len(cohort.distinct(cohort.outcome[cohort.seen], most=3)) > 2:
        return
    name = cohort.roles.outcome
    values = cohort.spread(numbers(cohort.rows.series(name), cohort.rows.where))
    known = ~np.isnan(values)
    levels = cohort.distinct(values[known], most=3)
    if len(levels) != 2:
        return
    later = np.cumsum(known[:, ::-1], axis=1)[:, ::-1] - known  # values that follow this one
    early = known & (later == 0) & ~cohort.seen[:, None]
    for level in levels[::-1]:
        marked = values == level
        opening = f"The outcome {name!r}{cohort.place} looks like an event"
        if not cohort.any(marked & (later > 0)) and (count := cohort.count(marked & early)):
            if level == levels[0] and not cohort.any(known & (later > 0)):
                continue  # only last rows have a value, so the other level was taken for the event
            message = (
                f"{opening}: it is {level:g} only on a subject's last row, and "
                f"{counted(count, 'such row comes', 'such rows come')} before the last period (see "
                f"{cohort.where(marked & early)}). A Panel reads its outcome in the last period, "
                f"and would count {agreeing(count, 'that subject', 'them')} as lost. {REMEDY} "
                "If it is a response that was assessed on leaving early, leave it blank there."
            )
            if count >= SURE:
                raise DataError(message)
            setup.account.warnings.append(DataWarning(message))
            return
        after = cohort.present & (np.cumsum(marked, axis=1) > marked)
        if cohort.count(after) >= SURE and not cohort.any(after & ~np.isnan(cohort.coded)):
            if cohort.any(after & known & ~marked):
                continue
            raise DataError(
                f"{opening}: once it is {level:g}, the later rows have no treatment (see "
                f"{cohort.where(after)}). Do not remove those rows, or the events will count as "
                f"lost. {REMEDY}"
            )
    _warn_if_flag_ends_follow_up(cohort, setup, values, early, levels[1])


def _warn_if_flag_ends_follow_up(
    cohort: Cohort, setup: Setup, values: np.ndarray, early: np.ndarray, level: float
) -> None:
    """A subject's final status, repeated on all of their rows."""
    if cohort.any(np.abs(np.diff(values, axis=1)) > 0):
        return
    stopped, flagged = cohort.count(early), cohort.count(early & (values == level))
    share = cohort.count(cohort.outcome == level) / max(cohort.count(cohort.seen), 1)
    if flagged >= SURE and flagged / stopped > share + 0.4:
        setup.account.warnings.append(
            DataWarning(
                f"The outcome {cohort.roles.outcome!r} is {level:g} on every row of {flagged} "
                f"subjects{cohort.place} whose rows stop early (see "
                f"{cohort.where(early & (values == level))}). They count as lost. If their rows "
                f"stop at an event, that is wrong. {REMEDY}"
            )
        )
