"""The arms or regimes that a test compares, and whether they are plain samples of subjects."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxcausal.analysis.analysis import Analysis
from jaxcausal.analysis.product_limit_rows import ProductLimit
from jaxcausal.columns import show

WEIGHTED = "it weights subjects for treatment or for loss"


def group_index(analysis: Analysis) -> pd.Index:
    """The name of each part's arm or regime, for the rows of a table."""
    keys = [[x for x in (part.arm, part.regime) if x is not None] for part in analysis.parts]
    return pd.Index([", ".join(map(show, key)) for key in keys], name="group")


def why_not_plain(analysis: Analysis) -> str | None:
    """A clause that says why the variances of independent, equal subjects would be wrong for it."""
    subjects = analysis.subjects
    if subjects.sample.unit_count < np.count_nonzero(subjects.weights):
        return "its subjects are in clusters"
    if np.ptp(subjects.weights[subjects.weights > 0]) > 0:
        return "its subjects have sampling weights"
    if analysis.adjustment is not None:
        return "it is adjusted for baseline covariates"
    for part in analysis.parts:
        if any(np.any(value) for value in part.settings.values()):
            return f"it allows for hidden bias, by {' and '.join(sorted(part.settings))}"
        if isinstance(part.model, ProductLimit) and part.model.is_weighted:
            return WEIGHTED
    return None if analysis.independent else "its regimes share subjects"


def why_not_counted(analysis: Analysis) -> str | None:
    """The same for risks, which must also be plain counts of those at risk and of their events."""
    if all(isinstance(part.model, ProductLimit) for part in analysis.parts):
        return why_not_plain(analysis)
    return "its risks come from a model"
