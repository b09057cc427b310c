"""CSV and its relatives, split into columns of text."""

from __future__ import annotations

import contextlib
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from jaxcausal.errors import DataError
from jaxcausal.files.layout import SAMPLE_ROWS, Row, tabulate
from jaxcausal.files.limits import check_shape
from jaxcausal.files.options import ReadOptions
from jaxcausal.files.text_column import TextColumn

# Commas come last because they also occur inside numbers and names: a tie goes to the others.
_SEPARATORS = "\t;|,"
_SAMPLE_CHARACTERS = 1 << 20


def find_separator(text: str, options: ReadOptions) -> str:
    """The separator that splits the most lines into the same number of fields."""
    if options.separator is not None:
        return options.separator
    if declared := _declaration(text):
        return declared[1]
    numbered = enumerate(io.StringIO(text[:_SAMPLE_CHARACTERS], newline=None), 1)
    kept = (line for i, line in numbered if line.strip() and i not in (options.skip or ()))
    sample = "".join(islice(kept, SAMPLE_ROWS))
    lines = re.sub(r'"[^"]*"', "q", sample).strip("\n").split("\n")

    def agreement(separator: str) -> tuple[int, int]:
        counts = Counter(line.count(separator) for line in lines if separator in line)
        return counts.total(), max(counts.values(), default=0)

    best = max(_SEPARATORS, key=agreement)
    if agreement(best)[0]:
        return best
    if len(lines) > 1 and len({len(line.split()) for line in lines}) == 1 and " " in lines[0]:
        raise DataError(
            f"The fields seem to be separated by spaces: {lines[0][:60]!r}. Confirm with "
            'separator=" ", or pass separator="," if this is a single column.'
        )
    return ","


def split(text: str, separator: str, options: ReadOptions) -> list[TextColumn]:
    """The columns of a delimited file."""
    if text.lstrip()[:1] in ("<", "{") and re.match(r'(?i)\s*(<[?!]|<html|<table|{\s*")', text):
        raise DataError("The file holds HTML, XML or JSON, not a table. Save it as CSV.")
    lines = max(text.count("\n"), text.count("\r"), 1)
    check_shape(lines, text.count(separator) // lines + 1)
    if declared := _declaration(text):
        text = text[declared.end() :]
    if '" ' in text:  # the csv module refuses spaces after a closing quote
        closed = rf'(?<![^\r\n{re.escape(separator)}]) *("(?:[^"]|"")*+") *'
        text = re.sub(closed, r"\1", text) if separator != " " else text
    with _long_cells(len(text)):
        return tabulate(_rows(text, separator, options), options)


@contextlib.contextmanager
def _long_cells(length: int) -> Iterator[None]:
    """Lift the csv module's limit on the length of a cell, which is 131,072 characters."""
    before = csv.field_size_limit()
    csv.field_size_limit(max(before, length))
    try:
        yield
    finally:
        csv.field_size_limit(before)


def leaves_na_unquoted(text: str) -> bool:
    """Whether the file is in R's style, where text is quoted and a bare NA is missing."""
    return text.startswith('"') and '"NA"' not in text


def _declaration(text: str) -> re.Match[str] | None:
    """Excel's optional first line, such as `sep=;`."""
    return re.match(r'(?i)"?sep=([^"\r\n])"?[,;\t]*(?=[\r\n])', text)


def _rows(text: str, separator: str, options: ReadOptions) -> Iterator[Row]:
    lines: Iterator[str] = io.TextIOWrapper(io.BytesIO(text.encode()), encoding="utf-8")
    if skip := options.skip:
        lines = ("\n" if i in skip else line for i, line in enumerate(lines, 1))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    line, warned = 1, False
    try:
        for cells in reader:
            if reader.line_num > line and not warned and _swallows_rows(cells, separator):
                warned = True
                options.warnings.append(
                    f"Lines {line} to {reader.line_num} were read as one row because of a quoted "
                    "value, but each looks like a row. If the quotes are stray, remove them."
                )
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(
            f"Line {line} has a quote that is not closed, or text after a closing quote "
            f"({error}). Correct it, or list the line in skip= if it is not data."
        ) from None


def _swallows_rows(cells: list[str], separator: str) -> bool:
    """Whether a value with line breaks holds enough separators to hide a whole row."""
    return any("\n" in cell and cell.count(separator) >= max(len(cells) - 1, 1) for cell in cells)
