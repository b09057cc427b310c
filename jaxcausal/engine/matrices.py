"""Matrix decompositions that are safe under `jax.vmap`. Use these in place of `jnp.linalg`.

On a CPU, JAX hands a large batch of decompositions to its pool of threads, and waits for them on
one of those threads. If every thread waits in that way, the program hangs. So here a CPU takes the
matrices of a batch one at a time, and derivatives are products, which need no decomposition.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap

from jaxcausal.engine.arrays import Array
from jaxcausal.engine.runtime import platform


def generic(size: int) -> Array:
    """A fixed vector whose entries are so uneven that nothing is orthogonal to it by accident."""
    return 1 + jnp.sqrt(2.0 + jnp.arange(size)) % 1


def in_turn(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a decomposition of one matrix, whose derivative is not needed."""

    def on_arrays(*arrays: Array) -> Any:  # sequential_vmap would trace the function's defaults
        return function(*arrays)

    each = sequential_vmap(on_arrays) if platform() == "cpu" else on_arrays
    return lambda *arrays: each(*jax.lax.stop_gradient(arrays))


@jax.custom_jvp
def inverse(matrix: Array) -> Array:
    return in_turn(jnp.linalg.inv)(matrix)


@inverse.defjvp
def _slope_of_inverse(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverted = inverse(*primals)
    return inverted, -inverted @ tangents[0] @ inverted


def _by_cholesky(matrix: Array) -> tuple[Array, Array]:
    factor = jnp.linalg.cholesky(matrix)
    inverted = jax.scipy.linalg.cho_solve((factor, True), jnp.eye(len(matrix)))
    return inverted, 2 * jnp.log(jnp.diagonal(factor)).sum()


@jax.custom_jvp
def inverse_and_log_determinant(matrix: Array) -> tuple[Array, Array]:
    """Of a symmetric matrix. They are NaN unless it is positive definite."""
    return in_turn(_by_cholesky)(matrix)


@inverse_and_log_determinant.defjvp
def _slopes_of_both(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    inverted, logarithm = inverse_and_log_determinant(*primals)
    slopes = (-inverted @ tangents[0] @ inverted, (inverted * tangents[0]).sum())
    return (inverted, logarithm), slopes
