"""Drawing a sensitivity table: its leading columns vary, and the last three are an interval."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.results import plots
from jaxcausal.results.equivalence import Rule
from jaxcausal.results.meanings import Directions
from jaxcausal.results.plots import BLUE, GREY, ORANGE, plain
from jaxcausal.sensitivity_parameters import PARAMETERS

# Where it is not known which side is a benefit, the colours suggest neither.
SHADES = {"benefit": BLUE, "harm": ORANGE}
ABOVE, BELOW = "#7d4aa3", "#7a6a1f"


def _limits(rule: Rule) -> list[float]:
    """Of the margin, less one that leaves the direction of benefit free."""
    return list(rule.margin) if rule.two_sided else [rule.margin[rule.better == "lower"]]


def curves(
    table: pd.DataFrame, name: str, level: float, null: float, rule: Rule | None, ax: Any
) -> Any:
    """A curve along the most varied column, for each combination of the others."""
    ax, columns = plots.axes(ax), list(table.columns[:-3])
    along = table[columns].nunique().idxmax()
    others = [column for column in columns if column != along]
    for key, rows in table.groupby(others) if others else [((), table)]:
        rows = rows.sort_values(along)
        label = ", ".join(f"{plain(c)} = {value:g}" for c, value in zip(others, key, strict=True))
        style = {"label": label} if others else {"color": BLUE}
        (line,) = ax.plot(rows[along], rows["estimate"], marker="o", markersize=3, **style)
        band = {"color": line.get_color(), "alpha": 0.16, "linewidth": 0}
        ax.fill_between(rows[along], rows["lower"], rows["upper"], **band)
    failed = table.loc[table["estimate"].isna(), along]
    if len(failed):
        where = {"transform": ax.get_xaxis_transform(), "label": "no solution"}
        ax.plot(failed, np.full(len(failed), 0.03), "x", color=ORANGE, **where)
    low, high = ax.get_ylim()
    if low - (high - low) < null < high + (high - low):
        ax.axhline(null, color=GREY, linewidth=0.8)
    unbiased = PARAMETERS[str(along)].neutral if along in PARAMETERS else 0.0
    if table[along].min() <= unbiased <= table[along].max():
        ax.axvline(unbiased, color=GREY, linewidth=0.8, linestyle=":")
    for i, margin in enumerate([] if rule is None else _limits(rule)):
        ax.axhline(margin, color=ORANGE, linestyle="--", linewidth=1, label=None if i else "margin")
    if ax.get_legend_handles_labels()[0]:
        above = {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": 3}  # clear of the margin
        ax.legend(frameon=False, fontsize=8, **({} if rule is None else above))
    ax.set(xlabel=plain(along), ylabel=f"{plain(name)},\nwith {100 * level:g}% interval")
    return ax


def contour_map(
    table: pd.DataFrame,
    name: str,
    level: float,
    null: float,
    rule: Rule | None,
    shows: Directions,
    ax: Any,
) -> Any:
    """Contours of the estimate, with a colour for each thing that the interval can show."""
    from matplotlib.patches import Patch

    ax, (across, up) = plots.axes(ax, (6.4, 5.4)), table.columns[:2]
    wide = table.pivot(index=up, columns=across)
    estimate, lower, upper = wide["estimate"], wide["lower"].to_numpy(), wide["upper"].to_numpy()
    x, y = estimate.columns.to_numpy(float), estimate.index.to_numpy(float)
    if rule is None:
        regions = [
            (f"{shows.above} is shown", SHADES.get(shows.above, ABOVE), lower - null),
            (f"{shows.below} is shown", SHADES.get(shows.below, BELOW), null - upper),
        ]
        otherwise = f"the {100 * level:g}% interval includes {null:g}"
    else:
        limits = ", ".join(f"{x:g}" for x in _limits(rule))
        margins = f"margins ({limits})" if rule.two_sided else f"margin {limits}"
        regions = [(f"{rule.verdict} is shown, {margins}", BLUE, rule.slack(lower, upper))]
        otherwise = f"not shown by the {100 * level:g}% interval"
    handles = []
    for words, colour, slack in regions:
        holds = np.ma.masked_invalid(slack)
        if holds.max() > 0:
            ax.contourf(x, y, holds, [0, np.inf], colors=[colour], alpha=0.25)
            handles.append(Patch(facecolor=(colour, 0.25), edgecolor=colour, label=words))
        if holds.min() < 0 < holds.max():
            ax.contour(x, y, holds, [0], colors=[colour], linewidths=1.8)
    handles.insert(1, Patch(facecolor="white", edgecolor=GREY, label=otherwise))
    style = {"colors": [GREY], "linewidths": 0.7, "linestyles": "solid"}
    lines = ax.contour(x, y, np.ma.masked_invalid(estimate.to_numpy()), 9, **style)
    ax.clabel(lines, fontsize=8, fmt="%g")
    if x[0] <= 0 <= x[-1] and y[0] <= 0 <= y[-1]:
        handles += ax.plot(
            0, 0, "o", color="black", markersize=5, clip_on=False, label="no hidden bias"
        )
    if len(failed := table[table["estimate"].isna()]):
        handles += ax.plot(failed[across], failed[up], "x", color=ORANGE, label="no solution")
    below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.15), "ncols": 2}
    ax.legend(handles=handles, frameon=False, fontsize=8, **below)
    ax.set(xlabel=plain(across), ylabel=plain(up))
    ax.set_title(f"Contours of {plain(name)}", fontsize=10)
    return ax
