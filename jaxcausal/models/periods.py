"""Sums and products along the last axis, which runs over periods."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from jaxcausal.engine.arrays import Array


def tail_sum(values: Array) -> Array:
    """At period m, the sum over periods m and later."""
    if values.shape[-1] == 1:
        return values
    return jax.lax.cumsum(values, values.ndim - 1, reverse=True)


@jax.custom_jvp
def tail_product(factors: Array) -> Array:
    """At period m, the product of positive factors over periods m and later."""
    return jax.lax.cumprod(factors, factors.ndim - 1, reverse=True)


@tail_product.defjvp
def _tail_product_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    product = tail_product(primals[0])
    return product, product * tail_sum(tangents[0] / primals[0])


def next_period(values: Array, fill: float) -> Array:
    """At period m, the value of period m + 1."""
    return jnp.concatenate([values[..., 1:], jnp.full_like(values[..., :1], fill)], axis=-1)
