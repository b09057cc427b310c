"""A table of the page as a Word table."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import NamedTuple

from docx.document import Document
from docx.enum.table import WD_CELL_VERTICAL_ALIGNMENT
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.shared import Pt
from docx.table import Table, _Cell
from lxml.html import HtmlElement

from jaxcausal.reports.word import runs, widths
from jaxcausal.reports.word.blank import TEXT_WIDTH
from jaxcausal.reports.word.runs import Piece, xml

MOST_KEPT_TOGETHER = 16  # rows; a longer table, or group of rows, may run on to the next page


class _PageCell(NamedTuple):
    text: list[Piece]
    columns: range
    marks: frozenset[str]


class _PageRow(NamedTuple):
    cells: list[_PageCell]
    is_header: bool
    is_in_group: bool
    is_kept: bool  # on the page of the next row


def _rows(table: HtmlElement) -> Iterator[_PageRow]:
    rows = table.findall(".//tr")
    for row in rows:
        section, cells, start = runs.marks_of(row.getparent()), [], 0
        opens_group = ".group" in section and row[0].tag == "th"
        for cell in row:
            marks = runs.marks_of(cell)
            if cell.tag == "th" and (opens_group or "thead" in section):
                marks |= {"b"}
            columns = range(start, start := start + int(cell.get("colspan", 1)))
            cells.append(_PageCell(runs.pieces(runs.children(cell), marks), columns, marks))
        is_in_group = ".group" in section and not opens_group
        is_in_short = row.getnext() is not None and len(row.getparent()) <= MOST_KEPT_TOGETHER
        is_kept = (
            len(rows) <= MOST_KEPT_TOGETHER or is_in_short or opens_group or "thead" in section
        )
        yield _PageRow(cells, "thead" in section, is_in_group, is_kept and row is not rows[-1])


def _is_indented(row: _PageRow, cell: _PageCell) -> bool:
    """Whether it is under a group's heading, or has words that would run on from a number."""
    if cell.columns.start == 0:
        return row.is_in_group
    before = row.cells[row.cells.index(cell) - 1]
    return ".n" in before.marks and not cell.marks & {".n", ".span"}


def add_table(document: Document, element: HtmlElement) -> None:
    """Add the table, in several parts if it is too wide for the paper."""
    rows = list(_rows(element))
    texts = [
        widths.CellText(
            runs.plain(x.text),
            x.columns,
            {"td", ".n"} <= x.marks,
            _is_indented(row, x),
            row.is_header,
        )
        for row in rows
        for x in row.cells
    ]
    for number, block in enumerate(widths.blocks(texts, TEXT_WIDTH)):
        if number:
            note = document.add_paragraph("Further columns of the same table.", "Note")
            note.paragraph_format.keep_with_next = True
            note.paragraph_format.space_before = Pt(10)
        _add_block(document, rows, block)


def set_widths(table: Table, points: list[float]) -> None:
    table.autofit = False
    for column, width in zip(table.columns, points, strict=True):
        column.width = Pt(width)


def _add_block(document: Document, rows: list[_PageRow], block: widths.Block) -> None:
    table = document.add_table(0, len(block.widths), "Report Table")
    set_widths(table, list(block.widths.values()))
    styles = {x: document.styles[x].style_id for x in ("Table Text", "Table Number")}
    for i, row in enumerate(rows):
        added, is_last = table.add_row(), i == len(rows) - 1
        properties = added._tr.get_or_add_trPr()
        properties.append(xml("cantSplit"))
        if row.is_header:
            properties.append(xml("tblHeader"))
        places = dict(zip(block.widths, added.cells, strict=True))
        for cell in row.cells:
            if not (own := [places[x] for x in cell.columns if x in places]):
                continue
            place = functools.reduce(_Cell.merge, own)
            paragraph = place.paragraphs[0]
            paragraph._p.style = styles["Table Number" if ".n" in cell.marks else "Table Text"]
            runs.add_text(paragraph, cell.text)
            if block.size != widths.USUAL_SIZE:
                for run in paragraph._p.xpath(".//w:r"):
                    run.get_or_add_rPr().sz_val = Pt(block.size)
            if ".span" in cell.marks:
                paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER
            if _is_indented(row, cell):
                paragraph.paragraph_format.left_indent = Pt(widths.USUAL_SIZE)
            if row.is_kept or i == len(rows) - 2:
                paragraph.paragraph_format.keep_with_next = True
            if row.is_header:
                _underline(place, is_ruled=bool(cell.text) or is_last or not rows[i + 1].is_header)


def _underline(cell: _Cell, *, is_ruled: bool) -> None:
    """Set a heading at the foot of its cell, on a rule."""
    if is_ruled:
        borders = xml("tcBorders")
        borders.append(xml("bottom", val="single", sz=4, space=0, color="1C1F23"))
        cell._tc.get_or_add_tcPr().append(borders)
    cell.vertical_alignment = WD_CELL_VERTICAL_ALIGNMENT.BOTTOM
