"""The text within a paragraph: its emphasis, its links, and the fields that Word fills in."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeAlias

from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.oxml.xmlchemy import BaseOxmlElement
from docx.shared import RGBColor
from docx.text.paragraph import Paragraph
from docx.text.run import Run
from lxml.html import HtmlElement

Node: TypeAlias = str | HtmlElement

INLINE = {"a", "b", "br", "code", "em", "small", "span", "strong", "sub", "sup"}
BOLD, ITALIC = {"b", "strong", ".shown"}, {"em"}
COLOURS = {"small": "5A616A", ".flag": "9A4A06", ".failed": "A31515"}


class Piece(NamedTuple):
    """Some text, with the tags and the classes (after a dot) of the elements around it."""

    text: str
    marks: frozenset[str] = frozenset()
    link: str = ""  # the id that it leads to


def children(element: HtmlElement) -> list[Node]:
    return element.xpath("node()")


def is_inline(node: Node) -> bool:
    return isinstance(node, str) or node.tag in INLINE


def marks_of(element: HtmlElement) -> frozenset[str]:
    return frozenset([element.tag, *(f".{x}" for x in element.get("class", "").split())])


def pieces(nodes: Iterable[Node], marks: frozenset[str] = frozenset()) -> list[Piece]:
    """The text as a browser shows it: with single spaces, and none at either end of a line."""
    found: list[Piece] = []
    for piece in _flattened(nodes, marks, ""):
        text = piece.text
        if not found or found[-1].text.endswith((" ", "\n")):
            text = text.lstrip(" ")
        if text:
            found.append(piece._replace(text=text))
    while found and not found[-1].text.strip(" \n"):
        found.pop()
    return [*found[:-1], *(x._replace(text=x.text.rstrip(" ")) for x in found[-1:])]


def _flattened(nodes: Iterable[Node], marks: frozenset[str], link: str) -> Iterator[Piece]:
    for node in nodes:
        if isinstance(node, str):
            yield Piece(re.sub(r"[ \t\r\n]+", " ", node), marks, link)
            continue
        target = node.get("href", "").partition("#")[2] or link
        yield from _flattened(children(node), marks | marks_of(node), target)
        if node.tag == "br" or not is_inline(node):
            yield Piece("\n")


def plain(text: Iterable[Piece]) -> str:
    return "".join(piece.text for piece in text)


def add_text(paragraph: Paragraph, text: Iterable[Piece]) -> None:
    for piece in text:
        run = paragraph.add_run(piece.text, "Code" if "code" in piece.marks else None)
        if piece.marks & BOLD:
            run.bold = True
        if piece.marks & ITALIC:
            run.italic = True
        if "sub" in piece.marks:
            run.font.subscript = True
        if "sup" in piece.marks:
            run.font.superscript = True
        for colour in (x for mark, x in COLOURS.items() if mark in piece.marks):
            run.font.color.rgb = RGBColor.from_string(colour)
        if piece.link:
            link = xml("hyperlink", anchor=_bookmark(piece.link))
            run.element.addprevious(link)
            link.append(run.element)


def xml(tag: str, **attributes: object) -> BaseOxmlElement:
    """An element for which python-docx has no method."""
    return OxmlElement(f"w:{tag}", {qn(f"w:{key}"): str(x) for key, x in attributes.items()})


def _bookmark(html_id: str) -> str:
    """Word allows 40 letters, digits and underscores, and hides a name that starts with one."""
    return "_" + re.sub(r"\W", "_", html_id)[:39]


def add_bookmark(paragraph: Paragraph, html_id: str, number: int) -> None:
    paragraph._p.append(xml("bookmarkStart", id=number, name=_bookmark(html_id)))
    paragraph._p.append(xml("bookmarkEnd", id=number))


def _field_mark(paragraph: Paragraph, kind: str) -> None:
    paragraph.add_run().element.append(xml("fldChar", fldCharType=kind))


def begin_field(paragraph: Paragraph, instruction: str) -> None:
    """What follows, up to `end_field`, is what the field shows until Word works it out again."""
    _field_mark(paragraph, "begin")
    code = xml("instrText")
    code.text = instruction
    paragraph.add_run().element.append(code)
    _field_mark(paragraph, "separate")


def end_field(paragraph: Paragraph) -> None:
    _field_mark(paragraph, "end")


def add_field(paragraph: Paragraph, instruction: str, shown: str) -> Run:
    begin_field(paragraph, instruction)
    run = paragraph.add_run(shown)
    end_field(paragraph)
    return run
