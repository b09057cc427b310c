"""Deciding what each column of text holds: numbers, flags, dates or text."""

from __future__ import annotations

import dataclasses
import re

import numpy as np
import pyarrow.compute as pc

from jaxcausal.errors import DataError
from jaxcausal.files import dates, levels, numbers, signs
from jaxcausal.files.options import ReadOptions
from jaxcausal.files.text_column import TextColumn

_MARKERS = r"(?i:\.[a-z_]?|na|n/a|#n/a|nan|<na>|nat|null|#null!)"
_AMOUNT = rf"[$€£]? ?(?:{signs.MINUS}|\+)?\d[\d.,]* ?(?:%|[$€£]|[\pL°][\pL/²]{{0,6}})?"
_QUANTITY = f"{_AMOUNT}|{signs.negative(_AMOUNT)}"
_PERCENTAGE = rf"(?:{signs.MINUS}|\+)?(?:\d+(?:[.,]\d+)?){signs.SPACE}?%"
_MOST_CODES = 10


def convert(
    columns: list[TextColumn],
    source: str | None,
    verbatim: set[str],
    missing: dict[str, list[str]],
    options: ReadOptions,
) -> dict[str, np.ndarray]:
    """The values of each column.

    `source` is the separator of a text file, or "worksheet". It is None for a format that
    declares its types, in which digits stored as text stay text. A doubt about one column is
    settled by the others where they can settle it, since one program wrote them all.
    """
    columns = [_without_stated(column, missing[column.name]) for column in columns]
    markers = {c.name: c.matches(_MARKERS) for c in columns if c.name not in verbatim}
    known = {c.name: c.without(markers[c.name]) for c in columns if c.name in markers}
    percentages = {name for name, c in known.items() if source and c.matches(_PERCENTAGE).all()}
    known |= {name: _without_percent_signs(known[name]) for name in percentages}
    readings = {name: numbers.Readings.of(c) for name, c in known.items() if source is not None}
    numeric = {name for name, r in readings.items() if len(r.numeric) and r.numeric.all()}
    dated = {
        name
        for name, c in known.items()
        if name not in numeric and len(c.values) and c.matches(dates.DATE).all()
    }
    used = {
        marker
        for column in columns
        if column.name in numeric or column.name in dated
        for marker in column.values.filter(markers[column.name]).to_pylist()
    }
    marks = frozenset(r.marks[0] for r in readings.values() if len(r.marks) == 1)
    convention = numbers.Convention(options.decimal, marks, source or "", options.warnings)
    orders = {order for name in dated for order in dates.orders_shown(known[name])}

    yes_no = {_stem(name) for name, c in known.items() if levels.letters(c) == {"y", "n"}}

    def values(column: TextColumn) -> np.ndarray:
        name = column.name
        if name in verbatim:
            return column.as_text()
        present = known[name]
        if not len(present.values):
            return np.full(len(column.codes), np.nan)
        if name in numeric:
            if name in percentages:
                options.warnings.append(
                    f"Column {name!r} holds percentages, and was read as a spreadsheet holds them: "
                    f"25% is 0.25. If they are labels, pass text=[{name!r}]."
                )
                return numbers.to_numbers(readings[name], convention) / 100
            if numbers.is_identifier(present):
                return present.as_text()
            return _without_codes(numbers.to_numbers(readings[name], convention), missing[name])
        if name in dated:
            return dates.to_dates(present, orders, options)
        if (flags := levels.to_flags(present, _stem(name) in yes_no)) is not None:
            return flags
        if name in readings:
            _check_nearly_numbers(present, readings[name].numeric, options)
        _check_nearly_dates(present, options)
        return levels.to_text(column, markers[name], used, options)

    converted = {}
    for column in columns:
        try:
            converted[column.name] = values(column)
        except DataError as doubt:
            if options.columns is None or column.name in options.columns:
                raise
            options.warnings.append(f"{doubt} The analysis does not name it, so it stays text.")
            converted[column.name] = column.as_text()
    return converted


def _stem(name: str) -> str:
    """A column's name without the number of its visit."""
    return re.sub(r"[\d_. ]+", "", name).casefold()


def _without_percent_signs(column: TextColumn) -> TextColumn:
    digits = pc.replace_substring_regex(column.values, f"{signs.SPACE}?%", "")
    return dataclasses.replace(column, values=digits)


def _without_stated(column: TextColumn, stated: list[str]) -> TextColumn:
    """The column without the caller's markers. -99 also stands for -99.0, -99,00 and (99)."""
    dropped = column.among(stated)
    for marker in stated:
        if number := re.fullmatch(r"(-?)(\d+)(?:\.(\d*?)0*)?", marker):
            minus, whole, fraction = number.groups()
            # 99,000 could be thousands, so three zeros alone do not count.
            tail = f"[.,]{fraction}0*" if fraction else "(?:[.,](?:0{0,2}|0{4,}))?"
            dropped = dropped | column.matches(
                signs.negative(whole + tail) if minus else whole + tail
            )
    return column.without(dropped)


def _without_codes(values: np.ndarray, stated: list[str]) -> np.ndarray:
    """Numbers without the caller's markers in any other spelling, such as 9,999 for 9999."""
    codes = [float(marker) for marker in stated if re.fullmatch(r"-?[1-9]\d*", marker)]
    coded = np.isin(values, codes)
    return np.where(coded, np.nan, values) if coded.any() else values


def _check_nearly_numbers(column: TextColumn, numeric: np.ndarray, options: ReadOptions) -> None:
    """Numbers left as text would enter a model as a factor, so that never happens silently."""
    counts = column.counts()
    leave = f"pass text=[{column.name!r}] if the column is text."
    alike = numeric | column.matches(signs.NUMBER_LIKE)
    if numeric.any() and (alike.mean() >= 0.5 or counts[alike].sum() >= counts.sum() / 2):
        value, line = column.first(~numeric)
        if numbers.is_identifier(column.without(~numeric)) and re.search(r"\d", value):
            return  # ids such as 007 and 007b
        problem = (
            f"{column.cite(~numeric)}, among numbers. Correct it, pass missing=[{value[:60]!r}] if "
            f"it means missing, list {line} in skip= if the {column.unit} is not data, or {leave}"
        )
        codes = numeric.sum() <= _MOST_CODES and counts[~numeric].min() > 1
        if not codes:
            raise DataError(problem)
        options.warnings.append(f"{problem} It was read as text.")  # as in placebo, 10, 20
    elif column.matches(_QUANTITY).all() and (
        column.matches(r".*(?:\d[.,]\d|[%$€£]).*").any() or len(counts) > _MOST_CODES
    ):
        options.warnings.append(
            f"{column.cite(~numeric)}, and was read as text. Remove the units if these are "
            f"numbers, or {leave}"
        )


def _check_nearly_dates(column: TextColumn, options: ReadOptions) -> None:
    dated = column.matches(dates.DATE)
    if dated.mean() > 0.5:
        options.warnings.append(
            f"{column.cite(~dated)}, among dates, and was read as text. Correct it, list it in "
            f"missing=, or confirm with text=[{column.name!r}]."
        )
