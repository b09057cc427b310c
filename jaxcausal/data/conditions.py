"""The expressions that prepare data, in which flags and blanks are written as in ADaM."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from jaxcausal import columns
from jaxcausal.columns import first, show
from jaxcausal.data.roles import OPERATOR, evaluated
from jaxcausal.errors import DataError, SpecificationError
from jaxcausal.formulas import restricted
from jaxcausal.formulas.expression import STRING, Column
from jaxcausal.formulas.syntax import parse_expression, quoted
from jaxcausal.wording import counted

_COMPARED = re.compile(
    rf"(?P<name>`[^`]*`|(?<![\w.])[^\W\d][\w.]*)\s*(?P<sign>[=!<>]=|[<>])\s*(?P<text>{STRING})"
    rf"|`[^`]*`|{STRING}"
)
_ANSWERS = {"y": 1, "yes": 1, "n": 0, "no": 0}
_DATE = re.compile(r"\d{4}-\d\d-\d\d")
IN_A_STEP = 'remove those rows in an earlier step with keep = "missing({}) == 0"'


def text_columns(frame: pd.DataFrame) -> list[str]:
    numeric = pd.api.types.is_numeric_dtype
    return [str(name) for name, dtype in frame.dtypes.items() if not numeric(dtype)]


def column(
    frame: pd.DataFrame, text: str, key: str, id: str | None = None, time: str | None = None
) -> pd.Series:
    """The column of this name, or else the text's values as an expression."""
    if isinstance(text, str) and text not in frame and OPERATOR.search(text):
        return computed(frame, text, key, id, time)[0]
    columns.require_columns(frame, {key: text})
    return frame[text]


def sources(text: str, frame: pd.DataFrame) -> set[str]:
    """The columns that such a text reads."""
    return {text} if text in frame else columns_read(text, frame)


def computed(
    frame: pd.DataFrame, text: str, key: str, id: str | None, time: str | None
) -> tuple[pd.Series, list[str]]:
    """An expression on every row, and remarks on the blanks that counted as a no."""
    text, remarks = _as_stored(text, frame)
    with restricted.restricted(text_columns(frame)):
        return evaluated(frame, text, f"{key} =", id, time), remarks


def holds(
    frame: pd.DataFrame,
    text: str,
    key: str,
    id: str | None,
    time: str | None,
    removal: str | None = IN_A_STEP,
    among: np.ndarray | bool = True,
) -> tuple[np.ndarray, list[str]]:
    """The same for a condition, which must be true or false on every row that is `among` these.

    `removal` tells how to be rid of the rows on which a column is blank.
    """
    values, remarks = computed(frame, text, key, id, time)
    is_number = pd.api.types.is_numeric_dtype(values)
    if not is_number or not ((values == 0) | (values == 1) | values.isna()).all():
        raise SpecificationError(
            f'{key} needs a condition, such as "AGE >= 18" or "SAFFL == \'Y\'", not {text!r}.'
        )
    if (blank := values.isna().to_numpy() & among).any():
        i = first(blank)
        who = f"subject {show(frame[id].iloc[i])}" if id in frame else f"row {i + 1}"
        remedy = _remedy(_as_stored(text, frame)[0], frame[blank], removal)
        raise DataError(
            f"{text!r} is neither true nor false for {counted(blank.sum(), 'row')}, such as one "
            f"of {who}. {remedy} No row is dropped for you."
        )
    if not values.any():
        raise DataError(f"{text!r} holds for no row.{_held(text, frame)}")
    return values.to_numpy() == 1, remarks


def _as_stored(text: str, frame: pd.DataFrame) -> tuple[str, list[str]]:
    """`jc.read` gives a column of Y and N as 1 and 0, and one of Y and blanks as text.

    A date, as in '2020-12-31', becomes the days that a column of dates is read as.
    """
    remarks = []

    def respelled(match: re.Match[str]) -> str:
        name, sign = match["name"], match["sign"]
        if name is None or name.strip("`") not in frame:
            return match[0]
        column, word = frame[name.strip("`")], match["text"][1:-1].strip().lower()
        if _DATE.fullmatch(word) and columns.is_dated(column):
            return f"{name} {sign} {_days(word, column)}"
        if sign not in ("==", "!="):
            return match[0]
        if not word:
            return f"missing({name}) {sign} 1"
        if word not in _ANSWERS:
            return match[0]
        if set(column.dropna().unique()) <= {"Y", "y"}:
            if blank := column.isna().sum():
                rows = counted(blank, "row")
                remarks.append(f"{column.name} is blank in {rows}, which counts as N.")
            return f"missing({name}) {sign} {1 - _ANSWERS[word]}"
        if pd.api.types.is_numeric_dtype(column) and column.dropna().isin([0, 1]).all():
            return f"{name} {sign} {_ANSWERS[word]}"
        return match[0]

    with restricted.restricted():
        restricted.check_text(text)
    return _COMPARED.sub(respelled, " ".join(text.splitlines())), list(dict.fromkeys(remarks))


def _days(date: str, column: pd.Series) -> float:
    try:
        moment = pd.Timestamp(date, tz=getattr(column.dtype, "tz", None))
    except ValueError:
        raise SpecificationError(f"{date!r} is not a date, as in '2020-12-31'.") from None
    return moment.timestamp() / 86400


def columns_read(text: str, frame: pd.DataFrame) -> set[str]:
    names = [name for name in frame.columns if isinstance(name, str)]
    with restricted.restricted(text_columns(frame)):
        return set(parse_expression(_as_stored(text, frame)[0], names, "").columns())


def _read_directly(text: str, frame: pd.DataFrame) -> list[str]:
    names = [name for name in frame.columns if isinstance(name, str)]
    return [x.name for x in parse_expression(text, names, "").variables if isinstance(x, Column)]


def _remedy(text: str, undecided: pd.DataFrame, removal: str | None) -> str:
    for name in _read_directly(text, undecided):
        if undecided[name].isna().any():
            x = quoted(name)
            filled = f"fill({x}, 0)" if undecided[name].dtype.kind in "fiMm" else f"fill({x}, '')"
            other = "" if removal is None else f", or {removal.format(x)}"
            return (
                f"Column {name!r} is blank there. Say what a blank stands for, as in {filled}"
                f"{other}."
            )
    return "Say what a blank stands for with fill(x, value)."


def _held(text: str, frame: pd.DataFrame) -> str:
    """The values of the columns that have few."""
    found = {name: frame[name].dropna().unique() for name in _read_directly(text, frame)}
    return "".join(
        f" {name} holds {', '.join(map(show, values))}."
        for name, values in found.items()
        if 0 < len(values) <= 12
    )
