"""A regression's design over subjects and periods, with its few linear operations."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcausal.engine import matrices
from jaxcausal.engine.arrays import Array, by_subject, derived, descriptive, shared, static
from jaxcausal.engine.devices import is_large
from jaxcausal.engine.rooms import Widenable, with_zeros
from jaxcausal.models.whitening import Whitening

# Added to the Hessian's diagonal. On orthonormal columns it moves no estimate, yet a redundant or
# separated coefficient stays finite and the fitted values stay differentiable.
RIDGE = 1e-13
ARBITRARY = 1e-3
FEW_COLUMNS = 6  # up to here, except in blocks, a product per column beats one thin matrix product


class Design(Widenable):
    """Orthonormal columns, zero outside the rows in use.

    With `per_period`, one intercept per period comes first among the coefficients and is never
    stored as a column. Coefficients are on the orthonormal scale; `raw` gives the user's.
    """

    columns: Array = by_subject(axis=1)  # columns by subjects by periods
    rows: Array  # where the regression is fitted
    transform: Array = shared()
    centres: Array = shared()
    shares: Array = shared()  # fitted rows per subject, in each group of `centres`
    name: str = static()
    per_period: bool = static()
    intercept: bool = static()  # the first column is the constant 1
    terms: tuple[str, ...] = descriptive()  # one per coefficient
    whitening: Whitening = descriptive()
    paddable: bool = descriptive(default=False)  # only compiled code reads its roots
    spare: Array | None = shared(default=None)  # marks the columns that only fill a `Room`

    @property
    def room_needed(self) -> dict[str, int]:
        return {self.name: len(self.columns)} if self.paddable else {}

    def widened(self, spare: int) -> Design:
        return self.replace(
            columns=with_zeros(self.columns, spare, 0),
            transform=with_zeros(self.transform, spare, 0, 1),
            centres=with_zeros(self.centres, spare, 1),
            spare=np.repeat([False, True], [len(self.columns), spare]),
        )

    def on_rows(self, columns: Array, rows: Array) -> Design:
        """The same regression with other rows, whose columns are in its basis."""
        return self.replace(columns=columns, rows=rows)

    @property
    def intercepts(self) -> int:
        return self.columns.shape[2] if self.per_period else 0

    @property
    def size(self) -> int:
        return self.intercepts + self.columns.shape[0]

    @property
    def estimable(self) -> np.ndarray:
        """Which coefficients the fitted rows determine."""
        periods = self.whitening.counts[: self.intercepts] > 0
        return np.concatenate([periods, self.whitening.kept])

    @property
    def shown_terms(self) -> tuple[str, ...]:
        """`terms`, with "" for each coefficient that is not `estimable`."""
        return tuple(x if kept else "" for x, kept in zip(self.terms, self.estimable, strict=True))

    def predict(self, theta: Array) -> Array:
        """The linear predictor, subjects by periods."""
        linear = jnp.tensordot(theta[self.intercepts :], self.columns, 1)
        return linear + theta[None, : self.intercepts] if self.per_period else linear

    def total(self, values: Array) -> Array:
        """X' values, for values by subject and period that are zero outside the rows."""
        slopes = jnp.tensordot(self.columns, values, 2)
        return jnp.concatenate([values.sum(axis=0), slopes]) if self.per_period else slopes

    def score(self, residuals: Array, theta: Array) -> Array:
        """The estimating equation of a regression with these weighted residuals."""
        return self.total(residuals) - RIDGE * theta

    def hessian(self, weights: Array) -> Array:
        """The Jacobian of `score`, given minus the slope of each residual in its predictor."""
        weighted = self.columns * weights
        if len(self.columns) <= FEW_COLUMNS and not is_large(weights.size):
            gram = jax.lax.map(lambda x: jnp.tensordot(self.columns, x * weights, 2), self.columns)
        else:
            gram = jnp.tensordot(weighted, self.columns, ((1, 2), (1, 2)))
        if self.per_period:
            mixed = weighted.sum(axis=1)
            gram = jnp.block([[jnp.diag(weights.sum(axis=0)), mixed.T], [mixed, gram]])
        return -gram - RIDGE * jnp.eye(self.size)

    def undetermined(self, weights: Array) -> Array:
        """A change of coefficients that moves no prediction on the fitted rows that have weight.

        It is close to zero unless a replicate has lost every row that informs some term. Then a
        prediction that it moves by more than `ARBITRARY` says nothing about the data.
        """
        gram = -self.hessian(jnp.where(self.rows, weights, 0.0))
        generic = matrices.generic(self.size)
        return matrices.in_turn(jnp.linalg.solve)(
            gram + 1e-10 * jnp.eye(self.size), 1e-10 * generic
        )

    def project(self, values: Array, uniform: Array) -> Array:
        """Unweighted least squares, which needs no solve. `uniform` is `Solver.uniform`."""
        slopes = jnp.full(self.columns.shape[0], self.shares.sum())
        norms = jnp.concatenate([self.shares[: self.intercepts], slopes])
        total = self.total(jnp.where(self.rows, uniform[:, None] * values, 0.0))
        return total / jnp.maximum(norms, 1e-300)

    def constant(self, values: Array) -> Array:
        """The coefficients that predict `values` (one per group of `centres`), if there are any."""
        slopes = jnp.zeros(self.columns.shape[0])
        if self.per_period:
            return jnp.concatenate([values, slopes])
        return slopes.at[0].set(values[0]) if self.intercept else slopes

    def average(self, values: Array, weights: Array) -> Array:
        """Weighted means of `values`, one per group of `centres`."""
        axis = 0 if self.per_period else None
        total = jnp.atleast_1d(weights.sum(axis=axis))
        return jnp.atleast_1d((weights * values).sum(axis=axis)) / jnp.maximum(total, 1e-300)

    def raw(self, theta: Array) -> Array:
        """Coefficients of the user's columns."""
        slopes = self.transform @ theta[self.intercepts :]
        shift = self.centres @ slopes
        if self.spare is not None:
            slopes = jnp.where(self.spare, jnp.nan, slopes)
        if self.per_period:
            return jnp.concatenate([theta[: self.intercepts] - shift, slopes])
        return slopes.at[0].add(-shift[0]) if self.intercept else slopes


class LeanDesign(Design):
    """A large design that does not store its intercept's column, which only marks its rows."""

    columns: Array = derived()
    varying: Array = by_subject(axis=1)

    def __getattr__(self, name: str) -> Array:
        if name != "columns":
            raise AttributeError(name)
        xp: Any = jnp if isinstance(self.varying, jax.core.Tracer) else np
        return xp.concatenate([xp.asarray(self.rows, float)[None], self.varying])

    @property
    def size(self) -> int:
        return 1 + len(self.varying)

    def on_rows(self, columns: Array, rows: Array) -> Design:
        return self.replace(varying=columns[1:], rows=rows)
