"""Which of a formula's columns are baseline covariates, and which change or restate treatment."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.formulas.expression import Expression

FEW_CUTS = 4
FEWEST_TIES = 10  # rows that repeat another's treatment history, for a pattern to mean something


def _codes(cohort: Cohort, name: str) -> np.ndarray:
    """A column's distinct values as numbers, by subject and period; NaN where it is missing."""
    codes = pd.factorize(cohort.rows.series(name))[0]
    return cohort.spread(np.where(codes < 0, np.nan, codes))


def restates_treatment(cohort: Cohort, name: str) -> bool:
    """Whether a column is a function of the treatment history, such as a stored lag or total."""
    codes, taken = _codes(cohort, name), cohort.positions
    history, ties, differs = np.zeros(len(codes), np.int64), 0, False
    for m in range(codes.shape[1]):
        history = pd.factorize(history * len(cohort.levels) + taken[:, m])[0]
        rows, example = ~np.isnan(codes[:, m]), np.full(len(codes), np.nan)
        example[history[rows]] = codes[rows, m]
        ties += rows.sum() - np.count_nonzero(~np.isnan(example))
        if differs := bool(np.any(example[history[rows]] != codes[rows, m])):
            break
    return not cohort.any(differs) and cohort.total(ties) >= FEWEST_TIES


def tells_treatment(cohort: Cohort, name: str) -> bool:
    """Whether a column varies, and follows from the row's own treatment and not from the last."""
    codes, taken = _codes(cohort, name), np.where(np.isnan(cohort.coded), -1, cohort.positions)
    varied = 0
    for m in range(codes.shape[1]):
        rows = ~np.isnan(codes[:, m]) & (taken[:, m] >= 0)
        if cohort.any(not _is_function(codes[rows, m], taken[rows, m])):
            return False
        if m == 0 or cohort.any(not _is_function(codes[rows, m], taken[rows, m - 1])):
            commonest = np.bincount(codes[rows, m].astype(int), minlength=1).max()
            varied += min(rows.sum() - commonest, rows.sum() - len(np.unique(taken[rows, m])))
    return cohort.total(varied) >= FEWEST_TIES


def follows_from(cohort: Cohort, name: str, source: str) -> bool:
    """Whether a column is a grouping of another, a cut of it, or a monotone transform."""
    values, inputs = cohort.rows.series(name), cohort.rows.series(source)
    known = (values.notna() & inputs.notna()).to_numpy()
    codes, keys = (pd.factorize(x[known], sort=x.dtype != object)[0] for x in (values, inputs))
    steps = np.diff(codes[np.argsort(keys, kind="stable")])
    grouped = keys.max(initial=0) < len(keys) / 2
    ordered = np.count_nonzero(steps) <= FEW_CUTS or (steps >= 0).all() or (steps <= 0).all()
    return not cohort.any(not (_is_function(codes, keys) and (grouped or ordered)))


def _is_function(values: np.ndarray, codes: np.ndarray) -> bool:
    """Whether rows with the same code have the same value."""
    example = np.zeros(codes.max(initial=0) + 2)
    example[codes] = values
    return bool(np.all(example[codes] == values))


def time_varying(cohort: Cohort, expression: Expression) -> dict[str, np.ndarray]:
    """The covariates in a formula that change within subject, with the cells where they have."""
    found = {}
    for name in sorted(expression.after_baseline()):
        if name not in (*cohort.roles.treatments, cohort.roles.time):
            codes = _codes(cohort, name)
            changed = np.nan_to_num(codes - codes[:, :1]) != 0
            if cohort.any(changed) and not restates_treatment(cohort, name):
                found[name] = changed
    return found
