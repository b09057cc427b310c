"""Whether one study of a batch is far from all that its own fit would refuse or warn of."""

from __future__ import annotations

import numpy as np

from jaxcausal.analysis.analysis import Part
from jaxcausal.analysis.setup import WeightingModel
from jaxcausal.engine.resampling import effective_number
from jaxcausal.processes.treatment.chances import SEPARATED
from jaxcausal.processes.weights.checks import is_thin
from jaxcausal.processes.weights.notes import ROW_SUPPORT
from jaxcausal.processes.weights.separation import FEWEST_WITHOUT

FEWEST_CARRIERS = 10  # the effective number of an arm's weights
NEAR_ONE = 0.2  # their mean. A fit looks into one that is further off.


class BatchSupport:
    """Judges the studies that are cut from one part, which holds an arm of them all."""

    def __init__(self, whole: Part) -> None:
        self._models = whole.setup.checks.weighting_models
        self._kinds = [_kinds_of_row(model, slice(None)) for model in self._models]

    def holds_in(self, part: Part, span: slice) -> bool:
        """For the solved part of the study whose members have this span in the whole."""
        if not part.solution.solved:
            return False
        weights = part.weights(part.solution)
        if is_thin(weights) or effective_number(weights) < FEWEST_CARRIERS:
            return False
        if any(x.weighs for x in self._models) and abs(weights.mean() - 1) > NEAR_ONE:
            return False
        return all(
            np.array_equal(_kinds_of_row(model, span), kinds) and _has_overlap(part, model, span)
            for model, kinds in zip(self._models, self._kinds, strict=True)
        )


def _kinds_of_row(model: WeightingModel, span: slice) -> np.ndarray:
    """The periods in which anyone leaves, and those in which anyone stays.

    A fit leaves out of its model, or refuses, a period in which all do alike.
    """
    rows, events = model.rows[span], model.events[span]
    return np.array([(rows & events).any(axis=0), (rows & ~events).any(axis=0)])


def _has_overlap(part: Part, model: WeightingModel, span: slice) -> bool:
    """No row is without a chance of staying, and few have less than all who do stay."""
    rows, chances = model.rows[span], part.solution.notes[ROW_SUPPORT.of(model.name)]
    least = chances[rows & ~model.events[span]].min(initial=1.0)
    below = chances[rows & (chances < least)]
    return bool(len(below) < FEWEST_WITHOUT and below.min(initial=least) >= SEPARATED)
