"""Start-stop rows laid end to end, so that memory follows the rows however unevenly they fall."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcausal.engine.arrays import Array, Arrays, shared
from jaxcausal.engine.devices import bucket, pad
from jaxcausal.models.design import RIDGE, Design


def padded(values: np.ndarray, fill: float | None = 0) -> np.ndarray:
    """The last axis, which runs over rows, lengthened to a common shape."""
    return pad(values, values.ndim - 1, bucket(values.shape[-1]), fill)


class Pieces(NamedTuple):
    """Rows cut at given times."""

    row: np.ndarray
    window: np.ndarray  # from 0, for the time up to the first cut
    start: np.ndarray
    stop: np.ndarray

    @classmethod
    def of(cls, start: np.ndarray, stop: np.ndarray, cuts: np.ndarray) -> Pieces:
        edges = np.concatenate([[-np.inf], cuts, [np.inf]])
        low = np.searchsorted(edges, start, "right") - 1
        counts = np.searchsorted(edges, stop, "left") - low
        row = np.repeat(np.arange(len(low), dtype=np.int32), counts)
        window = low[row] + np.arange(len(row)) - (np.cumsum(counts) - counts)[row]
        return cls(
            row,
            window,
            np.maximum(start[row], edges[window]),
            np.minimum(stop[row], edges[window + 1]),
        )


class RowLayout(Arrays):
    """Whose each row is. Rows are in order of subject and time; padding has no weight."""

    subject: Array = shared()
    real: Array = shared()
    first: Array = shared()  # for each row, the first and last rows of its subject
    last: Array = shared()
    length: Array = shared()
    opening: Array  # each subject's first row

    @classmethod
    def of(cls, subject: np.ndarray, length: np.ndarray) -> RowLayout:
        counts = np.bincount(subject)
        ends = np.cumsum(counts).astype(np.int32)
        starts = (ends - counts).astype(np.int32)
        return cls(
            subject=padded(subject.astype(np.int32)),
            real=padded(np.ones(len(subject), bool)),
            first=padded(starts[subject]),
            last=padded(ends[subject] - 1),
            length=padded(length),
            opening=starts,
        )

    def among(self, positions: np.ndarray, count: int) -> RowLayout:
        """The same rows, when their subjects have these positions among `count` subjects."""
        opening = np.zeros(count, np.int32)
        opening[positions] = self.opening
        return self.replace(subject=positions[self.subject].astype(np.int32), opening=opening)

    def spread(self, values: Array) -> Array:
        """One value per subject on each of their rows, and 0 on padding."""
        return jnp.where(self.real, values[self.subject], 0)

    def total(self, values: Array) -> Array:
        """The sum over each subject's rows."""
        values = jnp.where(self.real, values, 0.0)
        return jax.ops.segment_sum(values, self.subject, len(self.opening))

    def onwards(self, values: Array) -> Array:
        """The sum over this row and the subject's later ones."""
        running = jnp.cumsum(values)
        return jnp.where(self.real, running[self.last] - running + values, 0.0)

    def before(self, values: Array) -> Array:
        """The sum over the subject's earlier rows."""
        running = jnp.cumsum(values) - values
        return jnp.where(self.real, running - running[self.first], 0.0)


class RowDesign(Design):
    """A `Design` over rows laid end to end. With `per_period`, `group` is each row's period."""

    columns: Array = shared()  # columns by rows
    rows: Array = shared()
    group: Array = shared()

    @property
    def intercepts(self) -> int:
        return self.centres.shape[0] if self.per_period else 0

    def by_group(self, values: Array) -> Array:
        """Sums along the first axis, within each group of `centres`."""
        if not self.per_period:
            return values.sum(axis=0, keepdims=True)
        return jax.ops.segment_sum(values, self.group, self.intercepts)

    def predict(self, theta: Array) -> Array:
        linear = theta[self.intercepts :] @ self.columns
        return linear + theta[self.group] if self.per_period else linear

    def total(self, values: Array) -> Array:
        slopes = self.columns @ values
        return jnp.concatenate([self.by_group(values), slopes]) if self.per_period else slopes

    def hessian(self, weights: Array) -> Array:
        weighted = self.columns * weights[None]
        gram = weighted @ self.columns.T
        if self.per_period:
            cross = self.by_group(weighted.T)
            gram = jnp.block([[jnp.diag(self.by_group(weights)), cross], [cross.T, gram]])
        return -gram - RIDGE * jnp.eye(self.size)

    def average(self, values: Array, weights: Array) -> Array:
        return self.by_group(weights * values) / jnp.maximum(self.by_group(weights), 1e-300)
