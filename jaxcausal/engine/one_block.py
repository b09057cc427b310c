"""Applying operations to one block of subjects."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp

from jaxcausal.engine.arrays import Array
from jaxcausal.engine.operations import RUNNING, Operation, Value
from jaxcausal.engine.runtime import platform

SHAPES = ("shape", "new_sizes", "limit_indices", "slice_sizes")  # options that hold lengths
# On a CPU these get a loop of their own. Fused with others they are repeated, and not vectorised.
APART = ("exp", "logistic")


def on_block(
    values: Sequence[Value], steps: Sequence[Operation], load: Callable[[Value], Array], size: int
) -> list[Array]:
    """What the steps make of `size` subjects. `load` gives their part of a whole array."""
    own: dict[Value, Array] = {}
    apply = _on_cpu if platform() == "cpu" else _as_traced

    def read(value: Value) -> Array:
        if value not in own:
            own[value] = load(value)
        return own[value]

    for step in steps:
        results = apply(step, list(map(read, step.inputs)), size)
        own.update(zip(step.results, results, strict=True))
    return list(map(read, values))


def _as_traced(operation: Operation, inputs: list[Array], size: int) -> list[Array]:
    def shortened(shape: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(size if n == operation.length else n for n in shape)

    options = operation.options
    return operation(inputs, **{key: shortened(options[key]) for key in SHAPES if key in options})


def _on_cpu(operation: Operation, inputs: list[Array], size: int) -> list[Array]:
    if operation.name in RUNNING:
        return [_running(operation, *inputs)]
    if operation.name in APART:
        (found,) = operation([jax.lax.optimization_barrier(inputs[0].ravel())])
        return [jax.lax.optimization_barrier(found).reshape(inputs[0].shape)]
    return _as_traced(operation, inputs, size)


def _running(operation: Operation, values: Array) -> Array:
    """A period at a time, for the whole block. On a CPU, XLA's own way is much slower."""
    (combine, start), axis = RUNNING[operation.name], operation.options["axis"]

    def step(so_far: Array, own: Array) -> tuple[Array, Array]:
        return (so_far := combine(so_far, own)), so_far

    values = jnp.moveaxis(values, axis, 0)
    first = jnp.full(values.shape[1:], start, values.dtype)
    found = jax.lax.scan(step, first, values, reverse=operation.options["reverse"])[1]
    return jnp.moveaxis(found, 0, axis)
