"""The transformations of an estimator: influence, grids and replicates."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcausal.engine.arrays import Array, map_arrays
from jaxcausal.engine.newton import Root
from jaxcausal.engine.notes import RISK_WEIGHTS, SUBJECT_WEIGHTS, Notes
from jaxcausal.engine.solver import WORKING_CELLS, Mode, Model, Settings, Solver, in_batches

CACHED_CELLS = 2**16  # beyond this, backward passes are faster one at a time
WEIGHTS = (RISK_WEIGHTS, SUBJECT_WEIGHTS)  # the notes that may hold each weight, best first


class Output(NamedTuple):
    targets: Array
    influence: Array  # targets by subjects
    slopes: Settings  # of the targets in each sensitivity parameter
    solved: Array
    roots: dict[str, Any]
    notes: Notes
    reports: dict[str, Array]


def cells(model: Model, subjects: int) -> int:
    """The size of the model's working arrays: about subjects times periods."""
    shapes = [np.shape(x) for x in jax.tree.leaves(model)]
    flat = [shape[0] for shape in shapes if len(shape) == 1]  # rows laid end to end
    dense = [math.prod(shape[shape.index(subjects) :]) for shape in shapes if subjects in shape]
    return model.passes() * max([subjects, *flat, *dense])


def has_rows_end_to_end(model: Model, subjects: int) -> bool:
    """As start-stop data have. Their sums by subject and by time need whole arrays."""
    return any(np.ndim(x) == 1 and len(x) > subjects for x in jax.tree.leaves(model))


def passes_at_once(model: Model, sampling: Array) -> int:
    size = cells(model, sampling.size)
    return 1 if size > CACHED_CELLS else WORKING_CELLS // size


def begin(
    mode: Mode, model: Model, sampling: Array, weights: Array, known: Any
) -> tuple[Solver, Array]:
    """What a model is called with: a solver, and weights that sum to 1."""
    real, weights = sampling > 0, weights * sampling
    solve = Solver(mode, known, real / real.sum(), cells(model, sampling.size))
    return solve, weights / weights.sum()


def _run(
    mode: Mode, model: Model, sampling: Array, weights: Array, settings: Settings, known: Any
) -> tuple[Array, Solver]:
    solve, weights = begin(mode, model, sampling, weights, known)
    return model.estimate(solve, weights, settings), solve


def solved(targets: Array, solve: Solver) -> Array:
    roots = jax.tree.leaves(solve.roots, is_leaf=lambda x: isinstance(x, Root))
    return jnp.stack([jnp.isfinite(targets).all(), *((r.status == 0).all() for r in roots)]).all()


def solve(model: Model, sampling: Array, weights: Array, settings: Settings, start: Any) -> Output:
    """The targets alone, with no influence functions."""
    return _output(*_run(Mode.NEWTON, model, sampling, weights, settings, start))


def rough_targets(model: Model, sampling: Array, weights: Array, settings: Settings) -> Array:
    """Roughly, as a start for another model. They are 0 if there is no solution."""
    solve, weights = begin(Mode.NEWTON, model, sampling, weights, None)
    found = model.estimate(solve := solve.apart(rough=True), weights, settings)
    return jnp.where(solved(found, solve), found, 0.0)


def rescue(model: Model, sampling: Array, weights: Array, settings: Settings, start: Any) -> Output:
    """`solve`, for a model on which that stalled. It is a longer program, and seldom needed."""
    return _output(*_run(Mode.RESCUE, model, sampling, weights, settings, start))


def _output(targets: Array, solver: Solver) -> Output:
    records = (solver.roots, solver.notes, solver.reports)
    return Output(targets, jnp.zeros((targets.size, 0)), {}, solved(targets, solver), *records)


def differentiate(
    model: Model, sampling: Array, weights: Array, settings: Settings, roots: Any, rows: Array
) -> tuple[Array, Array, Settings]:
    """The targets at these roots, and the influence functions and slopes of `rows @ targets`."""

    def replay(weights: Array, settings: Settings) -> Array:
        return _run(Mode.REPLAY, model, sampling, weights, settings, roots)[0]

    targets, pull = jax.vjp(replay, weights, settings)
    if len(rows) == 1:
        return targets, *jax.tree.map(lambda x: x[None], pull(rows[0]))
    return targets, *in_batches(pull, rows, passes_at_once(model, sampling))


def fit(model: Model, sampling: Array, weights: Array, settings: Settings, start: Any) -> Output:
    """`solve`, then `differentiate` for every target."""
    output = solve(model, sampling, weights, settings, start)
    if not model.smooth:
        return output
    each = jnp.eye(output.targets.size)
    _, influence, slopes = differentiate(model, sampling, weights, settings, output.roots, each)
    return output._replace(influence=influence, slopes=slopes)


def grid(model: Model, sampling: Array, settings: Settings, start: Any) -> Output:
    """`fit` at a batch of settings. What does not depend on them is computed once."""

    def one(setting: Settings) -> Output:
        found = fit(model, sampling, jnp.ones_like(sampling), setting, start)
        return found._replace(notes=found.notes.only(*WEIGHTS))

    return jax.vmap(one)(settings)


def _replicate(
    model: Model, sampling: Array, start: Any, own: tuple[Array, Settings]
) -> tuple[Array, Array]:
    """One replicate's targets at each of its settings, NaN if unsolved, and whether it stalled."""
    weights, settings = own

    def one(setting: Settings) -> tuple[Array, Array]:
        targets, solve = _run(Mode.REPLICATE, model, sampling, weights, setting, start)
        found = solved(targets, solve)
        return jnp.where(found & solve.informed, targets, jnp.nan), solve.informed & ~found

    if all(value.shape[0] == 1 for value in settings.values()):
        targets, stalled = one({key: value[0] for key, value in settings.items()})
        return targets[None], stalled[None]
    return jax.vmap(one)(settings)


def replicates(
    model: Model, sampling: Array, weights: Array, settings: Settings, start: Any
) -> tuple[Array, Array]:
    """Replicates side by side. Settings and results are replicates by settings by terms."""
    return jax.vmap(functools.partial(_replicate, model, sampling, start))((weights, settings))


def replicates_in_turn(
    model: Model, sampling: Array, weights: Array, settings: Settings, start: Any, count: Array
) -> tuple[Array, Array]:
    """The first `count`, one after another, which keeps a CPU core's arrays in its cache."""
    one = functools.partial(_replicate, model, sampling, start)
    return _map_first(count, one, (weights, settings))


def replicates_of_drawn(
    model: Model,
    sampling: Array,
    weights: Array,
    settings: Settings,
    start: Any,
    count: Array,
    drawn: Array,
) -> tuple[Array, Array]:
    """The same on the `drawn` subjects alone, whose positions are replicates by subjects."""

    def one(own: tuple[Array, Settings, Array]) -> tuple[Array, Array]:
        weights, settings, drawn = own

        def taken(array: Array, axis: int | None) -> Array:
            return array if axis is None else jnp.take(array, drawn, axis, mode="clip")

        resample = map_arrays(taken, model)
        return _replicate(resample, sampling[drawn], start, (weights[drawn], settings))

    return _map_first(count, one, (weights, settings, drawn))


def _map_first(count: Array, function: Callable[[Any], Any], rows: tuple[Any, ...]) -> Any:
    """`lax.map`, with 0 for the rows after the first `count`, which only fill up a batch."""
    run = jax.jit(function)  # so that it is traced once, for its shapes and for the loop

    def row(i: Array | int) -> Any:
        return jax.tree.map(lambda x: x[i], rows)

    def fill(i: Array, found: Any) -> Any:
        return jax.tree.map(lambda x, value: x.at[i].set(value), found, run(row(i)))

    shapes = jax.eval_shape(run, row(0))
    empty = jax.tree.map(lambda x: jnp.zeros((len(rows[0]), *x.shape), x.dtype), shapes)
    return jax.lax.fori_loop(0, count, fill, empty)
