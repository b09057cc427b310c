"""Outcome regressions whose predictions are targeted, so that they need no augmentation."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from jaxcausal.engine.arrays import Array, Arrays, shared, static
from jaxcausal.engine.solver import Solver
from jaxcausal.models.fluctuation import Fluctuation
from jaxcausal.models.iterated import Outcomes, Predictions, Regressions


class Targeted(Arrays):
    """The `regressions` are of (outcome - origin) / unit, which lies from 0 to 1, or is a count."""

    regressions: Regressions
    origin: Array = shared()
    unit: Array = shared()
    last_is_recorded: bool = static()  # the last row only records the outcome
    efficient: bool = static()  # the influence function is the efficient one, as learners need
    scale: str = static(default="logit")  # on which the predictions move

    def fit(
        self,
        solve: Solver,
        weights: Array,
        drawn: Array,
        outcomes: Outcomes,
        chances: Array | None,
        targeting: Array,
    ) -> Predictions:
        """As in `PeriodRegressions.fit`, in the outcome's own units.

        `targeting` are the rows' weights in the fluctuations. These make the mean of the weighted
        residuals zero whatever the subjects' weights, so it has no derivative either. Then g_t is
        given as Q_{t+1}, and the estimate is exactly the mean of Q_0. For the `efficient` influence
        function the fluctuations are held fixed instead, and the residuals stay.
        """
        scaled = outcomes._replace(final=(outcomes.final - self.origin) / self.unit)
        if self.last_is_recorded:
            decided = jnp.zeros(targeting.shape, bool).at[:, -2].set(True)
            scaled = scaled._replace(decided=decided, values=decided * scaled.final[:, None])
        fluctuation = Fluctuation(targeting, held=self.efficient, scale=self.scale)
        found = self.regressions.fit(solve, weights, drawn, scaled, chances, fluctuation)
        if self.last_is_recorded:
            found = Predictions(*(x.at[..., -1].set(scaled.final) for x in found))
        fitted, expected, means = (self.origin + self.unit * x for x in found)
        if not self.efficient:
            return Predictions(outcomes.following(expected), expected, means)
        left = (targeting * (outcomes.following(expected) - fitted)).sum() / targeting.sum()
        fitted += jax.lax.stop_gradient(left)  # or a risk of 0 could round below it
        return Predictions(fitted, expected, means)
