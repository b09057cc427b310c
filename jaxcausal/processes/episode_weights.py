"""Stabilised weights for treatment and loss at every event time, built arm by arm."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

from jaxcausal.checks.episode_treatment import separation, staggered_entry
from jaxcausal.checks.weights import thin_support
from jaxcausal.columns import show
from jaxcausal.data.histories import Histories
from jaxcausal.engine.problem import Solution
from jaxcausal.errors import DataError, JaxCausalWarning
from jaxcausal.formulas.regression import ModelFormula
from jaxcausal.formulas.syntax import quoted
from jaxcausal.nuisance.processes import Process
from jaxcausal.nuisance.rowwise import Pieces, padded
from jaxcausal.nuisance.time_varying_weights import StabilisedWeight, TimeVaryingWeights
from jaxcausal.processes.episode_loss import (
    leaving_model,
    loss_models,
    losses_from_risk_sets,
)
from jaxcausal.processes.episode_treatment import (
    AtRisk,
    TreatmentKeywords,
    propensity_model,
    treatment_decisions,
    treatment_model,
)
from jaxcausal.processes.formulas import formula_of
from jaxcausal.processes.loss import LossProcess
from jaxcausal.results.setup import Setup

WINDOWS = 30  # a weight that changes in continuous time is updated this many times


def weights_by_arm(
    cohort: Histories,
    setup: Setup,
    treatment: TreatmentKeywords | None,
    loss: LossProcess,
    competing: ModelFormula | None = None,
) -> list[tuple[Histories, TimeVaryingWeights]]:
    """Each arm in the cohort, with weights from models of its own.

    There are no weights for treatment without `treatment`, or in an arm that is all treated alike.
    """
    times, found = np.unique(cohort.exit[cohort.event]), []
    for arm in cohort.each_arm():
        if arm is cohort:
            return [(arm, _weights(arm, setup, treatment, loss, competing, times))]
        own = dataclasses.replace(setup, counts={"subjects": len(arm.members)}, models={}, notes=[])
        found.append((arm, _weights(arm, own, treatment, loss, competing, times)))
        setup.counts |= {name + arm.tag: count for name, count in own.counts.items()}
        setup.models |= {name + arm.tag: text for name, text in own.models.items()}
        setup.notes += [f"[{show(arm.arm)}] {note}" for note in own.notes]
    return found


def _weights(
    cohort: Histories,
    setup: Setup,
    treatment: TreatmentKeywords | None,
    loss: LossProcess,
    competing: ModelFormula | None,
    times: np.ndarray,
) -> TimeVaryingWeights:
    factors = []
    if treatment is not None and np.ptp(cohort.dose) > 0:
        factors.append(_for_treatment(cohort, setup, treatment))
    elif treatment is not None:
        setup.notes.append("Treatment is the same on every row, so it needs no weights.")
    losses = losses_from_risk_sets(cohort, setup, modelled=loss.censoring is not None)
    models = loss_models(cohort, setup, losses, loss, competing)
    if models.selection is None:
        factors += [_for_loss(cohort, stage) for stage in models.stages]
    continuous = any(factor.denominator.risk_sets for factor in factors)
    windows = np.array_split(times, min(WINDOWS, len(times)) if continuous else 1)
    pieces = Pieces.of(cohort.start, cohort.stop, np.array([x[-1] for x in windows[:-1]]))
    moment = np.array([np.median(x) for x in windows])[pieces.window]  # the same for everyone
    for i, factor in enumerate(factors):
        if (sets := factor.denominator.risk_sets) is not None:
            factors[i] = factor.replace(slot=padded(np.searchsorted(sets.times, moment)))
    before, by_then = (np.searchsorted(times, x, "right") for x in (pieces.start, pieces.stop))
    weights = TimeVaryingWeights(
        layout=cohort.layout(),
        factors=tuple(factors),
        loss=None if models.selection is None else models,
        row=padded(pieces.row),
        needed=padded(by_then > before),
        name=f"weights over time{cohort.tag}",
        pieces=pieces,
    )
    setup.checks.append(functools.partial(_thin_support, cohort, weights))
    return weights


def _for_treatment(cohort: Histories, setup: Setup, given: TreatmentKeywords) -> StabilisedWeight:
    decisions = treatment_decisions(cohort, setup, given)
    rows, happens, sets = decisions.at_risk
    denominator, at_start = propensity_model(cohort, setup, decisions, given.propensity), rows
    if sets is None:
        setup.checks.append(functools.partial(separation, cohort, denominator))
    else:
        at_start = happens & (cohort.dose != decisions.reference)
        setup.warnings += staggered_entry(cohort, decisions.reference)
        if np.any(again := cohort.changes & ~np.roll(happens & ~at_start, 1)):
            raise DataError(
                "In continuous time the weights allow one change of treatment, in one direction, "
                f"but there is another for {cohort.where(again)}. If randomised arms switch in "
                "opposite directions, give Episodes arm=. Otherwise use SNFTM, or put the rows on "
                "a common grid."
            )
    if np.ptp(cohort.entry) > 0:
        setup.assumptions.append("Those who enter late had no earlier change of treatment.")
    if given.numerator is not None:
        text, _ = formula_of(given.numerator, cohort.cells, "numerator", ("binary",))
    else:
        text = _intercepts(cohort, denominator)
        if sets is None and np.ptp((np.roll(cohort.dose, 1) * ~cohort.opens)[rows]) > 0:
            text += f" + lag({quoted(cohort.roles.treatment)})"
    numerator = treatment_model(cohort, setup, decisions, text, "propensity numerator")
    return StabilisedWeight(denominator=denominator, numerator=numerator, at_start=padded(at_start))


def _for_loss(cohort: Histories, stage: Process) -> StabilisedWeight:
    name = f"{stage.rows.model} numerator"
    at_risk = AtRisk(stage.rows.at_risk, stage.rows.happens, stage.risk_sets)
    return StabilisedWeight(
        denominator=stage,
        numerator=leaving_model(cohort, _intercepts(cohort, stage), name, at_risk),
        at_start=padded(np.zeros_like(cohort.opens)),
    )


def _intercepts(cohort: Histories, model: Process) -> str:
    """The part of a model's formula that gives its intercepts."""
    found = cohort.periods_in(cohort.parse(model.rows.formula, model.rows.model, past=False))
    return "1" if found is None else f"C({quoted(found[0])})"


def _thin_support(
    cohort: Histories, weights: TimeVaryingWeights, solution: Solution
) -> Iterator[JaxCausalWarning]:
    row, largest = weights.pieces.row, np.zeros(len(cohort.members))
    np.maximum.at(largest, cohort.subject[row], solution.notes[weights.name][0, : len(row)])
    yield from thin_support(largest, cohort)
