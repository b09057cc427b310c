"""Arrays of outputs by subjects by periods, kept as sums of products of much smaller ones.

Such an array is what a backward pass meets if it carries every time of a curve at once. Axes are
named by letters, as `einsum` names them:

    o  the outputs          i  the subjects         t  the periods
    r  the terms of a sum   k  the entries of a result
    s  the periods that a running total adds up
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp

from jaxcausal.engine.arrays import Array

Linear: TypeAlias = Callable[[Array], Array]
Axis: TypeAlias = Literal["i", "t", ""]  # the subjects, the periods, or neither


@dataclasses.dataclass(frozen=True, eq=False)
class Profile:
    """The factors that say how the outputs differ, by their axes. None has all of o, i and t."""

    factors: dict[str, Array]

    def shifted(self, offset: int, periods: int) -> Profile:
        """Period t takes what period t + offset had."""
        if not self.by_period:
            return self

        def moved(array: Array) -> Array:
            edges = (-offset, periods + offset - array.shape[-1], 0)
            return jax.lax.pad(array, 0.0, [(0, 0, 0)] * (array.ndim - 1) + [edges])

        return Profile({axes: moved(x) if "t" in axes else x for axes, x in self.factors.items()})

    @property
    def by_period(self) -> bool:
        return any("t" in axes for axes in self.factors)


@dataclasses.dataclass(frozen=True)
class Products:
    """The sum over r, and over the profiles, of a profile times its `rows[r, ..., i, t]`.

    Those have a value for each row of the data, that is, each subject's period. The outputs share
    them, so work that treats each row alone is done just once.
    """

    rows: dict[Profile, Array]

    @classmethod
    def spread_from(cls, values: Array, spread: Linear, kept: Axis, length: int) -> Products:
        """`spread` of each output's values. It keeps one axis of theirs, of this `length`."""
        rows = jax.vmap(spread)(_units(values.shape[1:], length))
        by_term = values.reshape(len(values), len(rows), *[length] * len(kept))
        return cls({Profile({f"or{kept}": by_term}): rows})

    @classmethod
    def sum_of(cls, each: Iterable[Products]) -> Products:
        total: dict[Profile, Array] = {}
        for profile, rows in (pair for products in each for pair in products.rows.items()):
            total[profile] = total[profile] + rows if profile in total else rows
        return cls(total)

    def row_by_row(self, function: Linear) -> Products:
        return Products({profile: jax.vmap(function)(x) for profile, x in self.rows.items()})

    def shifted(self, shift: Linear, offset: int) -> Products:
        """For a function whose period t is its argument's period t + offset."""
        moved = self.row_by_row(shift).rows.items()
        return Products({profile.shifted(offset, x.shape[-1]): x for profile, x in moved})

    def running_total(self, *, reverse: bool) -> Products:
        """Over the periods. A running total of a running total has no such form, and is NaN."""
        total = {}
        for profile, rows in self.rows.items():
            if not profile.by_period:
                total[profile] = jax.lax.cumsum(rows, rows.ndim - 1, reverse=reverse)
            elif "ort" in profile.factors and rows.ndim == 3:
                later = jnp.tri(rows.shape[-1], dtype=float)  # 1 where s >= t
                added = later if reverse else later.T
                running = {"ors": profile.factors["ort"], "ris": rows, "st": added}
                total[Profile(running)] = jnp.ones_like(rows)
            else:
                total[profile] = jnp.full_like(rows, jnp.nan)
        return Products(total)

    def summed(self, function: Linear, shape: tuple[int, ...], kept: Axis, length: int) -> Array:
        """Each output's value of a function that sums over all but the `kept` axis of i and t."""
        example = next(iter(self.rows.values()))[0]
        transpose = jax.linear_transpose(function, example)
        weights = jax.vmap(transpose)(_units(shape, length))[0]  # of each row in each entry
        total: Array = 0.0
        for profile, rows in self.rows.items():
            axes = ",".join([*profile.factors, "r...it", "k...it"])
            factors = (*profile.factors.values(), rows, weights)
            total += jnp.einsum(f"{axes}->ok{kept}", *factors, optimize="optimal")
        return total.reshape(-1, *shape)


def _units(shape: tuple[int, ...], length: int) -> Array:
    """Arrays of this shape, each of which is 1 along one whole line of the kept axis."""
    count = math.prod(shape) // length
    return jnp.repeat(jnp.eye(count), length, axis=1).reshape(count, *shape)
