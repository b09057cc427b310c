"""Paths over very many times, from totals over spans of time: risk sets, in continuous time.

An array of subjects by times would not fit in memory, and is not needed. The slope of such a path
at time t in a total at time s <= t is a short sum of products g(t) b(s). So a subject's own part in
the influence function is u(t)' v(t), where v is shared, and u changes only as one of the subject's
spans opens or closes. The part through fitted models has low rank, as in `paths`.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcausal.engine import paths, programs
from jaxcausal.engine.arrays import Array, Arrays, shared, static
from jaxcausal.engine.devices import bucket, pad
from jaxcausal.engine.solver import Mode, Settings, Solver


class Spans(Arrays):
    """A span covers the positions from `enter` up to, but not including, `leave`."""

    subject: Array = shared()
    enter: Array = shared()
    leave: Array = shared()
    ending: Array = shared()  # from 1, the way in which it ends at its last position; or 0
    endings: int = static()  # how many ways there are
    size: int = static()  # the number of positions, with padding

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
        ways = range(1, self.endings + 1)
        return covering, *(at(self.leave, jnp.where(self.ending == x, mass, 0.0)) for x in ways)


class SpanPath(paths.PathModel):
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

    def slopes(self, totals: tuple[Array, ...]) -> tuple[Array, Array]:
        """g and b, where the slope of the path at t in total m at s is sum_k g[k, t] b[k, m, s]."""
        raise TypeError(f"{type(self).__name__} does not define slopes()")

    def totals(self, solve: Solver, weights: Array, sensitivity: Settings) -> tuple[Array, ...]:
        multipliers = self.multipliers(solve, weights, sensitivity)
        return self.spans.totals(weights[self.spans.subject] * multipliers)

    def path(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        return self.from_totals(self.totals(solve, weights, sensitivity))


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
    exact: Array


def by_spans(model: SpanPath, sampling: Array, settings: Settings, roots: Any) -> FactoredPath:
    """The whole path, in time and memory that grow with the spans plus the times."""
    ones, spans = jnp.ones_like(sampling), model.spans
    shares = (sampling / sampling.sum())[spans.subject] * (spans.leave > spans.enter)

    def mass_at(weights: Array) -> Array:
        begun = programs.begin(Mode.REPLAY, model, sampling, weights, roots)
        return shares * model.multipliers(*begun, settings)

    mass = mass_at(ones)
    totals = spans.totals(mass)
    outer, inner = model.slopes(totals)
    run = jnp.pad(jnp.cumsum(inner[:, 0], axis=1), ((0, 0), (1, 0)))
    final = jnp.maximum(spans.leave - 1, 0)
    closing = run[:, spans.leave] + inner[:, spans.ending, final] * (spans.ending > 0)[None]
    opens = jnp.concatenate([-run[:, spans.enter] * mass[None], mass[None]])
    closes = jnp.concatenate([closing * mass[None], -mass[None]])
    shape = jnp.concatenate([outer, (outer * run[:, 1:]).sum(axis=0, keepdims=True)])

    loadings, basis, exact = jnp.zeros((0, ones.size)), jnp.zeros((0, spans.size)), True
    if rank := paths.rank(roots):
        _, push = jax.linearize(lambda x: model.from_totals(spans.totals(mass_at(x))), ones)
        batch = programs.passes_at_once(model, sampling)
        columns, loadings, error = paths.low_rank_factors(push, ones, rank, batch)
        basis, exact = columns.T, error <= paths.EXACT * (jnp.linalg.norm(loadings) + 1e-6)
    return FactoredPath(
        values=model.from_totals(totals),
        subject=jnp.repeat(spans.subject, 2),
        position=jnp.stack([spans.enter, final], axis=1).ravel(),
        jumps=jnp.stack([opens, closes], axis=2).reshape(len(shape), -1),
        shape=shape,
        loadings=loadings,
        basis=basis,
        exact=jnp.asarray(exact),
    )
