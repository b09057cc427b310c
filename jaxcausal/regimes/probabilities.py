"""Random regimes, and the chance that a regime gives each level (Murphy et al. 2001, 3 and 6)."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.columns import Where, first, show
from jaxcausal.data.cohort import Cohort
from jaxcausal.errors import DataError, DataWarning, SpecificationError
from jaxcausal.formulas.rows import per_row

Chances = dict[Any, np.ndarray]  # for each level, its probability in each row

HANDLES_MISSING = re.compile(r"fill|interpolate|(is|not)(na|null|finite)|nan_to_num|combine_first")
SLACK = 1e-6  # on the sum of a row's probabilities


def stated(given: Any, table: pd.DataFrame, name: str, evaluate: Callable[[str], Any]) -> Chances:
    """Probabilities given as a dict by level, or as a function that returns a column per level.

    `evaluate` gives an expression's value in each row. A row that is left undefined holds NaN, so
    pass the result to `require_probabilities` with the rows that matter.
    """
    if callable(given):
        given = given(table.copy())
        if not isinstance(given, pd.DataFrame | Mapping):
            raise SpecificationError(
                f"The {name}'s function must return a data frame with a column of probabilities "
                f"for each level, not a {type(given).__name__}."
            )
    chances = {}
    for level, value in given.items():
        what = f"The {name}'s probability of level {show(level)}"
        if isinstance(value, str):
            value = evaluate(value)
        elif callable(value):
            value = value(table.copy())
        values = per_row(value, table, what, "number")
        try:
            chances[level] = np.where(pd.isna(values), np.nan, values).astype(float)
        except (TypeError, ValueError):
            raise SpecificationError(f"{what} must be a number, not {values[0]!r}.") from None
    return chances


def require_probabilities(chances: Chances, needed: Any, where: Where, name: str) -> None:
    """Refuse a needed row whose probabilities are missing, negative, or do not sum to 1."""
    table = np.array(list(chances.values()))
    if np.any(bad := needed & np.isnan(table).any(axis=0)):
        raise DataError(
            f"The {name} gives no treatment level or probability for {where(first(bad))}. Fill in "
            "the values that it reads."
        )
    proper = (table >= -SLACK).all(axis=0) & (np.abs(table.sum(axis=0) - 1) <= SLACK)
    if np.any(bad := needed & ~proper):
        i = first(bad)
        listed = ", ".join(f"{show(level)}: {chance[i]:.7g}" for level, chance in chances.items())
        raise DataError(
            f"The {name}'s probabilities must lie between 0 and 1 and sum to 1, but for {where(i)} "
            f"they are {{{listed}}}. Give one for every level."
        )


def missing_inputs(cohort: Cohort, regime: Any) -> Iterator[DataWarning]:
    """Warn if a rule's answer turns on a missing value, which compares as False with anything.

    The rule is asked again with each gap filled in two ways. A column that nobody has in some
    period, such as a stored lag in the first, is taken to be missing there by design. A rule
    that calls `fillna`, `isna` or the like is taken to deal with missing values itself.
    """
    rule = getattr(regime, "rule", regime)
    code = getattr(getattr(rule, "original", None), "__code__", None)
    if not callable(rule) or (code is not None and HANDLES_MISSING.search(" ".join(code.co_names))):
        return
    table, period = cohort.rows.table(), cohort.rows.position
    gaps = table.isna() & table.notna().groupby(period).transform("any")
    names = [
        name
        for name in table
        if name != cohort.roles.exposure
        and gaps[name].any()
        and pd.api.types.infer_dtype(table[name]) not in ("mixed", "mixed-integer", "bytes")
    ]

    def turning(names: list[str]) -> np.ndarray:
        answers = []
        for end in (0, -1):
            filled = table.copy()
            for name in names:
                known = table[name].dropna().sort_values()
                filled[name] = table[name].mask(gaps[name], known.iloc[end])
            answers.append(cohort.levels_by(rule, filled))
        return needed & (answers[0] != answers[1]) & ~np.isnan(answers[0] + answers[1])

    needed = cohort.present
    if getattr(regime, "h", 1) == 1:
        needed = cohort.following(cohort.prescribed(rule))[0]
    for name in names if names and turning(names).any() else ():
        if (cells := turning([name])).any():
            yield DataWarning(
                f"The regime's function reads {name!r}, which is missing where it decides the "
                f"treatment ({cells.sum()} rows, such as {cohort.where(cells)}). A missing value "
                "compares as False with anything. Fill the values in, in the data."
            )
