"""Weights pulled in to two of their quantiles."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from jaxcausal.engine.arrays import Array
from jaxcausal.engine.solver import Solver, tangent_only


def truncated_rows(solve: Solver, values: Array, weights: Array, shares: Array | None) -> Array:
    """`truncated`, if there are `shares`. It notes how many change, along the last axis."""
    if shares is None:
        return values
    cut = truncated(solve, values, jnp.broadcast_to(weights, values.shape), shares)
    solve.note("truncated", (cut != values).sum(axis=-1))
    return cut


def truncated(solve: Solver, values: Array, weights: Array, shares: Array) -> Array:
    """Positive `values` pulled in to two of their weighted quantiles, which are noted.

    A quantile is a step function of the data. It is given the derivative of its kernel-smoothed
    version, so that its uncertainty reaches the variance.
    """
    fixed, positive = jax.lax.stop_gradient, values > 0
    logs, mass = jnp.log(jnp.where(positive, values, 1.0)), jnp.where(positive, weights, 0.0)
    mass = mass / mass.sum()
    ordered, sorted_mass = jax.lax.sort_key_val(fixed(logs).ravel(), fixed(mass).ravel())
    reached = (jnp.cumsum(sorted_mass)[None] >= shares[:, None] - 1e-12) & (sorted_mass > 0)[None]
    cuts = ordered[jnp.argmax(reached, axis=1)]

    def mean(array: Array) -> Array:
        return jnp.tensordot(array, mass, mass.ndim)

    spread = jnp.sqrt(mean((logs - mean(logs)) ** 2))
    width = fixed(0.5 * spread * mean(mass) ** (1 / 3)) + 1e-9
    below = jax.nn.sigmoid(jnp.stack([cut - logs for cut in cuts]) / width)
    share, density = mean(below), fixed(mean(below * (1 - below)) / width)
    limits = jnp.exp(cuts - tangent_only(share) / density)
    low = positive & (logs < cuts[0]) & (shares[0] > 0)
    high = positive & (logs > cuts[1]) & (shares[1] < 1)
    solve.note("limits", limits)
    return jnp.where(low, limits[0], jnp.where(high, limits[1], values))
