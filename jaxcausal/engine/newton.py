"""One damped step of Newton's or Broyden's method, and the verdict on where the steps end."""

from __future__ import annotations

import enum
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcausal.engine import matrices
from jaxcausal.engine.arrays import Array

NUISANCE_TOLERANCE = 0.1  # relative to the tolerance on structural parameters
LONGEST_STEP = 4.0
SHORTEST_FRACTION = 1e-13
SINGULAR = 1e9


class Status(enum.IntEnum):
    OK = 0
    NO_ROOT = 1
    SINGULAR = 2
    INVALID = 3


class Root(NamedTuple):
    """A solution with the inverse Jacobian there: all that differentiating it needs."""

    value: Array
    inverse: Array
    status: Array


class Point(NamedTuple):
    """An equation evaluated somewhere. A lower `merit` is better."""

    residual: Array
    merit: Array
    jacobian: Array | None


class NewtonState(NamedTuple):
    error: Array
    merit: Array
    residual: Array
    inverse: Array
    step: Array
    fraction: Array
    singular: Array
    began_singular: Array
    saddle: Array

    @classmethod
    def before_any_step(cls, size: int, inverse: Array | None) -> NewtonState:
        infinity, no, zeros = np.float64(np.inf), np.False_, np.zeros(size)
        inverse = jnp.zeros((size, size)) if inverse is None else inverse
        return cls(infinity, infinity, zeros, inverse, zeros, np.ones(()), no, no, no)

    def root(self, theta: Array, tolerance: float) -> Root:
        """The result, if the steps end here."""
        converged = (self.error <= tolerance) & ~self.saddle & jnp.isfinite(self.step).all()
        undetermined = self.singular & (converged | self.began_singular)
        status = jnp.where(
            undetermined, Status.SINGULAR, jnp.where(converged, Status.OK, Status.NO_ROOT)
        )
        return Root(theta + self.step, self.inverse, status)


def _largest(values: Array) -> Array:
    return jnp.max(jnp.abs(values), initial=0.0)


def _is_singular(jacobian: Array, inverse: Array, nuisance: int) -> Array:
    """Whether the equations fail to determine the parameters after the first `nuisance`."""
    cancellation = jnp.sum(jnp.abs(inverse[nuisance:] * jacobian.T[nuisance:]), axis=1)
    return ~(
        jnp.maximum(_largest(cancellation), _largest(inverse[nuisance:, nuisance:])) < SINGULAR
    )


def _invert(matrix: Array) -> Array:
    return 1 / matrix if matrix.shape[0] == 1 else matrices.inverse(matrix)


def _uphill(hessian: Array, gradient: Array) -> tuple[Array, Array, Array]:
    """The inverse Hessian, a Newton step with the curvature made negative, and whether it was."""
    scale = jnp.sqrt(jnp.maximum(jnp.abs(jnp.diagonal(hessian)), 1e-300))
    scales = jnp.outer(scale, scale)
    values, vectors = matrices.in_turn(jnp.linalg.eigh)(hessian / scales)
    floor = jnp.maximum(jnp.abs(values), 1e-14)
    inverse = (vectors / jnp.where(values > 1e-14, floor, -floor)[None, :]) @ vectors.T / scales
    step = vectors @ (vectors.T @ (gradient / scale) / floor) / scale
    return inverse, step, values[-1] > 1e-6


def _broyden(inverse: Array, moved: Array, changed: Array) -> Array:
    predicted = inverse @ changed
    scale = moved @ predicted
    usable = jnp.abs(scale) > 1e-3 * (moved @ moved)
    update = jnp.outer(moved - predicted, moved @ inverse) / jnp.where(usable, scale, 1.0)
    return jnp.where(usable, inverse + update, inverse)


def _error(theta: Array, residual: Array, inverse: Array, step: Array, m: int) -> Array:
    """The first `m` equations, the nuisance, must vanish; structural parameters must stop moving.

    A regression coefficient may run off to infinity while its fitted values settle. A structural
    parameter that does so has no root, however small the residual becomes.
    """
    size = jnp.abs(theta[m:]) + jnp.minimum(1.0, jnp.abs(inverse[m:, m:]).sum(axis=1))
    return jnp.maximum(_largest(residual[:m]) / NUISANCE_TOLERANCE, _largest(step[m:] / size))


@functools.partial(jax.jit, static_argnames=("nuisance", "maximise"))  # traced once for each size
def judged(
    theta: Array, trial: Array, point: Point, state: NewtonState, nuisance: int, maximise: bool
) -> tuple[Array, NewtonState]:
    """The trial point is either accepted, or the step is halved."""
    residual, merit, jacobian = point
    singular = saddle = jnp.asarray(False)
    if jacobian is None:
        inverse = _broyden(state.inverse, trial - theta, residual - state.residual)
        step = -inverse @ residual
    else:
        if maximise:
            inverse, step, saddle = _uphill(jacobian, residual)
        else:
            inverse = _invert(jacobian)
            step = -inverse @ residual
        singular = _is_singular(jacobian, inverse, nuisance)
    first = jnp.isinf(state.merit)
    reach = jnp.maximum(LONGEST_STEP, _largest(trial[:nuisance]))
    accepted = NewtonState(
        error=_error(trial, residual, inverse, step, nuisance),
        merit=merit,
        residual=residual,
        inverse=inverse,
        step=step,
        fraction=jnp.minimum(1.0, reach / _largest(step[:nuisance])),
        singular=singular,
        began_singular=jnp.where(first, singular, state.began_singular),
        saddle=saddle,
    )
    rejected = state._replace(fraction=jnp.where(first, 0.0, state.fraction / 2))
    slack = 1e-13 * (1 + jnp.abs(state.merit)) if maximise else 1e-26
    better = merit <= state.merit + slack
    # Deuflhard's test, which a narrow curved valley does not slow down. Near a maximum it decides
    # where the objective's gain is lost in rounding.
    remaining = jnp.linalg.norm(state.inverse @ residual)
    nearer = remaining < (1 - state.fraction / 2) * jnp.linalg.norm(state.step)
    better |= nearer & (merit <= state.merit + 1e6 * slack) if maximise else nearer
    better &= jnp.isfinite(merit)
    choose = [jnp.where(better, a, b) for a, b in zip(accepted, rejected, strict=True)]
    return jnp.where(better, trial, theta), NewtonState(*choose)


def solve_linear(residual: Array, jacobian: Array, start: Array, nuisance: int) -> Root:
    """The one Newton step that solves a linear equation."""
    inverse = _invert(jacobian)
    value = start - inverse @ residual
    status = jnp.where(jnp.isfinite(value).all(), Status.OK, Status.NO_ROOT)
    singular = _is_singular(jacobian, inverse, nuisance) & jnp.isfinite(jacobian).all()
    return Root(value, inverse, jnp.where(singular, Status.SINGULAR, status))
