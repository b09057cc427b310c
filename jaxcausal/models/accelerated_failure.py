"""Accelerated failure time regression: log T = x'b + scale * error, with right censoring."""

from __future__ import annotations

from typing import Literal, NamedTuple, TypeAlias, get_args

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr

from jaxcausal.engine.arrays import Array
from jaxcausal.engine.solver import Solver
from jaxcausal.models.design import RIDGE

Distribution: TypeAlias = Literal["weibull", "exponential", "lognormal", "loglogistic"]
DISTRIBUTIONS: tuple[Distribution, ...] = get_args(Distribution)


class FailureRegression(NamedTuple):
    coefficients: Array  # b: the intercept, then those of the columns
    scale: Array
    residuals: Array  # their product with a column is its score, up to a positive factor


def _error_terms(distribution: Distribution, z: Array, event: Array) -> tuple[Array, Array, Array]:
    """The log density of the error at an event, or else its log survival, with two derivatives."""
    if distribution == "lognormal":
        density, survival = -(z**2 + jnp.log(2 * jnp.pi)) / 2, log_ndtr(-z)
        hazard = jnp.exp(density - survival)
        return (
            jnp.where(event, density, survival),
            jnp.where(event, -z, -hazard),
            jnp.where(event, -1.0, hazard * (z - hazard)),
        )
    if distribution == "loglogistic":
        count, share = 1.0 + event, jax.nn.sigmoid(z)
        return (
            event * z - count * jax.nn.softplus(z),
            event - count * share,
            -count * share * (1 - share),
        )
    hazard = jnp.exp(jnp.minimum(z, 200.0))
    return event * z - hazard, event - hazard, -hazard


def fit_failure_times(
    solve: Solver,
    name: str,
    distribution: Distribution,
    columns: Array,
    time: Array,
    event: Array,
    weights: Array,
) -> FailureRegression:
    """Maximum likelihood with an intercept and centred, scaled `columns` (columns by subjects).

    The unknowns are b / scale and 1 / scale, in which the log likelihood is concave. Times must be
    positive, also where the weight is zero.
    """
    has_scale, log_time = distribution != "exponential", jnp.log(time)
    weights = weights / weights.sum()
    centre = weights @ log_time
    log_time, events = log_time - centre, weights @ event
    design = -jnp.concatenate([jnp.ones((1, len(time))), columns])
    size = len(design)
    if has_scale:
        design = jnp.concatenate([design, log_time[None]])
    start = jnp.zeros(len(design)).at[size:].set(1.0)

    def terms(theta: Array) -> tuple[Array, Array, Array]:
        return _error_terms(distribution, theta @ design + (0.0 if has_scale else log_time), event)

    def objective(theta: Array) -> Array:
        jacobian = events * jnp.log(theta[size:]).sum()
        return weights @ terms(theta)[0] + jacobian - RIDGE * theta @ theta / 2

    def hessian(theta: Array) -> Array:
        diagonal = jnp.full(len(design), RIDGE).at[size:].add(events / theta[size:] ** 2)
        return (design * (weights * terms(theta)[2])) @ design.T - jnp.diag(diagonal)

    theta = solve.maximum(name, objective, start, hessian=hessian, nuisance=len(design))
    scale = 1 / theta[size] if has_scale else jnp.ones(())
    return FailureRegression((theta[:size] * scale).at[0].add(centre), scale, -terms(theta)[1])
