"""Equations (2.5) and (2.6) of Fischer et al. (2011), and the other targets built on them.

With V = (X, R X), both equations say that H(psi) - X alpha is orthogonal to the projection on V of
its own slopes in alpha and psi. That projection spans X and the optimal g of (2.7).
"""

from __future__ import annotations

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxcausal.engine import matrices
from jaxcausal.engine.arrays import Array, by_subject, descriptive, shared, static
from jaxcausal.engine.notes import SUBJECT_WEIGHTS, Note
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.estimators.instruments.two_active_smm.basis import InstrumentBasis
from jaxcausal.estimators.instruments.two_active_smm.effects import Effect, LinearEffect
from jaxcausal.models.design import RIDGE, Design
from jaxcausal.models.regression import regress
from jaxcausal.processes.staying.model import FollowUp


class TwoStageSolution(NamedTuple):
    psi: Array
    followed: Array  # the subject's weight times the censoring weight
    weights: Array  # the same over the variance of H, summing to 1
    residual: Array  # H - X alpha
    slopes: Array  # of the effect in psi: Z, parameters by subjects
    inverse: Array  # of the weighted Gram matrix of V


class Projections(NamedTuple):
    """H and its slopes Z regressed on V: for the classical variance, the F test and strength."""

    interactions: Array  # the coefficients of R X: a row for H, then one for each parameter
    information: Array  # of those coefficients, per subject and unit of variance
    mean_squares: Array  # of H - X alpha, and of what V leaves of that
    first_stage: Array  # subjects by a column of ones and then what V leaves of each slope
    weights: Array  # by subject, in these regressions
    difference_slopes: Array  # of the difference between full compliers, in psi


PROJECTIONS = Note[Projections]("projections")


class TwoActiveModel(Model):
    follow_up: FollowUp
    effects: tuple[Effect, ...]
    instruments: Array = by_subject(axis=1)  # an orthonormal basis of X, then of the rest of V
    basis: InstrumentBasis = descriptive()
    covariates: int = static()  # the columns of X
    spread: Array = shared()
    variance: Design | None = None
    stacked: bool = static(default=False)

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        stage = self.solved(solve, weights, sensitivity)

        def difference(psi: Array) -> Array:
            full = sum(e.sign * e.at_full_compliance(part) for e, part in self._split(psi))
            return (full * stage.followed).sum() / stage.followed.sum()

        solve.note(PROJECTIONS, self._projections(stage, jax.grad(difference)(stage.psi)))
        return jnp.append(stage.psi, difference(stage.psi))

    def effect(self, psi: Array) -> Array:
        zero = jnp.zeros(self.instruments.shape[1])
        return sum((effect.observed(part) for effect, part in self._split(psi)), zero)

    def solved(self, solve: Solver, weights: Array, sensitivity: Settings) -> TwoStageSolution:
        inverse = self.follow_up.weights(solve, weights, sensitivity)[:, 0]
        solve.note(SUBJECT_WEIGHTS, inverse)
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

    def interactions(self, stage: TwoStageSolution, values: Array) -> Array:
        """The coefficients of the instruments in the regression of `values` on V."""
        return stage.inverse[self.covariates :] @ (self.instruments * stage.weights) @ values.T

    def information(self, stage: TwoStageSolution) -> Array:
        """The weighted Gram matrix of the instruments after regression on X."""
        return matrices.inverse(stage.inverse[self.covariates :, self.covariates :])

    def _split(self, psi: Array) -> list[tuple[Effect, Array]]:
        ends = np.cumsum([effect.start.size for effect in self.effects], dtype=int)
        return [(e, psi[n - e.start.size : n]) for e, n in zip(self.effects, ends, strict=True)]

    def _held(self, value: Array) -> Array:
        """The choice of g and of weights does not matter to first order if the model is right."""
        return value if self.stacked else stop_gradient(value)

    def _step(self, solve: Solver, name: str, followed: Array, weights: Array) -> TwoStageSolution:
        """Two-stage least squares for the effect's tangent, taken where the equations hold."""
        weights, basis, p = weights / weights.sum(), self.instruments, self.covariates
        weighted = basis * weights[None]
        inverse = matrices.inverse(weighted @ basis.T + RIDGE * jnp.eye(len(basis)))
        y = self.follow_up.outcome
        psi = jnp.concatenate([jnp.zeros(0), *(effect.start for effect in self.effects)])
        if not all(isinstance(effect, LinearEffect) for effect in self.effects):
            metric = matrices.inverse(inverse[p:, p:])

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
        return TwoStageSolution(psi, followed, weights, residual, slopes, inverse)

    def _projections(self, stage: TwoStageSolution, difference_slopes: Array) -> Projections:
        values = jnp.concatenate([stage.residual[None], stage.slopes])
        fitted = (stage.inverse @ (self.instruments * stage.weights) @ values.T).T
        left = values - fitted @ self.instruments
        return Projections(
            interactions=fitted[:, self.covariates :],
            information=self.information(stage),
            mean_squares=jnp.stack([stage.residual, left[0]]) ** 2 @ stage.weights,
            first_stage=jnp.concatenate([jnp.ones_like(left[:1]), left[1:]]).T,
            weights=stage.weights,
            difference_slopes=difference_slopes,
        )


class ProportionalContrast(Model):
    """k, the slope of one expected exposure on the other, and psi_A - k psi_B.

    The contrast is the regression of the arms' difference in outcome on A's expected exposure, so
    its exact derivative is regular even where psi's is not.
    """

    model: TwoActiveModel

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        stage = self.model.solved(solve, weights, sensitivity)
        values = jnp.concatenate([self.model.follow_up.outcome[None], stage.slopes])
        outcome, first, second = self.model.interactions(stage, values).T
        index = first @ self.model.information(stage)
        return jnp.stack([index @ outcome, -index @ second]) / (index @ first)


class Benefit(Model):
    """The coefficients of the instruments in E[effect | X, R]."""

    model: TwoActiveModel

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        stage = self.model.solved(solve, weights, sensitivity)
        return self.model.interactions(stage, self.model.effect(stage.psi))


class Misfit(Model):
    """The coefficients of the instruments in E[H | X, R], varying as they would at a fixed psi."""

    model: TwoActiveModel

    refits_agree: ClassVar[bool] = False

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        stage = self.model.solved(solve, weights, sensitivity)
        stage = stage._replace(inverse=stop_gradient(stage.inverse))
        return self.model.interactions(stage, stop_gradient(stage.residual))
