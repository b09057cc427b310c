"""When one row stands for several, it takes from the others the values that it lacks."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import pandas as pd


def with_earlier_values(
    table: pd.DataFrame, subject: np.ndarray, used: np.ndarray, exempt: Collection[object]
) -> pd.DataFrame:
    """Fill each blank of a `used` row with the latest value since the subject's last such row.

    The rows are in order of subject and time. The columns in `exempt` stay as they are.
    """
    if used.all():
        return table
    here = np.arange(len(table))
    opens = np.append(True, used[:-1] | (subject[1:] != subject[:-1]))
    merged = table.copy(deep=False)
    for name, series in table.items():
        if name not in exempt and np.any((blank := series.isna().to_numpy()) & used):
            merged[name] = series.array.take(np.maximum.accumulate(here * (opens | ~blank)))
    return merged


def before_each_decision(changes: np.ndarray, row: np.ndarray, period: np.ndarray) -> np.ndarray:
    """The row whose values each period takes, given the `row` in force as the period starts.

    If the treatment has changed since the period before, it is the row at which it changed. What
    was measured after that decision would otherwise seem to have led to it.
    """
    latest_change = np.maximum.accumulate(np.arange(len(changes)) * changes)
    changed = (period > 0) & (latest_change[row] > np.roll(row, 1))
    return np.where(changed, latest_change[row], row)


def marked(rows: np.ndarray, count: int) -> np.ndarray:
    return np.bincount(rows, minlength=count) > 0
