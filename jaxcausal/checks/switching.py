"""Cautions about the assigned treatment, and about switches that should follow progression."""

from __future__ import annotations

import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.columns import show
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.data.episodes.secondary_baseline import MISSING_IF_NONE, SecondaryBaseline
from jaxcausal.errors import DataWarning, IdentificationError, PositivityWarning, SpecificationError
from jaxcausal.wording import agreeing, counted

FEW = 5  # subjects or events in a group
MOST = 0.8  # of an arm, on one treatment at entry
OTHER_ARM = "To leave this arm as it was observed, name the other one in arms=."


def require_assigned(cohort: Histories) -> float:
    """The arm's own treatment, which the layout must tell unless nearly all start on it."""
    share = np.mean(cohort.dose[cohort.opens] == cohort.assigned)
    if not cohort.arms_differ and share < MOST:
        raise SpecificationError(
            f"Only {share:.0%} of the subjects{cohort.place} start on {_level(cohort)}, so the "
            "data do not say which treatment was assigned. State each arm's with "
            "Episodes.from_switching, or give IPCW or PerProtocol a dict by arm as regime=."
        )
    return cohort.assigned


def check_assigned(cohort: Histories, setup: Setup) -> None:
    """Say which treatment is the arm's own, where the layout does not tell."""
    require_assigned(cohort)
    if not cohort.arms_differ:
        setup.account.notes.append(f"The assigned treatment{cohort.place} is {_level(cohort)}.")


def _level(cohort: Histories) -> str:
    return f"{cohort.roles.treatment!r} = {show(cohort.assigned)}"


def check_progression(baseline: SecondaryBaseline, setup: Setup) -> None:
    """Those who progress and do not switch must be able to stand for those who do."""
    cohort, switched = baseline.cohort, baseline.switched
    if np.isnan(baseline.progression).all():
        raise IdentificationError(
            f"Nobody{cohort.place} has a time of progression. {MISSING_IF_NONE} {OTHER_ARM}"
        )
    at_entry = baseline.progression == cohort.entry
    if at_entry.sum() >= FEW and not at_entry.all() and not np.isnan(baseline.progression).any():
        setup.account.warnings.append(
            DataWarning(
                f"{at_entry.sum()} subjects{cohort.place} progress as they enter, and none lacks a "
                f"time of progression. Check that column. {MISSING_IF_NONE}"
            )
        )
    stay = int(np.sum(~switched & (baseline.time < cohort.exit)))
    if not stay:
        raise IdentificationError(
            f"Everyone{cohort.place} who is followed after progression switches, so nobody stands "
            f"for them. Use RPSFTM or IPE, which need no such subjects. {OTHER_ARM}"
        )
    switches = switched.sum()
    if stay < FEW:
        setup.account.warnings.append(
            PositivityWarning(
                f"The {counted(switches, 'subject')}{cohort.place} who "
                f"{agreeing(switches, 'switches is', 'switch are')} compared with only {stay} who "
                f"{agreeing(stay, 'progresses and does', 'progress and do')} not, so the result is "
                f"unreliable. {OTHER_ARM}"
            )
        )
    if early := int(baseline.switched_early.sum()):
        text = (
            f"Of the {counted(switches, 'switch', 'switches')}{cohort.place}, {early:,} came "
            f"before progression or without it. {agreeing(early, 'It', 'Each')} counts as a "
            "progression at the time of the switch."
        )
        if early >= max(FEW, 0.1 * switches):
            advice = " That compares them with subjects at a later stage of the disease."
            setup.account.warnings.append(DataWarning(text + advice))
        else:
            setup.account.notes.append(text)
