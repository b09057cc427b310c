"""The forest plot of subgroups, with the counts, the estimates and the tests beside it."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcausal.columns import show
from jaxcausal.results import plots
from jaxcausal.results.meanings import Limits, Meaning
from jaxcausal.results.over_time.curve_plots import COLOURS
from jaxcausal.results.plots import GREY, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ROW = 0.25  # inches
WIDEST = 2  # usual widths of an interval, beyond the furthest estimate
COLUMNS = {"subjects": 42, "estimate": 172, "p": 240}  # each ends so many points right of the axes


def draw(
    table: pd.DataFrame, meaning: Meaning, level: float, margin: Limits | None, ax: Axes | None
) -> Axes:
    """A heading for each subgroup, and under it a row for each level and parameter.

    Rows with no `subgroup` are those of the whole study, and come first.
    """
    names, subgroups = list(table["parameter"].unique()), table.groupby("subgroup", sort=False)
    rows = len(table) + (table.loc[table["subgroup"] != "", "subgroup"].nunique())
    ax = plots.axes(ax, (8.4, 1.3 + ROW * rows + 0.2 * (len(names) > 1)))
    colours = {
        x: COLOURS[i % len(COLOURS)] if names[1:] else plots.BLUE for i, x in enumerate(names)
    }
    if meaning.scale == "log":
        ax.set_xscale("log")
    if meaning.has_null:
        ax.axvline(meaning.null, color=GREY, linewidth=0.8)
    least, most = _reach(table, meaning, margin)
    labels: list[tuple[str, bool]] = []
    for subgroup, own in subgroups:
        labels += [(str(subgroup), True)] if subgroup else []
        untested = set(names)  # its test goes on the first row that has an estimate
        for row in own.to_dict("records"):
            y, colour, opens = len(labels), colours[row["parameter"]], row["parameter"] == names[0]
            labels.append((show(row["level"]) * opens, not subgroup))
            _write(ax, y, "subjects", f"{row['subjects']:,}" * opens)
            if np.isnan(row["estimate"]):
                _write(ax, y, "estimate", "not estimable", GREY)
                continue
            if row["parameter"] in untested and not np.isnan(p_value := row["p_interaction"]):
                _write(ax, y, "p", "<0.001" if p_value < 0.001 else f"{p_value:.3f}", colour)
                untested.remove(row["parameter"])
            lower = row["lower"] if row["lower"] >= least else -np.inf
            upper = row["upper"] if row["upper"] <= most else np.inf
            plots.interval(ax, y, row["estimate"], lower, upper, colour)
            numbers = (_figure(row[x]) for x in ("estimate", "lower", "upper"))
            _write(ax, y, "estimate", "{} ({} to {})".format(*numbers))
            if not subgroup:
                ax.axvline(row["estimate"], color=colour, linewidth=0.8, linestyle=":")
    for column, title in zip(
        COLUMNS, ("subjects", "estimate (interval)", "p, interaction"), strict=True
    ):
        _write(ax, -1, column, title, GREY)
    ax.set_yticks(np.arange(len(labels)), [plain(text) for text, _ in labels], fontsize=9)
    for tick, (_, is_heading) in zip(ax.get_yticklabels(), labels, strict=True):
        tick.set_fontweight("bold" if is_heading else "normal")
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    if margin is not None:
        plots.shade_margin(ax, margin)
    if meaning.scale == "log":
        plots.ratio_axis(ax)
    shown = names[0].partition("[")[0] if names[1:] else names[0]
    title = f"{plain(shown)}, with {100 * level:g}% interval"
    if meaning.better is not None and not meaning.control_in_doubt:
        title += f"; {meaning.better} is better"
    ax.set(ylim=(len(labels) - 0.4, -1.4), xlabel=title)
    for name in names if names[1:] else ():
        ax.plot([], [], "o-", color=colours[name], label=plain(name))
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize=8, ncols=2, loc="lower left", bbox_to_anchor=(0, 1))
    return ax


def _reach(table: pd.DataFrame, meaning: Meaning, margin: Limits | None) -> Limits:
    """The limits beyond which an interval is drawn as an arrow, lest it squeeze all the others.

    They lie past no effect and past the margin, so an arrow crosses only what its interval does.
    """
    scaled, unscaled = (np.log, np.exp) if meaning.scale == "log" else (np.positive, np.positive)
    with np.errstate(all="ignore"):
        marks = scaled([*table["estimate"], meaning.null, *(margin or ())])
        marks = marks[np.isfinite(marks)]
        usual = WIDEST * (scaled(table["upper"]) - scaled(table["lower"])).median()
        return float(unscaled(marks.min(initial=np.inf) - usual)), float(
            unscaled(marks.max(initial=-np.inf) + usual)
        )


def _figure(value: float) -> str:
    return f"{value:,.0f}" if 100 <= abs(value) < 1e7 else f"{value:#.3g}"


def _write(ax: Axes, y: float, column: str, text: str, colour: str = "black") -> None:
    """An entry of the table to the right of the axes."""
    ax.annotate(
        text,
        (1, y),
        (COLUMNS[column], 0),
        ax.get_yaxis_transform(),
        "offset points",
        ha="right",
        va="center",
        fontsize=8,
        color=colour,
        annotation_clip=False,
    )
