"""Estimators that give a value at every time, and the influence functions of all those values.

A backward pass for each time would cost the square of the number of periods. `by_products` takes
one pass that carries all the times; see `joint_pass`. `by_totals` serves a model that such a pass
cannot follow, in as many passes as it has coefficients. Each checks its own result, and `by_time`
is there for one that is not `exact`, and for a curve of a few times.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxcausal.engine import matrices, programs
from jaxcausal.engine.arrays import Array, shared
from jaxcausal.engine.joint_pass import jointly
from jaxcausal.engine.newton import Root
from jaxcausal.engine.solver import WORKING_CELLS, Mode, Model, Settings, Solver, in_batches

SPARE_DIRECTIONS = 2  # for what moves with the weights but is no root, as a quantile does
EXACT = 1e-8  # the relative error that a further direction may show


class PathModel(Model):
    """Its one target is the value at the time whose position is `last`."""

    last: Array = shared()

    solves_each_time: ClassVar[bool] = False  # see `recursions`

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


class LowRankPath(SummedPath):
    """One whose terms come out of a loop, which a joint pass cannot enter."""

    def directions(self, roots: Any) -> int:
        """The `rank` of the roots that the terms read. Other roots act only through those."""
        raise TypeError(f"{type(self).__name__} does not define directions()")

    def passes_at_once(self, sampling: Array) -> int:
        """A pass computes each turn of the loop again, so as many as fit in memory share that."""
        return max(1, WORKING_CELLS * self.passes() // programs.cells(self, sampling.size))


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


def rank(roots: Any) -> int:
    """The most directions in which the fitted models can move a path."""
    found = jax.tree.leaves(roots, is_leaf=lambda x: isinstance(x, Root))
    size = sum(root.value.size for root in found)
    return size and size + SPARE_DIRECTIONS


def by_totals(
    model: LowRankPath, sampling: Array, settings: Settings, roots: Any, chosen: Array
) -> Path:
    """About twice the model's `directions` passes, however many times are chosen.

    The path moves with a subject's weight in two ways: through the subject's own terms, which are
    at hand, and through the coefficients. So the second part of its Jacobian has low rank. Forward
    passes in random directions find its range, and as many backward passes give it exactly.
    """
    ones = jnp.ones_like(sampling)
    shares = sampling / sampling.sum()

    def terms_at(weights: Array) -> tuple[Array, ...]:
        return model.terms(*programs.begin(Mode.REPLAY, model, sampling, weights, roots), settings)

    def from_totals(totals: tuple[Array, ...]) -> Array:
        return model.from_totals(totals)[chosen]

    def through_models(weights: Array) -> Array:
        return from_totals(tuple(shares @ term for term in terms_at(weights)))

    terms = terms_at(ones)
    totals = tuple(shares @ term for term in terms)
    slopes = jax.jacfwd(from_totals)(totals)
    own = shares[None] * sum(
        slope @ (term - total[None]).T
        for slope, term, total in zip(slopes, terms, totals, strict=True)
    )
    values, push = jax.linearize(through_models, ones)
    batch = model.passes_at_once(sampling)
    basis, loadings, error = low_rank_factors(push, ones, model.directions(roots), batch)
    influence = own + basis @ loadings
    return Path(values, influence, error <= EXACT * jnp.linalg.norm(influence))


def low_rank_factors(
    push: Callable[[Array], Array], like: Array, rank: int, batch: int
) -> tuple[Array, Array, Array]:
    """A linear function's matrix as a product, and its error in a direction that was not used."""
    directions = jax.random.normal(jax.random.key(0), (rank + 1, like.size))
    images = in_batches(push, directions, batch)
    basis = jnp.linalg.qr(images[1:].T)[0]
    pull = jax.linear_transpose(push, like)
    loadings = in_batches(lambda row: pull(row)[0], basis.T, batch)
    return basis, loadings, jnp.linalg.norm(basis @ (loadings @ directions[0]) - images[0])
