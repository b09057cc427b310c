"""The Word document, which must say what the page says."""

import io
import re
import zipfile

import docx
import lxml.html
import pytest
from docx.enum.text import WD_ALIGN_PARAGRAPH

import jaxcausal as jc
from jaxcausal.cli import main
from jaxcausal.reports.word.blank import TEXT_WIDTH
from jaxcausal.reports.word.document import from_page

ARMS = ("<w:p>&amp; {PAGE}", '"日本" {{ 7*7 }}')
TITLE = "A & B <i>'s</i> \x00\x0b\uffff ΔΣ " + "long " * 60
STUDY = jc.simulate.equivalence_trial(60, periods=2, stopping=dict.fromkeys(ARMS, 0.3), seed=2)


@pytest.fixture(scope="module")
def fit():
    return jc.IPCW(propensity="x", alpha3=0.0).fit(STUDY.data())


@pytest.fixture(scope="module")
def out(fit, tmp_path_factory):
    out = tmp_path_factory.mktemp("word") / "out.pdf"
    with pytest.warns(jc.DataWarning, match=r"will be a folder.*ends in \.docx"):
        jc.report({"]]> =SEQ \\* x": fit}, out, title=TITLE, description="One\nline.\n\nTwo.")
    return out


@pytest.fixture(scope="module")
def document(out):
    return docx.Document(out / "report.docx")


def converted(body):
    page = f"<html><head><title>t</title></head><body>{body}</body></html>"
    return docx.Document(io.BytesIO(from_page(page, {})))


def letters(text):
    return re.sub(r"[\s\x00\uffff]", "", text)


def test_every_text_of_the_page_is_there_in_order(out, document):
    page = lxml.html.fromstring(
        re.sub(r"[\x00\uffff]", "", (out / "report.html").read_text("utf-8"))
    )
    written, position = letters("".join(document.element.xpath("//w:t/text()"))), 0
    for text in page.body.xpath(".//text()[not(ancestor::nav)]"):
        assert letters(text) in written[position:]
        position = written.index(letters(text), position) + len(letters(text))
    assert all(letters(arm) in written for arm in ARMS)
    assert len(document.inline_shapes) == len(page.xpath("//img")) > 0
    assert sum(x.style.name == "Report Table" for x in document.tables) == len(
        page.xpath("//table")
    )


def test_a_users_text_stays_text(document):
    title = document.paragraphs[0]
    assert (title.style.name, title.text) == ("Title", "A & B <i>'s</i> ΔΣ" + " long" * 60)
    assert {"One line.", "Two."} <= {x.text for x in document.paragraphs}
    fields = {x.split()[0] for x in document.element.xpath("//w:instrText/text()")}
    assert fields == {"TOC", "SEQ"}


def test_the_properties_are_the_reports_own(out, document):
    assert document.core_properties.title == document.paragraphs[0].text[:255]
    assert document.sections[0].footer._element.xpath("//w:instrText/text()") == [
        "PAGE",
        "NUMPAGES",
    ]
    with zipfile.ZipFile(out / "report.docx") as parts:
        assert not [x for x in parts.namelist() if b"python-docx" in parts.read(x)]


def test_every_style_and_link_is_defined(document):
    used = document.element.xpath("//w:pStyle/@w:val | //w:rStyle/@w:val | //w:tblStyle/@w:val")
    assert {"Heading1", "Caption", "ListBullet"} <= set(used)
    assert set(used) <= {x.style_id for x in document.styles}
    bookmarks = document.element.xpath("//w:bookmarkStart/@w:name")
    assert len(set(bookmarks)) == len(bookmarks)
    assert set() < set(document.element.xpath("//w:hyperlink/@w:anchor")) <= set(bookmarks)


def test_figures_are_sharp_described_and_kept_with_numbered_captions(document):
    captions = [x.text.partition(".")[0] for x in document.paragraphs if x.style.name == "Caption"]
    for kind in ("Table", "Figure"):
        own = [x for x in captions if x.startswith(kind)]
        assert own == [f"{kind} {i + 1}" for i in range(max(len(own), 1))]
    assert document.styles["Figure"].paragraph_format.keep_with_next
    for shape in document.inline_shapes:
        (part,) = shape._inline.xpath(".//a:blip/@r:embed")
        assert document.part.related_parts[part].image.px_width / shape.width.inches >= 300
        assert shape.width.pt <= TEXT_WIDTH
        assert shape._inline.docPr.get("descr")


def test_a_table_repeats_its_headings_and_aligns_its_numbers():
    (table,) = converted(
        "<table><thead><tr><th></th><th class='span' colspan='2'>Arms</th></tr>"
        "<tr><th>Visit</th><th class='n'>a</th><th class='n'>b<br>n = 2</th></tr></thead>"
        "<tr><th>1</th><td class='n'>0.5</td><td class='n'>&lt;0.001</td></tr></table>"
    ).tables
    texts = [[cell.text for cell in row.cells] for row in table.rows]
    assert texts == [["", "Arms", "Arms"], ["Visit", "a", "b\nn = 2"], ["1", "0.5", "<0.001"]]
    assert [bool(x._tr.xpath("w:trPr/w:tblHeader")) for x in table.rows] == [True, True, False]
    assert len(table._tbl.xpath("w:tr/w:trPr/w:cantSplit")) == 3
    number = table.cell(2, 1).paragraphs[0]
    assert number.style.paragraph_format.alignment == WD_ALIGN_PARAGRAPH.RIGHT


@pytest.mark.parametrize(("columns", "is_split"), [(2, False), (7, False), (20, True)])
def test_a_table_of_any_width_fits_the_paper_and_loses_nothing(columns, is_split):
    numbers = [f"{100 + i}.25 (10.25 to 900.75)" for i in range(columns)]
    cells = "".join(f"<td class='n'>{x}</td>" for x in numbers)
    tables = converted(f"<table><tbody><tr><th>Week 12</th>{cells}</tr></tbody></table>").tables
    assert (len(tables) > 1) == is_split
    for table in tables:
        assert sum(x.width.pt for x in table.columns) == pytest.approx(TEXT_WIDTH, abs=1)
        assert table.cell(0, 0).text == "Week 12"
    assert [x.text for table in tables for x in table.rows[0].cells[1:]] == numbers


def test_lists_listings_and_emphasis():
    first, second, outer, inner, listing = converted(
        "<ol><li>x<sup>2</sup> <em>or</em>\n <strong>y</strong> </li></ol><ol><li>again</li></ol>"
        "<ul><li>a<ul><li>b</li></ul></li></ul><pre>k  = 1\n\n\t[data]</pre>"
    ).paragraphs
    assert first.text == "x2 or y"
    assert [x.text for x in first.runs if x.font.superscript or x.italic or x.bold] == [
        "2",
        "or",
        "y",
    ]
    assert first._p.pPr.numPr.numId.val != second._p.pPr.numPr.numId.val
    assert (outer.style.name, inner.style.name) == ("List Bullet", "List Bullet 2")
    assert listing.text == "k  = 1\n\n\t[data]"


def test_a_docx_path_gets_the_document_alone_or_stays_as_it_was(tmp_path, monkeypatch, capsys):
    plan, file = tmp_path / "plan.toml", tmp_path / "new" / "Study.DOCX"
    plan.write_text(
        "format = 1\ntitle = 'Alone'\n[estimators.ITT]\n"
        "[data]\nsimulate = { name = 'equivalence_trial', n = 60, periods = 1 }"
    )
    assert main(["run", str(plan), "--out", str(file)]) == 0
    assert f"The report is {file}\n" in capsys.readouterr().out
    assert docx.Document(file).paragraphs[0].text == "Alone"
    before = file.read_bytes()

    def full(path, content):
        path.write_text("half")
        raise OSError(28, "Disk full")

    monkeypatch.setattr(type(file), "write_bytes", full)
    assert main(["run", str(plan), "--out", str(file)]) == 2
    assert list(file.parent.iterdir()) == [file]
    assert file.read_bytes() == before
