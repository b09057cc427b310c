"""The report's forest plots. Each draws the intervals of the table that it stands beside."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcausal.reports.contents import Contents
from jaxcausal.reports.decisions import Family
from jaxcausal.reports.findings import Finding
from jaxcausal.reports.readings import Reading
from jaxcausal.reports.saved import Results
from jaxcausal.results import plots
from jaxcausal.results.comparison.comparison import meanings_in
from jaxcausal.results.estimates import Estimates
from jaxcausal.results.meanings import Limits, Meaning

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Row = Mapping[str, Any]


def draw(
    contents: Contents, results: Results, width: float
) -> Iterator[tuple[Axes, tuple[Any, ...]]]:
    """Each plot, with the key under which the page looks for it."""
    verdicts = contents.verdicts
    for name in results.parameters:
        having = contents.having(name)
        judged = [(x.row["parameter"], x.row["level"], x.result) for x in verdicts.values()]
        if judged == [(name, contents.level, x) for x in having.values()]:
            continue  # the verdict's plot has the same intervals
        table = results["estimates"][results["estimates"]["parameter"] == name]
        rows = {row["estimator"]: row for row in table.to_dict("records")}
        if len(rows) < 2 or contents.mixes_units(name):
            continue
        ax = _of_estimators(contents, rows, having, width, None)
        _name_axis(ax, contents, name, having, f"{100 * contents.level:g}%")
        yield ax, ("forest", name)
    if verdicts:
        yield _of_verdicts(contents, results, width), ("verdict",)
    for finding in contents.findings:
        for number, family in enumerate(finding.families, 1):
            yield (
                _of_family(contents, finding, family, width),
                ("multiplicity", finding.name, number),
            )


def _name_axis(
    ax: Axes, contents: Contents, name: str, results: Mapping[str, Estimates], levels: str
) -> None:
    own = (x for x in contents.findings if x.name in results)
    called = {contents.estimate(x, name, results[x.name]).called for x in own}
    words = called.pop() if len(called) == 1 else name
    ax.set_xlabel(f"{plots.plain(words)}, with {levels} interval")


def _of_verdicts(contents: Contents, saved: Results, width: float) -> Axes:
    verdicts, truths = contents.verdicts, {}
    first = next(iter(verdicts.values()))
    if contents.criterion and contents.criterion.span == Reading():  # they are for the horizon
        own = saved["estimates"][saved["estimates"]["parameter"] == first.row["parameter"]]
        truths = {x["estimator"]: x.get("truth", np.nan) for x in own.to_dict("records")}
    rows = {name: x.row | {"truth": truths.get(name, np.nan)} for name, x in verdicts.items()}
    results = {name: x.result for name, x in verdicts.items()}
    ax = _of_estimators(contents, rows, results, width, first.rule.margin)
    levels = sorted({row["level"] for row in rows.values()})
    percents = " or, for bounds, ".join(f"{100 * x:g}%" for x in levels)
    _name_axis(ax, contents, first.row["parameter"], results, percents)
    return ax


def _of_estimators(
    contents: Contents,
    rows: Mapping[str, Row],
    results: Mapping[str, Estimates],
    width: float,
    margin: Limits | None,
) -> Axes:
    """One parameter, by estimator. The primary analysis comes first."""
    rows = dict(sorted(rows.items(), key=lambda item: item[0] != contents.primary))
    first = next(iter(rows.values()))
    name, fits = first["parameter"], contents.fits
    meaning = next(iter(meanings_in(results, name).values()))
    marked = {x + " (see warnings)" * bool(fits[x].warnings): row for x, row in rows.items()}
    ax = _forest(marked, meaning, width)
    for y, result in enumerate(results[x] for x in rows):
        if name in result._bounded:
            bounds = result._bounds(contents.level).loc[name, ["lower", "upper"]]
            ax.plot(bounds, [y, y], color=plots.BLUE, linewidth=6, solid_capstyle="butt")
    if contents.primary in rows:
        ax.get_yticklabels()[0].set_fontweight("bold")
    truths = np.array([row.get("truth", np.nan) for row in rows.values()])
    if not np.isnan(truths).all():
        style: dict[str, Any] = {"color": plots.ORANGE, "markersize": 14, "markeredgewidth": 1.6}
        ax.plot(truths, np.arange(len(truths)), "|", label="true value", **style)
    return _finished(ax, meaning, margin)


def _of_family(contents: Contents, finding: Finding, family: Family, width: float) -> Axes:
    rows = {
        contents.estimate(finding, row["parameter"], family.result).called: row
        for row in family.table.to_dict("records")
    }
    first, meaning = next(iter(rows.values())), next(iter(family.meanings.values()))
    ax, margin = _forest(rows, meaning, width), None
    if first["sides"] == 1:
        is_below = first["null"] < meaning.null
        margin = plots.open_margin(first["null"], "higher" if is_below else "lower")
    ax.set_xlabel(f"estimate, with {first['intervals']} {100 * first['level']:g}% interval")
    return _finished(ax, meaning, margin)


def _forest(rows: Mapping[str, Row], meaning: Meaning, width: float) -> Axes:
    ax = plots.axes(size=(width, 1.1 + 0.3 * len(rows)))
    if meaning.scale == "log":
        ax.set_xscale("log")
    if meaning.role in ("difference", "effect"):
        ax.axvline(meaning.null, color=plots.GREY, linewidth=0.8)
    for y, row in enumerate(rows.values()):
        if row["lower"] <= row["upper"]:
            plots.interval(ax, y, row["estimate"], row["lower"], row["upper"])
        else:
            plots.remark(ax, y, row.get("remark") or "empty interval")
            ax.plot(row["estimate"], y, "o", color=plots.BLUE, markersize=6)
    ax.set_yticks(np.arange(len(rows)), list(map(plots.plain, rows)))
    ax.tick_params(axis="y", length=0)
    ax.set_ylim(len(rows) - 0.4, -0.6)
    return ax


def _finished(ax: Axes, meaning: Meaning, margin: Limits | None) -> Axes:
    if margin is not None:
        plots.shade_margin(ax, margin)
    if meaning.scale == "log":
        plots.ratio_axis(ax)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, ncols=2, reverse=True, loc="lower right", bbox_to_anchor=(1, 1))
    return ax
