"""The subjects whom an estimate is for, when its models are fitted on everyone."""

from __future__ import annotations

import dataclasses

import numpy as np
import pandas as pd

from jaxcausal.columns import first, show
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.errors import DataError, IdentificationError, SpecificationError
from jaxcausal.formulas.expression import Expression
from jaxcausal.formulas.rows import Override
from jaxcausal.models.laws import MOST_LEVELS


@dataclasses.dataclass(frozen=True)
class Subgroup:
    """Those for whom a condition holds in the first period. It may read that period's treatment."""

    text: str
    expression: Expression
    inside: np.ndarray  # by subject
    by_level: np.ndarray | None  # the same at each level of the first treatment; None for a dose
    share: float  # of the sampling weight
    when: str  # the words for the first period

    @classmethod
    def at_entry(cls, cohort: Histories, text: str) -> Subgroup:
        """On start-stop rows, where `by_level` has the levels that occur at entry."""
        return cls.of(cohort.cells.only(cohort.opens[:, None]), text, "at entry")

    @classmethod
    def of(cls, cohort: Cohort, text: str, when: str = "in the first period") -> Subgroup:
        if not isinstance(text, str):
            raise SpecificationError(
                "among= must be a column, or an expression such as 'age > 65', not a "
                f"{type(text).__name__}."
            )
        entry = cohort.only(cohort.in_period(0))
        expression = entry.expression(text if text in entry.rows.names else f"({text})", "among=")
        inside, by_level = _holds(entry, expression, None), None
        if not cohort.any(inside):
            raise IdentificationError(
                f"Nobody{cohort.place} has {text} {when}, so among= leaves none."
            )
        if len(cohort.levels) <= MOST_LEVELS:
            by_level = np.array(
                [_holds(entry, expression, entry.setting(x)) for x in cohort.levels]
            )
        weights = cohort.subjects.weights[cohort.members]
        share = cohort.total(weights @ inside) / cohort.total(weights.sum())
        return cls(text, expression, inside, by_level, float(share), when)


def _holds(entry: Cohort, expression: Expression, override: Override | None) -> np.ndarray:
    values = np.asarray(entry.rows.evaluate(expression, override))
    if np.any(missing := pd.isna(values)):
        raise DataError(
            f"among= is missing for {entry.rows.where(first(missing))}. Say whether such subjects "
            "belong, as with fill(x, value)."
        )
    if np.any(other := (values != 0) & (values != 1)):
        raise SpecificationError(
            f"among= must be true or false for each subject, but it gives "
            f"{show(values[first(other)])}. Write a comparison, such as 'age > 65'."
        )
    return np.asarray(values == 1)
