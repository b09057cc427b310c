"""Sums and products along the last axis, which runs over periods."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from jaxcausal.engine.arrays import Array
from jaxcausal.models.namespace import namespace


def tail_sum(values: Array) -> Array:
    """At period m, the sum over periods m and later."""
    if values.shape[-1] == 1:
        return values
    if namespace(values) is np:
        return np.cumsum(values[..., ::-1], axis=-1)[..., ::-1]
    return jax.lax.cumsum(values, values.ndim - 1, reverse=True)


@jax.custom_jvp
def tail_product(factors: Array) -> Array:
    """At period m, the product of positive factors over periods m and later."""
    return jax.lax.cumprod(factors, factors.ndim - 1, reverse=True)


@tail_product.defjvp
def _tail_product_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    product = tail_product(primals[0])
    return product, product * tail_sum(tangents[0] / primals[0])


def running_product(logs: Array, rows: Array) -> Array:
    """At period m, the product of exp(logs) over the `rows` up to m, and 0 outside those rows."""
    total = jnp.where(rows, logs, 0.0)
    if total.shape[-1] > 1:
        total = jnp.cumsum(total, axis=-1)
    return jnp.where(rows, jnp.exp(jnp.minimum(total, 300.0)), 0.0)


def previous_period(values: Array) -> Array:
    """At period m, the value of period m - 1. It is 0 at the first."""
    xp = namespace(values)
    return xp.concatenate([xp.zeros_like(values[..., :1]), values[..., :-1]], axis=-1)


def next_period(values: Array, fill: float) -> Array:
    """At period m, the value of period m + 1."""
    return jnp.concatenate([values[..., 1:], jnp.full_like(values[..., :1], fill)], axis=-1)
