"""Cautions about the models of loss on start-stop rows, and the weights that they give."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.engine.problem import Solution
from jaxcausal.errors import JaxCausalWarning, SpecificationError
from jaxcausal.formulas.regression import ModelFormula
from jaxcausal.keywords import Effect
from jaxcausal.processes.loss.episode_models import LossModels
from jaxcausal.processes.weights.checks import thin_support
from jaxcausal.processes.weights.episode_positivity import refuse_or_warn, separated_leavers
from jaxcausal.wording import agreeing, counted

SHORTFALL = 0.15  # of the mean weight
BEYOND_CHANCE = 5.0  # standard errors


def stated_losses(cohort: Histories) -> np.ndarray:
    """The subjects who are lost, by `lost=` or else by `end=`. Without either, nobody is."""
    if cohort.roles.lost is not None or cohort.end is None:
        return cohort.lost
    return ~cohort.event & ~cohort.competing & (cohort.exit < cohort.end)


def require_censoring(cohort: Histories, lost: np.ndarray, censoring: ModelFormula | None) -> None:
    """Ask how loss depends on prognosis, if any subject is `lost`."""
    if censoring is None and lost.any():
        raise SpecificationError(
            f"{counted(lost.sum(), 'subject')}{cohort.place} {agreeing(lost.sum(), 'is', 'are')} "
            f"lost to follow-up before the end (such as {cohort.who(lost)}). Give censoring= a "
            "formula for loss; censoring='1' assumes that it is completely at random."
        )


def require_direct_effect(estimator: str, column: str | None, effect: Effect | None) -> None:
    """Require effect='direct' of an estimator that can only censor at competing events."""
    total = "For the cumulative incidence, use jc.ITT, jc.IPW or jc.IPCW."
    if effect == "total":
        raise SpecificationError(
            f"{estimator} gives only effect='direct', had competing events been prevented. {total}"
        )
    if effect is None and column is not None:
        raise SpecificationError(
            f"The data have competing events (column {column!r}), and {estimator} describes a "
            f"world in which they are prevented. If that is wanted, give effect='direct'. {total}"
        )
    if effect is not None and column is None:
        raise SpecificationError(
            "effect='direct' concerns competing events, but the data have none. Give the data "
            "competing=, the column that marks them."
        )


def loss_warnings(
    cohort: Histories, setup: Setup, loss: LossModels, solution: Solution
) -> Iterator[JaxCausalWarning]:
    """Check that those who stay can stand for those who are lost."""
    size = len(cohort.start)
    for stage in loss.stages:
        until = np.inf if loss.note in solution.notes else cohort.exit.max()
        yield from separated_leavers(cohort, stage, False, solution).check(setup, until, solution)
    if loss.note not in solution.notes:
        return
    weights = solution.notes[loss.note][0, :size][cohort.opens]
    yield from thin_support(weights, cohort)
    sampling = cohort.subjects.weights[cohort.members]
    share = np.average(weights, weights=sampling)
    se = np.sqrt(sampling**2 @ (weights - share) ** 2) / sampling.sum()
    if 1 - share > SHORTFALL:
        yield from refuse_or_warn(
            f"Those followed to the end{cohort.place} stand for only {share:.0%} of the subjects "
            f"once weighted, so nobody stands for some who were lost ({cohort.who(weights == 0)} "
            "is one of the lost). Cut follow-up at an earlier end=, or revise the censoring model.",
            1 - share > BEYOND_CHANCE * se,
        )
