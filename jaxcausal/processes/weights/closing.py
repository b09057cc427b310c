"""The weight for the last stretch of a grace period, if treatment may start at any moment."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np

from jaxcausal.engine.arrays import Array, descriptive, shared
from jaxcausal.engine.problem import Solution
from jaxcausal.engine.solver import Solver
from jaxcausal.models.rowwise import Pieces, RowLayout
from jaxcausal.processes.process import BASELINE_STEPS, FittedRows, Process
from jaxcausal.processes.weights.time_varying import StabilisedWeight

NO_CHANCE = 1e-12


class ClosingWeight(StabilisedWeight):
    """Those who are still waiting start as others like them do, given that it is by the deadline.

    Let G(t) be the model's chance of starting from t to the deadline, at the row's covariates. In
    the last stretch the regime's hazard of starting is the model's over G(t). So to wait from s to
    t has the weight G(t) / G(s), and to start after s has 1 / G(s). Earlier rows have no factor.
    """

    waiting: Array = shared()  # the rows before treatment
    stretch: Array = shared()  # the model's first slot in it, and the first after it
    breaks: np.ndarray = descriptive()  # times across it, at which the weights are updated

    def log_weight(self, solve: Solver, layout: RowLayout, weights: Array, row: Array) -> Array:
        fitted, sets = self.denominator.fit(solve, weights), self.denominator.risk_sets
        if sets is None:  # nobody starts after entry
            return jnp.zeros(len(row))
        first, after = self.stretch
        solve.require_information(
            lambda: (first == after) | (sets.over(fitted.steps, first, after) > NO_CHANCE)
        )
        entering = self._log_chance(fitted, slice(None), sets.enter)
        leaving = self._log_chance(fitted, slice(None), sets.leave)
        whole = jnp.where(sets.event & self.waiting & (sets.leave > first), 0.0, leaving) - entering
        now = self._log_chance(fitted, row, jnp.maximum(jnp.asarray(self.slot), sets.enter[row]))
        least = np.log(2 * NO_CHANCE)
        too_late = (now < least) & (self._log_chance(fitted, row, first) > least)
        return jnp.where(too_late, -jnp.inf, (layout.before(whole) - entering)[row] + now)

    def chances(self, solution: Solution, row: np.ndarray | slice, slot: Array) -> np.ndarray:
        """G on these rows and at these slots, outside compiled code."""
        model, (first, after) = self.denominator, np.asarray(self.stretch)
        hazard = np.append(0.0, np.cumsum(solution.notes[BASELINE_STEPS.of(model.design.name)]))
        risk = np.exp(model.linear_predictor(solution.roots))[row]
        return -np.expm1(-risk * (hazard[after] - hazard[np.clip(slot, first, after)]))

    def on_pieces(
        self, solution: Solution, model: Process, pieces: Pieces, starts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """What each piece adds to the log weight by this model, and those that wait too long.

        Treatment `starts` as some of them stop.
        """
        sets, row = model.risk_sets, pieces.row
        if sets is None:  # the choice at entry is left to usual care
            return np.zeros(len(row)), np.zeros(len(row), bool)
        slots = [np.searchsorted(sets.times, x, "right") for x in (pieces.start, pieces.stop)]
        before, after = (
            np.log(np.maximum(self.chances(solution, row, x), NO_CHANCE)) for x in slots
        )
        after[starts & (slots[1] > int(self.stretch[0]))] = 0.0
        waiting = np.asarray(self.waiting)[row]
        return np.where(waiting, after - before, 0.0), waiting & (pieces.stop > self.breaks[-1])

    def _log_chance(self, fitted: FittedRows, rows: Array | slice, slot: Array) -> Array:
        """The log of G at these slots."""
        sets, (first, after) = self.denominator.risk_sets, self.stretch
        assert sets is not None
        ahead = sets.over(fitted.steps, jnp.clip(slot, first, after), after)
        chance = jnp.maximum(-jnp.expm1(-fitted.risk[rows] * ahead), NO_CHANCE)
        return jnp.where(self.waiting[rows], jnp.log(chance), 0.0)
