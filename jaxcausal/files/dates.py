"""Dates in their common spellings."""

from __future__ import annotations

import re
from datetime import UTC, datetime, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxcausal.errors import DataError
from jaxcausal.files.options import ReadOptions
from jaxcausal.files.text_column import TextColumn

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_NAME = (
    "jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    "|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?"
)
_FULL_YEAR = r"(?:18|19|20|21)\d\d"  # narrow, so that an id such as 01-02-1001 is no date
_YEAR = rf"(?:{_FULL_YEAR}|\d\d)"
_DAY = r"\d\d?(?:st|nd|rd|th)?"
_DATE = "|".join(
    [rf"{_FULL_YEAR}{mark}\d\d?{mark}\d\d?|\d\d?{mark}\d\d?{mark}{_YEAR}" for mark in "-/"]
    + [
        rf"{_FULL_YEAR}\.\d\d?\.\d\d?|\d\d?\. ?\d\d?\. ?{_FULL_YEAR}|\d\d\.\d\d\.\d\d",
        rf"{_DAY}[-/. ]*(?:{_NAME})[-/., ]*{_YEAR}",
        rf"(?:{_NAME})[-/. ]+{_DAY}[-/, ]+{_YEAR}",
        rf"{_FULL_YEAR}[-/ ](?:{_NAME})[-/ ]\d\d?",
    ]
)
_TIME = r"(?:[t: ]|, ) *(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? *([ap]m)? *(z|utc|[-+]\d\d:?\d\d)?"
DATE = rf"(?i:({_DATE})(?:{_TIME})?)"
_PARTS = re.compile(DATE, re.ASCII)
_ORDERS = ("dmy", "mdy", "ymd")


def orders_shown(column: TextColumn) -> set[str]:
    """The order of day and month that a column of dates proves, if it proves one."""
    if not column.matches(r"\d\d?[-/.] ?\d.*").any():
        return set()
    possible = {order for order in _ORDERS if not np.isnat(_parse(column, order)).any()}
    return possible if len(possible) == 1 else set()


def to_dates(column: TextColumn, shown: set[str], options: ReadOptions) -> np.ndarray:
    """One time per row, for a column in which every spelling has the form of a date."""
    if column.matches(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d:\d\d)?").all():
        try:
            iso = pc.cast(column.values, pa.timestamp("us"))
            return column.expand(iso.to_numpy(zero_copy_only=False))
        except pa.ArrowInvalid:
            pass  # an impossible date, which is named below
    leave = f"To keep the column as text, pass text=[{column.name!r}]."
    tried = {order: _parse(column, order) for order in _ORDERS if options.dates in (None, order)}
    valid = {order: dates for order, dates in tried.items() if not np.isnat(dates).any()}
    if not valid:
        order = min(tried, key=lambda order: np.isnat(tried[order]).sum())
        raise DataError(
            f"{column.cite(np.isnat(tried[order]))}, which is not a date in the order of the "
            f'others (dates="{order}"). Correct it, or list it in missing=. {leave}'
        )
    if len(shown) == 1 and shown <= valid.keys():
        valid = {order: valid[order] for order in shown}
    dates, *others = valid.values()
    for other in others:
        if (other != dates).any():
            choices = " or ".join(f'dates="{order}"' for order in valid)
            raise DataError(
                f"{column.cite(other != dates)}, and no date settles the order of day and month. "
                f"State it with {choices}. {leave}"
            )
    short = ~column.matches(r".*\d{4}.*")
    if short.any() and options.dates is None:
        options.warnings.append(
            f"{column.cite(short)}. Two-digit years were read as 1969 to 2068. Write the years in "
            f'full, or confirm with dates="{next(iter(valid))}".'
        )
    return column.expand(dates)


def _parse(column: TextColumn, order: str) -> np.ndarray:
    return np.array([_moment(text, order) for text in column.values.to_pylist()], "datetime64[us]")


def _moment(text: str, order: str) -> datetime | None:
    """The time that a spelling gives, in UTC if it has an offset. None if there is no such time."""
    match = _PARTS.fullmatch(text.lower())
    if match is None:
        return None
    date, hours, minutes, seconds, half, zone = match.groups()
    fields = re.findall(rf"\d+|{_NAME}", date)
    if len(fields[0]) == 4 and fields[0].isdigit():
        order = "ymd"
    elif fields[0].isalpha():
        order = "mdy"
    elif fields[1].isalpha():
        order = "dmy"
    elif order == "ymd" and len(fields[2]) == 4:
        return None
    year, month, day = (fields[order.index(letter)] for letter in "ymd")
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
    number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
    hour = int(hours or 0) if half is None else int(hours) % 12 + 12 * (half == "pm")
    offset = "Z" if zone in (None, "z", "utc") else zone
    try:
        moment = datetime.fromisoformat(
            f"{century + int(year)}-{number:02}-{int(day):02}T{hour:02}:{minutes or '00'}{offset}"
        )
    except ValueError:
        return None
    return moment.astimezone(UTC).replace(tzinfo=None) + timedelta(seconds=float(seconds or 0))
