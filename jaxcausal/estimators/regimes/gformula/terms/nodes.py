"""Nodes, and their values on simulated paths.

A node is a tuple: the name of an operation, then its arguments. It holds no data, only positions
among the `Constants`, so formulas of one form share a compiled program. Every value is a float: a
condition is 0 or 1, a label is its code, and what is missing is NaN.

A value broadcasts to the three axes of the paths. A block has an axis of columns before those.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcausal.engine.arrays import Array, Arrays, shared

Node: TypeAlias = tuple[Any, ...]

FEW_ROWS = 8
PERIOD: Node = ("read", "period")  # from 0
ONE: Node = ("literal", 1.0)

# NumPy's functions that JAX has under the same name, by their number of arguments.
UNARY = (
    *("negative", "abs", "absolute", "fabs", "sign", "square", "sqrt", "cbrt", "reciprocal"),
    *("exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "floor", "ceil", "trunc", "rint"),
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "sinh", "cosh", "tanh", "arcsinh"),
)
BINARY = (
    *("add", "subtract", "multiply", "divide", "floor_divide", "mod", "power"),
    *("minimum", "maximum", "fmin", "fmax", "hypot", "logaddexp"),
)
COMPARISONS = ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal")


class Constants(Arrays):
    numbers: Array = shared()
    tables: tuple[Array, ...] = shared()


def read(key: str) -> Node:
    return ("read", key)


class Evaluator:
    """The values of nodes in one period. `known` has all that they may `read`."""

    def __init__(
        self, constants: Constants, shape: tuple[int, ...], known: dict[str, Array]
    ) -> None:
        self.known, self._constants, self._shape = known, constants, shape
        self._found: dict[Node, Array] = {}

    def __call__(self, node: Node) -> Array:
        if node not in self._found:
            self._found[node] = self._value(*node)
        return self._found[node]

    def _value(self, operation: str, *arguments: Any) -> Array:
        tables = self._constants.tables
        match operation, arguments:
            case "read", (key,):
                return self.known[key]
            case "literal", (value,):
                return jnp.float64(value)
            case "number", (position,):
                return lax.index_in_dim(self._constants.numbers, position, keepdims=False)
            case "whole_power", (power, base):
                return self(base) ** power
            case "by_period", (table,):
                return at_period(tables[table], self.known["period number"])
            case "lookup", (table, code):
                return _lookup(tables[table], _on_paths(self(code)))
            case "position", (table, value):
                return _position(tables[table], _on_paths(self(value)))
            case "pieces", (knots, frames, coefficients, value):
                own = (tables[i] for i in (knots, frames, coefficients))
                return _pieces(_on_paths(self(value)), *own)
            case "stack", blocks:
                return stacked([as_block(self(x)) for x in blocks], self._shape)
        values = list(map(self, arguments))
        if operation in COMPARISONS:
            return getattr(jnp, operation)(*values).astype(float)
        return (OTHERS.get(operation) or getattr(jnp, operation))(*values)


def added(block: Array) -> Array:
    """Over its first axis. A CPU is much faster at a few additions than at a short reduction."""
    if not 0 < len(block) <= FEW_ROWS:
        return block.sum(axis=0)
    return functools.reduce(lax.add, lax.split(block, [1] * len(block))).reshape(block.shape[1:])


def at_period(values: Array, number: Array) -> Array:
    """From values by period."""
    rest = values.shape[1:]
    return lax.dynamic_slice(values, (number, *[np.uint32(0)] * len(rest)), (1, *rest)).reshape(
        rest
    )


def _on_paths(value: Array) -> Array:
    return lax.broadcast_to_rank(value, 3)


def as_block(value: Array) -> Array:
    return lax.broadcast_to_rank(value, 4)


def stacked(blocks: Sequence[Array], shape: tuple[int, ...]) -> Array:
    """End to end, on paths of this shape."""
    whole = [lax.broadcast_in_dim(x, (len(x), *shape), range(4)) for x in blocks]
    return lax.concatenate(whole, 0)


def _lookup(table: Array, code: Array) -> Array:
    """The table's last entry is for a code that is missing or negative."""
    index = jnp.where(code >= 0, code, table.shape[-1] - 1).astype(jnp.int32)
    return jnp.take(table, index, axis=-1, mode="clip")


def _position(levels: Array, value: Array) -> Array:
    """Among the levels, or -1."""
    ranks = jnp.arange(1.0, len(levels) + 1)[:, None, None, None]
    return added((value == levels[:, None, None, None]) * ranks) - 1


def _pieces(x: Array, knots: Array, frames: Array, coefficients: Array) -> Array:
    """A block of piecewise polynomials. Each knot is a piece, as is each interval beside one."""
    knots = knots[:, None, None, None]
    piece = added((x > knots).astype(jnp.int32) + (x >= knots))
    centre, unit = jnp.take(frames, piece, axis=-1, mode="clip")
    within, block = (x - centre) / unit, 0.0
    for own in coefficients:
        block = block * within + jnp.take(own, piece, axis=-1, mode="clip")
    return block


def _crossed(*factors: Array) -> Array:
    """Every product of a column from each, the first factor's running fastest."""

    def cross(fast: Array, slow: Array) -> Array:
        products = slow[:, None] * fast[None]
        return products.reshape(-1, *products.shape[2:])

    return functools.reduce(cross, map(as_block, factors))


def _unless_missing(value: Array, *inputs: Array) -> Array:
    return jnp.where(functools.reduce(jnp.logical_or, map(jnp.isnan, inputs)), jnp.nan, value)


OTHERS: dict[str, Callable[..., Array]] = {
    "where": lambda condition, yes, no: jnp.where(condition != 0, yes, no),
    "missing": lambda x: jnp.isnan(x).astype(float),
    "unless_missing": _unless_missing,
    "cross": _crossed,
}
