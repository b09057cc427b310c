"""Numbers as they are written, with a decimal point or a decimal comma."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxcausal.errors import DataError
from jaxcausal.files import signs
from jaxcausal.files.text_column import TextColumn

_GAPS = " '\u00a0\u2009\u202f\u2019"
_OTHER = {".": ",", ",": "."}


def _grammar(decimal: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(?:[{_OTHER[decimal]}{_GAPS}]\d{{3}})+"
    digits = rf"(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    size = rf"(?:{digits})(?:[eE](?:{signs.MINUS}|\+)?\d+)?|(?i:inf|infinity)"
    return rf"\+?(?:{size})|{signs.negative(size)}"


_NUMBER = {decimal: _grammar(decimal) for decimal in _OTHER}


@dataclass(frozen=True)
class Readings:
    """Which spellings of a column are numbers under each decimal mark."""

    column: TextColumn
    valid: dict[str, np.ndarray]

    @classmethod
    def of(cls, column: TextColumn) -> Readings:
        return cls(column, {mark: column.matches(pattern) for mark, pattern in _NUMBER.items()})

    @property
    def numeric(self) -> np.ndarray:
        """The spellings that are numbers under either mark."""
        return self.valid["."] | self.valid[","]

    @property
    def marks(self) -> list[str]:
        """The decimal marks under which the whole column is numbers."""
        return [mark for mark, valid in self.valid.items() if valid.all()]


@dataclass(frozen=True)
class Convention:
    """What is known about the file's decimal mark."""

    stated: str | None
    shown: frozenset[str]  # the marks that some column proves
    source: str  # "worksheet", or the separator of a text file
    warnings: list[str]


def is_identifier(column: TextColumn) -> bool:
    """Whether the values are digits that a number would not preserve."""
    lossy = column.matches(r"0\d+(?:\.\d+)?|\d{16,}")
    return bool(lossy.any() and any(column.matches(p).all() for p in (r"\d+", r"\d+\.\d+")))


def to_numbers(readings: Readings, convention: Convention) -> np.ndarray:
    """One number per row, for a column in which every spelling is a number."""
    column = readings.column
    decimal = _decimal_mark(readings, convention)
    values = column.values
    if not column.matches(rf"[-\d{decimal}eE]*\d").all():
        values = pc.replace_substring_regex(values, signs.MINUS, "-")
        values = pc.replace_substring_regex(values, rf"^\+|[{_OTHER[decimal]}{_GAPS}]", "")
        values = pc.replace_substring_regex(values, r"^\((.*)\)$|^(.*)-$", r"-\1\2")
        _check_negatives(column, convention)
    if decimal == ",":
        values = pc.replace_substring(values, ",", ".")
    return column.expand(narrowed(pc.cast(values, pa.float64()).to_numpy()))


def _check_negatives(column: TextColumn, convention: Convention) -> None:
    """(2) and 2- mean -2 in a column that has positive numbers, and no other way to say it."""
    accounting = column.matches(signs.as_in_accounts(".*"))
    if not accounting.any():
        return
    leave = f"pass text=[{column.name!r}] if the column is text."
    if (signed := column.matches(signs.with_minus(".*"))).any():
        raise DataError(
            f"{column.cite(accounting)}, which could be a negative number, but another is written "
            f"{column.first(signed)[0]!r}. Write them one way, or {leave}"
        )
    if accounting.all():
        convention.warnings.append(
            f"{column.cite(accounting)}. It and all the others were read as negative numbers. "
            f"Write them with a minus sign in front, or {leave}"
        )


def narrowed(values: np.ndarray) -> np.ndarray:
    """Floats as integers, if all of them are whole."""
    whole = (np.abs(values) < 2**53) & (values == np.floor(values))
    return values.astype(np.int64) if whole.all() else values


def _decimal_mark(readings: Readings, convention: Convention) -> str:
    column, marks = readings.column, readings.marks
    leave = f"To keep the column as text, pass text=[{column.name!r}]."
    if (stated := convention.stated) is not None:
        if stated not in marks:
            raise DataError(
                f"{column.cite(~readings.valid[stated])}, which is not a number with "
                f'decimal="{stated}". Correct the value or the option. {leave}'
            )
        return stated
    if not marks or (marks == [","] and "." in convention.shown):
        raise DataError(
            f"{column.cite(~readings.valid['.'])}, with a decimal comma, but other values have a "
            f'decimal point. Write them one way; in a workbook, pass decimal=",". {leave}'
        )
    if len(marks) == 1:
        return marks[0]

    # Every value reads both ways, as 1,200 and 1.200 do.
    commas, points = column.matches(".*,.*"), column.matches(r".*\..*")
    source, shown = convention.source, convention.shown
    if not commas.any() and not points.any():
        return "."
    # A workbook's own numbers say nothing about those typed into it as text.
    if len(shown) == 1 and source != "worksheet" and (source != "," or "." in shown):
        if source == ";" and "." in shown and commas.any():  # semicolons go with decimal commas
            convention.warnings.append(
                f"{column.cite(commas)}, whose comma was read as separating thousands, since "
                'other values have a decimal point. Confirm with decimal=".", or state '
                'decimal=",".'
            )
        return next(iter(shown))
    if not commas.any() and "," not in shown and source != ";":
        # A program that writes 35 without decimals would write 1.2, not 1.200.
        padded = not points.all() and column.matches(r".*\..*0").any()
        if source == "," or not padded:
            return "."
    raise DataError(
        f"{column.cite(commas | points)}, where the mark could separate decimals or thousands. "
        'State the decimal mark with decimal="." or decimal=",".'
    )
