"""The design of the pooled hazard model, over all trials and times, in the space of one cohort."""

from __future__ import annotations

import jax.numpy as jnp

from jaxcausal.engine.arrays import Array, Arrays, by_subject, shared
from jaxcausal.estimators.regimes.sequential_trials.order import Order
from jaxcausal.estimators.regimes.sequential_trials.tiles import ByTime

FEW_COLUMNS = 8  # up to here, a sum of products is faster than a thin matrix product


class TrialDesign(Arrays):
    """Each term is a function of the subject at entry times a function of the trial and the time.

    So the row of subject i at time t of trial m is `columns[m, arm, :, i] @ loadings[m, t]`, and
    no row need be written out. Coefficients are on an orthonormal scale.
    """

    columns: Array = by_subject(axis=3)  # trials by the two arms by columns by subjects
    order: Order  # in which `columns` has the subjects
    loadings: Array = shared()  # one trial's stand for all, if no term uses the trial's start
    treated: Array = by_subject(axis=1)  # trials by subjects
    transform: Array = shared()  # to the coefficients of the user's terms

    @property
    def size(self) -> int:
        return self.loadings.shape[3]

    @property
    def times(self) -> int:
        return self.loadings.shape[1]

    @property
    def width(self) -> int:
        return self.loadings.shape[2]

    def slopes(self, theta: Array) -> ByTime:
        """The columns' coefficients at each time."""
        return ByTime(values=self.loadings @ theta)

    def zeros(self, *more: int) -> ByTime:
        """To hold a total for each time and column, with any further axes."""
        return ByTime(values=jnp.zeros((*self.loadings.shape[:3], *more)))

    def total(self, by_column: Array) -> Array:
        """X' values, from the totals of the columns times the values. Further axes come first."""
        return jnp.einsum("mtp...,mtpi->...i", by_column, self.loadings)

    def gram(self, by_pair: Array) -> Array:
        """X' diag(values) X, from the totals of `products`."""
        return self.total(by_pair @ self.loadings)


def in_arm(columns: Array, treated: Array) -> Array:
    """A tile's columns by subjects, from those of both arms."""
    return jnp.where(treated, columns[1], columns[0])


def predicted(slopes: Array, columns: Array) -> Array:
    """A tile's linear predictor, times by subjects."""
    if len(columns) > FEW_COLUMNS:
        return slopes @ columns
    return sum(slopes[:, j, None] * columns[j] for j in range(len(columns)))


def products(values: Array, columns: Array, others: Array) -> Array:
    """A tile's totals of `values` times each column and each of `others`, at each time."""
    if len(others) < len(values):
        return jnp.tensordot(values, columns[:, None] * others[None], (1, 2))
    return (values[:, None] * columns[None]) @ others.T
