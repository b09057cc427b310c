"""A column of text, held as its distinct spellings so that each is examined once."""

from __future__ import annotations

import unicodedata
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

SPACES = " \t\r\n\0\u00a0\u2007\u2009\u200b\u202f\u3000\ufeff"


def tidy(text: str) -> str:
    """Text without stray spaces, and with its accents in one Unicode form."""
    return unicodedata.normalize("NFC", text).strip(SPACES)


@dataclass(frozen=True)
class TextColumn:
    """`values[codes]` is the column. A code of -1 is a missing value."""

    name: str
    values: pa.Array
    codes: np.ndarray
    lines: np.ndarray
    unit: str

    @classmethod
    def of(cls, name: str, cells: pa.ChunkedArray, lines: np.ndarray, unit: str) -> TextColumn:
        """Tidy the cells and take the blank ones as missing."""
        trimmed = pc.utf8_trim(cells, SPACES)
        encoded = pc.dictionary_encode(trimmed).combine_chunks()
        values = encoded.dictionary
        if not pc.all(pc.string_is_ascii(values), min_count=0).as_py():
            values = pa.array([tidy(value) for value in values.to_pylist()], pa.string())
        column = cls(name, values, encoded.indices.fill_null(-1).to_numpy(), lines, unit)
        return column.without(column.among([""]))

    def matches(self, pattern: str) -> np.ndarray:
        """Which spellings match the whole of a regular expression."""
        found = pc.match_substring_regex(self.values, f"^(?:{pattern})$")
        return found.to_numpy(zero_copy_only=False)

    def among(self, spellings: list[str]) -> np.ndarray:
        """Which spellings are in a list."""
        found = pc.is_in(self.values, pa.array(spellings, self.values.type))
        return found.to_numpy(zero_copy_only=False)

    def without(self, dropped: np.ndarray) -> TextColumn:
        """The column with some spellings made missing."""
        if not dropped.any():
            return self
        renumbered = np.append(np.where(dropped, -1, np.cumsum(~dropped) - 1), -1)
        codes = renumbered.astype(np.int32)[self.codes]
        return replace(self, values=self.values.filter(~dropped), codes=codes)

    def counts(self) -> np.ndarray:
        """How many rows have each spelling."""
        return np.bincount(self.codes + 1, minlength=len(self.values) + 1)[1:]

    def first(self, chosen: np.ndarray) -> tuple[str, int]:
        """The first of the chosen spellings in the file, and its line."""
        row = np.append(chosen, False)[self.codes].argmax()
        return self.values[self.codes[row]].as_py(), int(self.lines[row])

    def cite(self, chosen: np.ndarray) -> str:
        """The opening of a message about the first of the chosen spellings."""
        value, line = self.first(chosen)
        return f"Column {self.name!r} has {value[:60]!r} on {self.unit} {line}"

    def expand(self, converted: np.ndarray) -> np.ndarray:
        """One value per row from one per spelling."""
        return pd.api.extensions.take(converted, self.codes, allow_fill=True)

    def as_text(self) -> np.ndarray:
        """The rows as strings."""
        return self.expand(self.values.to_numpy(zero_copy_only=False))
