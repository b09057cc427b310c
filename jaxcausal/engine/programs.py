"""The transformations of an estimator: influence, grids and replicates."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcausal.engine.arrays import Array
from jaxcausal.engine.newton import Root
from jaxcausal.engine.solver import Mode, Model, Settings, Solver, in_batches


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
    influence, slopes = in_batches(pull, jnp.eye(targets.size), solve.batch)
    solved &= jnp.isfinite(influence).all()
    return Output(targets, influence, slopes, solved, *records)


def grid(model: Model, sampling: Array, settings: Settings, start: Any) -> Output:
    """`fit` at a batch of settings. What does not depend on them is computed once."""

    def one(setting: Settings) -> Output:
        return fit(model, sampling, jnp.ones_like(sampling), setting, start)._replace(notes={})

    return jax.vmap(one)(settings)


def replicates(
    model: Model, sampling: Array, weights: Array, settings: Settings, start: Any
) -> tuple[Array, Array]:
    """Targets for a batch of weights, and whether each was solved.

    The result is replicates by settings by targets. Each setting is settings by terms, or
    replicates by settings by terms if every replicate has its own.
    """
    paired = any(value.ndim == 3 for value in settings.values())

    def one(weight: Array, setting: Settings) -> tuple[Array, Array]:
        targets, solve = _run(Mode.REPLICATE, model, sampling, weight, setting, start)
        return targets, _solved(targets, solve)

    def across(weight: Array, several: Settings) -> tuple[Array, Array]:
        if all(value.shape[0] == 1 for value in several.values()):
            targets, solved = one(weight, {key: value[0] for key, value in several.items()})
            return targets[None], solved[None]
        return jax.vmap(one, in_axes=(None, 0))(weight, several)

    return jax.vmap(across, in_axes=(0, 0 if paired else None))(weights, settings)
