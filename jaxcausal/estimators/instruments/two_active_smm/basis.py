"""The instruments (X, R X): the baseline covariates, and their products with the arm."""

from __future__ import annotations

import dataclasses

import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.columns import show
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.errors import DataError, SpecificationError
from jaxcausal.formulas.encoder import Encoder
from jaxcausal.models.design import Design
from jaxcausal.models.whitening import Whitening


@dataclasses.dataclass(frozen=True)
class InstrumentBasis:
    """How the instruments (X, R X) were made from the covariates."""

    encoder: Encoder
    whitening: Whitening
    subjects: int  # with an outcome
    other: np.ndarray  # R, for the subjects at hand

    @property
    def covariates(self) -> int:
        return int(self.whitening.kept[: len(self.encoder.names)].sum())

    @property
    def instruments(self) -> int:
        return int(self.whitening.kept.sum()) - self.covariates

    @property
    def units(self) -> np.ndarray:
        """From coefficients of the orthonormal instruments to those of R X."""
        kept = np.flatnonzero(self.whitening.kept)[self.covariates :]
        return self.whitening.transform[np.ix_(kept, kept)]


def in_other_arm(cohort: Cohort) -> np.ndarray:
    """R: who is in the arm that is not the control. Each arm must have outcomes."""
    subjects = cohort.subjects
    other = subjects.in_other_arm("TwoActiveSMM", cohort.roles.arm)
    for code, arm in enumerate(subjects.arms):
        inside = subjects.arm[cohort.members] == code
        subjects.of_arm(arm)
        if cohort.count(inside & cohort.seen) < 2:
            raise DataError(
                f"Fewer than two subjects in arm {show(arm)!r} have a value of the outcome "
                f"{cohort.roles.outcome!r} (see {cohort.where(inside & ~cohort.seen)})."
            )
    return other[cohort.members]


def baseline_columns(cohort: Cohort, formula: str, keyword: str) -> set[str]:
    """The columns of a formula that must precede randomisation, and the time."""
    used, roles = cohort.parse(formula, keyword).expression.columns(), cohort.roles
    for name in used & {roles.arm, roles.outcome if len(cohort.periods) == 1 else None}:
        raise SpecificationError(
            f"{keyword}= may use only what precedes randomisation, so it cannot use {name!r}."
        )
    return used | ({roles.time} if roles.time else set())


def build_instruments(
    cohort: Cohort, formula: str, other: np.ndarray
) -> tuple[InstrumentBasis, np.ndarray]:
    """The basis, and its columns by subjects, which are 0 for those with no outcome."""
    rows = cohort.in_period(0, cohort.seen)
    encoder, (covariates,) = cohort.matrices(formula, [(rows, None)], "covariates", past=True)
    if covariates.names[:1] != ("Intercept",):
        raise SpecificationError(f"covariates={formula!r} must keep its intercept.")
    columns = np.concatenate([covariates.columns, covariates.columns * other[cohort.seen]])
    whitening = cohort.whitening(columns, centre=np.arange(len(columns)) > 0)
    instruments = np.zeros((whitening.kept.sum(), len(other)))
    instruments[:, cohort.seen] = whitening.apply(columns)[whitening.kept]
    return InstrumentBasis(encoder, whitening, cohort.count(cohort.seen), other), instruments


def variance_design(cohort: Cohort, setup: Setup, formula: str | None) -> Design | None:
    """The baseline covariates of the log variance of H, if it has a model."""
    if formula is None:
        return None
    baseline_columns(cohort, formula, "variance")
    rows = cohort.in_period(0, cohort.seen)
    matrix = cohort.matrix(formula, rows, "variance", past=True)
    setup.account.models["variance"] = f"log-linear, {formula}"
    return dataclasses.replace(matrix, rows=rows[:, :1]).design()
