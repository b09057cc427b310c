"""A marginal structural model for a count: a weighted log-linear regression among the living."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from jaxcausal.engine.arrays import Array, shared
from jaxcausal.engine.solver import Settings, Solver
from jaxcausal.estimators.regimes.msm_hazards import MarginalHazards, PredictedRisk
from jaxcausal.estimators.regimes.msm_rows import pooled_root
from jaxcausal.models.product_limit import survival, survival_before


class MarginalCounts(MarginalHazards):
    """sum_it SW_it z_it (N_it - exp(beta' z_it)) = 0, over those alive as each period starts."""

    form = "log-linear"
    recurs = True

    unit: Array = shared(default=1.0)  # a typical count

    def _of_event(self, solve: Solver, mass: Array, factors: Array | None) -> Array:
        """An event removes nobody from the risk set, so eta changes only what each counts for."""
        counts = self.event if factors is None else self.event * factors
        return pooled_root(solve, self.structural, counts, mass, "log", self.unit)


class PredictedCount(PredictedRisk):
    """Each subject's mean count under one treatment history, averaged."""

    def alive(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        return weights @ survival(self._rates(solve, weights, sensitivity)[1])

    def _by_period(
        self, solve: Solver, weights: Array, sensitivity: Settings
    ) -> tuple[Array, Array]:
        rate, death = self._rates(solve, weights, sensitivity)
        return survival_before(death), rate

    def _rates(self, solve: Solver, weights: Array, sensitivity: Settings) -> tuple[Array, Array]:
        """In each period, the mean count and the chance of death of those who start it alive."""
        theta, other = self.model.replace(last=self.last).coefficients(solve, weights, sensitivity)
        rate = jnp.exp(self.structural.predict(theta)) * self.structural.rows
        if self.competing_model is None:
            return rate, jnp.zeros_like(rate)
        return rate, jax.nn.sigmoid(self.competing_model.predict(other))
