"""Sums over the rows of all trials, a tile at a time, and their derivatives.

A tile is some times of one trial for a block of subjects. On a CPU it is small enough to stay in
the cache, and one with no row in use is skipped. On other devices it is a whole trial.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import custom_vjp_primal_tree_values

from jaxcausal.engine.arrays import Array, Arrays, static
from jaxcausal.engine.runtime import platform
from jaxcausal.estimators.regimes.sequential_trials.order import Order

TILE_CELLS = 2**13  # subjects by times
FEWEST_SUBJECTS = 1024  # a loop over the times is slow on shorter rows
TIMES_AT_ONCE = 8

_slice = functools.partial(jax.lax.dynamic_slice, allow_negative_indices=False)
_update = functools.partial(jax.lax.dynamic_update_slice, allow_negative_indices=False)


class Tile(NamedTuple):
    trial: Array
    subject: Array  # the first
    time: Array  # the first, since the trial's start
    period: Array  # of that time
    subjects: int
    times: int


class Whole(Arrays):
    """An array of which every tile has all. In the subclasses each has its own part."""

    values: Array

    def window(self, tile: Tile) -> dict[int, tuple[Array, int]]:
        """The start and the length of the part, on each axis that is cut."""
        return {}

    def part(self, tile: Tile) -> Array:
        return _slice(self.values, *self._box(tile))

    def plus(self, tile: Tile, part: Array) -> Self:
        corner, shape = self._box(tile)
        total = _slice(self.values, corner, shape) + part.reshape(shape)
        return self.replace(values=_update(self.values, total, corner))

    def _box(self, tile: Tile) -> tuple[tuple[Array, ...], tuple[int, ...]]:
        box = [(np.int32(0), length) for length in self.values.shape]
        for axis, (start, length) in self.window(tile).items():
            if length < box[axis][1]:  # an axis that is split over devices must stay whole
                box[axis] = start, length
        return tuple(start for start, _ in box), tuple(length for _, length in box)


class ByTime(Whole):
    """Trials by times, and any further axes. One trial may stand for all."""

    def window(self, tile: Tile) -> dict[int, tuple[Array, int]]:
        return {0: (tile.trial, 1), 1: (tile.time, tile.times)}

    def part(self, tile: Tile) -> Array:
        return super().part(tile)[0]


class ByTrial(Whole):
    """Trials first, and subjects last. One trial may stand for all."""

    def window(self, tile: Tile) -> dict[int, tuple[Array, int]]:
        return {0: (tile.trial, 1), -1: (tile.subject, tile.subjects)}

    def part(self, tile: Tile) -> Array:
        return super().part(tile)[0]


class ByPeriod(Whole):
    """Periods by subjects, with room for a tile's times after the last period."""

    def window(self, tile: Tile) -> dict[int, tuple[Array, int]]:
        return {0: (tile.period, tile.times), 1: (tile.subject, tile.subjects)}


Inputs = tuple[Whole | None, ...]


class Tiles(Arrays):
    """A function of a tile takes its times, as a column, and its part of each input."""

    places: Array  # tiles by their trial, first subject and first time
    count: Array | None  # of those in use, which come first; None for all
    starts: Array  # each trial's period
    subjects: int = static()
    times: int = static()
    longest: int = static()  # the times of a whole trial

    def swept(
        self, function: Callable[..., Any], inputs: Inputs, totals: tuple[Whole, ...]
    ) -> tuple[Array, ...]:
        """Add the function's results to their parts of `totals`. It has no backward pass."""

        def add(number: Array, totals: tuple[Whole, ...]) -> tuple[Whole, ...]:
            trial, subject, wanted = self.places[number]
            time = jnp.minimum(wanted, self.longest - self.times)
            tile = Tile(trial, subject, time, self.starts[trial] + time, self.subjects, self.times)
            steps = time + jnp.arange(self.times, dtype=jnp.int32)[:, None]
            steps = jnp.where(steps < wanted, self.longest, steps)  # the tile before has had those
            parts = function(steps, *(x and x.part(tile) for x in inputs))
            return tuple(x.plus(tile, part) for x, part in zip(totals, parts, strict=True))

        count = len(self.places) if self.count is None else self.count
        return tuple(x.values for x in jax.lax.fori_loop(0, count, add, totals))

    def summed(self, function: Callable[..., Array], inputs: Inputs, total: Whole) -> Array:
        """One such total, with a backward pass. That is another sweep, so it keeps no rows."""
        return _summed(function, self, inputs, total)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _summed(function: Callable[..., Array], tiles: Tiles, inputs: Inputs, total: Whole) -> Array:
    return tiles.swept(lambda *parts: [function(*parts)], inputs, (total,))[0]


def _forward(function: Callable[..., Array], *arguments: Any) -> tuple[Array, Any]:
    tiles, inputs, total = custom_vjp_primal_tree_values(arguments)
    moving = {i: inputs[i] for i, x in enumerate(arguments[1]) if x and x.values.perturbed}
    return _summed(function, tiles, inputs, total), (tiles, inputs, total, moving)


def _backward(function: Callable[..., Array], kept: Any, cotangent: Array) -> tuple[Any, ...]:
    tiles, inputs, total, moving = kept

    def pulled(steps: Array, cotangent: Array, *parts: Array) -> tuple[Array, ...]:
        def of_moving(*moved: Array) -> Array:
            new = dict(zip(moving, moved, strict=True))
            return function(steps, *(new.get(i, part) for i, part in enumerate(parts)))

        return jax.vjp(of_moving, *(parts[i] for i in moving))[1](cotangent)

    zeros = jax.tree.map(jnp.zeros_like, tuple(moving.values()))
    found = tiles.swept(pulled, (total.replace(values=cotangent), *inputs), zeros)
    slopes = {i: inputs[i].replace(values=x) for i, x in zip(moving, found, strict=True)}
    return None, tuple(map(slopes.get, range(len(inputs)))), None


_summed.defvjp(_forward, _backward, symbolic_zeros=True)


class Tiling(NamedTuple):
    """How the trials are cut into tiles."""

    starts: Array
    longest: int
    wanted: Array | None  # the subjects who count, in order. With None, each trial is one tile.

    @classmethod
    def of(cls, order: Order, wanted: Array, starts: Array, longest: int) -> Tiling:
        on_one_cpu = platform() == "cpu" and jax.typeof(starts).sharding.mesh.empty
        in_blocks = on_one_cpu and order.sources is not None
        return cls(starts.astype(jnp.int32), longest, order.arranged(wanted) if in_blocks else None)

    def tiles(self, lengths: Array, *, all_times: bool = False) -> Tiles:
        """Those that hold the first `lengths` times of each entry: trials by subjects in order."""
        (trials, everyone), longest = lengths.shape, self.longest
        subjects, times = everyone, longest
        if self.wanted is not None:
            if not all_times:
                times = math.ceil(longest / math.ceil(longest / TIMES_AT_ONCE))
            most = max(TILE_CELLS // times, FEWEST_SUBJECTS)
            subjects = next(size for size in range(most, 0, -1) if everyone % size == 0)
        grid = np.mgrid[:trials, :everyone:subjects, :longest:times].astype(np.int32)
        places, count = jnp.asarray(grid.reshape(3, -1).T), None
        if self.wanted is not None:
            reach = (lengths * self.wanted).reshape(trials, -1, subjects).max(axis=2)
            unused = (grid[2] >= reach[:, :, None]).ravel()
            places, count = places[jnp.argsort(unused)], jnp.sum(~unused)
        return Tiles(
            places=places,
            count=count,
            starts=self.starts,
            subjects=subjects,
            times=times,
            longest=longest,
        )
