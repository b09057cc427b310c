"""Each subject's number of events, and the time at risk in which they were counted."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcausal.columns import first, show
from jaxcausal.data.layout import Followed
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.errors import DataError, SpecificationError
from jaxcausal.formulas.syntax import parse_column


class SubjectCounts(NamedTuple):
    """Both arrays are 0 for a subject whose events were never seen."""

    events: np.ndarray
    exposure: np.ndarray
    described: str  # what the exposure is

    @property
    def seen(self) -> np.ndarray:
        return self.exposure > 0


def of_totals(cohort: Cohort, exposure: str | None) -> SubjectCounts:
    """From a Panel that has a row for each subject, whose outcome is the count."""
    name, events = cohort.roles.outcome, cohort.outcome
    if len(cohort.periods) > 1:
        raise SpecificationError(
            f"With outcome=, the data must have one row for each subject, but these have "
            f"{len(cohort.periods)} periods. If {name!r} counts the events of each period, give "
            "the Panel count= in its place. If it is a total, keep each subject's last row, and "
            "leave out time=."
        )
    cohort.require_outcomes()
    if cohort.any(unfit := cohort.seen & ((events < 0) | (events % 1 != 0))):
        raise DataError(
            f"A count must be a whole number from 0, but {name!r} is {show(events[first(unfit)])} "
            f"for {cohort.where(unfit)}. Give the number of events as outcome=, and the time at "
            "risk as exposure=."
        )
    if exposure is None:
        return SubjectCounts(np.nan_to_num(events), cohort.seen * 1.0, "1 for each subject")
    return SubjectCounts(np.nan_to_num(events), _stated(cohort, exposure, cohort.seen), exposure)


def _stated(cohort: Followed, text: str, counted: np.ndarray) -> np.ndarray:
    """Each subject's total of a column or an expression, over the rows that are `counted`."""
    rows = cohort.rows
    values = rows.evaluate(parse_column(text, rows.names, "exposure"))
    if isinstance(values, pd.Categorical):
        text_rows = pd.isna(pd.to_numeric(np.asarray(values), errors="coerce")) & ~pd.isna(values)
        raise DataError(
            f"The exposure {text!r} must be a number, but it is {values[first(text_rows)]!r} for "
            f"{rows.where(first(text_rows))}."
        )
    if cohort.any(unfit := counted & ~(np.isfinite(values) & (values > 0))):
        value = values[first(unfit)]
        raise DataError(
            f"The exposure {text!r} must be a time above 0, but it is "
            f"{'blank' if np.isnan(value) else show(value)} for {rows.where(first(unfit))}. "
            "Correct it. If no time at risk was seen there, make the count blank."
        )
    return np.bincount(rows.subject, np.where(counted, values, 0.0), len(cohort.members))
