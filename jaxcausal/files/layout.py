"""Finding the table among the rows of a text file or a worksheet."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice

import numpy as np
import pyarrow as pa

from jaxcausal.errors import DataError
from jaxcausal.files.limits import check_bytes, check_shape
from jaxcausal.files.names import column_names
from jaxcausal.files.options import ReadOptions
from jaxcausal.files.text_column import SPACES, TextColumn
from jaxcausal.wording import counted

Row = tuple[int, list[str]]  # the line number and the cells

SAMPLE_ROWS = 200
_BATCH_CELLS = 50_000
_VALUE = re.compile(r"[-+]?\d[\d.,/: -]*")
_SUMMARY = (
    r"(?i)(grand |sub)?(totals?|overall|sum|summe|mean|average|median|gesamt|totaal|totale)"
    r"( ?\(.*\))?:?"
)


def tabulate(
    rows: Iterable[Row], options: ReadOptions, *, worksheet: bool = False
) -> list[TextColumn]:
    """The named columns below the header. Only titles, empty rows and `skip` are left out."""
    unit = "row" if worksheet else "line"
    skip = options.skip or ()
    filled = (row for row in rows if "".join(row[1]).strip(SPACES) and row[0] not in skip)
    sample = list(islice(filled, SAMPLE_ROWS))
    if not sample:
        raise DataError("The file is empty.")
    start = 0 if options.skip is not None else _find_header(sample, unit, options)
    header_line, header = sample[start]
    if worksheet:
        header = header + [""] * (max(len(cells) for _, cells in sample) - len(header))
    body = _aligned(chain(sample[start + 1 :], filled), header, header_line, worksheet)
    cells, lines = _transposed(body, len(header))
    if not len(lines):
        raise DataError(f"The file has a header on {unit} {header_line}, and no rows of data.")

    names = column_names(header, options)
    columns = []
    for name, heading in zip(names, header, strict=True):
        column = TextColumn.of(name, cells.pop(0), lines, unit)
        if heading.strip(SPACES) or len(column.values):
            columns.append(column)
    if options.skip is None:
        _refuse_footer(columns, [line for line, _ in sample[:start]])
        if len(columns) == 1 and lines[-1] - header_line > len(lines):
            options.warnings.append(
                f"The file has one column, so its empty {unit}s may be missing values. They were "
                "left out: write NA on those to keep, or confirm with skip=[]."
            )
    return columns


def _filled(cells: list[str]) -> list[str]:
    return [text for cell in cells if (text := cell.strip(SPACES))]


def _find_header(sample: list[Row], unit: str, options: ReadOptions) -> int:
    """The position of the first row that is too full to be a title."""
    rows = [_filled(cells) for _, cells in sample]
    width = sorted(map(len, rows))[len(rows) * 9 // 10]

    def is_title(position: int) -> bool:
        count, cells = len(rows[position]), sample[position][1]
        if count == width - 1 and len(cells) == width and not cells[0].strip():
            return False  # R and pandas leave the column of row names unnamed
        if count == 2 and width == 3:
            return bool(rows[position][0].endswith(":") or _VALUE.fullmatch(rows[position][1]))
        return count <= width / 2

    start = next(position for position in range(len(rows)) if not is_title(position))
    titles = [line for line, _ in sample[:start]]
    values = [bool(_VALUE.fullmatch(cell)) for cell in rows[start]]
    crowded = any(len(row) > 1 for row in rows[:start])
    if values[0] or (any(values) and crowded) or any(map(_is_measurement, rows[start])):
        raise DataError(
            f"{unit.capitalize()} {sample[start][0]} should be the header, but holds values: "
            f"{', '.join(rows[start][:5])[:80]}. Add a header if there is none. Otherwise list "
            f"the {unit}s above the header in skip= (skip=[] if there are none), and check the "
            "separator= of a text file."
        )
    if any(values):
        options.warnings.append(
            f"{unit.capitalize()} {sample[start][0]} was taken as the header, although it holds "
            f"numbers. Add a header if there is none, or confirm with skip={titles}."
        )
    if crowded:
        options.warnings.append(
            f"{unit.capitalize()} {sample[start][0]} was taken as the header, and what stands "
            f"above it as a title. Confirm with skip={titles}, or list other {unit}s there."
        )
    return start


def _is_measurement(cell: str) -> bool:
    return bool(re.fullmatch(r"-?\d+[.,]\d{3,}", cell))


def _aligned(
    rows: Iterable[Row], header: list[str], header_line: int, worksheet: bool
) -> Iterator[Row]:
    """Rows of the header's length. Only empty cells at the end may be added or removed."""
    width = len(header)
    named = max(i for i, cell in enumerate(header, 1) if cell.strip(SPACES))
    unit = "row" if worksheet else "line"
    for line, cells in rows:
        if len(cells) != width:
            if _filled(cells[width:]) or (len(cells) < named and not worksheet):
                raise DataError(
                    f"{unit.capitalize()} {line} has {counted(len(cells), 'field')}, but the "
                    f"header on {unit} {header_line} has {width:,}: {', '.join(cells)[:60]!r}. "
                    "Correct it (a value that holds the separator needs quotes), or state "
                    f"separator=. If it is not data, list it in skip=, with any {unit}s above the "
                    "header."
                )
            cells = (cells + [""] * width)[:width]
        yield line, cells


def _transposed(rows: Iterator[Row], width: int) -> tuple[list[pa.ChunkedArray], np.ndarray]:
    """Columns from rows, a batch at a time so that few Python strings are alive at once."""
    chunks: list[list[pa.Array]] = [[] for _ in range(width)]
    lines: list[int] = []
    size = 0
    while True:
        flat: list[str] = []
        for line, cells in islice(rows, max(_BATCH_CELLS // width, 500)):
            lines.append(line)
            flat += cells
        if not flat:
            return [pa.chunked_array(chunk, pa.string()) for chunk in chunks], np.array(lines)
        check_shape(len(lines), width)
        size += sum(map(len, flat))  # a workbook stores a repeated text only once
        check_bytes(size)
        for position, chunk in enumerate(chunks):
            chunk.append(pa.array(flat[position::width], pa.string()))


def _refuse_footer(columns: list[TextColumn], titles: list[int]) -> None:
    """A row of totals or a footnote would otherwise pass for a subject."""
    rows = len(columns[0].codes)
    for row in range(max(rows - 5, 1), rows):
        present = [column for column in columns if column.codes[row] >= 0]
        if not present:
            continue
        column = present[0]
        code, line = column.codes[row], int(column.lines[row])
        value = column.values[code].as_py()
        note = len(present) == 1 and len(columns) > 2 and _is_prose(value, column)
        if (note or re.fullmatch(_SUMMARY, value)) and column.counts()[code] == 1:
            raise DataError(
                f"{column.unit.capitalize()} {line} begins with {value[:60]!r} and looks like a "
                f"total or a note. Leave it out with skip={[*titles, line]}, or keep it as data "
                f"with skip={titles}."
            )


def _is_prose(value: str, column: TextColumn) -> bool:
    spaces = Counter(text.count(" ") for text in column.values[:SAMPLE_ROWS].to_pylist())
    return value.count(" ") > spaces.most_common(1)[0][0]
