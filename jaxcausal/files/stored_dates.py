"""Dates in Stata, SAS and SPSS files: numbers that only their display format marks as dates."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcausal.files.options import ReadOptions
from jaxcausal.wording import agreeing, counted

DAY = 86_400.0  # in seconds


class DateFormat(NamedTuple):
    names: str  # a regular expression
    unit: float  # in seconds
    is_time: bool = False  # a time of day or a duration, with no date


# The first that matches a column's format applies.
_STATA = [
    DateFormat(r"%-?t[cC][Hh]{2}[:.]?MM[:.Ss_aAmMpP]*", 0.001, is_time=True),
    DateFormat(r"%-?t[cC].*", 0.001),
    DateFormat(r"%-?t?d.*", DAY),
]
_SAS = [
    DateFormat(r"DATETIME|DATEAMPM|MDYAMPM|(E|B|IS)8601D[TNZX]|DT(DATE|MONYY|WKDATX)", 1),
    DateFormat(r"NLDATM[A-Z]*|EURDFDT", 1),
    DateFormat(r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(E|B|IS)8601DA", DAY),
    DateFormat(r"(WEEK|WORD)DAT[EX]|MONYY|YYMON|JULIAN|NLDATE[A-Z]*|EURDF(DD|DE|MY|WDX|WKX)", DAY),
    DateFormat(r"TIME|TIMEAMPM|HHMM|TOD|(E|B|IS)8601TM", 1, is_time=True),
]
_SPSS = [
    DateFormat(r"[AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR", 1),
    DateFormat(r"D?TIME", 1, is_time=True),
]
_FORMATS = {"dta": _STATA, "sas7bdat": _SAS, "xport": _SAS, "sav": _SPSS}
_STATA_PERIODS_A_YEAR = {"w": 52, "m": 12, "q": 4, "h": 2}


def to_dates(series: pd.Series, style: str, kind: str, options: ReadOptions) -> pd.Series:
    """A numeric column as dates or times, if its display format `style` shows it so.

    `kind` is "dta", "sav", "sas7bdat" or "xport".
    """
    counts = series.to_numpy(float, na_value=np.nan)
    origin = np.datetime64("1582-10-14" if kind == "sav" else "1960-01-01", "us")
    if kind == "dta" and (period := re.match(r"%-?t([wmqh])", style)):
        seconds = DAY * _days_to_period(counts, _STATA_PERIODS_A_YEAR[period[1]])
        return _moments(series, seconds, origin, options)
    name = style if kind == "dta" else style.upper().rstrip("0123456789.")
    found = next((x for x in _FORMATS[kind] if re.fullmatch(x.names, name)), None)
    if found is None:
        return series
    seconds = found.unit * (np.floor(counts) if found.unit == DAY else counts)
    if not found.is_time:
        return _moments(series, seconds, origin, options)
    if not np.any((seconds < 0) | (seconds >= DAY)):
        times = _moments(series, seconds, np.datetime64("1960-01-01", "us"), options)
        return times.dt.time.where(times.notna())
    if kind == "dta":  # whole dates, of which the format shows only the time
        return _moments(series, seconds, origin, options)
    return pd.Series(pd.to_timedelta(seconds, unit="s", errors="coerce"), name=series.name)


def _days_to_period(counts: np.ndarray, per_year: int) -> np.ndarray:
    """Days from 1960 to the first day of each week, month, quarter or half-year."""
    periods = np.clip(np.nan_to_num(counts), -1e6, 1e6).astype(np.int64)
    if per_year == 52:  # Stata's weeks start again on each 1 January
        months, days = 12 * (periods // 52), 7 * (periods % 52)
    else:
        months, days = periods * (12 // per_year), np.zeros_like(periods)
    since = (np.datetime64("1960-01") + months) - np.datetime64("1960-01-01")
    return np.where(np.isnan(counts), np.nan, since.astype(float) + days)


def _moments(
    series: pd.Series, seconds: np.ndarray, origin: np.datetime64, options: ReadOptions
) -> pd.Series:
    """Dates from the seconds since `origin`. One that pandas cannot hold becomes missing."""
    limits = np.array(["1678-01-01", "2262-01-01"], "datetime64[us]")
    earliest, latest = (limits - origin) / np.timedelta64(1, "s")
    possible = (earliest <= seconds) & (seconds < latest)
    if (impossible := ~possible & ~np.isnan(seconds)).any():
        row, count = int(impossible.argmax()), impossible.sum()
        options.warnings.append(
            f"Column {series.name!r} has {series.iloc[row]:.15g} on row {row + 1}, which is no "
            f"date from 1678 to 2261. In all, {counted(count, 'such value')} "
            f"{agreeing(count, 'was', 'were')} read as missing. Correct the file if "
            f"{agreeing(count, 'it should be a date', 'they should be dates')}."
        )
    whole, fraction = np.divmod(np.where(possible, seconds, earliest), 1)
    microseconds = whole.astype(np.int64) * 10**6 + np.round(fraction * 1e6).astype(np.int64)
    moments = origin + microseconds.astype("timedelta64[us]")
    return pd.Series(moments.astype("datetime64[ns]"), name=series.name).where(possible)
