"""Table 1 in a report, with the plots of balance and overlap."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from jaxcausal.data.episodes.episodes import Episodes
from jaxcausal.data.panel.panel import Panel
from jaxcausal.reports.findings import Finding, first_fit
from jaxcausal.reports.labelling import Labelling
from jaxcausal.reports.rounding import number
from jaxcausal.reports.saved import Results
from jaxcausal.reports.vocabulary import Vocabulary
from jaxcausal.results import plots
from jaxcausal.results.diagnostics import balance_plots
from jaxcausal.results.diagnostics.baseline_table import BaselineTable, row_labels
from jaxcausal.results.fit import Fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_GROUPS = 4  # that a page has room for


class ShownTable(NamedTuple):
    """One table of the page, as text."""

    estimators: list[str]
    about: str
    spans: dict[str, int]  # the columns under each upper heading
    headings: list[tuple[str, str]]  # a name, and smaller words below it
    rows: list[tuple[str, list[str]]]


def lines(fit: Fit, wanted: Sequence[str] | bool) -> pd.DataFrame:
    """The saved table. `wanted` are its columns, or whether to have the usual ones."""
    data = fit._task.data
    if wanted is False or not isinstance(data, Panel | Episodes) or data._subjects.hosts.count > 1:
        return pd.DataFrame()
    table = BaselineTable.of(fit._parts, fit._task, None if wanted is True else wanted)
    return table.lines.assign(about=table.about)


def _own(results: Results, name: str) -> pd.DataFrame:
    table = results.tables.get("baseline", pd.DataFrame(columns=["estimator"]))
    return table[table["estimator"] == name].dropna(axis=1, how="all")


def shown(results: Results) -> list[ShownTable]:
    """Estimators whose tables read the same share one. That of the primary analysis is first."""
    found: list[ShownTable] = []
    words = Vocabulary(Labelling(**results.labels), results.provenance["data"].get("roles", {}))
    for name in sorted(results.estimators, key=lambda name: name != results.primary):
        if not (own := _own(results, name)).empty:
            table = _as_text(name, own, words)
            if (alike := next((x for x in found if x[1:] == table[1:]), None)) is None:
                found.append(table)
            else:
                alike.estimators.append(name)
    return found


def _as_text(name: str, table: pd.DataFrame, words: Vocabulary) -> ShownTable:
    groups, about = [x for _, x in table.groupby("group", sort=False)], table["about"].iloc[0]
    if len(groups) > MOST_GROUPS:
        about += f" It shows {MOST_GROUPS} of {len(groups)} groups, and the saved table has all."
        groups = groups[:MOST_GROUPS]
    stages = [("Before weighting", "", "n", "smd_before")]
    if "effective_n" in table:
        stages.append(("After weighting", "weighted_", "effective_n", "smd_after"))
    spans, headings, columns = {}, [], []
    scales = groups[0].reindex(columns=["sd"])["sd"].to_numpy() / 10  # one for each row
    for title, prefix, size, difference in stages:
        for own in groups:
            count = f"{'effective n' if prefix else 'n'} = {own[size].max():,.0f}"
            headings.append((words.arm(own["group"].iloc[0]), count))
            columns.append([cell(own.iloc[i], prefix, x) for i, x in enumerate(scales)])
        if compares := difference in table and len(groups) > 1:
            each = pd.concat([x[difference].reset_index(drop=True) for x in groups[1:]], axis=1)
            headings.append(("SMD", "" if len(groups) == 2 else "largest size"))
            values = each.iloc[:, 0] if len(groups) == 2 else each.abs().max(axis=1)
            columns.append([number(x, 0.1) for x in values])
        spans[title] = len(groups) + compares
    pairs = zip(groups[0]["covariate"], groups[0].reindex(columns=["level"])["level"], strict=True)
    counted = groups[0].reindex(columns=["count"])["count"].notna()
    labels = [_row_label(*pair, x, words) for pair, x in zip(pairs, counted, strict=True)]
    rows = list(zip(labels, map(list, zip(*columns, strict=True)), strict=True))
    return ShownTable(
        [name], words.relabelled(about), spans if len(spans) > 1 else {}, headings, rows
    )


def _row_label(covariate: str, level: object, is_share: bool, words: Vocabulary) -> str:
    """A column of 0s and 1s is counted by its 1s, which may have a label."""
    if not level or pd.isna(level):
        own = words.labelling.value_labels.get(covariate, {})
        if "1" not in own or not own.keys() <= {"0", "1"}:
            return f"{words.label(covariate)} = 1" if is_share else words.with_unit(covariate)
        level = "1"
    return f"{words.label(covariate)}: {words.value(covariate, level)}"


def cell(row: pd.Series, prefix: str, scale: float) -> str:
    """A mean with its standard deviation, or a share with its count."""
    mean, sd, count = (row.get(x) for x in (f"{prefix}mean", f"{prefix}sd", "count"))
    if pd.isna(mean):
        return ""
    if not pd.isna(count):
        return f"{mean:.1%}" if prefix else f"{count:,.0f} ({mean:.1%})"
    if pd.isna(sd):
        return number(mean, scale)
    return f"{number(mean, scale)} ({number(sd, scale)})"


def figure(finding: Finding, results: Results, width: float) -> Figure | None:
    """Overlap, and beside it the balance of a fit that weights for treatment."""
    if finding.fit is None or (table := _own(results, finding.name)).empty:
        return None
    fit = first_fit(finding.fit)
    if not (histograms := balance_plots.histograms_of(fit._parts, fit._task)):
        return None
    has_balance = "smd_after" in table and "smd_before" in table
    height = 1.2 + 0.17 * row_labels(table).nunique() * has_balance
    drawn, axes = plots.figure(1 + has_balance, (width, min(max(3.0, height), 10)))
    balance_plots.plot_overlap(histograms, axes[0])
    if has_balance:
        balance_plots.plot_balance(table, axes[1]).locator_params(axis="x", nbins=6)
    return drawn
