"""A Panel's periods, as the user names them and as numbers."""

from __future__ import annotations

import datetime

import numpy as np
import pandas as pd

from jaxcausal.columns import first, show, single_precision_match
from jaxcausal.errors import SpecificationError
from jaxcausal.keywords import Time

SINGLE_PRECISION = 2e-7  # how far it may move a time, as a share of it


def as_numbers(periods: pd.Index) -> np.ndarray:
    """Dates count in days from the first. Labels that are not numbers count 0, 1, 2 and so on."""
    numbers = elapsed(periods)
    return np.arange(len(periods)) * 1.0 if numbers is None else numbers


def elapsed(periods: pd.Index) -> np.ndarray | None:
    """As `as_numbers`, but None for labels that tell no time."""
    if isinstance(periods, pd.DatetimeIndex):
        periods = periods - periods[0]
    if isinstance(periods, pd.TimedeltaIndex):
        return np.asarray(periods / pd.Timedelta(days=1), float)
    numbers = np.asarray(pd.to_numeric(np.asarray(periods), errors="coerce"), float)
    return numbers if np.all(np.diff(numbers, prepend=-np.inf) > 0) else None


def period_at(periods: pd.Index, time: Time, name: str | None) -> int:
    """The position of the period that the user names."""
    if pd.api.types.is_scalar(time) and not isinstance(time, bool):
        found = np.array([show(period) == show(time) or period == time for period in periods])
        if isinstance(time, datetime.date | str) and isinstance(periods, pd.DatetimeIndex):
            found = np.asarray(periods == pd.to_datetime(time, errors="coerce"))
        elif isinstance(time, float | np.floating) and pd.api.types.is_numeric_dtype(periods):
            known = periods.to_numpy(float)
            found = np.isclose(known, single_precision_match(known, float(time)), 1e-12, 0)
            if not found.any():  # a multiple of a step that was stored in single precision
                found = np.isclose(known, time, SINGLE_PRECISION, 0) & (known % 1 != 0)
        if found.any():
            return first(found)
    shown = list(map(show, periods))
    listed = ", ".join(shown if len(shown) <= 12 else [*shown[:3], "...", shown[-1]])
    column = "" if name is None else f" of {name!r}"
    raise SpecificationError(f"{time!r} is not one of the periods{column}, which are {listed}.")
