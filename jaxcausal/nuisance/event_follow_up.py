"""Events in discrete time, and the weights that make up for those who are censored."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp

from jaxcausal.engine.arrays import Array, Arrays
from jaxcausal.engine.solver import Settings, Solver
from jaxcausal.nuisance.staying import Staying, staying_weights
from jaxcausal.nuisance.treatment import running_product


class Retention(NamedTuple):
    """Subjects by periods, or arrays that broadcast to that."""

    through: Array  # 1 / P(this period is seen), on the rows whose period is seen
    onward: Array  # 1 / P(followed into the next period | event-free through this one), or 0
    by_row: Array  # each row's weight in a model of the treatment


def until(model: Staying | None, last: Array) -> Staying | None:
    """The model of the periods up to `last` alone."""
    if model is None:
        return None
    inside = jnp.arange(model.leaves.shape[1])[None] <= last
    design = model.design.replace(rows=model.design.rows & inside)
    return model.replace(design=design, leaves=model.leaves & inside)


class EventFollowUp(Arrays):
    """Masks are subjects by periods. The models are in their order within a period."""

    event: Array
    competing: Array | None  # None if there are none, or if they are removed
    observed: Array  # the rows whose period is seen
    stops: Array  # those of them after which an event-free subject is censored
    cut_short: Staying | None = None  # by the end of the study, before the period is seen
    loss: Staying | None  # before the period is seen
    removal: Staying | None  # of competing events, for a direct effect
    # Between periods too, but whatever the event to come: the end of the study, and the competing
    # events that come after a subject has counted for the period.
    closures: tuple[Staying, ...] = ()
    departure: Staying | None  # between periods

    @property
    def selects(self) -> bool:
        """Whether censoring depends on the event itself."""
        return any(x is not None and x.selection is not None for x in (self.loss, self.departure))

    @property
    def ended(self) -> Array:
        return self.event if self.competing is None else self.event | self.competing

    @property
    def within(self) -> list[Staying]:
        """The models of being censored before a period is seen."""
        return [x for x in (self.cut_short, self.loss, self.removal) if x is not None]

    @property
    def between(self) -> list[Staying]:
        """Those of being censored after it."""
        return [x for x in (*self.closures, self.departure) if x is not None]

    def up_to(self, last: Array) -> Array:
        return jnp.arange(self.event.shape[1])[None] <= last

    def failed(self, last: Array) -> Array:
        """1 for those who are seen to have the event by period `last`, and otherwise 0."""
        return (self.event & self.up_to(last)).any(axis=1) * 1.0

    def deciding(self, last: Array) -> Array:
        """The row that tells whether a subject has the event by period `last`, if one does."""
        final = jnp.arange(self.event.shape[1])[None] == last
        return (self.ended & self.up_to(last)) | (self.observed & final)

    def stages(
        self, sensitivity: Settings, last: Array
    ) -> list[tuple[Staying | None, Array | None]]:
        """The ways of being censored by period `last`, for `staying_weights`."""
        phi3 = sensitivity.get("phi3")
        return [
            (until(self.cut_short, last), None),
            (until(self.loss, last), phi3),
            (until(self.removal, last), None),
            *((until(model, last - 1), None) for model in self.closures),
            (until(self.departure, last - 1), phi3),
        ]

    def retention(
        self, solve: Solver, weights: Array, sensitivity: Settings, last: Array
    ) -> Retention:
        if self.selects:
            return self._of_complete_cases(solve, weights, sensitivity, last)
        logs, onward = jnp.zeros(self.observed.shape), ~self.stops * 1.0
        for model in self.within:
            logs += jnp.log1p(model.odds(solve, weights))
        for model in self.between:
            odds = model.odds(solve, weights)
            logs += jnp.pad(jnp.log1p(odds[:, :-1]), ((0, 0), (1, 0)))
            onward *= 1 + odds
        if not (self.within or self.between):
            return Retention(self.observed * 1.0, onward, weights[:, None])
        return Retention(running_product(logs, self.observed), onward, weights[:, None])

    def _of_complete_cases(
        self, solve: Solver, weights: Array, sensitivity: Settings, last: Array
    ) -> Retention:
        """Only those whose status at `last` is known can be weighted, and they stand for all."""
        complete, stages = self.deciding(last).any(axis=1), self.stages(sensitivity, last)
        onward = staying_weights(solve, weights, stages, complete, self.failed(last))
        if (model := self.loss or self.departure) is not None:  # for `checks.loss`
            solve.note(f"{model.design.name} onward", jnp.where(self.up_to(last), onward, jnp.nan))
        whole = onward[:, :1] * self.up_to(last)
        by_row = weights[:, None] * whole.at[:, 0].set(1.0)  # nobody is censored before that
        return Retention(whole * self.observed, jnp.ones_like(whole), by_row)
