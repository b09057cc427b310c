"""Equations (2.5) and (2.6) of Fischer et al. (2011), and the other targets built on them.

With V = (X, R X), both equations say that H(psi) - X alpha is orthogonal to the projection on V of
its own slopes in alpha and psi. That projection spans X and the optimal g of (2.7).
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxcausal.engine.arrays import Array, by_subject, shared, static
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.estimators.instruments.two_active_smm.exposures import Effect, LinearEffect
from jaxcausal.nuisance.design import RIDGE, Design
from jaxcausal.nuisance.regression import regress
from jaxcausal.nuisance.staying import FollowUp


class State(NamedTuple):
    psi: Array
    followed: Array  # the subject's weight times the censoring weight
    weights: Array  # the same over the variance of H, summing to 1
    residual: Array  # H - X alpha
    slopes: Array  # of the effect in psi: Z, parameters by subjects
    inverse: Array  # of the weighted Gram matrix of V


class TwoActiveModel(Model):
    follow_up: FollowUp
    effects: tuple[Effect, ...]
    instruments: Array = by_subject(axis=1)  # an orthonormal basis of X, then of the rest of V
    covariates: int = static()  # the columns of X
    spread: Array = shared()
    variance: Design | None = None
    stacked: bool = static(default=False)

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        state = self.solved(solve, weights, sensitivity)

        def difference(psi: Array) -> Array:
            full = sum(e.sign * e.at_full_compliance(part) for e, part in self._split(psi))
            return (full * state.followed).sum() / state.followed.sum()

        self._note(solve, state)
        solve.note("difference slopes", jax.grad(difference)(state.psi))
        return jnp.append(state.psi, difference(state.psi))

    def effect(self, psi: Array) -> Array:
        zero = jnp.zeros(self.instruments.shape[1])
        return sum((effect.observed(part) for effect, part in self._split(psi)), zero)

    def solved(self, solve: Solver, weights: Array, sensitivity: Settings) -> State:
        inverse = self.follow_up.weights(solve, weights, sensitivity)[:, 0]
        solve.note("weights", inverse)
        followed = weights * inverse
        if self.variance is None:
            return self._step(solve, "exposure", followed, followed)
        first = self._step(solve, "unweighted exposure", followed, followed)
        squares = first.residual**2 / stop_gradient(first.weights @ first.residual**2)
        theta = regress(
            solve, self.variance, squares[:, None], first.weights[:, None], "log", name="variance"
        )
        precision = self._held(jnp.exp(-self.variance.predict(theta)[:, 0]))
        return self._step(solve, "exposure", followed, followed * precision)

    def interactions(self, state: State, values: Array) -> Array:
        """The coefficients of the instruments in the regression of `values` on V."""
        return state.inverse[self.covariates :] @ (self.instruments * state.weights) @ values.T

    def information(self, state: State) -> Array:
        """The weighted Gram matrix of the instruments after regression on X."""
        return jnp.linalg.inv(state.inverse[self.covariates :, self.covariates :])

    def _split(self, psi: Array) -> list[tuple[Effect, Array]]:
        ends = np.cumsum([effect.start.size for effect in self.effects], dtype=int)
        return [(e, psi[n - e.start.size : n]) for e, n in zip(self.effects, ends, strict=True)]

    def _held(self, value: Array) -> Array:
        """The choice of g and of weights does not matter to first order if the model is right."""
        return value if self.stacked else stop_gradient(value)

    def _step(self, solve: Solver, name: str, followed: Array, weights: Array) -> State:
        """Two-stage least squares for the effect's tangent, taken where the equations hold."""
        weights, basis, p = weights / weights.sum(), self.instruments, self.covariates
        weighted = basis * weights[None]
        inverse = jnp.linalg.inv(weighted @ basis.T + RIDGE * jnp.eye(len(basis)))
        y = self.follow_up.outcome
        psi = jnp.concatenate([jnp.zeros(0), *(effect.start for effect in self.effects)])
        if not all(isinstance(effect, LinearEffect) for effect in self.effects):
            metric = jnp.linalg.inv(inverse[p:, p:])

            def closeness(psi: Array) -> Array:
                left = inverse[p:] @ (weighted @ (y - self.effect(psi))) / self.spread
                return -left @ metric @ left / 2

            psi = self._held(solve.maximum(f"non-linear {name}", closeness, psi))
        slopes = jax.jacfwd(self.effect)(psi).T
        sizes = stop_gradient(jnp.sqrt(slopes**2 @ weights)) + 1e-300
        regressors = jnp.concatenate([basis[:p], slopes / sizes[:, None]])
        response = y - self.effect(psi)
        response = (response - stop_gradient(weights @ response)) / self.spread
        cross, target = weighted @ regressors.T, weighted @ response
        first_stage = self._held(inverse @ cross)
        theta = solve.root(
            name,
            lambda theta: first_stage.T @ (target - cross @ theta) - RIDGE * theta.at[p:].set(0.0),
            jnp.zeros(len(regressors)),
            nuisance=p,
            linear=True,
        )
        residual = self.spread * (response - theta @ regressors)
        psi += self.spread * theta[p:] / sizes
        return State(psi, followed, weights, residual, slopes, inverse)

    def _note(self, solve: Solver, state: State) -> None:
        """What the classical variance, the F test and the measure of identification need."""
        values = jnp.concatenate([state.residual[None], state.slopes])
        fitted = (state.inverse @ (self.instruments * state.weights) @ values.T).T
        left = values - fitted @ self.instruments
        solve.note("interactions", fitted[:, self.covariates :])
        solve.note("information", self.information(state))
        solve.note("mean squares", jnp.stack([state.residual, left[0]]) ** 2 @ state.weights)
        solve.note("first stage", jnp.concatenate([jnp.ones_like(left[:1]), left[1:]]).T)
        solve.note("regression weights", state.weights)


class Proportion(Model):
    """k, the slope of one expected exposure on the other, and psi_A - k psi_B.

    The contrast is the regression of the arms' difference in outcome on A's expected exposure, so
    its exact derivative is regular even where psi's is not.
    """

    model: TwoActiveModel

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        state = self.model.solved(solve, weights, sensitivity)
        values = jnp.concatenate([self.model.follow_up.outcome[None], state.slopes])
        outcome, first, second = self.model.interactions(state, values).T
        index = first @ self.model.information(state)
        return jnp.stack([index @ outcome, -index @ second]) / (index @ first)


class Benefit(Model):
    """The coefficients of the instruments in E[effect | X, R]."""

    model: TwoActiveModel

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        state = self.model.solved(solve, weights, sensitivity)
        return self.model.interactions(state, self.model.effect(state.psi))


class Misfit(Model):
    """The coefficients of the instruments in E[H | X, R], varying as they would at a fixed psi."""

    model: TwoActiveModel

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        state = self.model.solved(solve, weights, sensitivity)
        state = state._replace(inverse=stop_gradient(state.inverse))
        return self.model.interactions(state, stop_gradient(state.residual))
