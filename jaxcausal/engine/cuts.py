"""Many studies from one model: each is a cut along its subject axis.

An estimator is a function of its subjects' arrays and weights. So a model that was built on studies
laid end to end holds the model of each, and that of a pilot holds the model of each resample.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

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
AT_ONCE = 8  # studies in one call, so that any number of them share a program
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


class LeftOut(NamedTuple):
    """Units that one study is to be solved without, in turn."""

    study: int
    units: np.ndarray  # of each of its subjects
    chosen: np.ndarray  # at most `MOST_REFITS`


def refits_of_cuts(
    model: Model, sampling: Array, positions: Array, settings: Settings, left_out: Any
) -> Array:
    """For each cut, its targets without each chosen unit. They are NaN where there is no solution.

    `left_out` holds, for each cut: its roots, its subjects' units, those chosen, and their number.
    """
    each = {name: jnp.tile(value, (MOST_REFITS, 1, 1)) for name, value in settings.items()}

    def one(own: tuple[Array, Any]) -> Array:
        cut, (roots, units, chosen, count) = _cut(model, sampling, own[0]), own[1]
        weights = (units[None, :] != chosen[:, None]).astype(float)
        return programs.replicates_in_turn(*cut, weights, each, roots, count)[0][:, 0]

    return jax.lax.map(one, (positions, left_out))


class Cuts:
    """Solves the studies whose subjects have these positions in a problem. Positions may repeat."""

    def __init__(
        self, problem: Problem, studies: Sequence[np.ndarray], settings: Settings, start: Any
    ) -> None:
        self._problem, self._settings = problem, settings
        step = max(16, (1 << (most := max(map(len, studies))).bit_length()) // (2 * STEPS))
        self._positions = _stacked(studies, size := most + -most % step)
        self._output = self._run(fits_of_cuts, np.arange(len(studies)), lambda rows: start)
        leaves, tree = jax.tree.flatten(self._output._replace(roots={}))
        self.solutions = [
            _solution(jax.tree.unflatten(tree, [x[i] for x in leaves]), size, len(own))
            for i, own in enumerate(studies)
        ]

    def refits(self, wanted: Sequence[LeftOut]) -> list[np.ndarray]:
        """For each of these, the targets without each of its chosen units."""
        if not wanted:
            return []
        studies = np.array([x.study for x in wanted])
        left_out = (
            jax.tree.map(lambda x: x[studies], self._output.roots),
            _stacked([x.units for x in wanted], self._positions.shape[1]),
            _stacked([x.chosen for x in wanted], MOST_REFITS),
            np.array([len(x.chosen) for x in wanted], np.int32),
        )
        found = self._run(
            refits_of_cuts, studies, lambda rows: jax.tree.map(lambda x: x[rows], left_out)
        )
        return [own[: len(x.chosen)] for x, own in zip(wanted, found, strict=False)]

    def _run(
        self, program: Callable[..., Any], studies: np.ndarray, last: Callable[[np.ndarray], Any]
    ) -> Any:
        """A program's results for these studies, and then for a few that fill up the last call.

        `last` gives its last argument, for some rows among the studies. The cores share the calls.
        """
        count, whole = len(studies), (self._problem.model, self._problem.sampling)
        calls = [
            (*whole, self._positions[studies[rows]], self._settings, last(rows))
            for rows in np.arange(count + -count % AT_ONCE).clip(max=count - 1).reshape(-1, AT_ONCE)
        ]
        with computing():
            executable = compiled(program, small=False).executable(*calls[0])
            found = on_each_core(lambda x: jax.tree.map(np.asarray, executable(*x)), calls)
        return jax.tree.map(lambda *each: np.concatenate(each), *found)


def _stacked(rows: Sequence[np.ndarray], size: int) -> np.ndarray:
    """Each is filled up with -1."""
    stacked = np.full((len(rows), size), -1, np.int32)
    for row, own in zip(stacked, rows, strict=True):
        row[: len(own)] = own
    return stacked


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
