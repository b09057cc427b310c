"""A rule on the observed rows, at the treatment that each had or at another natural value."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.columns import first
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.errors import SpecificationError
from jaxcausal.formulas.rows import Override
from jaxcausal.regimes.prescription import (
    Prescription,
    RuleInputs,
    StatedRule,
    modifications_in,
    prescribe,
)


def on_observed_rows(
    rule: StatedRule,
    cohort: Cohort,
    name: str = "regime",
    table: pd.DataFrame | None = None,
    natural: float | None = None,
) -> Prescription:
    """A rule on a cohort's rows. Its functions read `table`, if that is given in their place.

    `natural` is a coded level that stands for each row's own treatment, though not for its past.
    """
    override = None if natural is None else cohort.setting(natural)

    def evaluate(text: str) -> Any:
        past = text not in modifications_in(rule)
        return cohort.rows.evaluate(cohort.expression(text, name, past=past), override)

    def treatments() -> tuple[np.ndarray, np.ndarray]:
        taken = cohort.coded[cohort.present]
        return taken, taken if natural is None else np.full(len(taken), natural)

    inputs = RuleInputs(
        period=cohort.rows.position,
        table=cohort.rows.table if table is None else lambda: table,
        evaluate=evaluate,
        treatments=treatments,
    )
    return prescribe(rule, inputs, cohort.coding, name)


def chances_by_level(prescription: Prescription, cohort: Cohort) -> np.ndarray:
    """Observed levels by subjects by periods."""
    return np.array([cohort.spread(prescription.chance_of(x), 0.0) for x in cohort.levels])


def given_by_level(prescription: Prescription, cohort: Cohort) -> np.ndarray:
    """The same as a mask: where the rule may give each level."""
    return np.array([cohort.marked(prescription.may_give(x)) for x in cohort.levels])


def chances_by_natural_value(rule: StatedRule, cohort: Cohort, usual: Prescription) -> np.ndarray:
    """Natural levels by given levels by subjects by periods. `usual` is the rule as observed.

    A natural value for which the rule gives no observed level is left as it is. That concerns only
    values that the rows did not have: for their own, such a rule is refused.
    """
    count, random = len(cohort.levels), usual.chances is not None
    kernel = np.zeros((count, count, *cohort.present.shape), float if random else bool)
    reads_table = any(map(callable, modifications_in(rule)))
    for i, level in enumerate(cohort.levels):
        if reads_table:
            table = cohort.rows.table()
            for period in range(len(cohort.periods)):
                given = _in_one_period(rule, cohort, usual, table, level, period)
                chances = [given.chance_of(x) for x in cohort.levels]
                kernel[i][:, cohort.present[:, period], period] = chances
        else:
            kernel[i] = chances_by_level(on_observed_rows(rule, cohort, natural=level), cohort)
        kernel[i, i] += np.maximum(1 - kernel[i].sum(axis=0), 0).round(9).astype(kernel.dtype)
    return kernel & cohort.present if not random else kernel * cohort.present


def require_own_past(rule: StatedRule, cohort: Cohort, usual: Prescription) -> None:
    """For a dose, which has too many levels for each to be tried."""
    if any(map(callable, modifications_in(rule))):
        last = len(cohort.periods) - 1
        _in_one_period(rule, cohort, usual, cohort.rows.table(), cohort.levels[0], last)


def _in_one_period(
    rule: StatedRule,
    cohort: Cohort,
    usual: Prescription,
    table: pd.DataFrame,
    natural: float,
    period: int,
) -> Prescription:
    """A function sees the whole table, so only one period's treatment can be changed at a time."""
    position, taken = cohort.rows.position, cohort.coded[cohort.present]
    now = position == period
    altered = _with_values(cohort, table, now, cohort.setting(natural))
    given = on_observed_rows(rule, cohort, table=altered, natural=natural)
    untouched = (position <= period) & (taken == natural)
    if cohort.any(moved := untouched & given.differs(usual)):
        example = cohort.rows.where(first(moved)) if moved.any() else "a row"
        raise SpecificationError(
            f"The regime's function gives another answer for {example} when the treatment of other "
            "subjects, or of later rows, changes. It may read only the row itself and the "
            "subject's own past: work out a mean or a quantile beforehand, and draw no random "
            "numbers."
        )
    return given.take(now)


def _with_values(
    cohort: Cohort, table: pd.DataFrame, rows: np.ndarray, values: Override
) -> pd.DataFrame:
    """With other values on some rows, in columns that keep their types."""
    altered = table.copy(deep=False)
    for name, new in values.items():
        column = table[name].copy()
        column[rows] = pd.Series(cohort.as_column(name, new[rows])).astype(column.dtype).array
        altered[name] = column
    return altered
