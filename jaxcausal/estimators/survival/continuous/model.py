"""The estimating equations of a structural nested model in continuous time."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from jaxcausal.engine.arrays import Array, shared
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.estimators.survival.continuous.blips import (
    BlipRate,
)
from jaxcausal.models.rowwise import RowLayout
from jaxcausal.processes.loss.episode_models import LossModels
from jaxcausal.processes.process import Process


class ContinuousModel(Model):
    """H(psi) is unrelated to the hazard of first leaving the protocol, and to its dose."""

    layout: RowLayout
    rate: BlipRate
    loss: LossModels
    outcome: Array
    hazard: Process | None
    dose: Process | None
    by_slot: Array | None = shared()  # knots by slots: each knot's share of a departure time
    slot: Array = shared()  # of each row's departure
    mix: Array = shared()  # the weight of the hazard's estimate, when there are two

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        layout, rate, y = self.layout, self.rate, self.outcome
        followed = self.loss.weights(solve, layout, layout.spread(weights), sensitivity)
        weights = weights * followed[layout.opening]
        weights /= weights.sum()

        def root(name: str, residuals: Array) -> Array:
            def equation(theta: Array) -> Array:
                untreated = rate.remove(theta, layout, y)
                centred = (untreated - weights @ untreated) / rate.spread
                directions = rate.directions(untreated[layout.subject])
                return jnp.einsum("kpr,kr->p", directions, residuals * centred[layout.subject])

            return solve.root(name, equation, rate.start, linear=rate.linear)

        roots = [root(*pair) for pair in self.residuals(solve, layout.spread(weights)).items()]
        theta = roots[0] if len(roots) == 1 else roots[1] + self.mix @ (roots[0] - roots[1])
        rate.check(solve, theta, layout, y)
        return jnp.append(rate.units @ theta, weights @ rate.remove(theta, layout, y))

    def residuals(self, solve: Solver, weights: Array) -> dict[str, Array]:
        """For each estimator, observed minus expected treatment: knots by rows."""
        found = {}
        if self.hazard is not None:
            found["blip"] = self._of_leaving(self.hazard, solve, weights)
        if self.dose is not None:
            residuals = self.dose.fit(solve, weights).residuals[None]
            residuals /= jnp.abs(self.dose.response).max()
            shares = 1.0 if self.by_slot is None else self.by_slot[:, self.slot]
            found["blip (from the doses)"] = residuals * shares
        return found

    def _of_leaving(self, model: Process, solve: Solver, weights: Array) -> Array:
        """Those who leave at entry count as at the first departure time."""
        at_entry = sum(x.fit(solve, weights).residuals for x in model.regressions)
        residuals = at_entry * (jnp.ones((1, 1)) if self.by_slot is None else self.by_slot[:, :1])
        if (sets := model.risk_sets) is None:
            return residuals
        risk, weights = model.relative_risk(solve, weights), weights * model.design.rows
        if self.by_slot is None:
            return residuals + sets.residuals(risk, weights)
        return residuals + jax.vmap(lambda x: sets.residuals(risk, weights, x))(self.by_slot)
