"""The one clock on which all the tables of a cohort are read."""

from __future__ import annotations

import dataclasses

import numpy as np
import pandas as pd
from pandas.api import types

from jaxcausal import columns
from jaxcausal.columns import Where
from jaxcausal.errors import DataError

DECIMALS = 9


@dataclasses.dataclass
class Calendar:
    """It holds dates or numbers, as the first column that it reads does."""

    dated: bool | None = None
    shown_by: str = ""

    def read(self, series: pd.Series, where: Where, name: str) -> np.ndarray:
        """Numbers, or days for dates, with NaN for blanks. `name` places the column in messages."""
        if series.dtype != np.int64 and series.isna().all():
            return np.full(len(series), np.nan)
        dated = columns.is_dated(series)
        if self.dated is None:
            self.dated, self.shown_by = dated, name
        if dated != self.dated:
            dates, numbers = (name, self.shown_by) if dated else (self.shown_by, name)
            raise DataError(
                f"{dates} holds dates, but {numbers} does not. Give all times as dates, or all as "
                "numbers on one clock."
            )
        return days(series, where)


def days(series: pd.Series, where: Where) -> np.ndarray:
    """Dates and durations in days, and numbers as they are."""
    in_days = columns.is_dated(series) or types.is_timedelta64_dtype(series)
    return np.asarray((columns.values if in_days else columns.numbers)(series, where), float)


def tidy(times: np.ndarray) -> np.ndarray:
    """Without the errors of arithmetic, so that 0.1 + 0.2 is the same time as 0.3."""
    whole = np.floor(times)
    if np.array_equal(whole, times):
        return times
    with np.errstate(invalid="ignore"):
        return np.where(np.isinf(times), times, whole + np.round(times - whole, DECIMALS))
