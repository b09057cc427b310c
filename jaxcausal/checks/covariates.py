"""Which of a formula's columns are baseline covariates, and which change or restate treatment."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxcausal.data.cohort import Cohort
from jaxcausal.formulas.expression import Expression
from jaxcausal.processes.treatment import positions

FEWEST_TIES = 10  # rows that repeat another's treatment history, for a pattern to mean something


def _codes(cohort: Cohort, name: str) -> np.ndarray:
    """A column's distinct values as numbers, by subject and period; NaN where it is missing."""
    codes = pd.factorize(cohort.rows.series(name))[0]
    return cohort.spread(np.where(codes < 0, np.nan, codes))


def restates_treatment(cohort: Cohort, name: str) -> bool:
    """Whether a column is a function of the treatment history, such as a stored lag or total."""
    codes, taken = _codes(cohort, name), positions(cohort)
    history, ties, differs = np.zeros(len(codes), np.int64), 0, False
    for m in range(codes.shape[1]):
        history = pd.factorize(history * len(cohort.levels) + taken[:, m])[0]
        rows, example = ~np.isnan(codes[:, m]), np.full(len(codes), np.nan)
        example[history[rows]] = codes[rows, m]
        ties += rows.sum() - np.count_nonzero(~np.isnan(example))
        if differs := bool(np.any(example[history[rows]] != codes[rows, m])):
            break
    return not cohort.any(differs) and cohort.total(ties) >= FEWEST_TIES


def time_varying(cohort: Cohort, expression: Expression) -> dict[str, np.ndarray]:
    """The covariates in a formula that change within subject, with the cells where they have."""
    found = {}
    for name in sorted(expression.after_baseline()):
        if name not in (cohort.roles.exposure, cohort.roles.time):
            codes = _codes(cohort, name)
            changed = np.nan_to_num(codes - codes[:, :1]) != 0
            if cohort.any(changed) and not restates_treatment(cohort, name):
                found[name] = changed
    return found
