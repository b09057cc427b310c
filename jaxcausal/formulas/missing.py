"""locf(), missing() and fill(): a formula's ways to stand in for a missing covariate."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxcausal.columns import show
from jaxcausal.errors import SpecificationError
from jaxcausal.formulas.expression import History
from jaxcausal.wording import counted

Values: TypeAlias = np.ndarray | pd.Categorical


def carried_forward(values: Values, position: np.ndarray) -> Values:
    """Each subject's latest value that is not missing. `position` counts a subject's rows."""
    here = np.arange(len(values))
    return values[np.maximum.accumulate(np.where(pd.isna(values) & (position > 0), 0, here))]


def within_row(call: History, values: Values) -> Values:
    """The call's value where no earlier row can stand in."""
    if call.kind == "missing":
        return np.asarray(pd.isna(values), float)
    return _filled(call, values) if call.kind == "fill" else values


def _filled(call: History, values: Values) -> Values:
    fill: Any = call.fill
    if not isinstance(values, pd.Categorical):
        if isinstance(fill, str):
            raise SpecificationError(f"{call.text} cannot fill a numeric column with text.")
        return np.where(np.isnan(values), float(fill), values)
    fill = show(fill) if show(fill) in values.categories else fill
    if not values.isna().any():
        return values
    return (values if fill in values.categories else values.add_categories([fill])).fillna(fill)


def described(call: History, changed: int, rows: int) -> str:
    done = {
        "locf": "carries an earlier value forward to",
        "missing": "is 1 in",
        "fill": f"puts {show(call.fill)} in",
    }
    return f"{call.text} {done[call.kind]} {changed:,} of {counted(rows, 'row')}."
