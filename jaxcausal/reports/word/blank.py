"""An empty document with the report's styles, paper, page numbers and properties."""

from __future__ import annotations

import datetime
import importlib.resources

import docx
from docx.document import Document
from docx.oxml import parse_xml
from docx.oxml.ns import qn
from docx.shared import Mm

from jaxcausal.reports.word.runs import add_field

PAPER = (Mm(210), Mm(297))
MARGIN = Mm(22)
TEXT_WIDTH = PAPER[0].pt - 2 * MARGIN.pt  # like every bare length in this package, in points
NUMBERED_LIST = 3  # its definition in numbering.xml
LONGEST_TITLE = 255  # that a document's properties can hold
_LEFTOVERS = ("/thumbnail", "/stylesWithEffects", "/customXml", "/extended-properties")


def blank_document(title: str) -> Document:
    document = docx.Document()
    _clear_template(document)
    parts = {"styles": document.styles, "numbering": document.part.numbering_part}
    for name, part in parts.items():
        own = importlib.resources.files(__package__) / f"{name}.xml"
        part.element[:] = parse_xml(own.read_bytes())
    properties = document.core_properties
    properties.title, properties.author, properties.comments = title[:LONGEST_TITLE], "", ""
    properties.created = properties.modified = datetime.datetime.now(datetime.UTC)
    section = document.sections[0]
    section.page_width, section.page_height = PAPER
    section.left_margin = section.right_margin = MARGIN
    section.top_margin = section.bottom_margin = MARGIN
    footer = section.footer.paragraphs[0]
    for words, field in (("Page ", "PAGE"), (" of ", "NUMPAGES")):
        footer.add_run(words)
        add_field(footer, field, "1")
    return document


def _clear_template(document: Document) -> None:
    """Remove what python-docx's template says of itself, and its ties to an old version of Word."""
    for relations in (document.part.rels, document.part.package.rels):
        for key in [key for key, x in relations.items() if x.reltype.endswith(_LEFTOVERS)]:
            del relations[key]
    settings = document.settings.element
    for name in ("w:zoom", "w:savePreviewPicture", "w:proofState"):
        settings.remove(settings.find(qn(name)))
    mode = settings.xpath("w:compat/w:compatSetting[@w:name='compatibilityMode']")[0]
    mode.set(qn("w:val"), "15")
