"""The baseline covariates and strata of a Cox model, or a test, that compares arms or regimes."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcausal import columns
from jaxcausal.checks.baseline import require_not_from_follow_up
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.data.layout import Followed, Layout
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.data.roles import made_from
from jaxcausal.data.subjects import per_subject
from jaxcausal.errors import IdentificationError, SpecificationError
from jaxcausal.keywords import Strata

MANY_VALUES = 20  # a column with so many in one arm is not constant in another by chance
LATER = {  # the roles that follow-up decides
    "stop": "the time",
    "event": "the event",
    "competing": "the competing event",
    "lost": "the mark of loss",
    "outcome": "the outcome",
}


class CoxTerms(NamedTuple):
    """By subject."""

    stratum: np.ndarray
    covariates: np.ndarray | None  # orthonormal columns by subjects
    columns: frozenset[str]  # of the data, that either reads
    words: str  # follow "a Cox model"


def strata_names(strata: Strata) -> list[str]:
    names: list[Any] = list(strata) if isinstance(strata, list | tuple) else [strata]
    return [name for name in names if name is not None]


def at_baseline(cohort: Followed, values: np.ndarray, name: str) -> np.ndarray:
    return per_subject(values, cohort.rows.subject, len(cohort.members), name, cohort.rows.where)


def strata_of(data: Layout, user: str, strata: Strata) -> CoxTerms:
    """`terms_of` for a test that has no covariates."""
    return terms_of(data, user, None, strata)


def terms_of(data: Layout, user: str, covariates: str | None, strata: Strata) -> CoxTerms:
    """`cox_terms`, laid out by the study's subjects. Those who carry no weight have zeros."""
    subjects = data._subjects
    stratum = np.zeros(len(subjects.ids), np.int64)
    if covariates is None and not strata_names(strata):
        return CoxTerms(stratum, None, frozenset(), "")
    cohort = data._cohort(None)
    terms = cox_terms(cohort, user, covariates, strata)
    members = subjects.everywhere(cohort.members)
    stratum[members], values = terms.stratum, None
    if terms.covariates is not None:
        values = np.zeros((len(terms.covariates), len(stratum)))
        values[:, members] = terms.covariates
    return terms._replace(stratum=stratum, covariates=values)


def cox_terms(cohort: Followed, user: str, covariates: str | None, strata: Strata) -> CoxTerms:
    """Strata, and covariates that are read on each subject's first row."""
    stratum, values = cohort.everyone(np.zeros(len(cohort.members), np.int64)), None
    names, words = strata_names(strata), ""
    for name in names:
        codes = _stratum_codes(cohort, name)
        stratum = pd.factorize(stratum * len(codes) + codes)[0]
    used = set(names)
    if covariates is not None:
        assert isinstance(cohort, Cohort | Histories)
        used |= cohort.parse(covariates, "covariates").expression.columns()
        values = _covariates(cohort, covariates)
        words = "" if values is None else f", given {covariates}"
    _require_known_at_entry(cohort, user, used)
    if cohort.roles.arm is not None:
        _require_comparison(cohort, user, stratum, values)
    for name in sorted(used.difference(names)):
        if _tells_side(cohort, name):
            raise SpecificationError(
                f"The covariates of {user} use {name!r}, which tells the arm or the treatment. The "
                "groups would then be compared only where the terms with it are 0. Remove those "
                "terms. For the effect in a subgroup, fit the data of that subgroup."
            )
    for name in sorted(used):
        first_values = cohort.rows.series(name).groupby(cohort.rows.subject).first()
        codes = pd.factorize(pd.concat(cohort.hosts.gather(first_values)))[0]
        require_not_from_follow_up(cohort, codes, f"The column {name!r}, which {user} is given,")
    words += f", stratified by {', '.join(names)}" if names else ""
    return CoxTerms(stratum, values, frozenset(used), words)


def _stratum_codes(cohort: Followed, name: str) -> np.ndarray:
    """A subject has one value, which some of their rows may leave blank."""
    rows = cohort.rows
    columns.require_columns(rows.frame, {"strata": name})
    filled = rows.series(name)
    if cohort.any(filled.isna()):
        filled = filled.fillna(filled.groupby(rows.subject).transform("first"))
    codes = columns.encode(filled, rows.where, cohort.hosts)[0]
    return cohort.everyone(at_baseline(cohort, codes, name))


def _covariates(cohort: Cohort | Histories, formula: str) -> np.ndarray | None:
    """Orthonormal columns by subjects, unless no term differs between subjects."""
    if isinstance(cohort, Histories):
        design = cohort.design(formula, cohort.opens, "covariates", cox=True)
        values = design.columns[design.estimable][:, np.flatnonzero(cohort.opens)]
    else:
        matrix = cohort.at_baseline(cohort.parse(formula, "covariates"), "covariates")
        whitening = cohort.whitening(matrix.columns, centre=np.ones(len(matrix.names), bool))
        values = cohort.everyone(whitening.apply(matrix.columns)[whitening.kept].T).T
    return values if len(values) else None


def _require_known_at_entry(cohort: Followed, user: str, used: set[str]) -> None:
    roles = cohort.roles.given()
    for role, what in LATER.items():
        if (name := roles.get(role)) is None:
            continue
        sources = made_from(name, cohort.rows.names)
        if name in used or (sources and sources <= used):
            raise SpecificationError(
                f"The strata and covariates of {user} must be known at entry, which {what} "
                f"{name!r} is not. Remove it."
            )


def _tells_side(cohort: Followed, name: str) -> bool:
    """Whether a column is the treatment, the arm by any name, or a product with the arm."""
    series = cohort.rows.series(name)[cohort.rows.position == 0]
    known = series.notna().to_numpy()  # a formula may fill the others
    codes = cohort.everyone(columns.encode(series[known], str, cohort.hosts)[0])
    if np.ptp(codes) == 0:
        return False
    if name == cohort.roles.treatment:
        return True
    by_arm = (
        pd.Series(codes).groupby(_arms(cohort)[cohort.everyone(known)]).agg(["nunique", "size"])
    )
    constant = by_arm["nunique"] == 1
    in_one = constant & (by_arm["size"] >= MANY_VALUES)
    return bool(constant.all() or (in_one.any() and by_arm["nunique"].max() >= MANY_VALUES))


def _arms(cohort: Followed) -> np.ndarray:
    return cohort.subjects.arm[cohort.subjects.everywhere(cohort.members)]


def _require_comparison(
    cohort: Followed, user: str, stratum: np.ndarray, values: np.ndarray | None
) -> None:
    def within_strata(column: np.ndarray) -> np.ndarray:
        return column - (np.bincount(stratum, column) / np.bincount(stratum))[stratum]

    arm = _arms(cohort)
    left = np.column_stack([within_strata((arm == x) * 1.0) for x in np.unique(arm)])
    if values is not None:
        design = np.column_stack([within_strata(x) for x in values])
        left -= design @ np.linalg.lstsq(design, left, rcond=1e-9)[0]
    if np.abs(left).max(axis=0).min() < 1e-8:
        raise IdentificationError(
            f"The strata and covariates of {user} determine the arm {cohort.roles.arm!r}, so no "
            "comparison is left. Remove the arm from them."
        )
