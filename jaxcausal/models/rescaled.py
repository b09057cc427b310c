"""Logistic outcome regressions for an outcome whose two values are not 0 and 1."""

from __future__ import annotations

from jaxcausal.engine.arrays import Array, Arrays, shared
from jaxcausal.engine.solver import Solver
from jaxcausal.models.iterated import Outcomes, Predictions, Regressions


class Rescaled(Arrays):
    """The `regressions` are of (outcome - origin) / unit."""

    regressions: Regressions
    origin: Array = shared()
    unit: Array = shared()

    def fit(
        self, solve: Solver, weights: Array, drawn: Array, outcomes: Outcomes, chances: Array | None
    ) -> Predictions:
        """As in `PeriodRegressions.fit`, in the outcome's own units."""
        scaled = outcomes._replace(final=(outcomes.final - self.origin) / self.unit)
        found = self.regressions.fit(solve, weights, drawn, scaled, chances)
        return Predictions(*(self.origin + self.unit * x for x in found))
