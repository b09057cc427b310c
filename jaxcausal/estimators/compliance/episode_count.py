"""The weighted mean count of events that recur, in continuous time (Ghosh and Lin 2000)."""

from __future__ import annotations

import jax.numpy as jnp

from jaxcausal.engine.arrays import Array
from jaxcausal.engine.solver import Settings, Solver
from jaxcausal.engine.spans import FactoredPath, Slopes, Spans, own_part
from jaxcausal.estimators.compliance.weighted_spans import WeightedSpans
from jaxcausal.models.product_limit import ALL, hazard, survival, survival_before


class EpisodeCount(WeightedSpans):
    """The sum over time of the weighted rate of events, times the chance of being alive before.

    Its totals are those at risk, the events, and the deaths if they end the count. Without those it
    is the Nelson-Aalen estimator.
    """

    def totals(self, solve: Solver, weights: Array, sensitivity: Settings) -> tuple[Array, ...]:
        mass = self.row_masses(solve, weights, sensitivity)
        totals = self._checked_totals(solve, mass)
        if self.bias is None:
            return totals
        return self._counted(self._biased(solve, weights, sensitivity).totals(mass))

    def from_totals(self, totals: tuple[Array, ...]) -> Array:
        at_risk, events, *_ = totals = self._counted(totals)
        return jnp.cumsum(survival_before(self._dying(totals)) * hazard(events, at_risk))

    def alive(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        """The chance of being alive after each time."""
        return survival(self._dying(self.totals(solve, weights, sensitivity)))

    def slopes(self, totals: tuple[Array, ...]) -> Slopes:
        """A total at s moves the step at s, and through survival it scales all later steps."""
        at_risk, events, *_ = totals = self._counted(totals)
        count, dying = self.from_totals(totals), self._dying(totals)
        per_mass = jnp.where((events != 0) | (dying != 0), hazard(1.0, at_risk), 0.0)
        now = survival_before(dying) * per_mass
        later = jnp.where(dying < ALL, hazard(per_mass, 1 - dying), 0.0)
        of_now = jnp.stack([-hazard(events, at_risk) * now, now, 0 * now])[: len(totals)]
        of_later = jnp.stack([-dying * later, 0 * now, later])[: len(totals)]
        outer = jnp.stack([jnp.ones_like(count), -count])
        return Slopes(outer, jnp.stack([of_now + count[None] * of_later, of_later]))

    def direct(self, solve: Solver, weights: Array, sensitivity: Settings) -> FactoredPath:
        spans = self._biased(solve, weights, sensitivity)
        totals = spans.totals(mass := self.row_masses(solve, weights, sensitivity))
        return own_part(self.from_totals(totals), spans, mass, mass, self.slopes(totals))

    def risk_sets(
        self, solve: Solver, weights: Array, sensitivity: Settings
    ) -> tuple[Array, Array]:
        mass = self.row_masses(solve, weights, sensitivity)
        at_risk, events, *_ = self._counted(self._biased(solve, weights, sensitivity).totals(mass))
        return events, at_risk

    def _biased(self, solve: Solver, weights: Array, sensitivity: Settings) -> Spans:
        """The spans, with what their events count for under eta."""
        if self.bias is None:
            return self.spans
        factors = self.bias.risk_factors(solve, weights, sensitivity)[self.spans.subject]
        return self.spans.replace(counts=self._outcomes() * factors)

    def _dying(self, totals: tuple[Array, ...]) -> Array:
        return hazard(self._endings(totals)[0], totals[0])

    def _endings(self, totals: tuple[Array, ...]) -> tuple[Array, ...]:
        return totals[2:] or (jnp.zeros_like(totals[0]),)

    def _outcomes(self) -> Array:
        return self.spans.counts
