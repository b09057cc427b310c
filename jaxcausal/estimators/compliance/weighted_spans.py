"""Weighted spans of follow-up, from which risks and mean counts come in continuous time."""

from __future__ import annotations

from collections.abc import Collection
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxcausal.analysis.analysis import Part
from jaxcausal.analysis.product_limit_rows import ProductLimit, RowsAtRisk
from jaxcausal.engine.arrays import Array, descriptive, find, shared, static
from jaxcausal.engine.notes import RISK_WEIGHTS
from jaxcausal.engine.solver import Settings, Solver
from jaxcausal.engine.spans import SpanPath
from jaxcausal.models.cox import RiskSets
from jaxcausal.models.product_limit import (
    hazard,
    none_left,
    survival_before,
)
from jaxcausal.models.selection import require_risk_sets
from jaxcausal.processes.confounding.episodes import BiasAtEntry
from jaxcausal.processes.confounding.followers import Followers, WeightsFollowers
from jaxcausal.processes.weights.episode_restraint import Periods
from jaxcausal.processes.weights.notes import SPAN_WEIGHTS, STABILISED_WEIGHTS
from jaxcausal.processes.weights.quantiles import truncated_rows
from jaxcausal.processes.weights.time_varying import TimeVaryingWeights


class WeightedSpans(ProductLimit, SpanPath, WeightsFollowers):
    """A path that is made of the rates sum_i W_i(t) dN_i(t) / sum_i W_i(t) Y_i(t).

    W(t) is the inverse chance of being on the regime and uncensored just before t. Where leaving
    depends on the outcome by `last`, the weights of those in whom it is known make up for that.

    A numerator in time alone cancels in that ratio, and one in covariates would bias it. So weights
    are stabilised only to be truncated, and for a Cox model.
    """

    over_time: TimeVaryingWeights | None  # its pieces are the spans
    bias: BiasAtEntry | None = None  # under eta
    first: Array = shared(default=0)  # events before this position do not enter the path
    truncation: Array | None = shared(default=None)  # two quantiles
    stabilised: bool = static(default=False)
    numerator_columns: frozenset[str] = descriptive(default=frozenset())  # other than time
    intervals: tuple[np.ndarray, np.ndarray] = descriptive()  # each span's start and stop

    @property
    def has_low_rank(self) -> bool:
        """A baseline hazard is no root, and has as many steps as there are leavers."""
        factors = () if self.over_time is None else self.over_time.factors
        moves = self._selects or self.truncation is not None or self.bias is not None
        return not (moves or any(find(RiskSets, factors)) or any(find(Periods, self.over_time)))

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
        events = None if spans.counts is None else np.asarray(spans.counts)[real]
        return RowsAtRisk(subject, enter, leave, ending, real, events)

    def for_hazard_ratio(self, given: Collection[str]) -> Self:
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

    def followers(self, solve: Solver, weights: Array, sensitivity: Settings) -> Followers:
        """Each has the mass that the product limit gives the span that tells their status."""
        spans, mass = self.spans, self.row_masses(solve, weights, sensitivity)
        at_risk, *_ = totals = self._counted(spans.totals(mass))
        free = survival_before(hazard(sum(self._endings(totals)), at_risk))
        final = jnp.minimum(spans.leave - 1, self.last)
        within = (spans.leave <= self.last + 1) & (final >= self.first) & (spans.enter <= final)
        tells = (within & (spans.ending > 0)) | ((final == self.last) & (spans.enter <= final))

        def by_subject(values: Array) -> Array:
            return jax.ops.segment_sum(values, spans.subject, len(weights))

        mass = by_subject(tells * mass * hazard(free, at_risk)[final])
        outcome = by_subject(within * self._outcomes())
        if self.bias is None:
            return Followers(mass, outcome, *jnp.ones((2, len(weights), 1)))
        chances, gaps = self.bias.natural(solve, weights)
        return Followers(mass, outcome, (chances * (gaps == 0)).sum(axis=0), self.bias.bias.taken)

    @property
    def choice(self) -> BiasAtEntry | None:
        return self.bias

    def row_masses(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        return weights[self.spans.subject] * self.multipliers(solve, weights, sensitivity)

    def _counted(self, totals: tuple[Array, ...]) -> tuple[Array, ...]:
        """Without the events that do not enter the path."""
        at_risk, *events = totals
        counted = jnp.arange(self.spans.size) >= self.first
        return at_risk, *(each * counted for each in events)

    def _checked_totals(self, solve: Solver, mass: Array) -> tuple[Array, ...]:
        """The totals of these masses, whose risk sets must reach `last`."""
        spans = self.spans
        totals, position = self._counted(spans.totals(mass)), jnp.arange(spans.size)
        ending = (totals[0], *self._endings(totals))

        def someone_is_at_risk() -> Array:
            needed = (position >= self.first) & (position <= self.last) & ~none_left(*ending)
            needed &= spans.totals(jnp.ones_like(mass))[1] > 0
            return (~needed | (spans.totals((mass > 0) * 1.0)[0] > 0.5)).all()

        if self._selects:
            require_risk_sets(solve, ending, position <= self.last)
        solve.require_information(someone_is_at_risk)
        return totals

    def _endings(self, totals: tuple[Array, ...]) -> tuple[Array, ...]:
        """The totals of the events that end follow-up."""
        return totals[1:]

    def _outcomes(self) -> Array:
        """What each span adds to its subject's outcome, if it stops by `last`."""
        return 1.0 * (self.spans.ending == 1)

    def _deciding(self) -> Array:
        """The spans that end follow-up by `last`, or are at risk at the latest event by then."""
        spans = self.spans
        within = spans.leave <= self.last + 1
        ended = (spans.ending > 0) & within
        latest = jnp.where(ended | (within & (self._outcomes() > 0)), spans.leave - 1, 0).max()
        return ended | ((spans.enter <= latest) & (latest < spans.leave))
