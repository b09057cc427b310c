"""The weighted Kaplan-Meier and Aalen-Johansen estimators, in continuous time."""

from __future__ import annotations

import functools
from collections.abc import Collection, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxcausal.analysis.analysis import Part
from jaxcausal.analysis.product_limit_rows import ProductLimit, RowsAtRisk
from jaxcausal.analysis.setup import Setup
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.engine.arrays import Array, descriptive, find, shared, static
from jaxcausal.engine.notes import RISK_WEIGHTS
from jaxcausal.engine.problem import Solution
from jaxcausal.engine.solver import Settings, Solver
from jaxcausal.engine.spans import FactoredPath, Slopes, SpanPath, Spans, own_part
from jaxcausal.keywords import SelectionFunction
from jaxcausal.models.cox import RiskSets
from jaxcausal.models.product_limit import (
    counted_incidence,
    counted_risk_sets,
    counted_slopes,
    cumulative_incidence,
    hazard,
    incidence_slopes,
    none_left,
    survival_before,
)
from jaxcausal.models.rowwise import padded
from jaxcausal.models.selection import require_risk_sets
from jaxcausal.processes.confounding.episodes import BiasAtEntry
from jaxcausal.processes.confounding.followers import Followers, WeightsFollowers
from jaxcausal.processes.loss.episode_events import Censoring, model_of
from jaxcausal.processes.loss.events import EventProcess
from jaxcausal.processes.loss.selective_leaving import risk_selection
from jaxcausal.processes.weights.episodes import extreme_weights, weights_at_events
from jaxcausal.processes.weights.notes import SPAN_WEIGHTS, STABILISED_WEIGHTS
from jaxcausal.processes.weights.quantiles import TRUNCATION, truncated_rows
from jaxcausal.processes.weights.time_varying import StabilisedWeight, TimeVaryingWeights, Weight
from jaxcausal.processes.weights.truncation import truncation_note
from jaxcausal.sensitivity_parameters import ETA, PHI3


class EpisodeRisk(ProductLimit, SpanPath, WeightsFollowers):
    """The product limit of the hazards sum_i W_i(t) dN_i(t) / sum_i W_i(t) Y_i(t).

    W(t) is the inverse chance of being on the regime and uncensored just before t. Where leaving
    depends on the event by `last`, the weights of those who have that status make up for it.

    A numerator in time alone cancels in that ratio, and one in covariates would bias it. So weights
    are stabilised only to be truncated, and for a hazard ratio.
    """

    over_time: TimeVaryingWeights | None  # its pieces are the spans
    bias: BiasAtEntry | None = None  # under eta
    first: Array = shared(default=0)  # events before this position do not enter the risk
    truncation: Array | None = shared(default=None)  # two quantiles
    stabilised: bool = static(default=False)
    numerator_columns: frozenset[str] = descriptive(default=frozenset())  # other than time
    intervals: tuple[np.ndarray, np.ndarray] = descriptive()  # each span's start and stop

    @property
    def has_low_rank(self) -> bool:
        """A baseline hazard is no root, and has as many steps as there are leavers."""
        factors = () if self.over_time is None else self.over_time.factors
        moves = self._selects or self.truncation is not None or self.bias is not None
        return not (moves or any(find(RiskSets, factors)))

    @property
    def _selects(self) -> bool:
        return self.over_time is not None and self.over_time.selection is not None

    @property
    def is_weighted(self) -> bool:
        return self.over_time is not None or self.bias is not None

    def rows_at_risk(self, part: Part) -> RowsAtRisk:
        spans = self.spans
        columns = [np.asarray(x) for x in (spans.subject, spans.enter, spans.leave, spans.ending)]
        real = np.flatnonzero(columns[2] > columns[1])
        subject, enter, leave, ending = (x[real] for x in columns)
        return RowsAtRisk(subject, enter, leave, ending, real)

    def for_hazard_ratio(self, given: Collection[str]) -> EpisodeRisk:
        if self.over_time is None or self.over_time.stabiliser is None:
            return self.replace(first=0)
        return self.replace(first=0, stabilised=self.numerator_columns <= set(given))

    def multipliers(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        spans = self.spans
        if self.over_time is None:
            return jnp.ones_like(weights)[spans.subject]
        inverse = self._over_time(self.over_time, solve, weights, sensitivity)
        deciding = jnp.where(self._deciding(), inverse, 0.0)
        solve.note(RISK_WEIGHTS, jax.ops.segment_sum(deciding, spans.subject, len(weights)))
        solve.note(SPAN_WEIGHTS, inverse[None])
        return inverse

    def _over_time(
        self, models: TimeVaryingWeights, solve: Solver, weights: Array, sensitivity: Settings
    ) -> Array:
        inverse = models.inverse(solve, weights, sensitivity, self.last)
        if models.stabiliser is None:
            return inverse
        usual = models.product((models.stabiliser,), solve, weights)
        stable = inverse / jnp.where(models.needed, usual, 1.0)
        if self.truncation is not None:
            stable = truncated_rows(solve, stable, models.of_subjects(weights), self.truncation)
            inverse = stable * usual
        solve.note(STABILISED_WEIGHTS, stable[None])
        return stable if self.stabilised else inverse

    def totals(self, solve: Solver, weights: Array, sensitivity: Settings) -> tuple[Array, ...]:
        spans, mass = self.spans, self.row_masses(solve, weights, sensitivity)
        totals, position = self._counted(spans.totals(mass)), jnp.arange(spans.size)

        def someone_is_at_risk() -> Array:
            needed = (position >= self.first) & (position <= self.last) & ~none_left(*totals)
            needed &= spans.totals(jnp.ones_like(mass))[1] > 0
            return (~needed | (spans.totals((mass > 0) * 1.0)[0] > 0.5)).all()

        if self._selects:
            require_risk_sets(solve, totals, position <= self.last)
        solve.require_information(someone_is_at_risk)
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

    def followers(self, solve: Solver, weights: Array, sensitivity: Settings) -> Followers:
        """Each has the mass that the product limit gives the span that tells their status."""
        spans, mass = self.spans, self.row_masses(solve, weights, sensitivity)
        at_risk, *events = self._counted(spans.totals(mass))
        free = survival_before(hazard(sum(events), at_risk))
        final = jnp.minimum(spans.leave - 1, self.last)
        ends = (spans.ending > 0) & (spans.leave <= self.last + 1) & (final >= self.first)
        tells = (ends | (final == self.last)) & (spans.enter <= final)

        def by_subject(values: Array) -> Array:
            return jax.ops.segment_sum(values, spans.subject, len(weights))

        mass = by_subject(tells * mass * hazard(free, at_risk)[final])
        failed = by_subject(1.0 * (tells & ends & (spans.ending == 1)))
        if self.bias is None:
            return Followers(mass, failed, *jnp.ones((2, len(weights), 1)))
        chances, gaps = self.bias.natural(solve, weights)
        return Followers(mass, failed, (chances * (gaps == 0)).sum(axis=0), self.bias.bias.taken)

    @property
    def choice(self) -> BiasAtEntry | None:
        return self.bias

    def _biased(self, solve: Solver, weights: Array, sensitivity: Settings, mass: Array) -> Array:
        """What each span's event counts for under eta."""
        assert self.bias is not None
        return mass * self.bias.risk_factors(solve, weights, sensitivity)[self.spans.subject]

    def row_masses(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        return weights[self.spans.subject] * self.multipliers(solve, weights, sensitivity)

    def _counted(self, totals: tuple[Array, ...]) -> tuple[Array, ...]:
        """Without the events that do not enter the risk."""
        at_risk, *events = totals
        counted = jnp.arange(self.spans.size) >= self.first
        return at_risk, *(each * counted for each in events)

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
    informative: tuple[StabilisedWeight, SelectionFunction] | None = None,
    stabiliser: StabilisedWeight | None = None,
    truncation: np.ndarray | None = None,
) -> EpisodeRisk:
    """The risk on the rows that follow a regime, with `factors` for having followed it.

    Leaving it may be `informative`, as alpha3 says, in the model of one of those factors.
    """
    own, everyone = (Censoring(cohort, events, x) for x in (follows, np.ones_like(follows)))
    own.describe(setup, selects=PHI3 in setup.active and bool(everyone.lost.any()))
    selection = risk_selection(own, setup, factors, informative)
    models = (everyone if events.mentions_treatment(cohort.cells) else own).modelled()
    never, over_time = padded(np.zeros_like(follows)), None
    factors = [
        *factors,
        *(StabilisedWeight(denominator=model_of(cohort, setup, x), at_start=never) for x in models),
    ]
    if factors or selection is not None:
        over_time = weights_at_events(cohort, setup, factors, follows, stabiliser, selection)
    spans, intervals = _spans(own, over_time)
    model = EpisodeRisk(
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
    return Spans.of(*columns, endings=1 + competes, times=len(clock.times)), (start, stop)
