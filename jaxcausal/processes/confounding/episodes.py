"""The bias function on start-stop rows, for a treatment that is chosen once, at entry."""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.engine.arrays import Array, Arrays, by_subject
from jaxcausal.engine.problem import Problem
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.errors import SpecificationError
from jaxcausal.formulas.matrix import Matrix
from jaxcausal.formulas.regression import text_of
from jaxcausal.keywords import Effect
from jaxcausal.models.design import Design
from jaxcausal.models.regression import regress
from jaxcausal.processes.confounding.bias import Bias, NaturalLevels, Possible
from jaxcausal.processes.confounding.panel import at_least, below, declare, is_biased
from jaxcausal.processes.weights.population import POPULATION, Tilt, require_population
from jaxcausal.regimes.episode_support import SupportOnRows
from jaxcausal.regimes.known import Known, TreatmentFormula
from jaxcausal.regimes.observed_rows import on_observed_rows


class BiasAtEntry(Arrays):
    """Arrays have one period. A subject either `happens` to be treated, or to leave the regime."""

    bias: Bias
    happens: Array  # or its chance, if that is known
    design: Design | None
    gaps: Array = by_subject(axis=1)  # if it does not happen, and if it does
    members: Array | None = by_subject(axis=1, default=None)  # of a subgroup, in either case

    def natural(self, solve: Solver, weights: Array) -> NaturalLevels:
        chances = self.chances(solve, weights)
        if self.members is not None:
            total = (chances := chances * self.members).sum(axis=0, keepdims=True)
            chances /= jnp.where(total > 0, total, 1.0)
        return NaturalLevels(chances, self.gaps)

    def chances(self, solve: Solver, weights: Array) -> Array:
        chance = self.happens
        if (design := self.design) is not None:
            theta = regress(solve, design, chance, weights[:, None], "logit", name=design.name)
            chance = jax.nn.sigmoid(design.predict(theta))
        return jnp.stack([1 - chance, chance])

    def risk_factors(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        """What each subject's event counts for."""
        return jnp.exp(self.natural(solve, weights).log_ratio(self.bias.g(sensitivity)))[:, 0]


class _FittedTilt(Model):
    choice: BiasAtEntry
    tilt: Tilt

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        chances = self.choice.chances(solve, weights)[:, :, 0]
        return (weights @ self.tilt.of(solve, chances, weights).h)[None]


def bias_at_entry(
    cohort: Histories,
    setup: Setup,
    formula: str,
    propensity: TreatmentFormula | None,
    support: SupportOnRows,
    effect: Effect,
    *,
    models_leaving: bool = False,
    tilt: Tilt | None = None,
) -> BiasAtEntry | None:
    """The `propensity` is of the treatment, or with `models_leaving` of staying on the regime."""
    if not is_biased(cohort.cells, setup):
        return None
    if cohort.changes.any():
        raise SpecificationError(
            "On Episodes, eta and gamma are for a treatment chosen at entry, but it changes for "
            f"{cohort.where(cohort.changes)}. Fit episodes.to_panel(width), or use alpha3 in "
            "jc.IPCW."
        )
    cohort.require_binary("eta on Episodes", "Fit episodes.to_panel(width).")
    assert propensity is not None
    matrix = _by_subject(cohort, formula, "bias")
    declare(setup, formula, matrix)
    taken = cohort.dose[cohort.opens, None] * 1.0
    kept = support.h * np.nan_to_num(support.prescription.chance_of(cohort.dose))[cohort.opens]
    happens, gaps, design = taken, np.stack([-taken, 1 - taken]), None
    if isinstance(propensity, Known):
        chances = on_observed_rows(propensity, cohort.cells, "propensity")
        happens = chances.chance_of(1.0)[cohort.opens, None]
    else:
        design = _by_subject(cohort, text_of(propensity), "treatment at entry").design()
    if models_leaving:
        happens, gaps = 1.0 * support.leaves[cohort.opens], np.stack([0 * taken, 1 - 2 * taken])
    bias, members = (
        Bias(columns=matrix.dense(), taken=taken, levels=np.arange(2.0)),
        support.members_by_level,
    )
    choice = BiasAtEntry(
        bias=bias,
        happens=happens,
        design=design,
        gaps=gaps,
        members=None if members is None else members[:, :, None],
    )
    if cohort.roles.recurrent:
        return choice
    population = _population(cohort, setup, choice, tilt)
    return choice.replace(
        bias=bias.replace(possible=_possible(cohort, setup, kept, population, effect))
    )


def _population(
    cohort: Histories, setup: Setup, choice: BiasAtEntry, tilt: Tilt | None
) -> np.ndarray:
    """How much each subject counts in it, on which it depends how far eta can move a risk."""
    inside = np.ones(len(cohort.members)) * (setup.checks.subgroup is None or setup.checks.subgroup)
    if tilt is None or not setup.will_fit:
        return inside
    sampling = cohort.subjects.weights[cohort.members]
    found = Problem(_FittedTilt(choice=choice, tilt=tilt), sampling, cohort.devices).roots({})
    require_population(found, setup, cohort)
    return inside * found.notes[POPULATION] if found.solved else inside


def _by_subject(cohort: Histories, formula: str, name: str) -> Matrix:
    matrix = cohort.at_baseline(cohort.parse(formula, name), name)
    return dataclasses.replace(matrix, rows=np.ones((len(cohort.members), 1), bool))


def _possible(
    cohort: Histories, setup: Setup, kept: np.ndarray, population: np.ndarray, effect: Effect
) -> Possible:
    """With late entry, those who are seen to be free of the event are no share of anything."""
    timeline, weights = setup.targets.timeline, cohort.subjects.weights[cohort.members] * population
    assert timeline is not None
    ends = cohort.clock.after(cohort.exit) - cohort.event
    ends = np.where(cohort.competing & (effect == "total"), timeline.size, ends)
    gone = np.cumsum(np.bincount(ends, weights * kept, timeline.size + 1))[: timeline.size]
    free = (weights @ kept - gone) / weights.sum() * (np.ptp(cohort.entry) == 0)
    return below(at_least(free, round(population.sum() ** 2 / (population**2).sum())))
