"""The baseline covariates and strata of a Cox model that compares arms or regimes."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcausal import columns
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.data.subjects import per_subject
from jaxcausal.errors import IdentificationError, SpecificationError
from jaxcausal.keywords import Strata

MANY_VALUES = 20  # a column with so many in one arm is not constant in another by chance


class CoxTerms(NamedTuple):
    """By subject."""

    stratum: np.ndarray
    covariates: np.ndarray | None  # orthonormal columns by subjects
    columns: frozenset[str]  # of the data, that either reads
    words: str  # follow "a Cox model"


def strata_names(strata: Strata) -> list[str]:
    names: list[Any] = list(strata) if isinstance(strata, list | tuple) else [strata]
    return [name for name in names if name is not None]


def at_baseline(cohort: Histories, values: np.ndarray, name: str) -> np.ndarray:
    return per_subject(values, cohort.subject, len(cohort.members), name, cohort.rows.where)


def cox_terms(cohort: Histories, user: str, covariates: str | None, strata: Strata) -> CoxTerms:
    """Strata, and covariates that are read on each subject's first row."""
    stratum, values = np.zeros(len(cohort.members), np.int64), None
    names, words = strata_names(strata), ""
    for name in names:
        columns.require_columns(cohort.rows.frame, {"strata": name})
        codes = cohort.rows.codes(name)
        stratum = pd.factorize(stratum * len(codes) + at_baseline(cohort, codes, name))[0]
    used = set(names)
    if covariates is not None:
        used |= cohort.parse(covariates, "covariates").expression.columns()
        design = cohort.design(covariates, cohort.opens, "covariates", cox=True)
        if design.estimable.any():
            values = design.columns[design.estimable][:, np.flatnonzero(cohort.opens)]
            words = f", given {covariates}"
    if cohort.roles.stop in used:
        raise SpecificationError(
            f"The strata and covariates of {user} must be known at entry, which the time "
            f"{cohort.roles.stop!r} is not. Remove it."
        )
    if cohort.roles.arm is not None:
        _require_comparison(cohort, user, stratum, values)
    for name in sorted(used.difference(names)):
        if _tells_side(cohort, name):
            raise SpecificationError(
                f"The covariates of {user} use {name!r}, which tells the arm or the treatment. The "
                "groups would then be compared only where the terms with it are 0. Remove those "
                "terms. For the effect in a subgroup, fit the data of that subgroup."
            )
    words += f", stratified by {', '.join(names)}" if names else ""
    return CoxTerms(stratum, values, frozenset(used), words)


def _tells_side(cohort: Histories, name: str) -> bool:
    """Whether a column is the treatment, the arm by any name, or a product with the arm."""
    codes = cohort.rows.codes(name)[cohort.opens]
    if np.ptp(codes) == 0:
        return False
    if name == cohort.roles.treatment:
        return True
    by_arm = pd.Series(codes).groupby(cohort.subjects.arm[cohort.members]).agg(["nunique", "size"])
    constant = by_arm["nunique"] == 1
    in_one = constant & (by_arm["size"] >= MANY_VALUES)
    return bool(constant.all() or (in_one.any() and by_arm["nunique"].max() >= MANY_VALUES))


def _require_comparison(
    cohort: Histories, user: str, stratum: np.ndarray, values: np.ndarray | None
) -> None:
    def within_strata(column: np.ndarray) -> np.ndarray:
        return column - (np.bincount(stratum, column) / np.bincount(stratum))[stratum]

    arm = cohort.subjects.arm[cohort.members]
    left = np.column_stack([within_strata((arm == x) * 1.0) for x in np.unique(arm)])
    if values is not None:
        design = np.column_stack([within_strata(x) for x in values])
        left -= design @ np.linalg.lstsq(design, left, rcond=1e-9)[0]
    if np.abs(left).max(axis=0).min() < 1e-8:
        raise IdentificationError(
            f"The strata and covariates of {user} determine the arm {cohort.roles.arm!r}, so no "
            "comparison is left. Remove the arm from them."
        )
