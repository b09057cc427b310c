"""The weighted Kaplan-Meier and Aalen-Johansen estimators, in continuous time."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.engine.arrays import Array
from jaxcausal.engine.problem import Solution
from jaxcausal.engine.solver import Settings, Solver
from jaxcausal.engine.spans import FactoredPath, Slopes, Spans, own_part
from jaxcausal.estimators.compliance.episode_count import EpisodeCount
from jaxcausal.estimators.compliance.weighted_spans import WeightedSpans
from jaxcausal.keywords import SelectionFunction
from jaxcausal.models.product_limit import (
    counted_incidence,
    counted_risk_sets,
    counted_slopes,
    cumulative_incidence,
    hazard,
    incidence_slopes,
)
from jaxcausal.models.rowwise import padded
from jaxcausal.processes.loss.episode_events import Censoring, model_of
from jaxcausal.processes.loss.events import EventProcess
from jaxcausal.processes.loss.selective_leaving import risk_selection
from jaxcausal.processes.weights.episode_restraint import RestraintOnRows
from jaxcausal.processes.weights.episodes import extreme_weights, weights_at_events
from jaxcausal.processes.weights.notes import STABILISED_WEIGHTS
from jaxcausal.processes.weights.quantiles import TRUNCATION
from jaxcausal.processes.weights.time_varying import StabilisedWeight, TimeVaryingWeights, Weight
from jaxcausal.processes.weights.truncation import truncation_note
from jaxcausal.regimes.episode_support import SupportOnRows
from jaxcausal.sensitivity_parameters import ETA, PHI3


class EpisodeRisk(WeightedSpans):
    """The product limit of the weighted hazards."""

    def totals(self, solve: Solver, weights: Array, sensitivity: Settings) -> tuple[Array, ...]:
        spans, mass = self.spans, self.row_masses(solve, weights, sensitivity)
        totals = self._checked_totals(solve, mass)
        if self.bias is None:
            return totals
        totals += self._counted(spans.totals(self._biased(solve, weights, sensitivity, mass)))[1:2]
        risk = self.from_totals(totals)[self.last]
        self.bias.bias.require_possible(solve, sensitivity[ETA], risk, self.last)
        return totals

    def direct(self, solve: Solver, weights: Array, sensitivity: Settings) -> FactoredPath:
        if self.bias is None:
            return super().direct(solve, weights, sensitivity)
        spans, mass = self.spans, self.row_masses(solve, weights, sensitivity)
        biased = self._biased(solve, weights, sensitivity, mass)
        totals = self._counted((*spans.totals(mass), spans.totals(biased)[1]))
        risk, (outer, inner, now) = counted_incidence(*totals), counted_slopes(*totals)
        plain = own_part(risk, spans, mass, mass, Slopes(outer, inner))
        of_events = Slopes(outer[:1], jnp.zeros_like(inner[:1]).at[0, 1].set(now))
        jumps = own_part(risk, spans, 0 * mass, biased, of_events).jumps
        return plain._replace(jumps=plain.jumps.at[0].add(jumps[0]))

    def _biased(self, solve: Solver, weights: Array, sensitivity: Settings, mass: Array) -> Array:
        """What each span's event counts for under eta."""
        assert self.bias is not None
        return mass * self.bias.risk_factors(solve, weights, sensitivity)[self.spans.subject]

    def from_totals(self, totals: tuple[Array, ...]) -> Array:
        at_risk, *events = self._counted(totals)
        if self.bias is not None:
            return counted_incidence(at_risk, *events)
        return cumulative_incidence(*(hazard(each, at_risk) for each in events))

    def slopes(self, totals: tuple[Array, ...]) -> Slopes:
        return Slopes(*incidence_slopes(*self._counted(totals)))

    def risk_sets(
        self, solve: Solver, weights: Array, sensitivity: Settings
    ) -> tuple[Array, Array]:
        mass = self.row_masses(solve, weights, sensitivity)
        totals = self._counted(self.spans.totals(mass))
        if self.bias is None:
            return totals[1], totals[0]
        biased = self._counted(self.spans.totals(self._biased(solve, weights, sensitivity, mass)))
        return counted_risk_sets(*totals, biased[1])


def episode_risk(
    cohort: Histories,
    setup: Setup,
    events: EventProcess,
    follows: np.ndarray,
    last: int,
    *,
    factors: Sequence[Weight] = (),
    informative: tuple[StabilisedWeight, SelectionFunction] | None = None,
    stabiliser: StabilisedWeight | None = None,
    truncation: np.ndarray | None = None,
    support: SupportOnRows | None = None,
    restraint: RestraintOnRows | None = None,
) -> WeightedSpans:
    """The risk or the mean count on the rows that follow a regime, with `factors` for that.

    Leaving it may be `informative`, as alpha3 says, in the model of one of those factors. Only a
    part of those rows may count by their `support`, though the models of loss have them all.
    """
    own, everyone = (Censoring(cohort, events, x) for x in (follows, np.ones_like(follows)))
    rows, stop = (follows, None) if support is None else (support.counted[:, 0], support.stop)
    counted = Censoring(cohort, events, rows)
    seen = counted if stop is None else Censoring(cohort, events, rows & (stop == cohort.stop))
    seen.describe(setup, selects=PHI3 in setup.active and bool(everyone.lost.any()))
    selection = risk_selection(own, setup, factors, informative)
    models = (everyone if events.mentions_treatment(cohort.cells) else own).modelled()
    never, over_time = padded(np.zeros_like(follows)), None
    factors = [
        *factors,
        *(StabilisedWeight(denominator=model_of(cohort, setup, x), at_start=never) for x in models),
    ]
    if factors or selection is not None or restraint is not None:
        over_time = weights_at_events(
            cohort, setup, factors, rows, stabiliser, selection, stop, restraint
        )
    spans, intervals = _spans(counted, over_time)
    model = (EpisodeCount if cohort.roles.recurrent else EpisodeRisk)(
        last=last,
        first=0 if setup.targets.timeline is None else setup.targets.timeline.first_counted,
        spans=spans,
        intervals=intervals,
        over_time=over_time,
    )
    if stabiliser is None or over_time is None:
        return model
    setup.checks.of_solution.append(
        functools.partial(extreme_weights, cohort, over_time, STABILISED_WEIGHTS)
    )
    setup.checks.of_solution.append(functools.partial(_note_weights, setup, truncation))
    used = cohort.parse(stabiliser.denominator.rows.formula, "numerator").expression.columns()
    timeless = frozenset(x for x in used if cohort.grid is None or not cohort.is_time(x))
    return model.replace(truncation=truncation, numerator_columns=timeless)


def _note_weights(setup: Setup, quantiles: np.ndarray | None, solution: Solution) -> tuple[()]:
    weights = solution.notes[STABILISED_WEIGHTS]
    weights = weights[weights > 0]
    setup.account.notes.append(
        f"The stabilised weights run from {weights.min():.3g} to {weights.max():.3g}, with a mean "
        f"of {weights.mean():.3g}."
    )
    if quantiles is not None:
        limits, changed = solution.notes[TRUNCATION]
        setup.account.notes.append(truncation_note(quantiles, limits, int(changed)))
    return ()


def _spans(
    censoring: Censoring, weights: TimeVaryingWeights | None
) -> tuple[Spans, tuple[np.ndarray, np.ndarray]]:
    """One for each piece of the weights or, without them, for each time on the regime.

    Those times are cut at the events that recur.
    """
    cohort, clock = censoring.cohort, censoring.cohort.clock
    if weights is None:
        rows, begins = censoring.rows, cohort.opens | cohort.after_event
        row = np.flatnonzero(rows & np.roll(begins | ~rows, -1))
        start, stop = cohort.start[rows & begins], cohort.stop[row]
    else:
        row, _, start, stop = weights.pieces
    subject = cohort.subject[row]
    competes = cohort.roles.competing is not None and censoring.process.effect == "total"
    way = (cohort.event + 2 * competes * cohort.competing) * censoring.whole
    ending = way[subject] * (stop == cohort.exit[subject])
    columns = (subject, clock.entering(start), clock.after(stop), ending)
    spans = Spans.of(*columns, endings=1 + competes, times=len(clock.times))
    if cohort.counts is not None:
        spans = spans.replace(counts=padded(cohort.counts[row] * (stop == cohort.stop[row])))
    return spans, (start, stop)
