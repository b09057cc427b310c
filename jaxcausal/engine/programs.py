"""The transformations of an estimator: influence, grids and replicates."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcausal.engine.arrays import Array
from jaxcausal.engine.newton import Root
from jaxcausal.engine.solver import Mode, Model, Settings, Solver, in_batches

CACHED_CELLS = 2**16  # beyond this, backward passes are faster one at a time


class Output(NamedTuple):
    targets: Array
    influence: Array  # targets by subjects
    slopes: Settings  # of the targets in each sensitivity parameter
    solved: Array
    roots: dict[str, Any]
    notes: dict[str, Array]
    reports: dict[str, Array]


def cells(model: Model, subjects: int) -> int:
    """The size of the model's working arrays: about subjects times periods."""
    shapes = [x.shape for x in jax.tree.leaves(model) if subjects in x.shape]
    flat = [x.size for x in jax.tree.leaves(model) if x.ndim == 1]  # rows laid end to end
    return max([subjects, *flat, *(math.prod(shape[shape.index(subjects) :]) for shape in shapes)])


def _run(
    mode: Mode, model: Model, sampling: Array, weights: Array, settings: Settings, known: Any
) -> tuple[Array, Solver]:
    real = sampling > 0
    solve = Solver(mode, known, real / real.sum(), cells(model, sampling.size))
    weights = weights * sampling
    return model.estimate(solve, weights / weights.sum(), settings), solve


def _solved(targets: Array, solve: Solver) -> Array:
    roots = jax.tree.leaves(solve.roots, is_leaf=lambda x: isinstance(x, Root))
    return jnp.stack([jnp.isfinite(targets).all(), *((r.status == 0).all() for r in roots)]).all()


def fit(model: Model, sampling: Array, weights: Array, settings: Settings, start: Any) -> Output:
    """Solve, then take one backward pass per target for its influence function and slopes."""
    targets, solve = _run(Mode.NEWTON, model, sampling, weights, settings, start)
    solved, records = _solved(targets, solve), (solve.roots, solve.notes, solve.reports)
    if not model.smooth:
        return Output(targets, jnp.zeros((targets.size, 0)), {}, solved, *records)

    def replay(weights: Array, settings: Settings) -> Array:
        return _run(Mode.REPLAY, model, sampling, weights, settings, solve.roots)[0]

    _, pull = jax.vjp(replay, weights, settings)
    batch = 1 if cells(model, sampling.size) > CACHED_CELLS else solve.batch
    influence, slopes = in_batches(pull, jnp.eye(targets.size), batch)
    solved &= jnp.isfinite(influence).all()
    return Output(targets, influence, slopes, solved, *records)


def grid(model: Model, sampling: Array, settings: Settings, start: Any) -> Output:
    """`fit` at a batch of settings. What does not depend on them is computed once."""

    def one(setting: Settings) -> Output:
        return fit(model, sampling, jnp.ones_like(sampling), setting, start)._replace(notes={})

    return jax.vmap(one)(settings)


def _replicate(
    model: Model, sampling: Array, weights: Array, settings: Settings, start: Any
) -> tuple[Array, Array]:
    """One replicate's targets at each of several settings, and whether they were solved."""

    def one(setting: Settings) -> tuple[Array, Array]:
        targets, solve = _run(Mode.REPLICATE, model, sampling, weights, setting, start)
        return targets, _solved(targets, solve)

    if all(value.shape[0] == 1 for value in settings.values()):
        targets, solved = one({key: value[0] for key, value in settings.items()})
        return targets[None], solved[None]
    return jax.vmap(one)(settings)


def replicates(
    model: Model, sampling: Array, weights: Array, settings: Settings, start: Any
) -> tuple[Array, Array]:
    """Replicates side by side. Settings and results are replicates by settings by terms."""
    return jax.vmap(lambda *own: _replicate(model, sampling, *own, start))(weights, settings)


def replicates_in_turn(
    model: Model, sampling: Array, weights: Array, settings: Settings, start: Any
) -> tuple[Array, Array]:
    """The same one after another, which keeps a CPU core's arrays in its cache."""
    return jax.lax.map(lambda own: _replicate(model, sampling, *own, start), (weights, settings))
