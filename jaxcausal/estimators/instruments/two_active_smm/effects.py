"""Each arm's effect as a function of its exposure summaries, as observed and at full compliance."""

from __future__ import annotations

import jax.numpy as jnp

from jaxcausal.engine.arrays import Array, Arrays, by_subject, descriptive, shared
from jaxcausal.models.selection import UserFunction


class Effect(Arrays):
    """gamma(C, X; psi) of one arm's treatment, with one value per subject."""

    start: Array = shared()
    sign: Array = shared()  # in the difference between the arms
    terms: tuple[str, ...] = descriptive()
    summaries: frozenset[str] = descriptive()  # the columns that full compliance sets

    def observed(self, psi: Array) -> Array:
        raise TypeError("Effect is abstract")

    def at_full_compliance(self, psi: Array) -> Array:
        raise TypeError("Effect is abstract")


class LinearEffect(Effect):
    columns: Array = by_subject(axis=1)
    full: Array = by_subject(axis=1)

    def observed(self, psi: Array) -> Array:
        return psi @ self.columns

    def at_full_compliance(self, psi: Array) -> Array:
        return psi @ self.full


class FunctionEffect(Effect):
    function: UserFunction
    full: UserFunction
    acts: Array

    def observed(self, psi: Array) -> Array:
        return jnp.where(self.acts, self.function(self.function.named(psi)), 0.0)

    def at_full_compliance(self, psi: Array) -> Array:
        return self.full(self.full.named(psi)) + jnp.zeros(self.acts.shape)
