"""Leaving that depends on whether the event comes by a given time, on start-stop rows.

That status is known only for complete cases: those who have an event by then, or are still followed
then. Their weights make them stand for everyone. Times are positions on a shared timeline.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp

from jaxcausal.engine.arrays import Array, Arrays, shared, static
from jaxcausal.engine.solver import Settings, Solver
from jaxcausal.nuisance.cox import RiskSets
from jaxcausal.nuisance.processes import LossModels, Process
from jaxcausal.nuisance.product_limit import ALL
from jaxcausal.nuisance.rowwise import RowLayout


def _product_limit(steps: Array) -> Array:
    """The steps of minus the log of Kaplan-Meier's curve, from those of Nelson and Aalen."""
    return -jnp.log1p(-jnp.minimum(steps, ALL))


class IgnorableLeaving(Arrays):
    """A way of leaving whose model is fitted by its likelihood."""

    model: Process
    due: Array = shared()  # the first position that is missed, by row or by a Cox model's slot

    def log_staying(self, solve: Solver, weights: Array, last: Array) -> Array:
        """By row, of the chance of staying until `last`."""
        fitted, sets, within = (
            self.model.fit(solve, weights),
            self.model.risk_sets,
            self.due <= last,
        )
        if sets is None:
            return fitted.log_chance * within * self.model.response
        steps = fitted.steps if self.model.design.size else _product_limit(fitted.steps)
        return -fitted.risk * sets.over(steps * within)


class HazardShape(Arrays):
    """How the crude hazard of leaving spreads over pieces of rows."""

    risk_sets: RiskSets
    enter: Array = shared()  # the slots of each piece
    leave: Array = shared()
    origin: Array = shared()  # of the hazard's clock, by piece
    times: Array = shared()  # of the slots, on that clock
    clock: Array = shared()  # the time at each position

    def exposure(self, weights: Array, last: Array) -> Array:
        """Before the position `last`."""
        steps = self.risk_sets.baseline(jnp.ones_like(weights), weights).steps
        passed = jnp.searchsorted(self.times, self.clock[last] - self.origin)
        leave = jnp.clip(passed, self.enter, self.leave)
        return self.risk_sets.over(_product_limit(steps), self.enter, leave)


class CompleteCases(Arrays):
    """One way of leaving is calibrated, after weighting for the `others`.

    In continuous time its baseline hazard is the crude one times a constant in each of a few
    windows, at whose edges the rows are cut into `pieces`.
    """

    reaches: Array  # the last position at which each subject is followed
    ended: Array  # there, by an event of either kind
    event: Array
    layout: RowLayout
    others: tuple[IgnorableLeaving, ...]
    calibrated: LossModels  # its one stage is on the pieces, and its selection on the rows
    pieces: RowLayout
    row: Array = shared()  # of each piece
    due: Array = shared()  # by row, unless there is a `shape`
    shape: HazardShape | None
    parameter: str = static()

    def __call__(self, solve: Solver, weights: Array, sensitivity: Settings, last: Array) -> Array:
        """Each subject's complete / P(complete)."""
        layout, pieces, models = self.layout, self.pieces, self.calibrated
        complete, by_row = self.ended | (self.reaches >= last), layout.spread(weights)
        logs = sum((x.log_staying(solve, by_row, last) for x in self.others), 0.0 * by_row)
        others = jnp.exp(jnp.minimum(-layout.total(logs), 300.0))

        (stage,), known = models.stages, pieces.spread(complete * 1.0)
        design, leaves = stage.design, (1 - stage.response) * (1 - known) * stage.design.rows
        mass = pieces.spread(weights * others)
        rows = design.rows & (design.by_group(mass * leaves) > 0)[design.group]
        if self.shape is None:
            rows &= self.due <= last
        else:
            pieces = pieces.replace(length=self.shape.exposure(by_row, last))
        stage = stage.replace(design=design.replace(rows=rows), response=1 - leaves)

        assert models.selection is not None
        failed = layout.spread((self.event & (self.reaches <= last)) * 1.0)
        offset = models.selection.offset(sensitivity[self.parameter], failed)[self.row]
        staying = models.replace(stages=(stage,)).calibrated(solve, pieces, mass, known, offset)
        solve.note(design.name, jax.ops.segment_sum(staying, self.row, len(by_row))[None])
        return complete * others * jnp.exp(-pieces.total(staying))
