"""Cautions about a structural nested model."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from jaxcausal.data.cohort import Cohort
from jaxcausal.engine.problem import Solution
from jaxcausal.errors import (
    IdentificationError,
    IdentificationWarning,
    JaxCausalWarning,
)
from jaxcausal.estimators.nested.blips import (
    Blip,
    FormulaBlip,
)
from jaxcausal.estimators.nested.model import NestedModel
from jaxcausal.results.setup import Setup

FEW_TREATED = 5


def few_treated(cohort: Cohort, blip: Blip) -> Iterator[JaxCausalWarning]:
    """The sandwich cannot see the variance of a subject who alone determines a parameter."""
    treated = blip.dose != 0
    leverage = treated.any(axis=1) / cohort.count(treated.any(axis=1))
    if isinstance(blip, FormulaBlip):  # its columns are orthonormal over the treated rows
        leverage = np.einsum("knt,knt,nt->n", blip.columns, blip.columns, treated)
        leverage /= cohort.count(treated)
    if cohort.any(alone := leverage > 0.9) or cohort.count(leverage) < FEW_TREATED:
        yield IdentificationWarning(
            f"A parameter of the blip{cohort.place} rests on very few treated subjects (such as "
            f"{cohort.where(alone if alone.any() else leverage > 0)}), so its standard error is "
            "too small. Use fewer terms, or merge rare levels."
        )


def require_variation(cohort: Cohort, column: str | None, solution: Solution) -> tuple[()]:
    if solution.notes["variation"] < 1e-7:
        raise IdentificationError(
            f"The blip is not identified{cohort.place}: the propensity model predicts {column!r} "
            "perfectly. Remove the term that determines it."
        )
    return ()


def note_if_origin_matters(cohort: Cohort, setup: Setup, model: NestedModel) -> None:
    """For an additive mean model with no outcome model.

    A constant added to the outcome cancels only if the propensity's own equations cancel it.
    """
    mean, spread = cohort.moments(cohort.outcome[cohort.seen])
    if abs(mean) > 2 * spread and not _balances_blip(model):
        setup.notes.append(
            "The outcome is far from 0 and the propensity model may not balance the blip's "
            "terms, so psi may be needlessly imprecise. Give outcome=, if only '1'."
        )


def _balances_blip(model: NestedModel) -> bool:
    assignment = model.assignment
    design = assignment.linear if assignment.binary is None else assignment.binary.design
    if design is None or not (assignment.weighted or model.follow_up.model is None):
        return False
    return set(model.blip.terms) <= {*design.terms, *["Intercept"] * design.per_period}
