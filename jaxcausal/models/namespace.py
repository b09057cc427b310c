"""For formulas that serve both NumPy's arrays and traced ones.

Given NumPy's, they compile nothing and keep double precision, whatever JAX's settings are.
"""

from __future__ import annotations

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from jaxcausal.engine.arrays import Array


def namespace(*arrays: Array) -> ModuleType:
    """`jax.numpy` if any of the arrays is JAX's, and otherwise `numpy`."""
    return jnp if any(isinstance(x, jax.Array) for x in arrays) else np


def segment_sum(values: Array, segment: Array, count: int) -> Array:
    """The sum of the values in each of `count` segments."""
    if namespace(values, segment) is np:
        return np.bincount(segment, values, count)
    return jax.ops.segment_sum(values, segment, count)
