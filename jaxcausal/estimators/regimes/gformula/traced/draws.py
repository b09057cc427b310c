"""Random draws from each family of law.

A draw changes little when its law does, so regimes that share their noise get similar draws.
`linear` has a law's predictors by paths, and `extras` its other parameters.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcausal.engine.arrays import Array
from jaxcausal.estimators.regimes.gformula.terms.nodes import added
from jaxcausal.estimators.regimes.gformula.traced.noise import Noise, once
from jaxcausal.models import negative_binomial
from jaxcausal.models.laws import CATEGORICAL

LARGEST_COUNT = 1e12
EXACT_COUNTS = 1e4  # beyond this mean, the Cornish-Fisher expansion gives the quantile
MOST_TRIES = 40  # of a gamma draw, each of which fails one time in twenty at most
GAMMA_TURNS = 4 * MOST_TRIES  # of the noise, which are kept for each gamma draw
LEAST_DISPERSION = 1e-12


class Draw(NamedTuple):
    """`under` takes a law, of the form that the draw came from, and holds the response fixed.

    It gives the log density, up to a constant, and the means of the `statistics`.
    """

    response: Array
    statistics: Array  # functions of the response, by paths
    under: Callable[..., tuple[Array, Array]]


def draw(family: str, linear: Array, extras: Array, noise: Noise) -> Draw:
    if family in CATEGORICAL:
        drawn = categorical(probabilities(family, linear, extras), noise)
        return drawn._replace(under=lambda *law: drawn.under(probabilities(family, *law)))
    own = {
        "normal": _normal,
        "count": _count,
        "negative_binomial": _overdispersed,
        "bounded": _bounded,
    }
    return own[family](linear, extras, noise)


def probabilities(family: str, linear: Array, extras: Array) -> Array:
    """Of each level but the first, by paths."""
    if family == "binary":
        return lax.logistic(linear)
    if family == "multinomial":
        top = lax.stop_gradient(jnp.maximum(linear.max(axis=0), 0.0))
        odds = jnp.exp(linear - top)
        return odds / (jnp.exp(-top) + added(odds))
    cuts = np.tri(len(extras) + 1, len(extras), -1) @ jnp.exp(extras)
    above = lax.logistic(linear - cuts[:, None, None, None])
    return above - jnp.concatenate([above[1:], jnp.zeros_like(linear)])


def categorical(chances: Array, noise: Noise) -> Draw:
    """A code, given the chances of the levels after the first."""
    upper, count = 1 - noise.uniform(), len(chances)
    if count == 1:
        code = once((upper <= chances[0]).astype(float), noise.ones)
        chosen = code[None]
    else:
        at_least = jnp.tensordot(np.tri(count).T, chances, 1)
        code = added((upper <= at_least).astype(float))
        chosen = (code == np.arange(1, count + 1)[:, None, None, None]).astype(float)

    def under(chances: Array) -> tuple[Array, Array]:
        own = jnp.where(code > 0, added(chosen * chances), 1 - added(chances))
        return jnp.log(own), chances

    return Draw(code, chosen, under)


def _normal(linear: Array, extras: Array, noise: Noise) -> Draw:
    """Its statistics are the standardised response and its square."""
    standard, spread = noise.normal(), jnp.exp(extras[0])
    first = np.array([True, False])[:, None, None, None]

    def under(other: Array, others: Array) -> tuple[Array, Array]:
        shift, log_ratio = (other - linear) / spread, others[0] - extras[0]
        ratio = jnp.exp(log_ratio)
        density = -0.5 * ((standard - shift[0]) / ratio) ** 2 - log_ratio
        return density, jnp.where(first, shift, shift**2 + ratio**2)

    return Draw(linear[0] + spread * standard, jnp.where(first, standard, standard**2), under)


def _count(linear: Array, extras: Array, noise: Noise) -> Draw:
    count = once(poisson_quantile(jnp.exp(linear[0]), noise.uniform()), noise.ones)

    def under(other: Array, _: Array) -> tuple[Array, Array]:
        return count * other[0] - jnp.exp(other[0]), jnp.exp(other)

    return Draw(count, count[None], under)


def _overdispersed(linear: Array, extras: Array, noise: Noise) -> Draw:
    """A Poisson count whose mean is multiplied by a gamma draw with mean 1."""
    shape = 1 / jnp.maximum(extras[0], LEAST_DISPERSION)
    factor = _log_gammas(jnp.broadcast_to(shape, linear.shape), noise.later(GAMMA_TURNS))
    count = _count(linear + factor - jnp.log(shape), extras, noise).response

    def under(other: Array, others: Array) -> tuple[Array, Array]:
        dispersion = negative_binomial.dispersion_of(others[0])
        return negative_binomial.log_density(count, other[0], dispersion), jnp.exp(other)

    return Draw(count, count[None], under)


def poisson_quantile(mean: Array, uniform: Array) -> Array:
    """It adds up the chances, from a count below which they are negligible."""
    exact = mean < EXACT_COUNTS
    own = jnp.where(exact, jnp.maximum(mean, 1e-300), 1.0)
    start = jnp.maximum(jnp.floor(own - 8.5 * jnp.sqrt(own)), 0.0)
    chance = jnp.exp(start * jnp.log(own) - own - lax.lgamma(start + 1))

    def short(state: tuple[Array, ...]) -> Array:
        count, chance, left = state
        return (left > 0) & ((chance > 1e-18) | (count < own))  # rounding may leave a little over

    def add(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count = state[0] + short(state)
        chance = state[1] * own / jnp.maximum(count, 1.0)
        return count, jnp.where(short(state), chance, 0.0), state[2] - chance

    count = lax.while_loop(lambda x: short(x).any(), add, (start, chance, uniform - chance))[0]
    z = np.sqrt(2) * lax.erf_inv(2 * uniform - 1)
    large = jnp.round(mean + jnp.sqrt(mean) * z + (z**2 - 1) / 6)
    return jnp.where(exact, count, jnp.where(mean > LARGEST_COUNT, jnp.inf, large))


def _bounded(linear: Array, extras: Array, noise: Noise) -> Draw:
    """A ratio of gamma draws, held as log odds so that values near a bound keep their digits."""

    def shapes(linear: Array, extras: Array) -> tuple[Array, Array]:
        mean = jnp.clip(lax.logistic(linear), 1e-9, 1 - 1e-9)
        return mean, jnp.concatenate([mean, 1 - mean]) * jnp.exp(extras[0])

    logs = _log_gammas(shapes(linear, extras)[1], noise)
    logs -= jnp.logaddexp(*logs)

    def under(other: Array, others: Array) -> tuple[Array, Array]:
        mean, own = shapes(other, others)
        return added(own * logs - lax.lgamma(own)) + lax.lgamma(jnp.exp(others[0])), mean

    return Draw(jnp.exp(logs[0]), jnp.exp(logs[:1]), under)


def _log_gammas(shapes: Array, noise: Noise) -> Array:
    """A draw for each shape and path, by Marsaglia and Tsang's method for a shape greater by 1."""
    d, which = shapes + 2 / 3, np.arange(len(shapes))[:, None, None, None] * GAMMA_TURNS

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        tries, found = state
        own = noise.later(which + 3 * tries + 1)
        z = own.normal()
        cube = 3 * jnp.log1p(z / jnp.sqrt(9 * d))
        kept = jnp.log(own.later(2).uniform()) < z**2 / 2 + d * (cube - jnp.expm1(cube))
        return tries + 1, jnp.where(kept & jnp.isnan(found), cube, found)

    def unfinished(state: tuple[Array, Array]) -> Array:
        return (state[0] < MOST_TRIES) & jnp.isnan(state[1]).any()

    found = lax.while_loop(unfinished, attempt, (0, jnp.full_like(d, jnp.nan)))[1]
    return found + jnp.log(d) + jnp.log(noise.later(which).uniform()) / shapes
