"""What is done to the weights of start-stop rows for a population: a tilt, and then truncation."""

from __future__ import annotations

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.engine.arrays import Array, Arrays, by_subject, shared
from jaxcausal.engine.notes import Note
from jaxcausal.engine.problem import Solution
from jaxcausal.engine.solver import Solver
from jaxcausal.models.rowwise import Pieces, RowLayout, padded
from jaxcausal.processes.process import Process
from jaxcausal.processes.weights.population import POPULATION, Tilt, Tilted, independent_units
from jaxcausal.processes.weights.quantiles import truncated_in_periods

# By subject: the factor that makes the followers stand for the population.
STANDS_FOR = Note[Array]("factor for the population")


class Standing(NamedTuple):
    """By subject, without the sampling weights. They differ only for a subgroup of the treated."""

    population: np.ndarray  # how much each counts in it
    factor: np.ndarray  # what that multiplies their weights by

    @classmethod
    def of(cls, setup: Setup, solution: Solution, count: int) -> Standing:
        """For a fit to this many subjects."""
        population, inside = solution.notes.get(POPULATION, np.ones(count)), setup.checks.subgroup
        population = population if inside is None else population * inside
        return cls(population, solution.notes.get(STANDS_FOR, population))


class Periods(Arrays):
    """The stretches of time that each have their own quantiles of the weights."""

    of_piece: Array = shared()
    units: Array = shared()  # how many independent ones the arm has
    piece: Array  # subjects by periods: the one that tells their weight then, or -1

    @classmethod
    def of(cls, cohort: Histories, pieces: Pieces, period: np.ndarray) -> Periods:
        """One whose follow-up has ended in an event still stands for others, as they did then."""
        subject = cohort.subject[pieces.row]
        piece = np.full((len(cohort.members), period.max() + 1), -1, np.int32)
        np.maximum.at(piece, (subject, period), np.arange(len(period), dtype=np.int32))
        ends = (cohort.event | cohort.competing)[subject] & (pieces.stop == cohort.exit[subject])
        ended = subject[ends]
        piece[ended] = np.maximum.accumulate(piece[ended], axis=1)
        return cls(
            of_piece=padded(period.astype(np.int32)), piece=piece, units=independent_units(cohort)
        )


class RestraintOnRows(Arrays):
    """The first treatment has `known` chances, or is 0 or 1 and has a model."""

    tilt: Tilt | None = None
    known: Array | None = by_subject(axis=1, default=None)  # levels by subjects
    treated: Array | None = None  # at entry, if there is a model
    members: Array | None = by_subject(axis=1, default=None)  # of a subgroup, at each level
    truncation: Array | None = shared(default=None)  # two quantiles
    periods: Periods | None = None

    def on_pieces(self, cohort: Histories, pieces: Pieces, *, windowed: bool) -> Self:
        """The periods are the windows of the pieces if they are `windowed`, or else any grid's."""
        if self.truncation is None:
            return self
        period = pieces.window if windowed or cohort.grid is None else cohort.period[pieces.row]
        return self.replace(periods=Periods.of(cohort, pieces, period))

    def applied(
        self,
        solve: Solver,
        layout: RowLayout,
        weights: Array,
        model: Process | None,
        row: Array,
        inverse: Array,
    ) -> Array:
        """The weights of the pieces on each `row`, as they are to be used."""
        smooth, kept = Tilted(*jnp.ones((2, len(weights))))
        if self.tilt is not None or self.members is not None:
            chances = self._chances(solve, layout, weights, model)
            if self.tilt is not None:
                smooth, kept = self.tilt.of(solve, chances, weights)
            if self.members is not None:
                smooth *= (chances * self.members).sum(axis=0)
            solve.note(STANDS_FOR, smooth * kept)
        subject = layout.subject[row]
        inverse *= smooth[subject]
        if (periods := self.periods) is not None:
            table = jnp.where(periods.piece >= 0, inverse[periods.piece], 0.0)
            inverse = truncated_in_periods(
                solve,
                inverse,
                periods.of_piece,
                table,
                weights * kept,
                self.truncation,
                periods.units,
            )
        return inverse * kept[subject]

    def _chances(
        self, solve: Solver, layout: RowLayout, weights: Array, model: Process | None
    ) -> Array:
        if self.known is not None:
            return self.known
        assert model is not None and self.treated is not None
        with solve.repeating():
            fitted = model.regressions[0].fit(solve, layout.spread(weights))
        own = fitted.log_chance[layout.opening]
        chances = jnp.stack([jnp.exp(own), -jnp.expm1(own)])
        return jnp.where(self.treated, chances[::-1], chances)
