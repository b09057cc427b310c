"""Whether those who stay in follow-up can stand for those who are lost."""

from __future__ import annotations

import functools

import numpy as np
import scipy

from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.unrepresented import unrepresented
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.problem import Solution
from jaxcausal.errors import IdentificationError, ModelWarning
from jaxcausal.formulas.regression import ModelFormulas, text_of
from jaxcausal.models.periods import from_first
from jaxcausal.processes.loss.event_follow_up import ONWARD_WEIGHTS
from jaxcausal.processes.names import CENSORING, arm_tag
from jaxcausal.processes.weights.mean_weights import means_far_from_one, moment_sums
from jaxcausal.processes.weights.notes import ROW_SUPPORT
from jaxcausal.sensitivity_parameters import PHI3
from jaxcausal.wording import agreeing, counted

NEAR_ONE = 0.15  # the mean weight of those who leave the protocol
FEWEST_STAND_INS = 5
CHANCE = 1e-6  # of following so few of those who leave, were they followed as the others are


def check_outcomes_of_leavers(cohort: Cohort, setup: Setup, leaves: np.ndarray) -> None:
    """Check that one model of the loss of a measured outcome can cover whoever `leaves`."""
    require_outcomes_of_leavers(cohort, leaves)
    scarce = cohort.any(_scarce(cohort, leaves, cohort.present & cohort.seen[:, None]))
    if scarce or PHI3 in setup.active:
        setup.checks.of_solution.append(functools.partial(_outcomes_add_up, cohort, setup, leaves))


def require_outcomes_of_leavers(cohort: Cohort, leaves: np.ndarray) -> None:
    """Some of those who leave must have an outcome, to stand for all who left then."""
    seen = cohort.present & cohort.seen[:, None]
    if cohort.any(scarce := _unsupported(cohort, leaves, seen)):
        periods = cohort.by_period(scarce) > 0
        when = cohort.period(int(periods.argmax()))
        if periods.sum() > 1:
            when = f" in {periods.sum()} of the periods"
        left, kept = cohort.count(scarce), cohort.count(scarce & seen)
        raise IdentificationError(
            f"Of the {counted(left, 'subject')}{cohort.place} who "
            f"{agreeing(left, 'leaves', 'leave')} the protocol{when}, {kept} "
            f"{agreeing(kept, 'has', 'have')} an outcome (see {cohort.where(scarce & ~seen)}), so "
            "nobody stands for them. If follow-up ended on leaving, make the outcomes of all "
            "leavers missing, and use jc.IPCW."
        )


def check_follow_up_of_leavers(
    cohort: Cohort, setup: Setup, leaves: np.ndarray, tag: str = ""
) -> None:
    """Check that one model of a risk's censoring can cover whoever `leaves` the regime."""
    require_leavers_followed(cohort, leaves)
    if PHI3 in setup.active:
        setup.checks.of_solution.append(
            functools.partial(_events_add_up, cohort, setup, leaves, tag)
        )


def require_leavers_followed(cohort: Cohort, leaves: np.ndarray) -> None:
    """Some of those who leave must be seen again, to stand for all who left then."""
    again = np.pad(cohort.present[:, 1:], ((0, 0), (0, 1)))
    could = again | cohort.lost  # the others had an event
    could[:, -1] = False
    if cohort.any(scarce := _unsupported(cohort, leaves, again, could)):
        left, gone = cohort.count(scarce), cohort.count(scarce & ~again)
        raise IdentificationError(
            f"Of {counted(left, 'subject')}{cohort.place} who {agreeing(left, 'leaves', 'leave')} "
            f"the protocol before the last period, {gone} {agreeing(gone, 'is', 'are')} censored "
            f"in that same period (see {cohort.where(scarce & ~again)}), so nobody stands for "
            "them. If follow-up ended on leaving, use jc.IPCW."
        )


def _scarce(
    cohort: Cohort, leaves: np.ndarray, followed: np.ndarray, could: np.ndarray | bool = True
) -> np.ndarray:
    """The rows of leaving in periods whose leavers are `followed` under a tenth as often as those
    who stay, beyond all chance. Periods are judged together, and then each by itself.
    """
    leaves, stays = leaves & could, cohort.present & could & ~from_first(leaves)
    count, seen, others, kept = (
        cohort.by_period(x) for x in (leaves, leaves & followed, stays, stays & followed)
    )
    expected = count * kept / np.maximum(others, 1)
    count, seen, others, kept, expected = (
        np.append(x, x.sum())
        for x in (count, seen, others * (count > 0), kept * (count > 0), expected)
    )
    if not np.any(seen < expected / 10):
        return np.zeros_like(leaves)
    chance = scipy.stats.hypergeom.cdf(seen, np.maximum(count + others, 1), seen + kept, count)
    *alone, together = (seen < expected / 10) & (chance < CHANCE)
    return leaves & (np.array(alone) | together)


def _unsupported(
    cohort: Cohort, leaves: np.ndarray, followed: np.ndarray, could: np.ndarray | bool = True
) -> np.ndarray:
    """The `_scarce` rows, if next to none of them is followed and they are enough to matter."""
    scarce, sampling = _scarce(cohort, leaves, followed, could), _sampling(cohort)
    if cohort.count(scarce & followed) >= FEWEST_STAND_INS:
        return scarce & False
    found = unrepresented(cohort, sampling * scarce.any(axis=1), sampling)
    return scarce & found.matters


def _sampling(cohort: Cohort) -> np.ndarray:
    return cohort.subjects.weights[cohort.members] * cohort.present.any(axis=1)


def warn_if_latest_outcome_is_ignored(
    cohort: Cohort, setup: Setup, model: ModelFormulas, name: str, lost: np.ndarray
) -> None:
    """Loss follows a row, so the model of who is `lost` should use that row's outcome."""
    outcome, expression = cohort.roles.outcome, cohort.parse(text_of(model), name).expression
    if outcome not in expression.after_baseline() - expression.columns(current=True):
        return
    measured = cohort.spread(cohort.rows.series(outcome).notna(), 0.0) > 0
    if not cohort.any(lost & measured):
        return
    remedy = f"Write {outcome} in place of lag({outcome}), or beside it."
    if name != "censoring" and cohort.roles.exposure is not None:
        remedy = f"Give censoring= a formula that uses {outcome}."
    setup.account.warnings.append(
        ModelWarning(
            f"The {name} model uses the lagged outcome {outcome!r} but not its current value, "
            f"which is the last one known for those who are lost{cohort.place} (such as "
            f"{cohort.where(lost & measured)}). Loss that depends on it biases the estimate. "
            + remedy
        )
    )


def _outcomes_add_up(
    cohort: Cohort, setup: Setup, leaves: np.ndarray, solution: Solution
) -> tuple[()]:
    tag = arm_tag(cohort.arm) if setup.targets.joint_arms else ""
    if (chances := solution.notes.get(ROW_SUPPORT.of(CENSORING, tag))) is not None:
        staying = np.where(cohort.seen[:, None], chances, np.inf)
        _require_all_counted(cohort, setup, leaves, 1 / staying[:, ::-1].cumprod(axis=1)[:, ::-1])
    return ()


def _events_add_up(
    cohort: Cohort, setup: Setup, leaves: np.ndarray, tag: str, solution: Solution
) -> tuple[()]:
    if (onward := solution.notes.get(ONWARD_WEIGHTS.of(CENSORING, tag))) is not None:
        _require_all_counted(cohort, setup, leaves, onward)
    return ()


def _require_all_counted(
    cohort: Cohort, setup: Setup, leaves: np.ndarray, onward: np.ndarray
) -> None:
    """The leavers whose outcome is known are weighted `onward` to stand for all who left."""
    subject, period = np.nonzero(leaves & ~np.isnan(onward))
    sampling = _sampling(cohort)
    if not cohort.any(len(subject) > 0):
        return
    weights = onward[subject, period, None]
    sums = moment_sums(sampling[subject], weights)
    mean = means_far_from_one(cohort, sampling[subject], sums, NEAR_ONE)[0]
    missing = np.bincount(subject, minlength=len(sampling)) * sampling * abs(mean - 1)
    if unrepresented(cohort, missing, sampling).matters:
        raise IdentificationError(
            f"The model of censoring{cohort.place} does not fit those who leave "
            f"the protocol: its weights account for {mean:.0%} of them. Give censoring= a formula "
            f"that uses the treatment {cohort.roles.exposure!r}."
        )
