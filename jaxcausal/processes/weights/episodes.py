"""Weights for treatment and loss at every event time, built arm by arm."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.engine.arrays import Array, find
from jaxcausal.engine.notes import Note
from jaxcausal.engine.problem import Solution
from jaxcausal.errors import DataError, JaxCausalWarning
from jaxcausal.formulas.regression import ModelFormula
from jaxcausal.formulas.syntax import quoted
from jaxcausal.models.cox import RiskSets
from jaxcausal.models.rowwise import Pieces, padded
from jaxcausal.processes.formulas import formula_of
from jaxcausal.processes.loss.episodes import (
    leaving_model,
    loss_models,
    losses_from_risk_sets,
)
from jaxcausal.processes.loss.panel import LossProcess
from jaxcausal.processes.process import Process
from jaxcausal.processes.staying.selective_model import SelectionOverTime
from jaxcausal.processes.treatment.episode_checks import staggered_entry
from jaxcausal.processes.treatment.episodes import (
    AtRisk,
    Decisions,
    TreatmentKeywords,
    propensity_model,
    treatment_decisions,
    treatment_model,
)
from jaxcausal.processes.weights.checks import thin_support
from jaxcausal.processes.weights.closing import ClosingWeight
from jaxcausal.processes.weights.episode_positivity import separated_choices
from jaxcausal.processes.weights.episode_restraint import RestraintOnRows
from jaxcausal.processes.weights.time_varying import (
    StabilisedWeight,
    TimeVaryingWeights,
    Weight,
    treatment_models,
)
from jaxcausal.regimes.known import TreatmentFormula

WINDOWS = 30  # a weight that changes in continuous time is updated this many times
MOST_PIECES = 2**17  # for a risk it is updated more often, up to this many subjects times windows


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
        own = dataclasses.replace(setup, account=setup.account.for_one_arm())
        own.account.counts["subjects"] = len(arm.members)
        found.append((arm, _weights(arm, own, treatment, loss, competing, times)))
        setup.account.add_arm(arm.arm, own.account)
    return found


def _weights(
    cohort: Histories,
    setup: Setup,
    treatment: TreatmentKeywords | None,
    loss: LossProcess,
    competing: ModelFormula | None,
    times: np.ndarray,
) -> TimeVaryingWeights:
    factors: list[Weight] = []
    if treatment is not None and np.ptp(cohort.dose) > 0:
        factors.append(_for_treatment(cohort, setup, treatment))
    elif treatment is not None:
        setup.account.notes.append("Treatment is the same on every row, so it needs no weights.")
    losses = losses_from_risk_sets(cohort, setup, modelled=loss.censoring is not None)
    models = loss_models(cohort, setup, losses, loss, competing)
    selection = None
    if models.selection is not None:
        selection = SelectionOverTime(
            censoring=models.selection, adherence=None, treatments=treatment_models(factors)
        )
    factors += [_for_loss(cohort, stage) for stage in models.stages]
    count = WINDOWS if any(find(RiskSets, (factors, selection))) else 1
    weights = _on_pieces(cohort, factors, times, count, selection=selection)
    setup.checks.of_solution.append(
        functools.partial(extreme_weights, cohort, weights, weights.note)
    )
    return weights


def weights_at_events(
    cohort: Histories,
    setup: Setup,
    factors: list[Weight],
    rows: np.ndarray,
    stabiliser: StabilisedWeight | None = None,
    selection: SelectionOverTime | None = None,
    stop: np.ndarray | None = None,
    restraint: RestraintOnRows | None = None,
) -> TimeVaryingWeights:
    """The product of the factors on the given rows, at the times of all the study's events.

    If there is a `stop`, it says when each row stops counting.
    """
    times = cohort.clock.event_times if len(cohort.clock.event_times) else cohort.clock.times[-1:]
    count = max(WINDOWS, MOST_PIECES // len(cohort.members))
    by_cox = any(find(RiskSets, (factors, stabiliser, selection)))
    if count < len(times) and by_cox:
        setup.account.notes.append(
            f"Weights from a Cox model are updated {count} times, and not at each of the "
            f"{len(times):,} times of an event."
        )
    truncates = restraint is not None and restraint.truncation is not None
    # Weights that change off a grid are truncated window by window.
    windowed = truncates and cohort.grid is None and _change_over_time(cohort, factors)
    weights = _on_pieces(
        cohort.cut_at(stop),
        factors,
        times,
        count if by_cox else WINDOWS if windowed else 1,
        only=rows,
        stabiliser=stabiliser,
        selection=selection,
    )
    if restraint is None:
        return weights
    return weights.replace(restraint=restraint.on_pieces(cohort, weights.pieces, windowed=by_cox))


def _change_over_time(cohort: Histories, factors: list[Weight]) -> bool:
    models = list(find(Process, factors))
    return bool(cohort.changes.any()) or any(x.rows.kind == "loss" for x in models)


def _risk_sets_of(factor: Weight | None) -> RiskSets | None:
    return factor.denominator.risk_sets if isinstance(factor, StabilisedWeight) else None


def _on_pieces(
    cohort: Histories,
    factors: list[Weight],
    times: np.ndarray,
    count: int,
    *,
    selection: SelectionOverTime | None = None,
    only: np.ndarray | None = None,
    stabiliser: StabilisedWeight | None = None,
) -> TimeVaryingWeights:
    """A weight from a Cox model is held constant within each of `count` windows of the times."""
    windows = np.array_split(times, min(count, len(times)))
    for closing in (x for x in factors if isinstance(x, ClosingWeight)):
        parts = (np.split(x, np.searchsorted(x, closing.breaks, "right")) for x in windows)
        windows = [x for each in parts for x in each if len(x)]
    pieces = Pieces.of(cohort.start, cohort.stop, np.array([x[-1] for x in windows[:-1]]))
    if only is not None:
        pieces = Pieces(*(x[only[pieces.row]] for x in pieces))
    before, by_then = (np.searchsorted(times, x, "right") for x in (pieces.start, pieces.stop))
    needed = (by_then > before) | (only is not None)
    middles = np.array([(x[(len(x) - 1) // 2] + x[len(x) // 2]) / 2 for x in windows])
    moments = np.where(by_then > before, middles[pieces.window], pieces.stop)

    def timed(factor: Any) -> Any:
        if (sets := _risk_sets_of(factor)) is None:
            return factor
        origin = 0.0 if factor.origin is None else factor.origin[pieces.row]
        slot = np.searchsorted(sets.times, moments - origin)
        return factor.replace(slot=padded(slot))

    if selection is not None:
        selection = selection.replace(moments=padded(np.clip(moments, pieces.start, pieces.stop)))
    return TimeVaryingWeights(
        layout=cohort.layout(),
        factors=tuple(map(timed, factors)),
        stabiliser=timed(stabiliser),
        selection=selection,
        row=padded(pieces.row),
        needed=padded(needed),
        tag=cohort.tag,
        pieces=pieces,
    )


def inverse_propensity(
    cohort: Histories,
    setup: Setup,
    decisions: Decisions,
    formula: TreatmentFormula | None,
    used: np.ndarray | bool = True,
) -> StabilisedWeight:
    """One over the chance of the treatment so far, for the rows that are `used`."""
    rows, happens, sets = decisions.at_risk
    denominator, at_start = propensity_model(cohort, setup, decisions, formula), rows
    if sets is not None:
        at_start = happens & (cohort.dose != decisions.reference)
        setup.account.warnings += staggered_entry(cohort, decisions.reference)
        after_use = np.roll(np.ones_like(rows) & used, 1)
        if np.any(again := cohort.changes & ~np.roll(happens & ~at_start, 1) & after_use):
            raise DataError(
                "In continuous time the weights allow one change of treatment, in one direction, "
                f"but there is another for {cohort.where(again)}. If randomised arms switch in "
                "opposite directions, give Episodes arm=. Otherwise use SNFTM or IPCW, or put the "
                "rows on a common grid."
            )
    if np.ptp(cohort.entry) > 0:
        setup.account.assumptions.append("Those who enter late had no earlier change of treatment.")
    if denominator.risk_sets is None:
        at_start = denominator.rows.at_risk
    return StabilisedWeight(denominator=denominator, at_start=padded(at_start))


def _for_treatment(cohort: Histories, setup: Setup, given: TreatmentKeywords) -> StabilisedWeight:
    decisions = treatment_decisions(cohort, setup, given)
    weight, (rows, _, sets) = (
        inverse_propensity(cohort, setup, decisions, given.propensity),
        decisions.at_risk,
    )
    if given.numerator is not None:
        text, _ = formula_of(given.numerator, cohort.cells, "numerator", ("binary",))
    else:
        text = intercepts_of(cohort, weight.denominator)
        if sets is None and np.ptp((np.roll(cohort.dose, 1) * ~cohort.opens)[rows]) > 0:
            text += f" + lag({quoted(cohort.roles.treatment)})"
    numerator = treatment_model(cohort, setup, decisions, text, "propensity numerator")
    check = functools.partial(separated_choices, cohort, weight.denominator, numerator)
    setup.checks.of_solution.append(check)
    return weight.replace(numerator=numerator)


def _for_loss(cohort: Histories, stage: Process) -> StabilisedWeight:
    name = f"{stage.rows.model} numerator"
    at_risk = AtRisk(stage.rows.at_risk, stage.rows.happens, stage.risk_sets)
    return StabilisedWeight(
        denominator=stage,
        numerator=leaving_model(cohort, intercepts_of(cohort, stage), name, at_risk),
        at_start=padded(np.zeros_like(cohort.opens)),
    )


def intercepts_of(cohort: Histories, model: Process) -> str:
    """The part of a model's formula that gives its intercepts."""
    found = cohort.periods_in(cohort.parse(model.rows.formula, model.rows.model, past=False))
    return "1" if found is None else f"C({quoted(found[0])})"


def extreme_weights(
    cohort: Histories, weights: TimeVaryingWeights, note: Note[Array], solution: Solution
) -> Iterator[JaxCausalWarning]:
    """Warns of thin support, from each subject's largest weight in this `note`."""
    row, largest = weights.pieces.row, np.zeros(len(cohort.members))
    np.maximum.at(largest, cohort.subject[row], solution.notes[note][0, : len(row)])
    yield from thin_support(largest, cohort)
