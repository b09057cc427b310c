"""Risk sets of times that move with a parameter, and so are sorted inside compiled code."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcausal.engine.arrays import Array
from jaxcausal.models.cox import RiskSets, efron

LEVELS = 2**40  # times closer than this fraction of the longest are tied


class Ranking(NamedTuple):
    """Subjects in order of stratum and time, with the events first in a tie.

    All but `order` are in that order too.
    """

    order: Array
    event: Array
    key: Array  # equal for tied times
    stratum: Array

    @classmethod
    def of(cls, time: Array, event: Array, stratum: Array) -> Ranking:
        """Stratum, time, event and position share one integer: a plain sort is much the fastest."""
        bits = (len(time) - 1).bit_length() + 1
        levels = jnp.minimum(LEVELS, 2 ** (62 - bits) // (stratum.max().astype(jnp.int64) + 1))
        time = jax.lax.stop_gradient(time)
        ticks = jnp.round(time * ((levels - 1) / time.max())).astype(jnp.int64)
        censored = 2 ** (bits - 1)
        tail = jnp.where(event, 0, censored) + jnp.arange(len(time))
        packed = jax.lax.sort((stratum * levels + ticks) << bits | tail, is_stable=False)
        order = (packed & (censored - 1)).astype(jnp.int32)
        return cls(order, (packed & censored) == 0, packed >> bits, stratum[order])

    def log_rank(self, weights: Array, group: Array, stratified: bool) -> tuple[Array, Array]:
        """Observed minus expected events in `group`, and its variance if weights are counts."""
        weights, group, low = weights[self.order], group[self.order], _first(self.key)
        high = _last(self.stratum) if stratified else None

        def at_risk(values: Array) -> Array:
            later = jax.lax.cumsum(values, reverse=True)
            return later[low] if high is None else later[low] - (later - values)[high]

        events = weights * self.event
        total = jnp.where(events > 0, at_risk(weights), 1.0)
        share = at_risk(weights * group) / total
        tied = jax.ops.segment_sum(events, low, len(low))[low]
        correction = jnp.where(total > 1.5, (total - tied) / jnp.maximum(total - 1, 0.5), 0.0)
        return events @ (group - share), events @ (share * (1 - share) * correction)

    def risk_sets(self) -> RiskSets:
        """With Efron's method for ties. Rows and slots are both in sorted order."""
        low, high, counted = _first(self.key), _last(self.key), jnp.cumsum(self.event)
        earlier = counted - self.event
        fraction, share = efron(earlier - earlier[low], counted[high] - earlier[low], self.event)
        return RiskSets(
            enter=_first(self.stratum),
            leave=high + 1,
            event=self.event,
            tie=high,
            fraction=fraction,
            share=share,
        )


def _first(key: Array) -> Array:
    """The first position of each run of equal keys."""
    position = jnp.arange(len(key), dtype=jnp.int32)
    return jax.lax.cummax(jnp.where(key != jnp.roll(key, 1), position, 0))


def _last(key: Array) -> Array:
    return len(key) - 1 - _first(key[::-1])[::-1]
