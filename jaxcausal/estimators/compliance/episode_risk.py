"""The weighted Kaplan-Meier and Aalen-Johansen estimators, in continuous time."""

from __future__ import annotations

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxcausal.data.histories import Histories
from jaxcausal.engine.arrays import Array, find
from jaxcausal.engine.solver import Settings, Solver
from jaxcausal.engine.spans import SpanPath, Spans
from jaxcausal.keywords import SelectionFunction
from jaxcausal.nuisance.complete_cases import CompleteCases
from jaxcausal.nuisance.cox import RiskSets
from jaxcausal.nuisance.product_limit import cumulative_incidence, hazard, incidence_slopes
from jaxcausal.nuisance.rowwise import padded
from jaxcausal.nuisance.time_varying_weights import StabilisedWeight, TimeVaryingWeights, Weight
from jaxcausal.processes.episode_events import Censoring, WayOut, complete_cases, model_of
from jaxcausal.processes.episode_weights import weights_at_events
from jaxcausal.processes.events import EventProcess
from jaxcausal.results.setup import Setup
from jaxcausal.results.timeline import RiskModel


class EpisodeRisk(RiskModel, SpanPath):
    """The product limit of the hazards sum_i W_i(t) dN_i(t) / sum_i W_i(t) Y_i(t).

    W(t) is the inverse chance of being on the regime and uncensored just before t. Where leaving
    depends on the event by `last`, only complete cases count, each with one weight for it.
    """

    over_time: TimeVaryingWeights | None  # its pieces are the spans
    complete_cases: tuple[CompleteCases, ...] = ()

    @property
    def has_low_rank(self) -> bool:
        """A baseline hazard is no root, and has as many steps as there are leavers."""
        return not self.complete_cases and not any(find(RiskSets, self.over_time))

    def multipliers(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        spans, whole = self.spans, jnp.ones_like(weights)
        for cases in self.complete_cases:
            whole *= cases(solve, weights * whole, sensitivity, self.last)
        inverse = whole[spans.subject]
        if self.over_time is not None:
            inverse *= self.over_time.inverse(solve, weights * whole, sensitivity)
        if self.over_time is not None or self.complete_cases:
            deciding = jnp.where(self._deciding(), inverse, 0.0)
            solve.note("risk weights", jax.ops.segment_sum(deciding, spans.subject, len(weights)))
        return inverse

    def totals(self, solve: Solver, weights: Array, sensitivity: Settings) -> tuple[Array, ...]:
        spans = self.spans
        mass = weights[spans.subject] * self.multipliers(solve, weights, sensitivity)
        at_risk, *events = spans.totals(mass)
        within = jnp.arange(spans.size) <= self.last

        def someone_is_at_risk() -> Array:
            needed = within & (spans.totals(jnp.ones_like(mass))[1] > 0)
            return (~needed | (spans.totals((mass > 0) * 1.0)[0] > 0.5)).all()

        solve.require_information(someone_is_at_risk)
        return at_risk, *(each * within if self.complete_cases else each for each in events)

    def from_totals(self, totals: tuple[Array, ...]) -> Array:
        at_risk, *events = totals
        return cumulative_incidence(*(hazard(each, at_risk) for each in events))

    def slopes(self, totals: tuple[Array, ...]) -> tuple[Array, Array]:
        return incidence_slopes(*totals)

    def risk_sets(
        self, solve: Solver, weights: Array, sensitivity: Settings
    ) -> tuple[Array, Array]:
        at_risk, events, *_ = self.totals(solve, weights, sensitivity)
        return events, at_risk

    def _deciding(self) -> Array:
        """The spans that end in an event by `last`, or are at risk at the latest such event."""
        spans = self.spans
        ended = (spans.ending > 0) & (spans.leave <= self.last + 1)
        latest = jnp.where(ended, spans.leave - 1, 0).max()
        return ended | ((spans.enter <= latest) & (latest < spans.leave))


def episode_risk(
    cohort: Histories,
    setup: Setup,
    events: EventProcess,
    follows: np.ndarray,
    last: int,
    *,
    factors: Sequence[Weight] = (),
    informative: tuple[WayOut, SelectionFunction] | None = None,
) -> EpisodeRisk:
    """The risk on the rows that follow a regime, with `factors` for having followed it.

    Leaving it may instead be `informative`, as alpha3 says. Loss that depends on the event also
    selects on later treatment, so under phi3 it is weighted for first, in everyone.
    """
    own, everyone = (Censoring(cohort, events, x) for x in (follows, np.ones_like(follows)))
    selects = "phi3" in setup.active and bool(everyone.lost.any())
    own.describe(setup, selects=selects)
    cases, factors = [], list(factors)
    if selects:
        loss, others = everyone.by_loss(), everyone.by_competing_event()
        others += everyone.unrelated([*others, loss])
        cases.append(complete_cases(everyone, setup, "phi3", loss, events.loss.selection, others))
    if informative is not None:
        others = [] if selects else own.modelled()
        others += [] if selects else own.unrelated(others)
        cases.append(complete_cases(own, setup, "alpha3", *informative, others))
    if not cases:
        models = (everyone if events.mentions_treatment(cohort.cells) else own).modelled()
        never = padded(np.zeros_like(follows))
        factors += [
            StabilisedWeight(denominator=model_of(cohort, setup, x), at_start=never) for x in models
        ]
    over_time = weights_at_events(cohort, setup, factors, follows) if factors else None
    spans = _spans(own, over_time)
    return EpisodeRisk(last=last, spans=spans, over_time=over_time, complete_cases=tuple(cases))


def _spans(censoring: Censoring, weights: TimeVaryingWeights | None) -> Spans:
    """One for each piece of the weights or, without them, for each subject's time on the regime."""
    cohort, clock = censoring.cohort, censoring.cohort.clock
    if weights is None:
        subject = np.flatnonzero(censoring.rows[cohort.opens])
        start, stop = cohort.entry[subject], cohort.last_stop(censoring.rows)[subject]
    else:
        row, _, start, stop = weights.pieces
        subject = cohort.subject[row]
    competes = cohort.roles.competing is not None and censoring.process.effect == "total"
    way = (cohort.event + 2 * competes * cohort.competing) * censoring.whole
    ending = way[subject] * (stop == cohort.exit[subject])
    columns = (subject, clock.entering(start), clock.after(stop), ending)
    return Spans.of(*columns, endings=1 + competes, times=len(clock.times))
