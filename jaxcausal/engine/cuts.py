"""Many studies from one model: each is a cut along its subject axis.

An estimator is a function of its subjects' arrays and weights. So a model that was built on studies
laid end to end holds the model of each, and that of a pilot holds the model of each resample.
"""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcausal.engine import programs
from jaxcausal.engine.arrays import Array, map_arrays
from jaxcausal.engine.compilation import compiled
from jaxcausal.engine.problem import Problem, Solution
from jaxcausal.engine.runtime import computing, on_each_core
from jaxcausal.engine.solver import Mode, Model, Settings
from jaxcausal.engine.variance import ALL_LEFT_OUT, HEAVIEST

MOST_REFITS = ALL_LEFT_OUT + HEAVIEST  # that the sandwich's correction asks for at once
AT_ONCE = 16  # studies in one call, so that any number of them share a program
STEPS = 4  # padded lengths between one power of 2 and the next


def _cut(model: Model, sampling: Array, positions: Array) -> tuple[Model, Array]:
    """The model and the sampling weights of these subjects. Padding has the position -1."""
    real = positions >= 0
    positions = jnp.where(real, positions, positions[0])

    def taken(array: Array, axis: int | None) -> Array:
        return array if axis is None else jnp.take(array, positions, axis, mode="clip")

    return map_arrays(taken, model), sampling[positions] * real


def fits_of_cuts(
    model: Model, sampling: Array, positions: Array, settings: Settings, start: Any
) -> programs.Output:
    """`programs.fit` for each row of positions.

    No host has checked that a cut says something of all that its estimate needs. So it is put to
    the test of a replicate, and is unsolved if it fails.
    """

    def one(own: Array) -> programs.Output:
        cut, weights = _cut(model, sampling, own)
        found = programs.fit(cut, weights, ones := jnp.ones_like(weights), settings, start)
        solve, weights = programs.begin(Mode.REPLICATE, cut, weights, ones, found.roots)
        cut.estimate(solve, weights, settings)
        return found._replace(solved=found.solved & solve.informed, slopes={}, reports={})

    return jax.lax.map(one, positions)


def refits_of_cut(
    model: Model,
    sampling: Array,
    positions: Array,
    weights: Array,
    settings: Settings,
    roots: Any,
    count: Array,
) -> Array:
    """One cut's targets under the first `count` rows of weights, NaN where there is no solution."""
    each = {name: jnp.tile(value, (len(weights), 1, 1)) for name, value in settings.items()}
    cut = _cut(model, sampling, positions)
    return programs.replicates_in_turn(*cut, weights, each, roots, count)[0][:, 0]


class Cuts:
    """A problem, and the positions among its subjects of those of each study. They may repeat."""

    def __init__(self, problem: Problem, studies: Sequence[np.ndarray], settings: Settings) -> None:
        self._whole, self._settings = (problem.model, problem.sampling), settings
        self._counts = list(map(len, studies))
        step = max(16, (1 << (most := max(self._counts)).bit_length()) // (2 * STEPS))
        self._positions = np.full((len(studies), most + -most % step), -1, np.int32)
        for row, own in zip(self._positions, studies, strict=True):
            row[: len(own)] = own
        self._refit: Any = None

    def solutions(self, start: Any) -> list[Solution]:
        """That of each study, from the roots of the whole. The cores share the calls."""
        count, size = self._positions.shape
        rows = np.minimum(np.arange(count + -count % AT_ONCE), count - 1).reshape(-1, AT_ONCE)
        with computing():
            calls = [(*self._whole, self._positions[x], self._settings, start) for x in rows]
            program = compiled(fits_of_cuts, small=False).executable(*calls[0])
            outputs = on_each_core(lambda x: jax.tree.map(np.asarray, program(*x)), calls)
        return [
            _solution(
                jax.tree.map(operator.itemgetter(i % AT_ONCE), outputs[i // AT_ONCE]), size, n
            )
            for i, n in enumerate(self._counts)
        ]

    def refits(self, study: int, roots: Any, weights: np.ndarray) -> np.ndarray:
        """One study's targets under a few rows of weights. Call it inside `computing()`."""
        rows = np.zeros((MOST_REFITS, self._positions.shape[1]))
        rows[: len(weights), : weights.shape[1]] = weights
        own = (self._positions[study], rows, self._settings, roots, np.int32(len(weights)))
        if self._refit is None:
            self._refit = compiled(refits_of_cut, small=False).executable(*self._whole, *own)
        return np.asarray(self._refit(*self._whole, *own))[: len(weights)]


def _solution(output: programs.Output, size: int, count: int) -> Solution:
    """Without the padding, which filled its `count` subjects up to `size`."""
    return Solution(
        targets=output.targets,
        influence=output.influence[:, :count].T,
        slopes={},
        solved=bool(output.solved and np.isfinite(output.influence).all()),
        roots=output.roots,
        notes=jax.tree.map(lambda x: x[:count] if x.shape[:1] == (size,) else x, output.notes),
        reports={},
    )
