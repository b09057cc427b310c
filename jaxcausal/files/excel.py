"""A worksheet of an Excel workbook, as columns of text."""

from __future__ import annotations

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

from openpyxl.reader.excel import ExcelReader
from openpyxl.utils import range_boundaries
from openpyxl.utils.escape import unescape

from jaxcausal.errors import DataError, nearest
from jaxcausal.files.layout import Row, tabulate
from jaxcausal.files.limits import check_bytes, check_shape
from jaxcausal.files.options import ReadOptions
from jaxcausal.files.text_column import TextColumn
from jaxcausal.shared_state import own_filters

_MERGED = re.compile(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')
# A formula with no stored result. One whose result is empty text is marked t="str".
_UNCALCULATED = re.compile(
    rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)


def read_workbook(path: Path, options: ReadOptions) -> list[TextColumn]:
    """The columns of the one sheet that holds data, or of the sheet named in the options."""
    with zipfile.ZipFile(path) as archive, path.open("rb") as stream, own_filters():
        if not any(name.endswith("workbook.xml") for name in archive.namelist()):
            raise DataError(
                "The file is a zip archive but not an .xlsx workbook. Unpack it, or save it as "
                ".xlsx or CSV."
            )
        check_bytes(sum(entry.file_size for entry in archive.infolist()), workbook=True)
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        reader = ExcelReader(stream, read_only=True, data_only=True)
        reader.read()
        with closing(reader.wb) as book:
            sheet = _choose(book.worksheets, options.sheet)
            # The streaming reader shows merged and uncalculated cells as empty.
            files = {entry.name: link.target for entry, link in reader.parser.find_sheets()}
            source = archive.read(files[sheet.title])
            if formula := _UNCALCULATED.search(source):
                raise DataError(
                    f"Cell {formula[1].decode()} holds a formula that was never calculated. Open "
                    "the workbook in a spreadsheet program and save it again."
                )
            rows = _rows(sheet, _merged(source), options.decimal or ".")
            return tabulate(rows, options, worksheet=True)


def _choose(sheets: list[Any], name: str | None) -> Any:
    for sheet in sheets:
        sheet.reset_dimensions()  # some programs record too small a range, which would cut rows
    if name is not None:
        for sheet in sheets:
            if sheet.title.strip().casefold() == str(name).strip().casefold():
                return sheet
        raise DataError(f"There is no sheet {name!r}. {nearest(name, (s.title for s in sheets))}")
    used = [s for s in sheets if any(v is not None for row in s.values for v in row)]
    used = [sheet for sheet in used if sheet.sheet_state == "visible"] or used
    used = [sheet for sheet in used if _has_table(sheet)] or used
    if not used:
        raise DataError("The workbook is empty.")
    if len(used) > 1:
        titles = [sheet.title for sheet in used]
        raise DataError(
            f"Several sheets hold data: {titles}. Choose one, as in sheet={titles[0]!r}."
        )
    return used[0]


def _has_table(sheet: Any) -> bool:
    """Whether two rows have two cells each, which a page of notes does not."""
    wide = (row for row in sheet.values if sum(value is not None for value in row) > 1)
    return len(list(islice(wide, 2))) == 2


def _merged(source: bytes) -> dict[int, list[tuple[int, int]]]:
    """For each row that starts cells merged downwards, their positions and last rows."""
    merged: dict[int, list[tuple[int, int]]] = {}
    for cells in _MERGED.findall(source):
        column, first, _, last = range_boundaries(cells.decode())
        merged.setdefault(first, []).append((column - 1, last))
    return merged


def _rows(sheet: Any, merged: dict[int, list[tuple[int, int]]], decimal: str) -> Iterator[Row]:
    carried: dict[int, tuple[int, str]] = {}
    for number, row in enumerate(sheet.iter_rows(), 1):
        cells = [_spell(cell, decimal) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        check_shape(number, len(cells))
        for position, last in merged.get(number, []):
            if position < len(cells):
                carried[position] = last, cells[position]
        for position, (last, value) in carried.items():
            if number <= last and cells:
                cells += [""] * (position + 1 - len(cells))
                cells[position] = value
        yield number, cells


def _spell(cell: Any, decimal: str) -> str:
    """A cell as text, at full precision, with the leading zeros that its format shows."""
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, str):
        return unescape(value)  # Excel stores a carriage return as _x000D_
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        value = int(value)
    if isinstance(value, float):
        return repr(value).replace(".", decimal)
    if type(value) is int and value >= 0 and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))
    return str(value)
