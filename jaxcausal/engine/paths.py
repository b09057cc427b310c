"""Estimators that give a value at every time, and the influence functions of all those values.

A backward pass for each time would cost the square of the number of periods. `by_products` takes
one pass that carries all the times; see `joint_pass`. It checks its own result, and `by_time` is
there for one that is not `exact`, and for a curve of a few times.
"""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxcausal.engine import matrices, programs
from jaxcausal.engine.arrays import Array, shared
from jaxcausal.engine.joint_pass import jointly
from jaxcausal.engine.solver import Mode, Model, Settings, Solver, in_batches

EXACT = 1e-8  # the relative error that a further direction may show


class PathModel(Model):
    """Its one target is the value at the time whose position is `last`."""

    last: Array = shared()

    solves_each_time: ClassVar[bool] = False  # see `recursions`
    is_augmented: ClassVar[bool] = False  # so it may fall, and moves at other subjects' events too

    def path(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        """The value at every time."""
        raise TypeError(f"{type(self).__name__} does not define path()")

    def path_at(self, solve: Solver, weights: Array, sensitivity: Settings, chosen: Array) -> Array:
        """The value at some times. A model whose cost grows with their number may do better."""
        return self.path(solve, weights, sensitivity)[chosen]

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        return self.path_at(solve, weights, sensitivity, jnp.asarray(self.last)[None])

    def passes_at_once(self, sampling: Array) -> int:
        return programs.passes_at_once(self, sampling)


class SummedPath(PathModel):
    """A path that is a function of weighted totals over the subjects."""

    def terms(self, solve: Solver, weights: Array, sensitivity: Settings) -> tuple[Array, ...]:
        """What is totalled: arrays of subjects by times."""
        raise TypeError(f"{type(self).__name__} does not define terms()")

    def from_totals(self, totals: tuple[Array, ...]) -> Array:
        raise TypeError(f"{type(self).__name__} does not define from_totals()")

    def totals(self, solve: Solver, weights: Array, sensitivity: Settings) -> tuple[Array, ...]:
        return tuple(weights @ term for term in self.terms(solve, weights, sensitivity))

    def path(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        return self.from_totals(self.totals(solve, weights, sensitivity))


class Path(NamedTuple):
    values: Array  # at the chosen times
    influence: Array  # chosen times by subjects
    exact: Array


def by_time(
    model: PathModel, sampling: Array, settings: Settings, roots: Any, chosen: Array
) -> Path:
    """One forward pass, and a backward pass for each chosen time."""

    def replay(weights: Array) -> Array:
        solve, weights = programs.begin(Mode.REPLAY, model, sampling, weights, roots)
        return model.path_at(solve, weights, settings, chosen)

    values, pull = jax.vjp(replay, jnp.ones_like(sampling))
    batch = model.passes_at_once(sampling)
    influence = in_batches(lambda row: pull(row)[0], jnp.eye(chosen.size), batch)
    return Path(values, influence, jnp.asarray(True))


def by_products(
    model: SummedPath, sampling: Array, settings: Settings, roots: Any, chosen: Array
) -> Path:
    """One backward pass that carries all the chosen times, and an ordinary one to check it."""

    def replay(weights: Array) -> Array:
        solve, weights = programs.begin(Mode.REPLAY, model, sampling, weights, roots)
        terms = model.terms(solve, weights, settings)
        # A matrix product's derivative would have the subjects last.
        return model.from_totals(tuple((weights[:, None] * x).sum(axis=0) for x in terms))[chosen]

    values, pull = jax.vjp(replay, jnp.ones_like(sampling))
    influence = jointly(lambda row: pull(row)[0], jnp.eye(chosen.size), sampling.size)
    mixture = matrices.generic(chosen.size)
    error = jnp.linalg.norm(mixture @ influence - pull(mixture)[0])
    return Path(values, influence, error <= EXACT * jnp.linalg.norm(influence))
