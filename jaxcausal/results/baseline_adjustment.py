"""From the formula of `Fit.adjusted` to its covariates, checked."""

from __future__ import annotations

import numpy as np

from jaxcausal.analysis.adjustment import Adjustment
from jaxcausal.checks.baseline import require_baseline, warn_if_imbalanced
from jaxcausal.columns import first, show
from jaxcausal.data.layout import Followed, Layout
from jaxcausal.errors import IdentificationError, JaxCausalWarning, SpecificationError
from jaxcausal.formulas.syntax import Formula


class NothingToAdjust(SpecificationError):
    """Every term is the same for all the subjects, as it may be within a subgroup."""


def baseline_adjustment(data: Layout, text: str) -> tuple[Adjustment, list[JaxCausalWarning]]:
    cohort = data._cohort(None)
    assert isinstance(cohort, Followed)  # as all data with arms are
    subjects, formula = cohort.subjects, Formula.parse(text, cohort.rows.names, "adjustment")
    if cohort.roles.arm in formula.expression.columns():
        raise SpecificationError(
            f"adjusted() gives each arm its own slopes, so leave the arm {cohort.roles.arm!r} out."
        )
    require_baseline(cohort, formula, "adjusted()")
    matrix = cohort.at_baseline(formula, "adjustment")
    whitening = cohort.whitening(matrix.columns, centre=np.ones(len(matrix.names), bool))
    if not whitening.kept.any():
        raise NothingToAdjust(f"adjusted({text!r}) has no term that differs between subjects.")
    names, x = (
        np.array(matrix.names)[whitening.kept],
        np.zeros((len(subjects.ids), whitening.kept.sum())),
    )
    x[subjects.everywhere(cohort.members)] = cohort.everyone(
        whitening.apply(matrix.columns)[whitening.kept].T
    )
    for code, arm in enumerate(subjects.arms):
        own = x[(subjects.arm == code) & (subjects.weights > 0)]
        spread = np.abs(np.diag(np.linalg.qr(own - own.mean(axis=0), mode="r")))
        if np.any(flat := np.pad(spread, (0, len(names) - len(spread))) < 1e-7 * np.sqrt(len(own))):
            raise IdentificationError(
                f"In arm {show(arm)!r} the term {names[first(flat)]} is constant, or follows from "
                "the terms before it, so that arm has no slope in it. Remove it, or merge its rare "
                "levels."
            )
    warnings: list[JaxCausalWarning] = []
    warn_if_imbalanced(subjects, x, list(names), warnings)
    return Adjustment(text, subjects, x), warnings
