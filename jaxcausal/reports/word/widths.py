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
    is_heading: bool


class Block(NamedTuple):
    """Columns that are set side by side."""

    widths: dict[int, float]  # by the number of the column
    size: int  # of the type


def blocks(cells: Sequence[CellText], room: float) -> Iterator[Block]:
    """The whole table if it can fit. Otherwise parts of it, each of which has the first column.

    Headings are wrapped first and other words next. Then the type is made smaller, and
    only then are intervals wrapped.
    """
    count = max(cell.columns.stop for cell in cells)
    needs = np.ones((4, count))
    for cell in (x for x in cells if len(x.columns) == 1):
        line = max(map(ems, cell.text.split("\n")))
        word = min(max(map(ems, cell.text.replace("\n", " ").split(" "))), LONGEST_WORD)
        unbroken = line if cell.is_number else max(word, min(line, SHORT_PHRASE))
        own = (
            np.array([word, unbroken, unbroken if cell.is_heading else line, line])
            + cell.is_indented
        )
        needs[:, cell.columns[0]] = np.maximum(needs[:, cell.columns[0]], own)
    words, numbers, lines = needs[0], needs[1], needs[2:]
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
    columns: list[int], least: np.ndarray, wishes: np.ndarray, size: int, room: float
) -> Block:
    """Spare room goes to each row of `wishes` in turn, the smallest lack first, and then to all."""
    widths = size * least[columns] + PADDING
    for wish in size * wishes[:, columns] + PADDING:
        lacks = np.maximum(wish - widths, 0)
        for served, i in enumerate(np.argsort(lacks)):
            widths[i] += min(lacks[i], (room - widths.sum()) / (len(columns) - served))
    widths += (room - widths.sum()) / len(columns)
    return Block(dict(zip(columns, widths.tolist(), strict=True)), size)
