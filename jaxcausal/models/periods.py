"""Sums and products along the last axis, which runs over periods."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from jaxcausal.engine.arrays import Array
from jaxcausal.models.namespace import namespace

LARGEST = float(np.exp(300))  # a product stops here, so that its square is still a number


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


@jax.custom_jvp
def _head_product(factors: Array) -> Array:
    return jnp.minimum(jax.lax.cumprod(factors, factors.ndim - 1), LARGEST)


@_head_product.defjvp
def _head_product_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    product = _head_product(primals[0])
    relative = jnp.cumsum(tangents[0] / jnp.maximum(primals[0], 1e-300), axis=-1)
    return product, jnp.where(product < LARGEST, product, 0.0) * relative


def head_product(factors: Array, rows: Array) -> Array:
    """At period m, the product of the factors of the `rows` up to m, and 0 outside those rows."""
    return jnp.where(rows, _head_product(jnp.where(rows, factors, 1.0)), 0.0)


def from_first(marks: np.ndarray, skip: int = 0) -> np.ndarray:
    """Each subject's periods from their first marked one on, less the first `skip` of those."""
    first, periods = marks.argmax(axis=1), marks.shape[1]
    first[~marks[np.arange(len(marks)), first]] = periods
    steps = np.lib.stride_tricks.sliding_window_view(
        np.arange(2 * periods) >= periods + skip, periods
    )
    return np.asarray(steps[periods - first])


def first_of(marks: np.ndarray) -> np.ndarray:
    """Each subject's first marked period."""
    return marks & ~from_first(marks, skip=1)


def previous_period(values: Array) -> Array:
    """At period m, the value of period m - 1. It is 0 at the first."""
    xp = namespace(values)
    return xp.concatenate([xp.zeros_like(values[..., :1]), values[..., :-1]], axis=-1)


def next_period(values: Array, fill: float) -> Array:
    """At period m, the value of period m + 1."""
    return jnp.concatenate([values[..., 1:], jnp.full_like(values[..., :1], fill)], axis=-1)
