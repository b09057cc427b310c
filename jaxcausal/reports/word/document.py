"""Turning the page into a Word document, one element at a time.

An element that has no method here, such as a section, only holds others.
"""

from __future__ import annotations

import collections
import io
import itertools
import re
from collections.abc import Mapping
from typing import NamedTuple

import lxml.html
from docx.document import Document
from docx.shared import Pt
from docx.table import _Cell
from docx.text.paragraph import Paragraph
from lxml.html import HtmlElement

from jaxcausal.reports.word import runs, tables, widths
from jaxcausal.reports.word.blank import NUMBERED_LIST, TEXT_WIDTH, blank_document
from jaxcausal.reports.word.runs import Piece

STYLES = {  # by tag or class; the first that applies is taken
    ".conclusion": "Conclusion",
    "h1": "Title",
    "h2": "Heading 1",
    "h3": "Heading 2",
    "h4": "Heading 3",
    ".byline": "Subtitle",
    ".notice": "Notice",
    ".notes": "Note",
    ".box": "Flow Box",
}
TALLEST_FIGURE = 620  # which leaves room on the page for a heading and a caption
MOST_ARMS = 4  # side by side in the flow of subjects
BOX_WIDTH = 380  # of that flow's boxes, where they have the page to themselves
TERM_WIDTH = 140  # at most; the lists of methods all have it, so that they line up
_INTRODUCES = (  # true of a paragraph that would leave its heading stranded
    "preceding-sibling::*[1][self::h2 or self::h3 or self::h4]"
    " and following-sibling::*[1][self::table or self::figure or self::h4]"
)
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\ufffe\uffff]")


def from_page(page: str, bitmaps: Mapping[str, bytes]) -> bytes:
    """The .docx file. `bitmaps` are the page's images as PNG, by their addresses."""
    source = _NOT_IN_XML.sub(" ", page).encode("utf-8", "backslashreplace")
    parser = lxml.html.HTMLParser(encoding="utf-8", remove_comments=True, huge_tree=True)
    root = lxml.html.document_fromstring(source, parser)
    document = blank_document(runs.plain(runs.pieces([root.findtext(".//title")])))
    _Converter(document, bitmaps).add(root.body, _Setting(document))
    stream = io.BytesIO()
    document.save(stream)
    return stream.getvalue()


class _Setting(NamedTuple):
    """Where the next paragraph goes, and how it looks."""

    place: Document | _Cell
    style: str = "Body Text"
    marks: frozenset[str] = frozenset()


class _Converter:
    def __init__(self, document: Document, bitmaps: Mapping[str, bytes]) -> None:
        self._document, self._bitmaps = document, bitmaps
        self._counts: collections.Counter[str] = collections.Counter()
        self._ids: list[str] = []  # that the next paragraph is to carry, as bookmarks
        self._follows_table = False
        self._methods = {
            "nav": self._contents,
            "ol": self._numbered_list,
            "li": self._item,
            "dl": self._definitions,
            "pre": self._listing,
            "table": self._table,
            "img": self._picture,
            "figcaption": self._figure_caption,
            ".link": self._arrow,
            ".arms": self._arms,
        }

    def add(self, element: HtmlElement, setting: _Setting) -> None:
        marks = runs.marks_of(element)
        style = next((x for mark, x in STYLES.items() if mark in marks), setting.style)
        method = next((x for mark, x in self._methods.items() if mark in marks), self._children)
        self._ids += element.xpath("@id")
        method(element, _Setting(setting.place, style, setting.marks | marks))

    def _children(self, element: HtmlElement, setting: _Setting) -> None:
        for is_text, nodes in itertools.groupby(runs.children(element), runs.is_inline):
            if not is_text:
                for node in nodes:
                    self.add(node, setting)
            elif text := runs.pieces(nodes, setting.marks):
                paragraph = self._paragraph(setting, text)
                if element.tag == "p" and element.xpath(_INTRODUCES):
                    paragraph.paragraph_format.keep_with_next = True

    def _paragraph(self, setting: _Setting, text: list[Piece]) -> Paragraph:
        paragraph = setting.place.add_paragraph(style=setting.style)
        for html_id in self._ids:
            runs.add_bookmark(paragraph, html_id, self._next("bookmark"))
        runs.add_text(paragraph, text)
        if self._follows_table and "Heading" not in setting.style:
            paragraph.paragraph_format.space_before = Pt(12)  # a table has no space of its own
        if setting.style == "Flow Box" and setting.place is self._document:
            _centre(paragraph, TEXT_WIDTH)
        self._ids, self._follows_table = [], False
        return paragraph

    def _next(self, kind: str) -> int:
        self._counts[kind] += 1
        return self._counts[kind]

    def _contents(self, element: HtmlElement, setting: _Setting) -> None:
        """A table of contents. It has no page numbers, since only Word knows where pages end."""
        for number, heading in enumerate(element.xpath("//h2"), 1):
            paragraph = self._paragraph(setting._replace(style="toc 1"), [])
            if number == 1:
                runs.begin_field(paragraph, r'TOC \o "1-1" \h \n')
            title = runs.plain(runs.pieces(runs.children(heading)))
            runs.add_text(paragraph, [Piece(f"{number}\t{title}", link=heading.get("id", ""))])
        runs.end_field(paragraph)

    def _item(self, element: HtmlElement, setting: _Setting) -> None:
        style = "List Bullet 2" if element.xpath("ancestor::li") else "List Bullet"
        self._children(element, setting._replace(style=style))

    def _numbered_list(self, element: HtmlElement, setting: _Setting) -> None:
        numbering = self._document.part.numbering_part.element.add_num(NUMBERED_LIST)
        numbering.add_lvlOverride(0).add_startOverride(1)
        for item in element:
            text = runs.pieces(runs.children(item), setting.marks)
            paragraph = self._paragraph(setting._replace(style="List Number"), text)
            own = paragraph._p.get_or_add_pPr().get_or_add_numPr()
            own.get_or_add_numId().val = numbering.numId

    def _definitions(self, element: HtmlElement, setting: _Setting) -> None:
        """Each term hangs beside its definition, or stands above it if it is too long for that."""
        terms = {x: runs.pieces(runs.children(x), frozenset({"b"})) for x in element.findall("dt")}
        needs = {
            x: widths.USUAL_SIZE * widths.ems(runs.plain(text)) + 8 for x, text in terms.items()
        }
        margin = (
            TERM_WIDTH
            if ".methods" in setting.marks
            else min(max(needs.values(), default=0), TERM_WIDTH)
        )
        for entry in element.findall("dd"):
            term, text = entry.getprevious(), runs.pieces(runs.children(entry))
            if hangs := term in terms and needs[term] <= margin:
                text = [*terms[term], Piece("\t"), *text]
            elif term in terms:
                self._paragraph(setting._replace(style="Definition Term"), terms[term])
            shape = self._paragraph(setting._replace(style="Definition"), text).paragraph_format
            shape.left_indent, shape.first_line_indent = Pt(margin), Pt(-margin * hangs)

    def _listing(self, element: HtmlElement, setting: _Setting) -> None:
        text = element.text_content().replace("\r\n", "\n").strip("\n")
        self._paragraph(setting._replace(style="Listing"), [Piece(text)])

    def _caption(self, kind: str, element: HtmlElement, setting: _Setting) -> Paragraph:
        """Its number is a field, which Word corrects if the caption is moved."""
        paragraph = self._paragraph(setting._replace(style="Caption"), [])
        paragraph.add_run(f"{kind} ")
        runs.add_field(paragraph, rf"SEQ {kind} \* ARABIC", str(self._next(kind)))
        paragraph.add_run(". ")
        for run in paragraph.runs:
            run.bold = True
        runs.add_text(paragraph, runs.pieces(runs.children(element)))
        return paragraph

    def _figure_caption(self, element: HtmlElement, setting: _Setting) -> None:
        self._caption("Figure", element, setting)

    def _table(self, element: HtmlElement, setting: _Setting) -> None:
        if (caption := element.find("caption")) is not None:
            shape = self._caption("Table", caption, setting).paragraph_format
            shape.keep_with_next, shape.space_before, shape.space_after = True, Pt(12), Pt(4)
        elif self._follows_table:
            self._paragraph(setting, [])  # or Word would join the two
        tables.add_table(self._document, element)
        self._follows_table = True

    def _picture(self, element: HtmlElement, setting: _Setting) -> None:
        run = self._paragraph(setting._replace(style="Figure"), []).add_run()
        picture = run.add_picture(io.BytesIO(self._bitmaps[element.get("src")]))
        scale = min(TEXT_WIDTH / picture.width.pt, TALLEST_FIGURE / picture.height.pt)
        picture.width, picture.height = Pt(scale * picture.width.pt), Pt(scale * picture.height.pt)
        picture._inline.attrib.update({f"dist{side}": "0" for side in "TBLR"})
        picture._inline.docPr.set("descr", element.get("alt"))

    def _arrow(self, element: HtmlElement, setting: _Setting) -> None:
        following = element.getnext()
        if following is None or ".split" not in runs.marks_of(following):  # each arm has its own
            self._paragraph(setting._replace(style="Flow Link"), [Piece("\N{DOWNWARDS ARROW}")])

    def _arms(self, element: HtmlElement, setting: _Setting) -> None:
        """Each arm's part of the flow of subjects, in a cell of a table that has no rules."""
        if len(element) == 1:
            self._children(element, setting)
            return
        across = min(len(element), MOST_ARMS)
        table = self._document.add_table(0, across)
        tables.set_widths(table, [TEXT_WIDTH / across] * across)
        for start in range(0, len(element), across):
            row = table.add_row()
            row._tr.get_or_add_trPr().append(runs.xml("cantSplit"))
            for cell, arm in zip(row.cells, element[start:], strict=False):
                self.add(arm, setting._replace(place=cell))
                cell._tc.remove(cell.paragraphs[0]._p)  # the empty one that a new cell has
                if start:
                    cell.paragraphs[0].clear()  # its arrow would seem to come from the arm above
                for paragraph in cell.paragraphs:
                    _centre(paragraph, TEXT_WIDTH / across)
        self._follows_table = True


def _centre(box: Paragraph, room: float) -> None:
    shape = box.paragraph_format
    shape.left_indent = shape.right_indent = Pt(max((room - BOX_WIDTH) / 2, 5))
