"""What the augmented risk on Episodes cannot take, and what to use in its place."""

from __future__ import annotations

import dataclasses

import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.analysis.specification import Specification
from jaxcausal.columns import first
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.errors import DataError, SpecificationError
from jaxcausal.formulas.learner import Learner
from jaxcausal.processes.confounding.panel import is_biased
from jaxcausal.regimes.mixed_regime import MixedRegime
from jaxcausal.regimes.support import RegimeSupport
from jaxcausal.sensitivity_parameters import PHI3

NAME = "DoublyRobust on Episodes"
OTHERWISE = "Use jc.IPW, or fit episodes.to_panel(width)."
OF_A_PANEL = ("link", "sweep", "bound", "folds")
MODELS = ("propensity", "outcome", "censoring", "competing")


def require_keywords_in_time(estimator: Specification) -> None:
    """Refuse the keywords that have a meaning only period by period."""
    remedy = "or fit episodes.to_panel(width)."
    for field in dataclasses.fields(estimator):
        name, value = field.name, getattr(estimator, field.name)
        if name in OF_A_PANEL and value != field.default:
            raise SpecificationError(f"{name}= is for a Panel. On Episodes leave it out, {remedy}")
        if name in MODELS and isinstance(value, Learner | list | tuple | dict):
            raise SpecificationError(
                f"On Episodes {name}= is one formula, and not a {type(value).__name__}. Give one, "
                + remedy
            )


def require_choice_at_entry(cohort: Histories, setup: Setup, support: RegimeSupport) -> None:
    """Everyone must be followed from the origin, on a treatment that is never to change."""
    if np.any(late := cohort.entry > cohort.clock.times[0]):
        raise DataError(
            f"{NAME} needs everyone to be followed from the origin, but {cohort.who(late)} enters "
            f"late. For the time since entry, subtract each subject's first {cohort.roles.start!r} "
            "from their times. For late entry, use jc.IPW."
        )
    if cohort.changes.any():
        raise DataError(
            f"{NAME} is for a treatment chosen at entry, but {cohort.roles.treatment!r} changes "
            f"for {cohort.where(cohort.changes)}. {OTHERWISE}"
        )
    if np.any(later := support.leaves[:, 0] & ~cohort.opens):
        raise SpecificationError(
            f"{NAME} is for a treatment chosen at entry, but the regime changes it for "
            f"{cohort.where(later)}. Give a regime that keeps the first treatment."
        )
    if isinstance(support.regime, MixedRegime):
        raise SpecificationError(f"{NAME} takes no MixedRegime. {OTHERWISE}")
    if is_biased(cohort.cells, setup) or PHI3 in setup.active:
        name = "phi3" if PHI3 in setup.active else "eta"
        raise SpecificationError(
            f"{NAME} takes no {name}. For that sensitivity analysis use jc.IPW, with the same "
            "propensity= and censoring=."
        )


def require_baseline_terms(cohort: Histories, text: str, name: str, rows: np.ndarray) -> None:
    """A prediction from entry cannot rest on what is measured later."""
    if cohort.opens.all():
        return
    formula = cohort.parse(text, name, past=False)
    if by_period := cohort.periods_in(formula):
        formula = by_period[1]
    matrix, later = cohort.matrix(formula, rows, name, past=False), ~cohort.opens[rows]
    for term, column in zip(matrix.names, matrix.columns, strict=True):
        if np.any(moves := later & ~np.isclose(column, np.roll(column, 1), 1e-9, 0)):
            raise SpecificationError(
                f"{NAME} takes covariates from entry, but the term {term} of the {name} model "
                f"changes for {matrix.where(first(moves))}. For a first value write baseline(x). "
                f"If loss depends on later values, use jc.IPW, or fit episodes.to_panel(width)."
            )
