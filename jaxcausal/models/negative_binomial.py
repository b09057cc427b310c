"""The negative binomial law of a count, whose variance is mean + dispersion * mean ** 2.

A dispersion of 0 is the Poisson law, and all that is here is smooth as it nears 0. A fit cannot go
below that. So its last unknown is a signed `excess`, whose positive part is the dispersion. Where
the likelihood is greatest at 0, the excess takes up the slope that is left there. One equation then
serves both cases, and a replicate can pass from either to the other.
"""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

from jaxcausal.engine.arrays import Array
from jaxcausal.engine.solver import Solver
from jaxcausal.models.design import Design

STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
SHIFT = 8  # from an argument of this size, those terms give the log gamma function within 1e-13
SMALL = 0.01  # below this, log(1 + x) / x is taken from its series
TRIED = (30.0, 10.0, 3.0, 1.0, 0.3, 0.1, 0.03, 0.01, 1e-3, 1e-4, 0.0)  # dispersions, for a start


def dispersion_of(excess: Array) -> Array:
    return jnp.where(excess > 0, excess, 0.0)


def log_density(counts: Array, log_mean: Array, dispersion: Array) -> Array:
    """The log of the chance of each count."""
    spread = _in_dispersion(counts, jnp.exp(log_mean), dispersion)
    return counts * log_mean + spread - gammaln(counts + 1)


def fit(solve: Solver, design: Design, counts: Array, offset: Array, weights: Array) -> Array:
    """The coefficients and then the excess, by maximum likelihood.

    `offset` is added to the log mean. `weights` are zero outside the design's rows. Each equation
    is divided by about its own slope, so that the size of the counts does not matter.
    """
    total = (weights * counts).sum()
    typical = jnp.where(total > 0, total / weights.sum(), 1.0)

    def mean_of(beta: Array) -> Array:
        return jnp.exp(jnp.where(design.rows, design.predict(beta) + offset, 0.0))

    def in_coefficients(beta: Array, k: Array) -> Array:
        mean = mean_of(beta)
        return design.score(weights * (k + 1 / typical) * (counts - mean) / (1 + k * mean), beta)

    def slopes(beta: Array, k: Array) -> Array:
        mean = mean_of(beta)
        curvature = mean * (1 + k * counts) / (1 + k * mean) ** 2
        return design.hessian(weights * (k + 1 / typical) * curvature)

    def equation(theta: Array) -> Array:
        beta, k = theta[:-1], dispersion_of(theta[-1])
        mean = mean_of(beta)
        score = jax.jvp(lambda k: _in_dispersion(counts, mean, k), (k,), (jnp.ones_like(k),))[1]
        information = (weights * (mean / (1 + k * mean)) ** 2).sum() / 2
        step = (weights * score).sum() / information / (1 + k)  # so that it falls as k rises
        step = jnp.where(total > 0, step, -1 - k)  # with no event, nothing shows a dispersion
        return jnp.append(in_coefficients(beta, k), step + k - theta[-1])

    def profile(beta: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        """The best coefficients at a fixed dispersion, where the likelihood is concave."""
        beta = solve.apart(rough=True).root(
            design.name,
            lambda beta: in_coefficients(beta, k),
            beta,
            jacobian=lambda beta: slopes(beta, k),
            nuisance=design.size,
        )
        mean = mean_of(beta)
        terms = counts * design.predict(beta) + _in_dispersion(counts, mean, k)
        return beta, (jnp.append(beta, k), (weights * terms).sum())

    exposure = design.average(jnp.exp(offset), weights) + 1e-300
    rate = design.average(counts, weights) / exposure + 1e-12
    start = jnp.append(design.constant(jnp.log(rate)), 0.0)
    if solve.starts_afresh(design.name):  # in the dispersion there may be two maxima
        tried, likelihoods = jax.lax.scan(profile, start[:-1], jnp.array(TRIED))[1]
        start = tried[jnp.nanargmax(likelihoods)]
    return solve.root(
        design.name,
        equation,
        start,
        jacobian=lambda theta: slopes(theta[:-1], dispersion_of(theta[-1])),
        nuisance=design.size,
    )


def _in_dispersion(counts: Array, mean: Array, k: Array) -> Array:
    """The terms of the log density that hold the dispersion k."""
    return _log_rising(counts, k) - counts * jnp.log1p(k * mean) - mean * _log1p_over(k * mean)


def _log_rising(counts: Array, k: Array) -> Array:
    """The sum of log(1 + j k) over j below the count.

    As a difference of log gamma functions at 1 / k, it would lose all its digits for a small k. So
    their arguments are raised by `SHIFT`, and Stirling's series is subtracted term by term.
    """
    raised = k / (1 + SHIFT * k)
    x = counts * raised
    series = (counts - 0.5) * jnp.log1p(x) + counts * (_log1p_over(x) - 1)
    series += _stirling(raised / (1 + x)) - _stirling(raised)
    passed = math.prod(1 + counts * (k / (1 + j * k)) for j in range(SHIFT))
    return series + counts * jnp.log1p(SHIFT * k) - jnp.log(passed)


def _stirling(inverse: Array) -> Array:
    """What the log gamma function at 1 / `inverse` has beyond Stirling's formula."""
    return inverse * _polynomial(STIRLING, inverse * inverse)


def _log1p_over(x: Array) -> Array:
    """log(1 + x) / x, which is 1 at 0."""
    small, large = jnp.where(x < SMALL, x, 0.0), jnp.where(x < SMALL, 1.0, x)
    series = _polynomial(tuple(1 / j for j in range(1, 9)), -small)
    return jnp.where(x < SMALL, series, jnp.log1p(large) / large)


def _polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    value: Array = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value
