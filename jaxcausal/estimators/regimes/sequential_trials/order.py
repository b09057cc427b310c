"""The subjects in order of their last entry, so that neighbours are in the same trials."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxcausal.engine.arrays import Array, Arrays
from jaxcausal.engine.devices import bucket
from jaxcausal.estimators.regimes.sequential_trials.trials import Trials

FEW_CELLS = 2**15  # subjects by times: up to here, the subjects stay as they are


class Order(Arrays):
    """Positions are held as distances, so they stay right after other subjects are put first.

    The first subject stays first. The copies of it that pad the arrays then stay where they are.
    """

    sources: Array | None = None  # from each place in the order to its subject
    places: Array | None = None  # from each subject to their place

    @classmethod
    def of(cls, trials: Trials) -> Order:
        if bucket(len(trials.cohort.subjects.ids)) * len(trials.times) <= FEW_CELLS:
            return cls()
        entries, own = trials.entries, np.arange(len(trials.entries))
        after_last = np.where(
            entries.any(axis=1), entries[:, ::-1].argmax(axis=1), entries.shape[1]
        )
        after_last[0] = -1
        order = np.argsort(after_last, kind="stable")
        return cls(sources=order - own, places=np.argsort(order) - own)

    def place(self, subjects: np.ndarray) -> np.ndarray:
        """In NumPy."""
        return subjects if self.places is None else subjects + self.places[subjects]

    def arranged(self, values: Array, axis: int = -1) -> Array:
        return values if self.sources is None else _moved(axis, values, self.sources, self.places)

    def restored(self, values: Array, axis: int = -1) -> Array:
        return values if self.sources is None else _moved(axis, values, self.places, self.sources)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _moved(axis: int, values: Array, there: Array, back: Array) -> Array:
    """Its backward pass takes the values back, which is much faster than to scatter them."""
    return jnp.take(values, jnp.arange(len(there)) + there, axis=axis, mode="clip")


_moved.defvjp(
    lambda axis, values, there, back: (_moved(axis, values, there, back), (back, there)),
    lambda axis, reverse, cotangent: (_moved(axis, cotangent, *reverse), None, None),
)
