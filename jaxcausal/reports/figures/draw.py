"""The report's figures, drawn from its contents and tables."""

from __future__ import annotations

import re
import textwrap
import warnings
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.columns import show
from jaxcausal.reports import baseline, observed_table
from jaxcausal.reports.contents import Contents
from jaxcausal.reports.decisions import SubgroupFinding
from jaxcausal.reports.figures import forests
from jaxcausal.reports.figures.images import Images
from jaxcausal.reports.findings import Finding
from jaxcausal.reports.robustness import grid_called
from jaxcausal.reports.saved import Results
from jaxcausal.reports.vocabulary import Vocabulary
from jaxcausal.results import plots
from jaxcausal.results.comparison.comparison import HAZARD_RATIO, Comparison, labels_named
from jaxcausal.results.fit import Fit
from jaxcausal.results.meanings import main_parameters
from jaxcausal.results.over_time import regime_plots
from jaxcausal.results.pooling.pooled import Pooled
from jaxcausal.results.posteriors.posterior import recorded_meanings
from jaxcausal.results.posteriors.summaries import posterior_draws
from jaxcausal.sensitivity_parameters import PARAMETERS
from jaxcausal.shared_state import filters_restored

STYLE: Any = {
    "svg.fonttype": "none",  # the browser then has glyphs for any language
    "svg.hashsalt": "jaxcausal",
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
}
COLOURS = (plots.BLUE, plots.ORANGE, "#1b9e77", "#7570b3", "#a6761d", "#e7298a", plots.GREY)
MOST_PANELS = 4
WIDTH = 8.4  # inches, which the page shows at its full width


def draw(contents: Contents, results: Results, *, with_bitmaps: bool = False) -> Images:
    """Every figure that the report may show."""
    import matplotlib.pyplot as plt

    images = Images(with_bitmaps=with_bitmaps)
    keep, words = images.keep, contents.words
    colours = {"axes.prop_cycle": plt.cycler(color=COLOURS)}  # type: ignore[attr-defined]
    style = plt.style.context(["default", STYLE, colours])
    with style, plt.ioff(), filters_restored(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        warnings.filterwarnings("ignore", "constrained_layout not applied")
        adherence = results.tables.get("adherence")
        seen = results.tables.get("observed", pd.DataFrame())
        has_visits = "mean" in seen and len(seen) > seen["group"].nunique()
        if has_visits and not words.roles.keys() & {"treatment", "adherence"}:
            # A row with a blank outcome then shows nothing of follow-up.
            measured = seen.rename(columns={"group": "arm", "n": "followed"})
            keep(_adherence(measured, contents, "Subjects with an outcome"), "adherence")
        elif adherence is not None and adherence["time"].nunique() > 1:
            keep(_adherence(adherence, contents, "Subjects followed"), "adherence")
        if has_visits:
            keep(_observed(seen, observed_table.group_names(contents, seen), words), "observed")
        for ax, key in forests.draw(contents, results, WIDTH):
            keep(ax.figure, *key)
        curves = {
            x.name: x.fit
            for x in contents.findings
            if isinstance(x.fit, Fit)
            and x.over_time is not None
            and labels_named(HAZARD_RATIO, x.headlines)
        }
        if len(curves) > 1:
            figure: Any = Comparison(curves, None, contents.level).plot_curves()[0].figure
            figure.set_size_inches(WIDTH, 3.4)
            for panel in figure.axes:
                _relabel(panel, contents)
            keep(figure, "all curves")
        for finding in contents.findings:
            if (figure := _weights(results, finding.name)) is not None:
                keep(figure, "weights", finding.name)
            if (figure := baseline.figure(finding, results, WIDTH)) is not None:
                keep(figure, "overlap", finding.name)
            if finding.fit is not None and regime_plots.are_many(finding.fit._labels):
                table = regime_plots.by_regime(
                    finding.fit._labels, finding.fit.summary(contents.level)
                )
                ax = plots.axes(size=(WIDTH, 3.6))
                regime_plots.draw(table, contents.level, None, None, ax)
                keep(ax.figure, "regimes", finding.name)
            if finding.over_time is not None:
                ax, whole = plots.axes(size=(WIDTH, 3.9)), not isinstance(finding.fit, Pooled)
                finding.over_time.plot(band=whole, at_risk=whole, ax=ax)
                _relabel(ax, contents)
                keep(ax.figure, "curve", finding.name)
            if finding.robustness is not None and finding.robustness.table["name"].notna().any():
                figure = finding.robustness.plot()
                figure.set_size_inches(WIDTH, 0.85 * figure.get_figheight())
                keep(figure, "robustness", finding.name)
            for number, curve in enumerate(finding.curves, 1):
                height = 3.0 if len(curve.sensitivity._varied()) == 1 else 4.4
                ax = plots.axes(size=(WIDTH, height))
                curve.sensitivity.plot(
                    curve.parameter,
                    null=curve.null,
                    **curve.against,
                    outcome_units=curve.in_outcome_units is not None,
                    ax=ax,
                )
                _name_parameter(ax, curve.parameter, grid_called(contents, finding, curve))
                keep(ax.figure, "sensitivity", finding.name, number)
            for number, found in enumerate(finding.subgroups, 1):
                ax = found.subgroups.plot()
                _relabel_subgroups(ax, contents, finding, found)
                keep(ax.figure, "subgroups", finding.name, number)
            if finding.power is not None:
                ax = finding.power.curve.plot(ax=plots.axes(size=(WIDTH, 3.4)))
                ax.set_title("")  # the page states the decision
                keep(ax.figure, "power", finding.name)
            if (figure := _posterior(finding, results.parameters)) is not None:
                keep(figure, "posterior", finding.name)
    return images


def _relabel(ax: Any, contents: Contents) -> None:
    """Give a fit's own plot of its curves the report's words for the arms and for its axes."""
    words, arms = contents.words, () if contents.data is None else contents.data.arms
    names = {plots.plain(show(arm)): plots.plain(words.arm(arm)) for arm in arms}
    legend = [] if ax.get_legend() is None else ax.get_legend().get_texts()
    headings = [x for x in ax.texts if x.get_horizontalalignment() == "right"]
    for text in (*legend, *headings, ax.title):
        text.set_text(names.get(text.get_text(), text.get_text()))
    if ax.get_xlabel() in (plots.plain(words.clock), "time" if words.is_continuous else None):
        ax.set_xlabel(plots.plain(words.time_heading))
    quantities = {
        "mean": f"Mean of {words.with_unit(words.roles.get('outcome', 'the outcome'))}",
        "risk": f"Risk of {words.event}",
        "share without the event": f"Share without {words.event}",
        "mean cumulative count": f"Mean number of {words.events} so far",
    }
    if ax.get_ylabel() in quantities:
        ax.set_ylabel(plots.plain(textwrap.fill(quantities[ax.get_ylabel()], 45)))


def _relabel_subgroups(
    ax: Any, contents: Contents, finding: Finding, found: SubgroupFinding
) -> None:
    words, table = contents.words, found.subgroups.table
    names = {plots.plain(x): plots.plain(words.in_terms(x)) for x in table["subgroup"]}
    for name in (x for x in table["parameter"] if finding.result(x) is not None):
        names[plots.plain(name)] = plots.plain(contents.estimate(finding, name).called)
    for text in () if ax.get_legend() is None else ax.get_legend().get_texts():
        text.set_text(names.get(text.get_text(), text.get_text()))
    ticks, subgroup = [], None
    for text in (x.get_text() for x in ax.get_yticklabels()):
        subgroup = text if text in names else subgroup
        ticks.append(names.get(text) or plots.plain(words.level(subgroup, text)))
    ax.set_yticks(ax.get_yticks(), ticks)


def _name_parameter(ax: Any, label: str, called: str) -> None:
    for text in (ax.title, ax.yaxis.label):
        pattern = rf"^(Contours of )?{re.escape(plots.plain(label))}(?=,\n|$)"
        text.set_text(
            re.sub(pattern, lambda x: (x[1] or "") + plots.plain(called), text.get_text())
        )


def _observed(table: pd.DataFrame, names: dict[str, str], words: Vocabulary) -> Any:
    """The means at each visit, with a standard error on either side."""
    ax, time = plots.axes(size=(WIDTH, 2.9)), table["time"]
    if not pd.api.types.is_numeric_dtype(time):
        time = time.astype(str).map(plots.plain)
    for group, rows in table.groupby("group", sort=False):
        style: dict[str, Any] = {"marker": "o", "markersize": 4, "capsize": 3, "linewidth": 1.2}
        errors, label = rows["sd"] / np.sqrt(rows["n"]), plots.plain(names[str(group)])
        ax.errorbar(time[rows.index], rows["mean"], errors, label=label, **style)
    outcome = textwrap.fill(words.with_unit(words.roles["outcome"]), 35)
    ax.set(xlabel=plots.plain(words.time_heading), ylabel=plots.plain(outcome))
    _few_ticks(ax, time)
    if len(names) > 1:
        ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1.0, 0.5))
    return ax.figure


def _few_ticks(ax: Any, time: pd.Series) -> None:
    from matplotlib.ticker import MaxNLocator

    whole = time.dtype.kind != "f" or bool((time % 1 == 0).all())
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=whole))
    if not pd.api.types.is_numeric_dtype(time):
        ax.tick_params(axis="x", labelrotation=30, labelsize=7)


def _adherence(table: pd.DataFrame, contents: Contents, counted: str) -> Any:
    words, roles = contents.words, contents.words.roles
    exposure = plots.plain(words.label(roles.get("treatment") or roles.get("adherence", "")))
    panels = {counted: table["followed"]}
    if "on_protocol" in table:
        title = "Never treated (%)" if contents.has_no_protocol else "Never left the protocol (%)"
        panels[title] = 100 * table["on_protocol"] / table["followed"]
    if "mean_exposure" in table:
        panels[f"{exposure} (mean)"] = table["mean_exposure"]
    figure, axes = plots.figure(len(panels), (WIDTH, 2.7))
    time = table["time"]
    if not pd.api.types.is_numeric_dtype(time):
        time = time.astype(str).map(plots.plain)
    for ax, (title, values) in zip(axes, panels.items(), strict=True):
        for arm, rows in table.groupby("arm", sort=False):
            marker = "o" if len(rows) < 30 else None
            ax.plot(
                time[rows.index],
                values[rows.index],
                marker=marker,
                markersize=3,
                label=plots.plain(words.arm(arm)),
            )
        ax.set_title(title, fontsize=9)
        ax.set(xlabel=plots.plain(words.time_heading))
        ax.set_ylim(min(0, 1.05 * values.min()), 1.05 * max(values.max(), 0) or 1)
        _few_ticks(ax, time)
    if table["arm"].nunique() > 1:
        axes[0].legend(frameon=False, loc="lower left")
    return figure


def _weights(results: Results, name: str) -> Any:
    """The figure of `Fit.diagnostics`, if the fit has weights."""
    weights, balance = (
        results.tables.get(x, pd.DataFrame(columns=["estimator"])) for x in ("weights", "balance")
    )
    weights, balance = (
        t[t["estimator"] == name].dropna(axis=1, how="all") for t in (weights, balance)
    )
    if weights.empty:
        return None
    figure = plots.diagnostics(weights, balance)
    terms = 0 if balance.empty else len(balance[["model", "term"]].drop_duplicates())
    figure.set_size_inches(WIDTH, min(max(2.7, 0.8 + 0.15 * terms), 9))
    _few_ticks(figure.axes[0], weights["period"])
    for ax in figure.axes[1:]:  # balance, if the models have covariates
        ax.locator_params(axis="x", nbins=5)
    return figure


def _posterior(finding: Finding, compared: list[str]) -> Any:
    """The main parameter's draws, alone and against those of each sensitivity parameter.

    If there are several, it shows the draws of each.
    """
    if (posterior := finding.posterior) is None:
        return None
    draws, criterion = posterior_draws(posterior), finding.posterior_criterion
    meanings = recorded_meanings(posterior, draws)
    names = [x for x in compared if x in draws] or main_parameters(meanings)
    if not 0 < len(names) <= MOST_PANELS:
        return None
    varied = [
        x for x in draws if x.split("[")[0] in PARAMETERS and x not in names and not names[1:]
    ][:2]
    figure, axes = plots.figure(len(names) + len(varied), (WIDTH, 2.6))
    for name, first in zip(names, axes, strict=False):
        rule = finding.posterior_rule if criterion and criterion.parameter == name else None
        least = 0 if meanings[name].scale == "log" else -np.inf
        limits = () if rule is None else tuple(x for x in rule.margin if least < x < np.inf)
        _draws(draws, name, varied, limits, first, axes[len(names) :])
    return figure


def _draws(
    draws: pd.DataFrame,
    name: str,
    varied: list[str],
    limits: tuple[float, ...],
    first: Any,
    others: list[Any],
) -> None:
    first.hist(draws[name], 30, color=plots.BLUE, alpha=0.6)
    first.set(xlabel=plots.plain(name), ylabel="draws")
    shown = draws.iloc[:: int(np.ceil(len(draws) / 600))]
    for ax, other in zip(others, varied, strict=True):
        ax.plot(shown[other], shown[name], ".", color=plots.BLUE, alpha=0.4, markersize=3)
        ax.set(xlabel=plots.plain(other), ylabel=plots.plain(name))
    for limit in limits:
        for line in (first.axvline, *(ax.axhline for ax in others)):
            line(limit, color=plots.ORANGE, linestyle="--", linewidth=1)
