"""Cox regression on start-stop rows. Risk-set sums are one scatter and one cumulative sum."""

from __future__ import annotations

from typing import Literal, NamedTuple, TypeAlias, get_args

import jax
import jax.numpy as jnp
import numpy as np

from jaxcausal.engine.arrays import Array, Arrays, descriptive, shared
from jaxcausal.engine.devices import bucket, pad
from jaxcausal.engine.solver import Solver
from jaxcausal.models.design import RIDGE
from jaxcausal.models.rowwise import padded

Ties: TypeAlias = Literal["efron", "breslow"]
TIES: tuple[Ties, ...] = get_args(Ties)


class Baseline(NamedTuple):
    """The steps of the cumulative baseline hazard, one per slot."""

    steps: Array
    unshared: Array  # the part of each step that a row with a tied event is spared


class RiskSets(Arrays):
    """Events fill slots in time order, and a row is at risk in the slots from `enter` to `leave`.

    Tied events have a slot each. Efron's method removes the `fraction` 0, 1/d, 2/d, ... of their
    risk from the successive slots; Breslow's removes none.
    """

    enter: Array = shared()
    leave: Array = shared()  # one past the row's last slot
    event: Array = shared()
    tie: Array = shared()  # for each slot, the last slot at the same time
    fraction: Array = shared()
    share: Array = shared()  # 1/d, or 0 for a slot with no event
    times: np.ndarray = descriptive(default=None)  # of the events

    @classmethod
    def of(
        cls,
        start: np.ndarray,
        stop: np.ndarray,
        rows: np.ndarray,
        event: np.ndarray,
        *,
        subjects: int,
        ties: Ties = "efron",
    ) -> RiskSets:
        """From the intervals (start, stop] of the given rows. A subject has one event at most."""
        times, slots = np.sort(stop[event]), bucket(subjects)
        low, high = (np.searchsorted(times, times, side) for side in ("left", "right"))
        enter, leave = (np.searchsorted(times, t, "right") * rows for t in (start, stop))
        fraction = (np.arange(len(times)) - low) / (high - low) * (ties == "efron")
        return cls(
            enter=padded(enter.astype(np.int32)),
            leave=padded(leave.astype(np.int32)),
            event=padded(event),
            tie=pad((high - 1).astype(np.int32), 0, slots, 0),
            fraction=pad(fraction, 0, slots, 0),
            share=pad(1 / (high - low), 0, slots, 0),
            times=times,
        )

    def _at(self, slot: Array, values: Array) -> Array:
        return jax.ops.segment_sum(values, slot, len(self.tie) + 1)[1:]

    def _tied(self, values: Array) -> Array:
        return self._at(self.leave, jnp.where(self.event, values, 0.0))[self.tie]

    def total(self, values: Array) -> Array:
        """In each slot, the sum over the rows at risk."""
        values = jnp.where(self.leave > self.enter, values, 0.0)
        changes = self._at(self.leave, values) - self._at(self.enter, values)
        return jax.lax.cumsum(changes, reverse=True) - self.fraction * self._tied(values)

    def over(self, steps: Array, enter: Array = None, leave: Array = None) -> Array:
        """For each row, the sum of `steps` over its slots."""
        running = jnp.concatenate([jnp.zeros(1), jnp.cumsum(steps)])
        enter, leave = (self.enter, self.leave) if enter is None else (enter, leave)
        return running[leave] - running[enter]

    def baseline(self, risk: Array, weights: Array) -> Baseline:
        """The baseline hazard, given each row's relative risk and its weight."""
        events = self.share * self._tied(weights)
        steps = events / jnp.where(events != 0, self.total(weights * risk), 1.0)
        return Baseline(steps, self.fraction * steps)

    def residuals(self, risk: Array, weights: Array, by_slot: Array = None) -> Array:
        """Weighted martingale residuals: their product with a covariate is its score.

        With `by_slot`, that is the score of the covariate times this function of time.
        """
        return weights * self.martingale(risk, weights, by_slot)

    def martingale(self, risk: Array, weights: Array, by_slot: Array = None) -> Array:
        """Each row's `residuals`, before they are multiplied by its weight."""
        steps, unshared = self.baseline(risk, weights)
        own, observed = jnp.maximum(self.leave - 1, 0), 1.0
        if by_slot is not None:
            steps, unshared, observed = steps * by_slot, unshared * by_slot, by_slot[own]
        spared = jax.ops.segment_sum(unshared, self.tie, len(self.tie))[own]
        return jnp.where(self.event, observed + risk * spared, 0.0) - risk * self.over(steps)

    def score(self, columns: Array, theta: Array, weights: Array) -> Array:
        return columns @ self.residuals(jnp.exp(theta @ columns), weights)


def fit_cox(
    solve: Solver,
    name: str,
    risk_sets: RiskSets,
    columns: Array,
    weights: Array,
    *,
    structural: int = 0,
) -> Array:
    """The coefficients of centred and scaled `columns` that maximise the partial likelihood.

    The first `structural` of them must be finite and identified. The others need only finite fitted
    values.
    """
    size = columns.shape[0]
    if size == 0:
        return jnp.zeros(0)
    shift = structural % size  # the solver takes its nuisance first
    columns, ridge = jnp.roll(columns, -shift, 0), RIDGE * (jnp.arange(size) < size - structural)
    theta = solve.root(
        name,
        lambda theta: risk_sets.score(columns, theta, weights) - ridge * theta,
        jnp.zeros(size),
        nuisance=size - structural,
    )
    return jnp.roll(theta, shift)
