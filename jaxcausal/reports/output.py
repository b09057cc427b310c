"""Writing the files of a report."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from pathlib import Path

from jaxcausal.files.writing import Writer, replace_file
from jaxcausal.reports import figures, folder, page, saved, tables
from jaxcausal.reports.contents import Contents
from jaxcausal.reports.saved import Results
from jaxcausal.results.posteriors.summaries import save_posterior

PAGE = "report.html"
TABLES = (
    "preparation",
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


def file_names(posteriors: Iterable[str]) -> list[str]:
    """Every file that a report with posteriors from these estimators may write."""
    return [PAGE, saved.FILE, *(f"{x}.csv" for x in TABLES), *_posterior_files(posteriors).values()]


def require_place(path: Path, posteriors: Iterable[str]) -> None:
    """Refuse, before anything is fitted, a folder that the report could not be written to."""
    if not is_page(path):
        folder.require_free(path, file_names(posteriors))


def _posterior_files(names: Iterable[str]) -> dict[str, str]:
    return {name: f"posterior-{slug}.nc" for name, slug in folder.slugs(names).items()}


def _text(text: str, encoding: str = "utf-8") -> Writer:
    return lambda path: path.write_bytes(text.encode(encoding, "backslashreplace"))


def is_page(path: Path) -> bool:
    return path.suffix.lower() in (".html", ".htm") and not path.is_dir()


def publish(contents: Contents, path: Path | None) -> Results:
    """Write the page alone to a path that ends in .html, and everything to any other, a folder."""
    results = tables.results(contents)
    if path is None:
        return results
    alone = is_page(path)
    names = {} if alone else _posterior_files(results.posteriors)
    for name, file in names.items():
        results.estimators[name]["posterior_file"] = file
    curves = {
        (finding.name, number): curve
        for finding in contents.findings
        for number, curve in enumerate(finding.curves, 1)
    }
    html = _text(page.render(contents, results, figures.draw(contents, results), curves))
    if alone:
        replace_file(path, html)
        return results
    files: dict[str, Writer] = {
        f"{name}.csv": _text(saved.to_csv(table), "utf-8-sig")  # Excel needs the mark
        for name, table in results.tables.items()
    }
    for name, file in names.items():
        files[file] = functools.partial(save_posterior, results.posteriors[name])
    folder.replace_files(path, {**files, saved.FILE: _text(saved.to_json(results)), PAGE: html})
    return results
