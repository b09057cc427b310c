"""Whether one study of a batch is far from all that its own fit would refuse or warn of."""

from __future__ import annotations

import numpy as np

from jaxcausal.analysis.analysis import Part
from jaxcausal.analysis.setup import WeightingModel
from jaxcausal.engine.problem import Solution
from jaxcausal.engine.programs import WEIGHTS
from jaxcausal.engine.resampling import effective_number
from jaxcausal.processes.treatment.chances import SEPARATED
from jaxcausal.processes.weights.checks import is_thin
from jaxcausal.processes.weights.fitted import design_of
from jaxcausal.processes.weights.notes import ROW_SUPPORT
from jaxcausal.processes.weights.separation import MOST_EXPECTED

FEWEST_CARRIERS = 10  # the effective number of an arm's weights
NEAR_ONE = 0.2  # their mean. A fit looks into one that is further off.


class BatchSupport:
    """Judges the studies that are cut from one part, which holds an arm of them all."""

    def __init__(self, whole: Part) -> None:
        self._whole, self._models = whole, whole.setup.checks.weighting_models
        designs = (design_of(whole, model) for model in self._models)
        self._by_period = [x is not None and x.per_period for x in designs]
        self._kinds = self._kinds_of_row(slice(None))

    def holds_in(self, solution: Solution, places: np.ndarray) -> bool:
        """For the solution of the study whose members have these places in the whole."""
        if not solution.solved:
            return False
        weighted = any(note in solution.notes for note in WEIGHTS)
        weights = self._whole.weights(solution) if weighted else np.ones(len(places))
        if is_thin(weights) or effective_number(weights) < FEWEST_CARRIERS:
            return False
        if any(x.weighs for x in self._models) and abs(weights.mean() - 1) > NEAR_ONE:
            return False
        return all(map(np.array_equal, self._kinds_of_row(places), self._kinds)) and all(
            _has_overlap(solution, model, places) for model in self._models
        )

    def _kinds_of_row(self, places: np.ndarray | slice) -> list[np.ndarray]:
        """For each model, the periods in which anyone stays, and those in which anyone leaves.

        A fit may refuse a period in which all do alike, or leave it out of its model. With an
        intercept for each period, one that nobody leaves drops out of the batch's model too.
        """
        found = []
        for model, by_period in zip(self._models, self._by_period, strict=True):
            rows, events = model.rows[places], model.events[places]
            leaves = (rows & events).any(axis=0)
            found += [(rows & ~events).any(axis=0), leaves.any() if by_period else leaves]
        return found


def _has_overlap(solution: Solution, model: WeightingModel, places: np.ndarray | slice) -> bool:
    """No row is without a chance of staying, and few stays are expected where none are seen."""
    rows, chances = model.rows[places], solution.notes[ROW_SUPPORT.of(model.name)]
    least = chances[rows & ~model.events[places]].min(initial=1.0)
    below = chances[rows & (chances < least)]
    return bool(below.sum() <= MOST_EXPECTED and below.min(initial=least) >= SEPARATED)
