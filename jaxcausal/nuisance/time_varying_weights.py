"""Inverse probability weights that follow each subject through time, for use in risk sets."""

from __future__ import annotations

import jax.numpy as jnp

from jaxcausal.engine.arrays import Array, Arrays, descriptive, shared, static
from jaxcausal.engine.solver import Settings, Solver
from jaxcausal.nuisance.processes import LossModels, Process
from jaxcausal.nuisance.rowwise import Pieces, RowLayout


class StabilisedWeight(Arrays):
    """The chance of the history so far under `numerator`, over that under `denominator`."""

    denominator: Process
    numerator: Process
    at_start: Array = shared()  # the rows whose own outcome is known as they start
    slot: Array | None = shared(default=None)  # how far a Cox model's hazard has run, by piece

    def log_weight(self, solve: Solver, layout: RowLayout, weights: Array, row: Array) -> Array:
        top, bottom = (model.fit(solve, weights) for model in (self.numerator, self.denominator))
        ratio, sets = top.log_chance - bottom.log_chance, self.denominator.risk_sets
        total = (layout.before(ratio) + ratio * self.at_start)[row]
        if sets is None:
            return total
        lost = [x.risk[row] * sets.over(x.steps, sets.enter[row], self.slot) for x in (top, bottom)]
        return total + jnp.where(self.at_start[row], 0.0, lost[1] - lost[0])


class TimeVaryingWeights(Arrays):
    """The product of one arm's weights, on pieces of rows over which it is constant."""

    layout: RowLayout
    factors: tuple[StabilisedWeight, ...]
    loss: LossModels | None  # under phi3, only those followed to the end count
    row: Array = shared()  # of each piece
    needed: Array = shared()  # the pieces that are in some risk set
    name: str = static()  # under which the product is noted
    pieces: Pieces = descriptive()

    def __call__(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        """Each piece's weight, times that of its subject in `weights`."""
        layout, weights = self.layout, self.layout.spread(weights)
        logs = sum(x.log_weight(solve, layout, weights, self.row) for x in self.factors)
        inverse = jnp.where(self.needed, jnp.exp(logs), 0.0)
        if self.loss is not None:
            followed = self.loss.weights(solve, layout, weights, sensitivity)
            inverse *= followed[layout.first[self.row]]
        solve.note(self.name, inverse[None])
        return weights[self.row] * inverse
