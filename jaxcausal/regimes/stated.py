"""Probabilities and rules that the user states, read against the rows of one arm."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.data.cohort import Cohort
from jaxcausal.errors import SpecificationError
from jaxcausal.formulas.rows import per_row
from jaxcausal.regimes.probabilities import Chances, stated


def chances_on_rows(cohort: Cohort, given: Any, name: str) -> Chances:
    """LawFormula probabilities, a value per row, with levels on the scale of `cohort.coded`."""

    def evaluate(text: str) -> Any:
        return cohort.rows.evaluate(cohort.expression(text, name, past=True))

    chances = stated(given, cohort.rows.table(), name, evaluate)
    for function in given.values() if isinstance(given, Mapping) else [given]:
        refuse_peeking(cohort, function, name)
    coded: Chances = {}
    for level, chance in chances.items():
        code = float(cohort.code(level))
        coded[code] = coded.get(code, 0.0) + chance
    return coded


def may_give(cohort: Cohort, chances: Chances) -> np.ndarray:
    """The cells whose own treatment has some chance."""
    allowed = np.zeros_like(cohort.present)
    for level, chance in chances.items():
        allowed |= (cohort.coded == level) & (cohort.spread(chance) > 0)
    return allowed


def refuse_peeking(cohort: Cohort, function: Callable[..., Any] | Any, name: str) -> None:
    """Refuse a function whose answer in a first or last row changes with that row's treatment."""
    column, rows = cohort.roles.exposure, cohort.rows
    if not callable(function) or column is None:
        return
    original = rows.series(column)
    distinct = original.dropna().unique()

    def answers(altered: np.ndarray) -> pd.DataFrame:
        table = rows.table()
        if len(distinct) > 1:
            is_first = original.isin(distinct[:1]).to_numpy()
            table.loc[altered & is_first, column] = distinct[1]
            table.loc[altered & ~is_first, column] = distinct[0]
        result = function(table.copy(deep=False))
        tabular = isinstance(result, Mapping | pd.DataFrame)
        parts = dict(result.items()) if tabular else {0: result}
        what = f"The {name}'s function"
        return pd.DataFrame({k: per_row(x, table, what, "value") for k, x in parts.items()})

    def changes(ends: np.ndarray) -> bool:
        return not answers(ends)[ends].equals(usual[ends])

    usual, last = answers(np.zeros(len(rows), bool)), np.append(np.diff(rows.subject) > 0, True)
    if cohort.any(changes(last) or changes(rows.position == 0)):
        raise SpecificationError(
            f"The {name}'s function may use only what precedes a row's treatment, but its answer "
            f"changes with the current value of {column!r}, or from one call to the next. For past "
            f"treatment use df.groupby({cohort.roles.id or 'id'!r})[{column!r}].shift(); for "
            "chance, use jc.RandomRegime."
        )


def on_levels(cohort: Cohort, chances: Chances) -> np.ndarray:
    """Observed levels by subjects by periods, and 0 where there is no probability."""
    each = [cohort.spread(chances.get(level, 0.0), 0.0) for level in cohort.levels]
    return np.clip(np.nan_to_num(each), 0, 1)
