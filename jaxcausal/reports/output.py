"""Writing the files of a report."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from pathlib import Path

from jaxcausal.errors import DataWarning, warn
from jaxcausal.files.writing import Writer, replace_file
from jaxcausal.reports import folder, saved, tables
from jaxcausal.reports.contents import Contents
from jaxcausal.reports.figures.draw import draw
from jaxcausal.reports.figures.images import Images
from jaxcausal.reports.page.render import render
from jaxcausal.reports.saved import Results
from jaxcausal.results.posteriors.summaries import save_posterior

PAGE, DOCUMENT = "report.html", "report.docx"
SUFFIXES = {".html": PAGE, ".htm": PAGE, ".docx": DOCUMENT}
NOT_WRITTEN = (".pdf", ".doc", ".odt", ".rtf", ".tex", ".md", ".txt", ".xlsx", ".csv", ".json")
TABLES = (
    *("preparation", "observed", "dropout_reasons"),
    *(
        "subjects",
        "adherence",
        "estimates",
        "equivalence",
        "bootstrap",
        "weights",
        "balance",
        "baseline",
    ),
    *("losses", "curves", "medians", "over_time", "trials", "robustness"),
    *("non_inferiority", "multiplicity", "tests", "test_counts", "power"),
    *("subgroups", "subgroup_counts", "subgroup_notes"),
    *("sensitivity", "tipping_points", "posterior", "probabilities", "messages"),
)


def single_file(path: Path) -> str | None:
    """Which of a folder's files this path asks for alone. None means that it is a folder."""
    return None if path.is_dir() else SUFFIXES.get(path.suffix.lower())


def require_place(path: Path, posteriors: Iterable[str]) -> None:
    """Refuse, before anything is fitted, a folder that the report could not be written to."""
    if single_file(path) is None:
        names = [PAGE, DOCUMENT, saved.FILE, *(f"{x}.csv" for x in TABLES)]
        folder.require_free(path, [*names, *_posterior_files(posteriors).values()])


def _posterior_files(names: Iterable[str]) -> dict[str, str]:
    return {name: f"posterior-{slug}.nc" for name, slug in folder.slugs(names).items()}


def _text(text: str, encoding: str = "utf-8") -> Writer:
    return lambda path: path.write_bytes(text.encode(encoding, "backslashreplace"))


def _document(html: str, images: Images) -> Writer:
    from jaxcausal.reports.word.document import from_page  # python-docx is slow to import

    content = from_page(html, images.bitmaps)
    return lambda path: path.write_bytes(content)


def _warn_if_named_like_a_file(path: Path) -> None:
    if path.suffix.lower() in NOT_WRITTEN and not path.exists():
        warn(
            DataWarning(
                f"{path} will be a folder that holds the report and its tables, and not a "
                f"{path.suffix} file. For one file, give a name that ends in .docx or .html. Word "
                "or a browser can save that in other formats."
            )
        )


def publish(contents: Contents, path: Path | None) -> Results:
    """Write the report alone to a .html or .docx file, and everything to any other, a folder."""
    results = tables.results(contents)
    if path is None:
        return results
    alone = single_file(path)
    names = {} if alone else _posterior_files(results.posteriors)
    for name, file in names.items():
        results.estimators[name]["posterior_file"] = file
    images = draw(contents, results, with_bitmaps=alone != PAGE)
    html = render(contents, results, images)
    if alone:
        replace_file(path, _text(html) if alone == PAGE else _document(html, images))
        return results
    _warn_if_named_like_a_file(path)
    files: dict[str, Writer] = {
        f"{name}.csv": _text(saved.to_csv(table), "utf-8-sig")  # Excel needs the mark
        for name, table in results.tables.items()
    }
    for name, file in names.items():
        files[file] = functools.partial(save_posterior, results.posteriors[name])
    files |= {saved.FILE: _text(saved.to_json(results)), DOCUMENT: _document(html, images)}
    folder.replace_files(path, {**files, PAGE: _text(html)})
    return results
