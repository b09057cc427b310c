"""Probabilities and rules that the user states, read against the rows of one arm."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.data.cohort import Cohort
from jaxcausal.data.syntax import parse_expression
from jaxcausal.errors import SpecificationError
from jaxcausal.estimators.regimes import Chances, stated


def chances_on_rows(cohort: Cohort, given: Any, name: str) -> Chances:
    """Stated probabilities, a value per row, with levels on the scale of `cohort.coded`."""

    def evaluate(text: str) -> Any:
        columns = cohort.rows.names
        expression = parse_expression(f"`{text}`" if text in columns else text, columns, name)
        cohort._refuse_present(expression.columns(current=True), name)
        return cohort.rows.evaluate(expression)

    chances = stated(given, cohort.rows.table(), name, evaluate)
    for function in given.values() if isinstance(given, Mapping) else [given]:
        refuse_peeking(cohort, function, name)
    coded: Chances = {}
    for level, chance in chances.items():
        code = float(cohort.code(level))
        coded[code] = coded.get(code, 0.0) + chance
    return coded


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
        result = function(table)
        parts = result.values() if isinstance(result, Mapping) else [result]
        return pd.concat([_by_row(part, len(rows)) for part in parts], axis=1).astype(object)

    def changes(ends: np.ndarray) -> bool:
        return not answers(ends)[ends].equals(usual[ends])

    usual, last = answers(np.zeros(len(rows), bool)), np.append(np.diff(rows.subject) > 0, True)
    if cohort.hosts.any(changes(last) or changes(rows.position == 0)):
        raise SpecificationError(
            f"The {name}'s function may use only what precedes a row's treatment, but its answer "
            f"changes with the current value of {column!r}, or from one call to the next. For past "
            f"treatment use df.groupby({cohort.roles.id or 'id'!r})[{column!r}].shift(); for "
            "chance, use jc.RandomRegime."
        )


def _by_row(result: Any, count: int) -> pd.DataFrame:
    if isinstance(result, pd.Series | pd.DataFrame):
        result = result.sort_index()
    values = np.asarray(result)
    return pd.DataFrame(values if values.ndim else np.broadcast_to(values, count))


def on_levels(cohort: Cohort, chances: Chances) -> np.ndarray:
    """Observed levels by subjects by periods, and 0 where there is no probability."""
    each = [cohort.spread(chances.get(level, 0.0), 0.0) for level in cohort.levels]
    return np.clip(np.nan_to_num(each), 0, 1)
