"""What a solved part holds of one of its weighting models."""

from __future__ import annotations

import numpy as np

from jaxcausal.analysis.analysis import Part
from jaxcausal.analysis.setup import WeightingModel
from jaxcausal.engine.arrays import find
from jaxcausal.models.design import Design
from jaxcausal.processes.names import belongs_to
from jaxcausal.processes.weights.notes import ROW_FACTORS, ROW_SUPPORT


def design_of(part: Part, weighting: WeightingModel) -> Design | None:
    """Where each of several treatments has a model, that of the first."""
    designs = find(Design, part.model)
    return next((d for d in designs if belongs_to(d.name, weighting.name)), None)


def covariates_of(part: Part, design: Design) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the design's covariates among its terms, and their centred values."""
    kept = design.whitening.kept.copy()
    kept[: int(design.intercept)] = False
    transform = design.whitening.transform[np.ix_(kept, kept)]
    values = np.tensordot(
        np.linalg.inv(transform).T, part.problem.fetch(design.columns, 1)[kept], 1
    )
    return design.intercepts + np.flatnonzero(kept), values


def weight_factors(
    part: Part, weighting: WeightingModel, subjects: slice = slice(None)
) -> np.ndarray:
    """Each row's contribution to its subject's weight."""
    notes, rows, events = part.solution.notes, weighting.rows[subjects], weighting.events[subjects]
    if (factors := notes.get(ROW_FACTORS.of(weighting.name))) is not None:
        return np.where(rows, factors[subjects], 1.0)
    support = notes[ROW_SUPPORT.of(weighting.name)][subjects]
    if weighting.contrast:
        return np.where(rows, 1 / np.maximum(np.where(events, 1 - support, support), 1e-300), 1.0)
    return np.where(rows, ~events / np.maximum(support, 1e-300), 1.0)
