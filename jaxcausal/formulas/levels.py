"""Refusing a comparison with a level that the study's column never holds."""

from __future__ import annotations

import pandas as pd

from jaxcausal.engine.devices import Hosts
from jaxcausal.errors import DataError, nearest
from jaxcausal.formulas.expression import Column, Expression, History, Variable


def require_levels_held(expression: Expression, frame: pd.DataFrame, hosts: Hosts) -> None:
    """A misspelt level would quietly empty a term, or decide a whole rule.

    The `frame` must be the whole study's, since one arm or some new patients may lack a level.
    """
    for each in (expression, *(call.inner for call in expression.histories())):
        for key, constant in each.equalities():
            if not isinstance(constant, str) or not (name := _source(each.named[key], constant)):
                continue
            column = frame[name]
            listed = column.cat.categories if column.dtype == "category" else column.dropna()
            held = pd.Index(listed.unique())
            is_text = hosts.any(any(isinstance(x, str) for x in held))
            if is_text and not hosts.any(constant in held.astype(str)):
                raise DataError(
                    f"Column {name!r} is compared with {constant!r}, which it never holds. "
                    f"{nearest(constant, held.astype(str))} If the level is possible but nobody "
                    "has it, remove the comparison, or list the level in a pandas Categorical."
                )


def _source(variable: Variable | None, constant: str) -> str | None:
    """The column whose values a variable takes, unless the constant is put in by a fill."""
    if isinstance(variable, History) and variable.fill != constant:
        return _source(variable.inner.sole_variable, constant)
    return variable.name if isinstance(variable, Column) else None
