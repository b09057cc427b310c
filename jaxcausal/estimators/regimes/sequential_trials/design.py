"""The design of the pooled hazard model, over all trials and times, in the space of one cohort."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcausal.engine.arrays import Array, Arrays, by_subject, shared
from jaxcausal.engine.solver import in_batches

COLUMNS_AT_ONCE = 8


class RowMass(NamedTuple):
    """The weights of a trial's rows as two factors, which makes their derivatives cheap."""

    of_row: Array  # times by subjects
    of_subject: Array


class Trial(NamedTuple):
    """One trial's share of a `TrialDesign`."""

    number: Array
    columns: Array  # columns by subjects
    loadings: Array  # times by columns by coefficients

    def predict(self, theta: Array) -> Array:
        """The linear predictor, times by subjects."""
        return (self.loadings @ theta) @ self.columns

    def total(self, values: Array, mass: RowMass) -> Array:
        """X' (mass values), for values by time and subject."""
        weighted = self.columns * mass.of_subject[None]
        return jnp.tensordot((mass.of_row * values) @ weighted.T, self.loadings, 2)

    def gram(self, values: Array, mass: RowMass) -> Array:
        """X' diag(mass values) X."""
        by_row, weighted = mass.of_row * values, self.columns * mass.of_subject[None]

        def products(column: Array) -> Array:
            return by_row @ (weighted * column[None]).T

        by_time = in_batches(products, self.columns, COLUMNS_AT_ONCE)
        return jnp.einsum("ptq,tpi,tqj->ij", by_time, self.loadings, self.loadings)


class TrialDesign(Arrays):
    """Each term is a function of the subject at entry times a function of the trial and the time.

    So the row of subject i at time t of trial m is `columns[m, arm, :, i] @ loadings[m, t]`, and
    only one trial's rows need exist at once. Coefficients are on an orthonormal scale.
    """

    columns: Array = by_subject(axis=3)  # trials by the two arms by columns by subjects
    loadings: Array = shared()  # one trial's stand for all, if no term uses the trial's start
    treated: Array = by_subject(axis=1)  # trials by subjects
    transform: Array = shared()  # to the coefficients of the user's terms
    constant: Array = shared()  # the coefficients that predict 1

    @property
    def size(self) -> int:
        return self.loadings.shape[3]

    def summed(
        self,
        function: Callable[[Trial], Any],
        numbers: Array | None = None,
        assigned: Array | None = None,
    ) -> Any:
        """The sum over all trials, or those in `numbers`, with everyone in the arm `assigned`.

        By default subjects are in their own arms. A derivative computes each trial again, and so
        keeps none of its rows.
        """

        @jax.checkpoint
        def of_trial(number: Array) -> Any:
            treated = self.treated[number][None] if assigned is None else assigned == 1
            columns = jnp.where(treated, self.columns[number, 1], self.columns[number, 0])
            loadings = self.loadings[jnp.minimum(number, len(self.loadings) - 1)]
            return function(Trial(number, columns, loadings))

        def add(total: Any, number: Array) -> tuple[Any, None]:
            return jax.tree.map(jnp.add, total, of_trial(number)), None

        numbers = jnp.arange(len(self.columns)) if numbers is None else numbers
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_trial, numbers[0]))
        return jax.lax.scan(add, zeros, numbers)[0]
