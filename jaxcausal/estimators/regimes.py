"""Random regimes, and the chance that a regime gives each level (Murphy et al. 2001, 3 and 6)."""

from __future__ import annotations

import dataclasses
import numbers
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.data.cohort import Cohort
from jaxcausal.data.columns import Where, first, show
from jaxcausal.data.rows import per_row
from jaxcausal.errors import DataError, DataWarning, SpecificationError, checked_keywords

Chances = dict[Any, np.ndarray]  # for each level, its probability in each row

HANDLES_MISSING = re.compile(r"fill|interpolate|(is|not)(na|null|finite)|nan_to_num|combine_first")
SLACK = 1e-6  # on the sum of a row's probabilities


@dataclasses.dataclass(frozen=True)
class RandomRegime:
    """A regime that draws each period's treatment at random, given the subject's history.

    Args:
        probabilities: A dict from each level to its probability: a number, a column, an expression
            such as "0.2 + 0.6 * (x > 0)", or a function of the data frame. Or one function from
            the data frame to a data frame with a column for each level.
    """

    probabilities: Any

    def __post_init__(self) -> None:
        given = self.probabilities
        if not callable(given) and not (isinstance(given, Mapping) and given):
            raise SpecificationError(
                "RandomRegime needs a dict from each level to its probability, such as "
                f"{{0: 0.3, 1: 0.7}}, or a function that gives one, not {given!r}."
            )


@dataclasses.dataclass(frozen=True, init=False)
class MixedRegime:
    """In each period, follow `rule` with probability `h`, and otherwise treat as in the data.

    p(a) = h rule(a) + (1 - h) q(a), where q is fitted, and its uncertainty enters the variance.

    Args:
        rule: A level, one level per period, a function of the data frame, or a `RandomRegime`.
        observed: The formula, or `Regression`, for q.
        h: From 0 to 1.
    """

    rule: Any
    observed: Any
    h: float

    @checked_keywords
    def __init__(self, rule: Any, *, observed: Any, h: float) -> None:
        if isinstance(rule, MixedRegime | Mapping):
            raise SpecificationError(
                "The rule of a MixedRegime must be a level, one level per period, a function or a "
                f"RandomRegime, not a {type(rule).__name__}."
            )
        if not (isinstance(h, numbers.Real) and 0 <= float(h) <= 1):
            raise SpecificationError(
                f"h must be one number from 0 to 1, not {h!r}. To compare several values, give "
                "regime= a dict of named regimes."
            )
        self.__dict__.update(rule=rule, observed=observed, h=float(h))


def names_arms(regime: Any, arms: Sequence[Any]) -> bool:
    """Whether this is a dict with a regime for each arm, rather than one of named regimes."""
    return isinstance(regime, Mapping) and set(map(show, regime)) == set(map(show, arms))


def in_arm(regime: Any, arm: Any, arms: Sequence[Any]) -> Any:
    """The regime for one arm. A dict by arm stays whole for arms that are fitted jointly (None)."""
    if not isinstance(regime, Mapping):
        return regime
    if not names_arms(regime, arms) or any(isinstance(x, Mapping) for x in regime.values()):
        raise SpecificationError(
            f"A dict inside regime= must give each arm a regime, but its keys are {list(regime)}. "
            "For probabilities by level, write jc.RandomRegime({...})."
        )
    return regime if arm is None else {show(k): x for k, x in regime.items()}[show(arm)]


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
    code = getattr(rule, "__code__", None)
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
