"""The estimating equations of a structural nested failure time model."""

from __future__ import annotations

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcausal.engine.arrays import Array, descriptive, shared
from jaxcausal.engine.solver import Settings, Solver
from jaxcausal.estimators.survival.blip_terms import BlipTerms
from jaxcausal.estimators.survival.score_tests import FailureTimeModel
from jaxcausal.estimators.survival.step_roots import crossing
from jaxcausal.models.rowwise import RowLayout
from jaxcausal.processes.loss.episode_models import LossModels
from jaxcausal.processes.process import Process


class FailureTime(FailureTimeModel):
    """sum_m W_m q_m (A_m - E[A_m | past]) (X_m(psi) - b_m) = 0.

    Times are in units of `span`, and doses in units of the largest.
    """

    layout: RowLayout
    blip: BlipTerms
    treatment: Process
    loss: LossModels
    dose: Array = shared()
    fails: Array = shared()  # on every row of a subject who has the event
    remaining: Array = shared()  # from the row's start to the end; 0 if follow-up has no end
    doses: Array = shared()  # the least and the greatest
    span: Array = shared()
    residual_size: Array = shared()
    residual_unit: float = descriptive()  # of a treatment's residual, over the largest dose

    @property
    def reach(self) -> float:
        """The value of psi's first term that gives some treated row a rate of exp(3)."""
        units, columns = np.asarray(self.blip.units), np.asarray(self.blip.columns)
        return 3 * abs(units[0, 0]) / np.abs(columns[0]).max()

    def slowest(self, theta: Array) -> Array:
        """The least exp(a x'psi) that any treatment history could give."""
        linear = theta @ self.blip.columns
        return jnp.exp(
            jnp.outer(self.doses, jnp.stack([linear.min(), linear.max()])).min().clip(max=0)
        )

    def times(self, theta: Array) -> tuple[Array, Array]:
        """X_m(psi) over `slowest`, and Delta_m(psi), both counted from the start of row m."""
        rate = jnp.exp(self.dose * (theta @ self.blip.columns)) / self.slowest(theta)
        time = self.layout.onwards(jnp.where(self.fails, self.layout.length / self.span * rate, 0))
        seen = self.fails & ((self.remaining == 0) | (time <= self.remaining + 1e-9))
        return jnp.where(seen, time, self.remaining), seen

    def response(self, theta: Array) -> Array:
        return self.times(theta)[0]

    def prepare(self, solve: Solver, weights: Array, sensitivity: Settings) -> tuple[Array, Array]:
        """What multiplies the response in each equation, by row, and the weights for loss.

        Subtracting b_m, the response's regression on the time remaining, is the same as taking
        that regression out of the multipliers, which do not depend on psi.
        """
        weights = self.layout.spread(weights)
        followed = self.loss.weights(solve, self.layout, weights, sensitivity)
        residuals = self.treatment.fit(solve, weights).residuals / self.residual_size
        index = self.blip.columns * (followed * residuals)
        share = weights * followed * self.treatment.design.rows
        share /= share.sum()
        centred = self.remaining - share @ self.remaining
        slopes = index @ centred / (share @ centred**2 + 1e-14)
        return index - share * (index.sum(axis=1)[:, None] + jnp.outer(slopes, centred)), followed

    def solved(self, solve: Solver, weights: Array, sensitivity: Settings) -> tuple[Array, Array]:
        index, followed = self.prepare(solve, weights, sensitivity)
        start = jnp.zeros(len(index))
        return solve.root("blip", lambda theta: index @ self.response(theta), start), followed

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        return self.blip.units @ self.solved(solve, weights, sensitivity)[0]

    def score(self, solve: Solver, weights: Array, sensitivity: Settings, psi: Array) -> Array:
        """The estimating function for the user's terms, as a mean over subjects."""
        index, _ = self.prepare(solve, weights, sensitivity)
        inverse = jnp.linalg.inv(self.blip.units)
        return inverse.T @ (index @ self.response(inverse @ psi))

    def score_unit(self, psi: Array) -> Array:
        """What turns `score` into the units of the data."""
        theta = jnp.linalg.solve(self.blip.units, psi)
        return self.span * self.slowest(theta)


class FailureIndicator(FailureTime):
    """The same with Delta_m(psi), a step function, in place of X_m(psi)."""

    smooth: ClassVar[bool] = False

    def response(self, theta: Array) -> Array:
        return self.times(theta)[1] * 1.0

    def solved(self, solve: Solver, weights: Array, sensitivity: Settings) -> tuple[Array, Array]:
        index, followed = self.prepare(solve, weights, sensitivity)
        fixed, unit = jax.lax.stop_gradient(index[0]), self.blip.units[0]
        return crossing(
            solve, lambda psi: fixed @ self.response(psi / unit), self.grid
        ) / unit, followed

    def score_unit(self, psi: Array) -> Array:
        return 1.0
