"""The rows of follow-up behind a product limit, on a Panel and on Episodes alike."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxcausal.analysis.analysis import Part
from jaxcausal.analysis.timeline import RiskModel
from jaxcausal.engine.arrays import Array
from jaxcausal.engine.solver import Settings, Solver


class RowsAtRisk(NamedTuple):
    """A row is at risk at the timeline's positions from `enter` up to, but not at, `leave`."""

    subject: np.ndarray  # among the part's members
    enter: np.ndarray
    leave: np.ndarray
    ending: np.ndarray  # at its last position: 1 for the event, 2 for a competing one, or 0
    source: np.ndarray  # where its weight is among the model's `row_masses`
    events: np.ndarray | None = None  # if they recur, their number at its last position

    def through(self, last: int) -> RowsAtRisk:
        """The follow-up up to this position, at which whoever is still at risk is censored."""
        leave, ending = np.minimum(self.leave, last + 1), self.ending * (self.leave <= last + 1)
        cut = self._replace(leave=leave, ending=ending)
        kept = self.enter <= last
        events = None if self.events is None else (self.events * (self.leave <= last + 1))[kept]
        return RowsAtRisk._make([*(column[kept] for column in cut[:-1]), events])


class ProductLimit(RiskModel):
    """A risk whose hazards are weighted counts of rows, so that the rows can be counted anew."""

    @property
    def is_weighted(self) -> bool:
        """Whether a row counts for anything but its subject's sampling weight."""
        raise TypeError(f"{type(self).__name__} does not define is_weighted")

    def rows_at_risk(self, part: Part) -> RowsAtRisk:
        """Every row that is on the regime. The `part` holds this model."""
        raise TypeError(f"{type(self).__name__} does not define rows_at_risk()")

    def row_masses(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        """The weight of each row, times that of its subject, in one flat array."""
        raise TypeError(f"{type(self).__name__} does not define row_masses()")
