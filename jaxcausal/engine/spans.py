"""Paths over very many times, from totals over spans of time: risk sets, in continuous time.

An array of subjects by times would not fit in memory, and is not needed. The slope of such a path
at time t in a total at time s <= t is a short sum of products g(t) b(s). So a subject's own part in
the influence function is u(t)' v(t), where v is shared, and u changes only as one of the subject's
spans opens or closes.

The part through fitted coefficients has low rank, as in `paths`. The part through a baseline hazard
has not, but it is small and nearly linear in the path's own value. So it is taken by backward
passes at a few knots, and interpolated between them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcausal.engine import paths, programs
from jaxcausal.engine.arrays import Array, Arrays, shared, static
from jaxcausal.engine.devices import bucket, pad
from jaxcausal.engine.newton import Root
from jaxcausal.engine.solver import Mode, Settings, Solver, in_batches

SPARE_DIRECTIONS = 2  # for what moves with the weights but is no root, as a quantile does


class Spans(Arrays):
    """A span covers the positions from `enter` up to, but not including, `leave`."""

    subject: Array = shared()
    enter: Array = shared()
    leave: Array = shared()
    ending: Array = shared()  # from 1, the way in which it ends at its last position; or 0
    endings: int = static()  # how many ways there are
    size: int = static()  # the number of positions, with padding
    # Events at its last position that do not end follow-up. They take the place of the first way.
    counts: Array | None = shared(default=None)

    @classmethod
    def of(cls, *columns: np.ndarray, endings: int, times: int) -> Spans:
        """From the four arrays in order. Padding covers no position."""
        subject, enter, leave, ending = (
            pad(x.astype(np.int32), 0, bucket(len(x)), 0) for x in columns
        )
        return cls(
            subject=subject,
            enter=enter,
            leave=leave,
            ending=ending,
            endings=endings,
            size=bucket(times),
        )

    def totals(self, mass: Array) -> tuple[Array, ...]:
        """At each position, the mass that covers it, and then the mass that ends in each way."""
        mass = jnp.where(self.leave > self.enter, mass, 0.0)

        def at(position: Array, values: Array) -> Array:
            return jax.ops.segment_sum(values, position, self.size + 1)[1:]

        covering = jax.lax.cumsum(at(self.leave, mass) - at(self.enter, mass), reverse=True)
        ends = [jnp.where(self.ending == x, mass, 0.0) for x in range(1, self.endings + 1)]
        if self.counts is not None:
            ends[0] = mass * self.counts
        return covering, *(at(self.leave, x) for x in ends)


class FactoredPath(NamedTuple):
    """A path with the influence function u_i(t)' shape[:, t] + loadings[:, i]' basis[:, t].

    u_i(t) is the sum of the subject's `jumps` up to t.
    """

    values: Array
    subject: Array  # of each jump
    position: Array
    jumps: Array  # terms by jumps
    shape: Array  # terms by times
    loadings: Array  # directions by subjects
    basis: Array  # directions by times
    exact: Array  # or else some of the influence is missing, or interpolated


class Slopes(NamedTuple):
    """The slope of a path at t in total m at s <= t is sum_k outer[k, t] inner[k, m, s]."""

    outer: Array
    inner: Array


def own_part(
    values: Array, spans: Spans, covering: Array, ending: Array, slopes: Slopes
) -> FactoredPath:
    """The influence through a subject's own spans, which add these masses to the totals."""
    covering, ending = (jnp.where(spans.leave > spans.enter, x, 0.0) for x in (covering, ending))
    run = jnp.pad(jnp.cumsum(slopes.inner[:, 0], axis=1), ((0, 0), (1, 0)))
    final = jnp.maximum(spans.leave - 1, 0)
    at_end = slopes.inner[:, spans.ending, final] * (ending * (spans.ending > 0))[None]
    if spans.counts is not None:
        at_end += slopes.inner[:, 1, final] * (ending * spans.counts)[None]
    opens = jnp.concatenate([-run[:, spans.enter] * covering[None], covering[None]])
    closes = jnp.concatenate([run[:, spans.leave] * covering[None] + at_end, -covering[None]])
    shape = jnp.concatenate([slopes.outer, (slopes.outer * run[:, 1:]).sum(axis=0, keepdims=True)])
    return FactoredPath(
        values=values,
        subject=jnp.repeat(spans.subject, 2),
        position=jnp.stack([spans.enter, final], axis=1).ravel(),
        jumps=jnp.stack([opens, closes], axis=2).reshape(len(shape), -1),
        shape=shape,
        loadings=jnp.zeros((0, 0)),
        basis=jnp.zeros((0, spans.size)),
        exact=jnp.asarray(False),
    )


class StepPath(paths.PathModel):
    """A path in continuous time, which steps as subjects have events."""

    def direct(self, solve: Solver, weights: Array, sensitivity: Settings) -> FactoredPath:
        """The path with its `own_part`, which must hold every step of the influence function."""
        raise TypeError(f"{type(self).__name__} does not define direct()")


class SpanPath(StepPath):
    """A path that is a function of `Spans.totals`, and does not change with their scale."""

    spans: Spans

    @property
    def has_low_rank(self) -> bool:
        """Whether `multipliers` move with the weights only through the roots."""
        return True

    def multipliers(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        """Each span's mass, over the weight of its subject."""
        raise TypeError(f"{type(self).__name__} does not define multipliers()")

    def from_totals(self, totals: tuple[Array, ...]) -> Array:
        raise TypeError(f"{type(self).__name__} does not define from_totals()")

    def slopes(self, totals: tuple[Array, ...]) -> Slopes:
        raise TypeError(f"{type(self).__name__} does not define slopes()")

    def totals(self, solve: Solver, weights: Array, sensitivity: Settings) -> tuple[Array, ...]:
        multipliers = self.multipliers(solve, weights, sensitivity)
        return self.spans.totals(weights[self.spans.subject] * multipliers)

    def path(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        return self.from_totals(self.totals(solve, weights, sensitivity))

    def direct(self, solve: Solver, weights: Array, sensitivity: Settings) -> FactoredPath:
        mass = weights[self.spans.subject] * self.multipliers(solve, weights, sensitivity)
        totals = self.spans.totals(mass)
        return own_part(self.from_totals(totals), self.spans, mass, mass, self.slopes(totals))


def by_spans(model: StepPath, sampling: Array, settings: Settings, roots: Any) -> FactoredPath:
    """The whole path, in time and memory that grow with the spans plus the times."""
    ones = jnp.ones_like(sampling)

    def begin(weights: Array) -> tuple[Solver, Array]:
        return programs.begin(Mode.REPLAY, model, sampling, weights, roots)

    path = model.direct(*begin(ones), settings)._replace(loadings=jnp.zeros((0, ones.size)))
    if not (isinstance(model, SpanPath) and model.has_low_rank):
        return path
    if not (rank := _rank(roots)):
        return path._replace(exact=jnp.asarray(True))
    shares = (sampling / sampling.sum())[model.spans.subject]

    def through_models(weights: Array) -> Array:
        mass = shares * model.multipliers(*begin(weights), settings)
        return model.from_totals(model.spans.totals(mass))

    push, batch = jax.linearize(through_models, ones)[1], programs.passes_at_once(model, sampling)
    columns, loadings, error = _low_rank_factors(push, ones, rank, batch)
    exact = error <= paths.EXACT * (jnp.linalg.norm(loadings) + 1e-6)
    return path._replace(loadings=loadings, basis=columns.T, exact=exact)


def _rank(roots: Any) -> int:
    """The most directions in which the fitted models can move a path."""
    found = jax.tree.leaves(roots, is_leaf=lambda x: isinstance(x, Root))
    size = sum(root.value.size for root in found)
    return size and size + SPARE_DIRECTIONS


def _low_rank_factors(
    push: Callable[[Array], Array], like: Array, rank: int, batch: int
) -> tuple[Array, Array, Array]:
    """A linear function's matrix as a product, and its error in a direction that was not used."""
    directions = jax.random.normal(jax.random.key(0), (rank + 1, like.size))
    images = in_batches(push, directions, batch)
    basis = jnp.linalg.qr(images[1:].T)[0]
    pull = jax.linear_transpose(push, like)
    loadings = in_batches(lambda row: pull(row)[0], basis.T, batch)
    return basis, loadings, jnp.linalg.norm(basis @ (loadings @ directions[0]) - images[0])
