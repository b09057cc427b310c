"""The reasons for switching in one arm: their design, and whether it can adjust for them."""

from __future__ import annotations

import dataclasses

import numpy as np
import pandas as pd

from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.episode_formulas import refuse_arm_terms
from jaxcausal.checks.switching import FEW, OTHER_ARM
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.errors import (
    DataError,
    IdentificationError,
    IdentificationWarning,
    SpecificationError,
)
from jaxcausal.models.rowwise import RowDesign
from jaxcausal.wording import agreeing, counted

EVENTS_PER_TERM = 3


@dataclasses.dataclass(frozen=True)
class Covariates:
    cohort: Histories
    setup: Setup
    text: str

    @property
    def names(self) -> list[str]:
        """The columns that the formula reads."""
        return sorted(self.cohort.parse(self.text, "switching", past=False).expression.columns())

    def design(self, rows: np.ndarray, model: str, *, cox: bool) -> RowDesign:
        cohort = self.cohort
        refuse_arm_terms(cohort, self.text, model)
        used = cohort.parse(self.text, model, past=False).expression.columns(current=True)
        if cohort.roles.treatment in used:
            raise SpecificationError(
                f"covariates= uses the treatment {cohort.roles.treatment!r}. TwoStage adds the "
                "switch to its model itself, so remove that term."
            )
        return cohort.design(self.text, rows, model, past=False, cox=cox)

    def require_measured(self, rows: np.ndarray) -> None:
        """Refuse a column that tells subjects apart only after the `rows` on which it is read."""
        cohort = self.cohort
        read = (np.bincount(cohort.subject, rows) > 0)[cohort.subject]
        for name in filter(cohort.is_covariate_that_changes, self.names):
            codes, _ = pd.factorize(cohort.rows.series(name))
            if np.ptp(codes[rows]):
                continue
            differ = np.unique(cohort.subject[read & (codes != codes[rows][0])])
            if len(differ) >= max(FEW, 0.1 * np.sum(read & cohort.opens)):
                raise DataError(
                    f"Nothing can be adjusted for {name}{cohort.place}: where it is read, it is "
                    "the same for everyone. If it is measured at progression, its row must start "
                    "no later than that: correct the time of progression, or the row's start. If "
                    "it is no reason for switching, remove it from covariates=."
                )

    def require_enough(self, count: int, what: tuple[str, str], terms: int) -> None:
        """`what` is counted, in the singular and the plural."""
        text = (
            f"There {agreeing(count, 'is', 'are')} only "
            f"{counted(count, *what)}{self.cohort.place}, for {counted(terms, 'coefficient')}."
        )
        if count <= terms:
            raise IdentificationError(f"{text} Use fewer covariates. {OTHER_ARM}")
        if count < EVENTS_PER_TERM * terms:
            self.setup.account.warnings.append(
                IdentificationWarning(f"{text} That makes psi fragile: use fewer covariates.")
            )

    def require_overlap(self, columns: np.ndarray, switched: np.ndarray) -> None:
        if unexplained(columns, switched) < 1e-12:
            raise IdentificationError(
                f"The covariates determine who switches{self.cohort.place}, so no comparison is "
                "left. Remove those that record the switch."
            )


def unexplained(columns: np.ndarray, switched: np.ndarray) -> float:
    """The residual sum of squares of a linear regression."""
    design = np.column_stack([np.ones(len(switched)), columns.T])
    return float(np.sum((switched - design @ np.linalg.lstsq(design, switched * 1.0)[0]) ** 2))
