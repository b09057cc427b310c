"""The one clock on which all the tables of a cohort are read."""

from __future__ import annotations

import dataclasses
import re

import numpy as np
import pandas as pd
from pandas.api import types

from jaxcausal import columns
from jaxcausal.columns import Where
from jaxcausal.errors import DataError

DECIMALS = 9
ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T][\d:.]+)?")


@dataclasses.dataclass
class Calendar:
    """It holds dates or numbers, as the first column that it reads does."""

    dated: bool | None = None
    shown_by: str = ""
    zoned: bool | None = None  # whether its dates have a time zone

    def read(self, series: pd.Series, where: Where, name: str) -> np.ndarray:
        """Numbers, or days for dates, with NaN for blanks. `name` places the column in messages."""
        if series.dtype != np.int64 and series.isna().all():
            return np.full(len(series), np.nan)
        dated = columns.is_dated(series := as_dates(series, where))
        if self.dated is None:
            self.dated, self.shown_by = dated, name
        if dated != self.dated:
            dates, numbers = (name, self.shown_by) if dated else (self.shown_by, name)
            raise DataError(
                f"{dates} holds dates, but {numbers} does not. Give all times as dates, or all as "
                "numbers on one clock."
            )
        zoned = dated and getattr(series[series.first_valid_index()], "tzinfo", None) is not None
        if self.zoned not in (None, zoned):
            raise DataError(
                f"Only one of {name} and {self.shown_by} has a time zone, so their days may not "
                "line up. Remove it with .dt.tz_localize(None)."
            )
        self.zoned = zoned
        return days(series, where)


def is_written_date(value: object) -> bool:
    return isinstance(value, str) and ISO_DATE.fullmatch(value) is not None


def as_dates(series: pd.Series, where: Where) -> pd.Series:
    """Text such as 2020-12-31 as dates. Any other column stays as it is."""
    if series.dtype.kind != "O" or not any(map(is_written_date, series.dropna()[:1])):
        return series
    dates = pd.to_datetime(series.astype(object), format="ISO8601", errors="coerce")
    if (bad := dates.isna() & series.notna()).any():
        i = columns.first(bad)
        raise DataError(
            f"Column {series.name!r} holds dates, but also {series.iloc[i]!r} ({where(i)}). "
            "Correct it."
        )
    return dates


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
