"""Cox regression on start-stop rows. Risk-set sums are one scatter and one cumulative sum.

This is the package's one partial likelihood. Its score takes NumPy's arrays as well as traced ones.
"""

from __future__ import annotations

from typing import Literal, NamedTuple, TypeAlias, get_args

import jax.numpy as jnp
import numpy as np

from jaxcausal.engine.arrays import Array, Arrays, descriptive, shared
from jaxcausal.engine.devices import bucket, pad
from jaxcausal.engine.solver import Solver
from jaxcausal.models.design import RIDGE
from jaxcausal.models.namespace import namespace, segment_sum
from jaxcausal.models.periods import tail_sum
from jaxcausal.models.product_limit import cumulative_hazard_steps, hazard
from jaxcausal.models.rowwise import padded

Ties: TypeAlias = Literal["efron", "breslow"]
TIES: tuple[Ties, ...] = get_args(Ties)


class Baseline(NamedTuple):
    """The steps of the cumulative baseline hazard, one per slot."""

    steps: Array
    unshared: Array  # the part of each step that a row with a tied event is spared


def efron(earlier: Array, tied: Array, filled: Array = 1) -> tuple[Array, Array]:
    """Efron's rule: the `fraction` and `share` of a slot that follows `earlier` of `tied` events.

    Both are 0 for a slot that is not `filled` by an event.
    """
    share = filled / namespace(tied).maximum(tied, 1)
    return earlier * share, share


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
        fraction, share = efron(np.arange(len(times)) - low, high - low)
        return cls(
            enter=padded(enter.astype(np.int32)),
            leave=padded(leave.astype(np.int32)),
            event=padded(event),
            tie=pad((high - 1).astype(np.int32), 0, slots, 0),
            fraction=pad(fraction * (ties == "efron"), 0, slots, 0),
            share=pad(share, 0, slots, 0),
            times=times,
        )

    def _at(self, slot: Array, values: Array) -> Array:
        return segment_sum(values, slot, len(self.tie) + 1)[1:]

    def _only(self, rows: Array, values: Array) -> Array:
        return namespace(rows, values).where(rows, values, 0.0)

    def _tied(self, values: Array) -> Array:
        return self._at(self.leave, self._only(self.event, values))[self.tie]

    @property
    def _last_slot(self) -> Array:
        return namespace(self.leave).maximum(self.leave - 1, 0)

    def total(self, values: Array) -> Array:
        """In each slot, the sum over the rows at risk."""
        values = self._only(self.leave > self.enter, values)
        changes = self._at(self.leave, values) - self._at(self.enter, values)
        return tail_sum(changes) - self.fraction * self._tied(values)

    def over(self, steps: Array, enter: Array = None, leave: Array = None) -> Array:
        """For each row, the sum of `steps` over its slots."""
        xp = namespace(steps, self.enter)
        running = xp.concatenate([xp.zeros(1), xp.cumsum(steps)])
        enter, leave = (self.enter, self.leave) if enter is None else (enter, leave)
        return running[leave] - running[enter]

    def at_exit(self, steps: Array) -> Array:
        """For each row, the sum of `steps` over the slots that are tied with its last."""
        return segment_sum(steps, self.tie, len(self.tie))[self._last_slot]

    def baseline(self, risk: Array, weights: Array) -> Baseline:
        """The baseline hazard, given each row's relative risk and its weight."""
        events, at_risk = self.share * self._tied(weights), self.total(weights * risk)
        steps = events / namespace(at_risk).where(events != 0, at_risk, 1.0)
        return Baseline(steps, self.fraction * steps)

    def survival_steps(self, risk: Array, weights: Array) -> Array:
        """The steps for which exp(-risk * their sum) is a product limit, however many times tie.

        They are Efron's for events that are infinitely divided, so a weight counts as copies do.
        With equal risks they give the Kaplan-Meier curve.
        """
        ending = self._tied(weights * risk)
        at_risk = self.total(weights * risk) + self.fraction * ending
        steps = cumulative_hazard_steps(hazard(ending, at_risk))
        return self.share * steps * hazard(self._tied(weights), ending)

    def residuals(self, risk: Array, weights: Array, by_slot: Array = None) -> Array:
        """Weighted martingale residuals: their product with a covariate is its score.

        With `by_slot`, that is the score of the covariate times this function of time.
        """
        return weights * self.martingale(risk, weights, by_slot)

    def martingale(self, risk: Array, weights: Array, by_slot: Array = None) -> Array:
        """Each row's `residuals`, before they are multiplied by its weight."""
        (steps, unshared), observed = self.baseline(risk, weights), 1.0
        if by_slot is not None:
            steps, unshared = steps * by_slot, unshared * by_slot
            observed = by_slot[self._last_slot]
        ended = self._only(self.event, observed + risk * self.at_exit(unshared))
        return ended - risk * self.over(steps)

    def score(self, columns: Array, theta: Array, weights: Array) -> Array:
        """The gradient of the weighted log partial likelihood."""
        linear = theta @ columns
        return columns @ self.residuals(namespace(linear).exp(linear), weights)

    def score_residuals(self, column: Array, risk: Array, weights: Array) -> Array:
        """The slopes of a covariate's score in each row's weight, for code JAX does not trace."""
        mass = weights * risk
        mean = hazard(self.total(mass * column), self.total(mass))
        residuals = column * self.martingale(risk, weights) - self.martingale(risk, weights, mean)
        return residuals + self.event * (mean[self._last_slot] - self.at_exit(self.share * mean))

    def information(self, columns: Array, risk: Array, weights: Array) -> Array:
        """Minus the slopes of the `score` in the coefficients."""
        mass, (steps, unshared) = weights * risk, self.baseline(risk, weights)
        totals = namespace(columns, mass).stack([self.total(mass * x) for x in columns])
        expected = mass * (self.over(steps) - self._only(self.event, self.at_exit(unshared)))
        means = hazard(totals, self.total(mass))
        return (columns * expected) @ columns.T - (totals * steps) @ means.T


class RecurrentRiskSets(RiskSets):
    """Risk sets for the `score` of rows that may each end in several events."""

    multiples: Array = shared()  # the number of a row's events, or 1 if it has none

    @classmethod
    def counting(cls, sets: RiskSets, events: np.ndarray) -> RecurrentRiskSets:
        """The `sets` must have Breslow's rule for ties."""
        return cls(**vars(sets), multiples=padded(np.maximum(events, 1.0), 1.0))

    def residuals(self, risk: Array, weights: Array, by_slot: Array = None) -> Array:
        """A row of k events counts as k rows, which share its relative risk between them."""
        return super().residuals(risk / self.multiples, weights * self.multiples, by_slot)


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
