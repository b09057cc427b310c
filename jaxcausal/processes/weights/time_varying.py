"""Inverse probability weights that follow each subject through time, for use in risk sets."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxcausal.engine.arrays import Array, Arrays, descriptive, shared, static
from jaxcausal.engine.notes import Note
from jaxcausal.engine.solver import Settings, Solver
from jaxcausal.models.rowwise import Pieces, RowLayout
from jaxcausal.processes.process import Process
from jaxcausal.processes.staying.selective_model import SelectionOverTime
from jaxcausal.processes.weights.cox_windows import CoxWindows
from jaxcausal.processes.weights.episode_restraint import RestraintOnRows

# 1 by the padded pieces of rows: the product of an arm's weights on each.
PIECE_WEIGHTS = Note[Array]("weights over time")


class StabilisedWeight(Arrays):
    """The chance of the history so far under `numerator`, or 1, over that under `denominator`."""

    denominator: Process
    numerator: Process | None = None
    at_start: Array = shared()  # the rows whose own outcome is known as they start
    slot: Array | None = shared(default=None)  # how far a Cox model's hazard has run, by piece
    origin: Array = descriptive(default=None)  # by row, where that model's clock starts
    natural: Array | None = shared(default=None)  # rows left to usual care, which have no factor

    def log_weight(self, solve: Solver, layout: RowLayout, weights: Array, row: Array) -> Array:
        def log_chance(model: Process) -> Array:
            fitted, sets = model.fit(solve, weights), model.risk_sets
            own = fitted.log_chance if self.natural is None else fitted.log_chance * ~self.natural
            total = (layout.before(own) + own * self.at_start)[row]
            if sets is None:
                return total
            if model.entry is not None:
                total += fitted.at_entry[layout.first[row]]
            run = fitted.risk[row] * sets.over(fitted.steps, sets.enter[row], self.slot)
            return total - jnp.where(self.at_start[row], 0.0, run)

        top = 0.0 if self.numerator is None else log_chance(self.numerator)
        return top - log_chance(self.denominator)


class StatedWeight(Arrays):
    """The product so far of a stated number for each row, such as a regime's chance of it."""

    stated: Array = shared()
    counted: Array = shared()  # the rows that have a factor
    usual: Process | None = None  # a model of usual care, which gives the rest of the chance
    share: Array = shared(default=1.0)  # of the chance that is stated

    def log_weight(self, solve: Solver, layout: RowLayout, weights: Array, row: Array) -> Array:
        chance = self.share * self.stated
        if self.usual is not None:
            chance += (1 - self.share) * jnp.exp(self.usual.fit(solve, weights).log_chance)
        logs = jnp.log(jnp.where(self.counted, chance, 1.0))
        return (layout.before(logs) + logs)[row]


Weight: TypeAlias = StabilisedWeight | StatedWeight


def first_model(factors: Sequence[Weight]) -> Process | None:
    """That of the first factor, which is for the treatment if any is."""
    return factors[0].denominator if factors and isinstance(factors[0], StabilisedWeight) else None


def treatment_models(factors: Iterable[Weight]) -> dict[str, CoxWindows | None]:
    """The names of the treatment models in these factors, with the windows of each Cox model.

    A numerator is weighted as its denominator is, or the steps of their hazards would not cancel.
    """
    found = {}
    for x in factors:
        origin = None if isinstance(x, StatedWeight) else x.origin
        models = [x.usual] if isinstance(x, StatedWeight) else [x.denominator, x.numerator]
        for model in filter(None, models):
            sets, zero = (
                model.risk_sets,
                np.zeros(len(model.response)) if origin is None else origin,
            )
            found[model.design.name] = None if sets is None else CoxWindows.of(sets, zero)
    return found


class TimeVaryingWeights(Arrays):
    """The product of one arm's weights, on pieces of rows over which it is constant."""

    layout: RowLayout
    factors: tuple[Weight, ...]
    stabiliser: StabilisedWeight | None = None  # over which the product is the stabilised weight
    selection: SelectionOverTime | None  # under alpha3 or phi3
    restraint: RestraintOnRows | None = None
    row: Array = shared()  # of each piece
    needed: Array = shared()  # the pieces that get a weight
    tag: str = static()  # of the arm
    pieces: Pieces = descriptive()

    @property
    def note(self) -> Note[Array]:
        """Under which the product is noted."""
        return PIECE_WEIGHTS.in_arm(self.tag)

    def of_subjects(self, weights: Array) -> Array:
        """The subjects' `weights`, by piece."""
        return self.layout.spread(weights)[self.row]

    def product(self, factors: tuple[Weight, ...], solve: Solver, weights: Array) -> Array:
        """Each piece's product of the `factors`, which must have been laid on these pieces."""
        layout, weights = self.layout, self.layout.spread(weights)
        logs = sum(x.log_weight(solve, layout, weights, self.row) for x in factors)
        return jnp.where(self.needed, jnp.exp(logs), 0.0)

    def inverse(
        self, solve: Solver, weights: Array, sensitivity: Settings, last: Array = None
    ) -> Array:
        """Each piece's weight. For a risk, selection is on the event by the position `last`."""
        standing, factors = 1.0, self.factors
        if self.selection is not None:
            standing, factors = self.selection.applied(
                solve,
                self.layout,
                self.layout.spread(weights),
                sensitivity,
                last,
                self.row,
                factors,
            )
        inverse = self.product(factors, solve, weights) * standing
        if self.restraint is not None:
            model = first_model(factors)
            inverse = self.restraint.applied(solve, self.layout, weights, model, self.row, inverse)
        solve.note(self.note, inverse[None])
        return inverse
