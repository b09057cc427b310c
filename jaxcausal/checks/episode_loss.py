"""Cautions about the models of loss on start-stop rows, and the weights that they give."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from jaxcausal.checks.weights import thin_support
from jaxcausal.data.histories import Histories
from jaxcausal.engine.problem import Solution
from jaxcausal.errors import JaxCausalWarning, PositivityWarning
from jaxcausal.nuisance.processes import LossModels, Process


def separated_leavers(
    cohort: Histories, model: Process, solution: Solution
) -> Iterator[JaxCausalWarning]:
    chance = np.exp(solution.notes[model.design.name][0, : len(cohort.start)])
    if np.any(certain := model.rows.happens & (chance > 1 - 1e-4)):
        yield PositivityWarning(
            f"Positivity fails{cohort.place}: the {model.rows.model} model "
            f"separates the data. {certain.sum()} rows (such as {cohort.where(certain)}) have "
            "almost no chance of staying in follow-up. Restrict the population, or merge rare "
            "levels."
        )


def loss_warnings(
    cohort: Histories, loss: LossModels, solution: Solution
) -> Iterator[JaxCausalWarning]:
    """Those who stay must be able to stand for those who are lost."""
    size = len(cohort.start)
    for stage in loss.stages if loss.selection is None else ():
        yield from separated_leavers(cohort, stage, solution)
    if loss.note not in solution.notes:
        return
    weights = solution.notes[loss.note][0, :size][cohort.opens]
    yield from thin_support(weights, cohort)
    if (share := np.average(weights, weights=cohort.subjects.weights[cohort.members])) < 0.85:
        yield PositivityWarning(
            f"Those followed to the end{cohort.place} stand for only {share:.0%} of the subjects "
            f"once weighted, so nobody stands for some who were lost ({cohort.who(weights == 0)} "
            "is one of the lost). Cut follow-up at an earlier end=, or revise the censoring model."
        )
