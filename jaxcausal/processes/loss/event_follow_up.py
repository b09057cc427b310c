"""Events in discrete time, and the weights that make up for those who are censored."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp

from jaxcausal.engine.arrays import Array, Arrays
from jaxcausal.engine.notes import ModelNote
from jaxcausal.engine.solver import Settings, Solver
from jaxcausal.models.periods import head_product, previous_period
from jaxcausal.processes.staying.model import Stage, Stayed, Staying, fit_stages
from jaxcausal.sensitivity_parameters import PHI3

WITHIN = 3  # how many of the `Ways` come before a period is seen
SEEN = 2 * WITHIN  # the same among the `stages`

# Subjects by periods, under phi3: `Stayed.onward`, and NaN after the horizon.
ONWARD_WEIGHTS = ModelNote[Array]("{} onward")


class Retention(NamedTuple):
    """The censoring weights for an event. They broadcast to subjects by periods."""

    through: Array  # 1 / P(this period is seen), on the rows whose period is seen
    onward: Array  # 1 / P(followed into the next period | event-free through this one), or 0
    by_row: Array  # each row's weight in a model of the treatment


class Ways(NamedTuple):
    """The models of being censored, in their order within a period."""

    cut_short: Staying | None = None  # by the end of the study, before the period is seen
    loss: Staying | None = None  # before it is seen
    removal: Staying | None = None  # of competing events, for a direct effect
    late_removal: Staying | None = None  # of those that come once the period has counted
    closure: Staying | None = None  # the end of the study, between periods
    departure: Staying | None = None  # loss between periods


class EventFollowUp(Arrays):
    """Masks are subjects by periods."""

    event: Array  # where it ends follow-up, as one that recurs never does
    competing: Array | None  # None if there are none, or if they are removed
    observed: Array  # the rows whose period is seen
    stops: Array  # those of them after which an event-free subject is censored
    ways: tuple[Staying | None, ...]  # in the order of `Ways`
    # Under phi3, the same for those who have left the regime, if `ways` omits them.
    after_leaving: tuple[Staying | None, ...] = tuple(Ways())
    counts: Array | None = None  # the number of events, if they recur

    @property
    def loss(self) -> Staying | None:
        return Ways(*self.ways).loss

    @property
    def departure(self) -> Staying | None:
        return Ways(*self.ways).departure

    @property
    def selects(self) -> bool:
        """Whether censoring depends on the event itself."""
        return any(
            x is not None and x.selection is not None for x in self.ways + self.after_leaving
        )

    @property
    def ended(self) -> Array:
        return self.event if self.competing is None else self.event | self.competing

    def up_to(self, last: Array) -> Array:
        return jnp.arange(self.event.shape[1])[None] <= last

    @property
    def events(self) -> Array:
        """The number of events in each period, whether or not they recur."""
        return self.event if self.counts is None else self.counts

    def failed(self, last: Array) -> Array:
        """How many events each subject is seen to have by period `last`."""
        if self.counts is not None:
            return (self.counts * self.up_to(last)).sum(axis=1)
        return (self.event & self.up_to(last)).any(axis=1) * 1.0

    def stage(self, model: Staying | None, value: Array | None, last: Array) -> Stage:
        """A way of leaving that hides the outcome if it comes by period `last`."""
        return Stage(model, value, self.up_to(last), binary=self.counts is None)

    def deciding(self, last: Array) -> Array:
        """The row that tells whether a subject has the event by period `last`, if one does."""
        final = jnp.arange(self.event.shape[1])[None] == last
        return (self.ended & self.up_to(last)) | (self.observed & final)

    def deciding_weights(self, cumulative: Array, last: Array) -> Array:
        """Each subject's weight on their `deciding` row, or 0 if they have none."""
        return (cumulative * self.deciding(last)).sum(axis=1)

    def stages(self, sensitivity: Settings, last: Array) -> list[Stage]:
        """The ways of being censored. Each is followed by its like after leaving the regime."""
        values = Ways(loss=sensitivity.get(PHI3), departure=sensitivity.get(PHI3))
        ways = enumerate(zip(self.ways, self.after_leaving, values, strict=True))
        return [
            self.stage(x, value, last - (i >= WITHIN)) for i, (*pair, value) in ways for x in pair
        ]

    def fitted(self, solve: Solver, weights: Array, sensitivity: Settings, last: Array) -> Stayed:
        complete, stages = self.deciding(last).any(axis=1), self.stages(sensitivity, last)
        stayed = fit_stages(solve, weights, stages, complete, self.failed(last))
        if self.selects and (model := self.loss or self.departure):  # for `loss.checks`
            onward = jnp.where(self.up_to(last), stayed.onward(), jnp.nan)
            solve.note(ONWARD_WEIGHTS.of(model.design.name), onward)
        return stayed

    def retention(
        self, solve: Solver, weights: Array, sensitivity: Settings, last: Array
    ) -> Retention:
        return self.retained(self.fitted(solve, weights, sensitivity, last), weights)

    def retained(self, stayed: Stayed, weights: Array) -> Retention:
        through, onward = self.weights_at(stayed.typical)
        if not self.selects:
            return Retention(through, onward, weights[:, None])
        standing = stayed.standing(SEEN)
        onward *= stayed.standing(len(stayed.own)) / standing
        return Retention(through * standing, onward, weights[:, None] * stayed.standing())

    def weights_at(self, odds: Sequence[Array | None]) -> tuple[Array, Array]:
        """`through` and `onward` for ignorable censoring, with these odds in the `stages`."""
        factors, onward = [], ~self.stops * 1.0
        for i, (model, own) in enumerate(zip(self.ways, odds[::2], strict=True)):
            if model is None or own is None or not model.weighs:
                continue
            if i < WITHIN:
                factors.append(1 + own)
            else:
                factors.append(1 + previous_period(own))
                onward *= 1 + own
        if not factors:
            return self.observed * 1.0, onward
        return head_product(math.prod(factors), self.observed), onward
