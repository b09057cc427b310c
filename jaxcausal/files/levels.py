"""Columns of words: yes/no flags, and text in which NA may be a real level."""

from __future__ import annotations

import unicodedata

import numpy as np

from jaxcausal.errors import DataError
from jaxcausal.files.options import ReadOptions
from jaxcausal.files.text_column import TextColumn

_WORDS = {"yes": 1, "no": 0, "true": 1, "false": 0}
_FLAGS = {**_WORDS, "y": 1, "n": 0, "t": 1, "f": 0, "1": 1, "0": 0}
_MOST_FLAG_SPELLINGS = 30
_MOST_LEVELS_COMPARED = 200_000


def flags(spellings: list[str]) -> np.ndarray | None:
    """Ones and zeros if the spellings are a flag. A lone F or N is more likely a level."""
    words = [spelling.strip().lower() for spelling in spellings]
    found = set(words)
    if found <= _FLAGS.keys() and (found & _WORDS.keys() or found in ({"y", "n"}, {"t", "f"})):
        return np.array([_FLAGS[word] for word in words], np.int64)
    return None


def letters(column: TextColumn) -> set[str]:
    """The spellings in lower case, if they are few enough for a flag."""
    few = len(column.values) < _MOST_FLAG_SPELLINGS
    return {spelling.lower() for spelling in column.values.to_pylist()} if few else set()


def to_flags(column: TextColumn, yes_no: bool) -> np.ndarray | None:
    """One 0 or 1 per row, or None if the column is not a flag.

    A lone Y or N is one too if its column at another visit has both: `yes_no`.
    """
    if not (spellings := letters(column)):
        return None
    if yes_no and spellings in ({"y"}, {"n"}):
        return column.expand(np.full(len(column.values), _FLAGS[spellings.pop()], np.int64))
    found = flags(column.values.to_pylist())
    return None if found is None else column.expand(found)


def to_text(
    column: TextColumn, markers: np.ndarray, used: set[str], options: ReadOptions
) -> np.ndarray:
    """One string per row.

    `markers` are the spellings that often mean missing, and `used` those that do mean it
    elsewhere in this file.
    """
    certain = column.among([".", "#N/A"])
    doubtful = markers & ~certain
    missing = doubtful & column.among(sorted(used))
    choose = (
        f"Pass missing={{{column.name!r}: [{column.first(doubtful)[0]!r}]}} if it is missing, or "
        f"text=[{column.name!r}] if it is a level."
        if doubtful.any()
        else ""
    )
    others = column.without(markers)
    coded = others.matches("[A-Z]{2}").any() and others.matches("[A-Z]{2,5}").all()
    plausible = column.among(["NA"]) & coded  # Namibia, or North America
    if (missing & plausible).any():
        raise DataError(
            f"{column.cite(missing & plausible)}, which marks missing values in other columns but "
            f"resembles the codes in this one. {choose}"
        )
    if missing.any() and len(others.values) == 1:
        options.warnings.append(
            f"{column.cite(missing)}, which was read as missing, as in other columns. {choose}"
        )
    if (kept := doubtful & ~missing & ~plausible).any():
        options.warnings.append(f"{column.cite(kept)}, which was kept as text. {choose}")
    column = column.without(certain | missing)
    _warn_of_twins(column, options)
    return column.as_text()


def _warn_of_twins(column: TextColumn, options: ReadOptions) -> None:
    """Two spellings of one arm, or of one subject, would be analysed as two."""
    seen: dict[str, str] = {}
    for value in column.values[:_MOST_LEVELS_COMPARED].to_pylist():
        key = unicodedata.normalize("NFKC", value).casefold().rstrip(".")
        twin = seen.setdefault(" ".join(key.split()), value)
        if twin != value:
            options.warnings.append(
                f"{column.cite(column.among([value]))} and {twin[:60]!r} elsewhere. They were kept "
                f"as different values: correct one, or confirm with text=[{column.name!r}]."
            )
            return
