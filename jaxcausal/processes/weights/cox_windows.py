"""The rows of a Cox model cut into windows of time, for weights that change within a row."""

from __future__ import annotations

import jax
import numpy as np

from jaxcausal.engine.arrays import Array, Arrays, shared
from jaxcausal.engine.devices import pad
from jaxcausal.engine.solver import Solver
from jaxcausal.models.cox import Baseline, RiskSets
from jaxcausal.models.rowwise import Pieces, padded
from jaxcausal.processes.process import FittedRows, Process

WINDOWS = 20
MOST_GROUPS = 10  # of windows, in each of which a baseline hazard may take its own level
FEWEST_IN_GROUP = 10  # events


class CoxWindows(Arrays):
    """Arrays are by piece, and times are on the study's clock."""

    risk_sets: RiskSets  # of the pieces
    row: Array = shared()
    first: Array = shared()  # the times of the piece's first and last slots
    final: Array = shared()
    middle: Array = shared()  # of its window, or the nearer of those two
    group: Array = shared()  # by slot

    @classmethod
    def of(cls, sets: RiskSets, origin: np.ndarray) -> CoxWindows:
        """`origin` is where the model's clock starts, by row."""
        times, rows = sets.times, np.flatnonzero(sets.leave > sets.enter)

        def edges(count: int) -> np.ndarray:
            quantiles = times[np.arange(1, count) * (len(times) - 1) // count]
            return np.unique(np.searchsorted(times, quantiles[quantiles < times[-1]], "right"))

        groups = edges(int(np.clip(len(times) // FEWEST_IN_GROUP, 1, MOST_GROUPS)))
        cuts = np.union1d(edges(WINDOWS), groups)
        pieces = Pieces.of(sets.enter[rows], sets.leave[rows], cuts)
        row, enter, leave = rows[pieces.row], *(x.astype(np.int32) for x in pieces[2:])
        limits = np.concatenate([[0], cuts, [len(times)]]).astype(int)
        middle = np.clip(((limits[:-1] + limits[1:]) // 2)[pieces.window], enter, leave - 1)
        event = sets.event[row] & (leave == sets.leave[row])
        first, final, middle = (padded(times[x] + origin[row]) for x in (enter, leave - 1, middle))
        group = np.searchsorted(groups, np.arange(len(times)), "right").astype(np.int32)
        return cls(
            risk_sets=sets.replace(enter=padded(enter), leave=padded(leave), event=padded(event)),
            row=padded(row.astype(np.int32)),
            first=first,
            final=final,
            middle=middle,
            group=pad(group, 0, len(sets.tie), 0),
        )

    def weighted(self, sets: RiskSets, factor: Array) -> RiskSets:
        """The rows' risk sets, with each row's weight multiplied by a `factor` for each piece."""
        return _WeightedRiskSets(**vars(sets), windows=self, factor=factor)


class _WeightedRiskSets(RiskSets):
    windows: CoxWindows
    factor: Array = shared()

    def baseline(self, risk: Array, weights: Array) -> Baseline:
        row = self.windows.row
        return self.windows.risk_sets.baseline(risk[row], weights[row] * self.factor)

    def residuals(self, risk: Array, weights: Array, by_slot: Array = None) -> Array:
        row = self.windows.row
        by_piece = self.windows.risk_sets.residuals(risk[row], weights[row] * self.factor, by_slot)
        return jax.ops.segment_sum(by_piece, row, len(risk))


class WeightedProcess(Process):
    """A regression with each row's weight multiplied by a `factor`."""

    factor: Array = shared()

    def fit(self, solve: Solver, weights: Array) -> FittedRows:
        return super().fit(solve, weights * self.factor)
