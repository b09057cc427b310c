"""Random numbers that depend only on the seed, the variable, the period and the pair of paths.

So every regime, batch size and set of devices gets the same ones. They are those of SplitMix64
(Steele, Lea and Flood 2014), which takes a fraction of the time of JAX's own generator to compile
and to run.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcausal.engine.arrays import Array

GAMMA = np.uint64(0x9E3779B97F4A7C15)
ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))
TURN = np.uint64(int(GAMMA) * 2**40 % 2**64)  # beyond the count of any pair


def _mixed(bits: Array) -> Array:
    for shift, factor in ROUNDS:
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits ^ (bits >> np.uint64(31))


def keys(seed: int, stream: int, periods: int, variables: int) -> tuple[np.ndarray, ...]:
    """Where the numbers of each variable start, by period."""
    root = np.random.SeedSequence([seed, stream]).generate_state(1, np.uint64)
    variable, period = np.indices((variables, periods), np.uint64)
    return tuple(_mixed(root + variable * TURN + period * GAMMA))


def counters(pairs: np.ndarray) -> np.ndarray:
    """How far from that start are the numbers of the pairs that have these counts."""
    return pairs.astype(np.uint64) * GAMMA


def once(value: Array, ones: Array) -> Array:
    """The value, computed once. XLA repeats cheap steps for each use, but never a division."""
    return value / ones


class Noise(NamedTuple):
    """Of one variable in one period. A pair's second path gets the opposite of its first."""

    state: Array  # pairs by groups
    ones: Array  # by paths; see `once`

    def later(self, turns: Array | int) -> Noise:
        """Other numbers, for a draw that needs several."""
        return Noise(self.state + lax.convert_element_type(turns, np.uint64) * TURN, self.ones)

    def uniform(self) -> Array:
        return 0.5 + self._signs * (self._own() - 0.5)

    def normal(self) -> Array:
        """By Box and Muller's rule, which takes two turns."""
        radius = jnp.sqrt(-2 * jnp.log(self._own()))
        return self._signs * once(radius * jnp.cos(np.pi * self.later(1)._own()), self.ones[0])

    @property
    def _signs(self) -> np.ndarray:
        return np.array([1.0, -1.0])[: len(self.ones), None, None]

    def _own(self) -> Array:
        """Strictly between 0 and 1."""
        return ((_mixed(self.state) >> np.uint64(12)).astype(jnp.int64) + 0.5) * 2.0**-52
