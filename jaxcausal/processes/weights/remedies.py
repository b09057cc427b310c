"""The ways forward from poor overlap, which a caution names only where they would serve."""

from __future__ import annotations

import numpy as np

from jaxcausal.analysis.analysis import Part
from jaxcausal.checks.positivity import BY_OVERLAP
from jaxcausal.checks.unrepresented import FEWEST_SUBJECTS
from jaxcausal.engine.arrays import find
from jaxcausal.engine.resampling import effective_number
from jaxcausal.processes.names import PROPENSITY
from jaxcausal.processes.treatment.chances import RegimeChances
from jaxcausal.processes.weights.notes import ROW_SUPPORT
from jaxcausal.processes.weights.population import POPULATION
from jaxcausal.processes.weights.quantiles import TRUNCATION_BY_PERIOD

POOR = 0.05  # a chance of the regime's treatment
TRUNCATE = " truncate= caps the largest weights, at the cost of some bias."


def by_overlap(part: Part) -> str:
    """A sentence to append, if the lack of support lies in the first choice of treatment."""
    notes = part.solution.notes
    models = [x for x in part.setup.checks.weighting_models if x.name == PROPENSITY]
    if part.arm is not None or POPULATION in notes or not models or not _has_regime_weights(part):
        return ""
    support = np.where(models[0].rows, notes[ROW_SUPPORT.of(PROPENSITY)], 1.0)
    first, later = support[:, 0], support[:, 1:].min(axis=1, initial=1.0)
    either = (first >= POOR) & (first <= 1 - POOR)
    helps = part.count(either & (later < POOR)) < FEWEST_SUBJECTS <= part.count(either)
    return BY_OVERLAP * (helps and part.any(first < POOR))


def for_large_weights(part: Part, weights: np.ndarray) -> str:
    """Those to append where a few subjects carry the study's `weights`."""
    truncates = _has_regime_weights(part) and TRUNCATION_BY_PERIOD not in part.solution.notes
    uneven = bool(effective_number(weights) < np.count_nonzero(weights) / 2)
    return by_overlap(part) + TRUNCATE * (truncates and uneven)


def _has_regime_weights(part: Part) -> bool:
    return part.setup.checks.rests_on != "outcome model" and any(find(RegimeChances, part.model))
