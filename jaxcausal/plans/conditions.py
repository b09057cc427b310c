"""The expressions of a plan's steps, in which flags and blanks are written as in ADaM."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from jaxcausal.columns import first, show
from jaxcausal.data.roles import evaluated
from jaxcausal.errors import DataError, SpecificationError
from jaxcausal.formulas import restricted
from jaxcausal.formulas.expression import STRING, Column
from jaxcausal.formulas.syntax import parse_expression, quoted
from jaxcausal.plans.expression_regime import text_columns
from jaxcausal.wording import counted

_COMPARED = re.compile(
    rf"(?P<name>`[^`]*`|(?<![\w.])[^\W\d][\w.]*)\s*(?P<sign>[=!]=)\s*(?P<text>{STRING})"
    rf"|`[^`]*`|{STRING}"
)
_ANSWERS = {"y": 1, "yes": 1, "n": 0, "no": 0}


def computed(
    frame: pd.DataFrame, text: str, key: str, id: str | None, time: str | None
) -> tuple[pd.Series, list[str]]:
    """An expression on every row, and remarks on the blanks that counted as a no."""
    text, remarks = _as_stored(text, frame)
    with restricted.restricted(text_columns(frame)):
        return evaluated(frame, text, f"{key} =", id, time), remarks


def holds(
    frame: pd.DataFrame, text: str, key: str, id: str | None, time: str | None
) -> tuple[np.ndarray, list[str]]:
    """The same for a condition, which must be true or false on every row."""
    values, remarks = computed(frame, text, key, id, time)
    if not pd.api.types.is_numeric_dtype(values) or not values.dropna().isin([0, 1]).all():
        raise SpecificationError(
            f'{key} needs a condition, such as "AGE >= 18" or "SAFFL == \'Y\'", not {text!r}.'
        )
    if (blank := values.isna().to_numpy()).any():
        i = first(blank)
        who = f"subject {show(frame[id].iloc[i])}" if id in frame else f"row {i + 1}"
        raise DataError(
            f"{text!r} is neither true nor false for {counted(blank.sum(), 'row')}, such as one "
            f"of {who}. {_remedy(_as_stored(text, frame)[0], frame[blank])} No row is dropped for "
            "you."
        )
    if not values.any():
        raise DataError(f"{text!r} holds for no row.{_held(text, frame)}")
    return values.to_numpy() == 1, remarks


def _as_stored(text: str, frame: pd.DataFrame) -> tuple[str, list[str]]:
    """`jc.read` gives a column of Y and N as 1 and 0, and one of Y and blanks as text."""
    remarks = []

    def respelled(match: re.Match[str]) -> str:
        name, sign = match["name"], match["sign"]
        if name is None or name.strip("`") not in frame:
            return match[0]
        column, word = frame[name.strip("`")], match["text"][1:-1].strip().lower()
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


def columns_read(text: str, frame: pd.DataFrame) -> set[str]:
    names = [name for name in frame.columns if isinstance(name, str)]
    with restricted.restricted(text_columns(frame)):
        return set(parse_expression(_as_stored(text, frame)[0], names, "").columns())


def _read_directly(text: str, frame: pd.DataFrame) -> list[str]:
    names = [name for name in frame.columns if isinstance(name, str)]
    return [x.name for x in parse_expression(text, names, "").variables if isinstance(x, Column)]


def _remedy(text: str, undecided: pd.DataFrame) -> str:
    for name in _read_directly(text, undecided):
        if undecided[name].isna().any():
            x = quoted(name)
            filled = f"fill({x}, 0)" if undecided[name].dtype.kind in "fiMm" else f"fill({x}, '')"
            return (
                f"Column {name!r} is blank there. Say what a blank stands for, as in {filled}, or "
                f'remove those rows in an earlier step with keep = "missing({x}) == 0".'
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
