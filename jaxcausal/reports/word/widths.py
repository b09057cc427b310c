"""Fitting a table's columns to the paper.

Word's own fitting breaks numbers across lines, and lets a wide table run off the page.
"""

from __future__ import annotations

import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

USUAL_SIZE, SMALL_SIZE = 9, 8  # of the type; the first is that of Table Text in styles.xml
PADDING = 9  # beside the text of a cell, on both sides together
LONGEST_WORD = 14  # in ems; a longer one may be broken
SHORT_PHRASE = 6  # in ems; no column is made so narrow as to wrap one, while there is room


def ems(text: str) -> float:
    """A little over the width of a line in bold Arial, as a multiple of the size of the type."""
    return sum(map(_ems, text))


def _ems(character: str) -> float:
    if character in " ,.:;'()[]/-fijlt\N{NO-BREAK SPACE}":
        return 0.32
    if character in "%@mwMW\N{RIGHTWARDS ARROW}" or unicodedata.east_asian_width(character) in "WF":
        return 1.0
    return 0.75 if character.isupper() else 0.59


class CellText(NamedTuple):
    text: str
    columns: range
    is_number: bool
    is_indented: bool  # by an em


class Block(NamedTuple):
    """Columns that are set side by side."""

    widths: dict[int, float]  # by the number of the column
    size: int  # of the type


def blocks(cells: Sequence[CellText], room: float) -> Iterator[Block]:
    """The whole table if it can fit. Otherwise parts of it, each of which has the first column.

    Words are wrapped first, then the type is made smaller, and only then are intervals wrapped.
    """
    count = max(cell.columns.stop for cell in cells)
    needs = np.ones((3, count))
    for cell in (x for x in cells if len(x.columns) == 1):
        line = max(map(ems, cell.text.split("\n")))
        word = min(max(map(ems, cell.text.replace("\n", " ").split(" "))), LONGEST_WORD)
        unbroken = line if cell.is_number else max(word, min(line, SHORT_PHRASE))
        own = np.array([word, unbroken, line]) + cell.is_indented
        needs[:, cell.columns[0]] = np.maximum(needs[:, cell.columns[0]], own)
    words, numbers, lines = needs
    for size, least in ((USUAL_SIZE, numbers), (SMALL_SIZE, numbers), (SMALL_SIZE, words)):
        if (size * least + PADDING).sum() <= room:
            yield _filled(list(range(count)), least, lines, size, room)
            return
    least = np.minimum(numbers, LONGEST_WORD)
    needed, columns = SMALL_SIZE * least + PADDING, [0]
    for i in range(1, count):
        if needed[[*columns, i]].sum() > room:
            yield _filled(columns, least, lines, SMALL_SIZE, room)
            columns = [0]
        columns.append(i)
    yield _filled(columns, least, lines, SMALL_SIZE, room)


def _filled(
    columns: list[int], least: np.ndarray, most: np.ndarray, size: int, room: float
) -> Block:
    """Spare room goes to the columns whose text would wrap, and what is left to all alike."""
    widths, wanted = size * least[columns] + PADDING, size * (most - least)[columns]
    if wanted.any():
        shares = np.sqrt(wanted) / np.sqrt(wanted).sum()  # so that a long sentence leaves some
        widths += np.minimum(wanted, shares * (room - widths.sum()))
        wanted = size * most[columns] + PADDING - widths
    if wanted.sum() > 1:
        widths += wanted * min(1, (room - widths.sum()) / wanted.sum())
    widths += (room - widths.sum()) / len(columns)
    return Block(dict(zip(columns, widths.tolist(), strict=True)), size)
