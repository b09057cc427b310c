"""Cautions about a structural nested model."""

from __future__ import annotations

import numpy as np

from jaxcausal.checks.leverage import leverage_warnings, untreated_warnings
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.problem import Solution
from jaxcausal.errors import (
    IdentificationError,
    IdentificationWarning,
)
from jaxcausal.estimators.nested.blips import (
    Blip,
    FormulaBlip,
)
from jaxcausal.estimators.nested.model import ASSIGNMENT_VARIATION


def few_treated(cohort: Cohort, blip: Blip, decisions: np.ndarray) -> list[IdentificationWarning]:
    """Too few treated units for some term of the blip, or too few to compare them with."""
    treated = blip.dose != 0
    cells = np.flatnonzero(treated)
    subject = cells // treated.shape[1]
    columns = np.ones((1, len(subject)))
    if isinstance(blip, FormulaBlip):
        columns = blip.columns.reshape(-1, treated.size).take(cells, axis=1)
    found = leverage_warnings(cohort, "blip", columns, subject, "treated ")
    if found or len(cohort.levels) > 2:
        return found
    return untreated_warnings(cohort, np.flatnonzero((decisions & ~treated).any(axis=1)))


def require_variation(cohort: Cohort, column: str | None, solution: Solution) -> tuple[()]:
    if solution.notes[ASSIGNMENT_VARIATION] < 1e-7:
        raise IdentificationError(
            f"The blip is not identified{cohort.place}: the propensity model predicts {column!r} "
            "perfectly. Remove the term that determines it."
        )
    return ()
