"""Figures shared by several results. Matplotlib is imported on first use."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcausal.errors import SpecificationError
from jaxcausal.keywords import Better

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE, ORANGE, GREY = "#1f5f9e", "#c8570a", "#666666"
MOST_IN_LEGEND = 14
BELOW = {  # a legend under its axes
    "frameon": False,
    "fontsize": 8,
    "ncols": 2,
    "loc": "upper center",
    "bbox_to_anchor": (0.5, -0.2),
}


def figure(
    columns: int = 1, size: tuple[float, float] = (6.4, 4.2), rows: int = 1
) -> tuple[Any, list[Any]]:
    """A new figure with axes in the house style, row by row."""
    import matplotlib.pyplot as plt

    drawn, grid = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    for ax in grid.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return drawn, list(grid.flat)


def axes(ax: Any = None, size: tuple[float, float] = (6.4, 4.2)) -> Any:
    """The caller's axes, or new ones."""
    return figure(size=size)[1][0] if ax is None else ax


def ratio_axis(ax: Axes) -> None:
    """A log axis, marked with plain numbers."""
    from matplotlib import ticker

    ax.set_xscale("log")
    decades = np.ptp(np.log10(ax.get_xlim()))
    steps = (1, 1.5, 2, 3, 5, 7) if decades < 1.5 else (1, 2, 5) if decades < 3 else (1,)
    even = ticker.MaxNLocator(8, steps=[1, 2, 5, 10])  # these steps put a mark at 1
    marks = even if decades < 0.6 else ticker.LogLocator(subs=steps)
    ax.xaxis.set(major_locator=marks, minor_locator=ticker.NullLocator())
    ax.xaxis.set_major_formatter("{x:g}")


def interval(
    ax: Axes, y: float, estimate: float, lower: float, upper: float, colour: str = BLUE
) -> None:
    """One row of a forest plot. A side with no limit on this axis has an arrow to the edge."""
    ends, least = np.array([lower, upper]), 0 if ax.get_xscale() == "log" else -np.inf
    is_open = (ends <= least) | np.isinf(ends)
    shown = np.where(is_open, estimate, ends)
    ax.plot(shown, [y, y], color=colour, linewidth=1.6)
    for side in np.flatnonzero(is_open & (ends != estimate)):
        arrow = {"arrowstyle": "->", "color": colour, "linewidth": 1.6, "shrinkA": 0}
        edge = ax.get_yaxis_transform()
        ax.annotate("", (side, y), (shown[side], y), edge, "data", arrowprops=arrow)
    ax.plot(estimate, y, "o", color=colour, markersize=6)


def remark(ax: Axes, y: float, words: str) -> None:
    """A row of a forest plot that has no interval."""
    style: dict[str, Any] = {"color": GREY, "fontsize": 8, "style": "italic", "va": "center"}
    ax.text(0.01, y, plain(words), transform=ax.get_yaxis_transform(), **style)


def open_margin(threshold: float, better: Better) -> tuple[float, float]:
    """The values on the better side of a threshold."""
    return (threshold, np.inf) if better == "higher" else (-np.inf, threshold)


def shade_margin(ax: Any, limits: tuple[float, float]) -> None:
    """Shade the values within a margin, once all else is drawn. An open side runs to the edge."""
    least = 0 if ax.get_xscale() == "log" else -np.inf
    for limit in (x for x in limits if least < x < np.inf):
        ax.axvline(limit, color=BLUE, alpha=0.5, linewidth=0.8)
    left, right = ax.get_xlim()
    low, high = (limits[0] if limits[0] > least else left), min(limits[1], right)
    ax.axvspan(low, high, color=BLUE, alpha=0.1, linewidth=0, label="margin")
    ax.set_xlim(left, right)


def plain(text: Any) -> str:
    """A user's text, safe from being read as mathematics or as a hidden legend entry."""
    return str(text).replace("$", r"\$").lstrip("_")


def balance(ax: Axes, names: pd.Index, before: pd.Series, after: pd.Series | None) -> None:
    """Standardised differences, on a line for each distinct name."""
    rows, distinct = pd.factorize(names)
    series = [(before, "unweighted", ORANGE, 0.0)]
    if after is not None:
        series = [
            (before, "before weighting", ORANGE, -0.12),
            (after, "after weighting", BLUE, 0.12),
        ]
    for values, label, colour, shift in series:
        ax.scatter(values, rows + shift, s=14, color=colour, alpha=0.7, label=label)
    ax.set_yticks(np.arange(len(distinct)), list(map(plain, distinct)), fontsize=8)
    ax.set(ylim=(len(distinct) - 0.5, -0.5), xlabel="standardised mean difference")
    ax.axvline(0, color=GREY, linewidth=0.8)


def diagnostics(weights: pd.DataFrame, differences: pd.DataFrame) -> Any:
    if weights.empty:
        raise SpecificationError("This fit has no weights, so there is nothing to plot.")
    drawn, (left, *rest) = figure() if differences.empty else figure(2, (10.5, 4.2))
    keys = [name for name in ("arm", "regime", "model") if name in weights]
    for key, table in weights.groupby(keys, sort=False):
        marker = "o" if len(table) < 30 else None
        style = {"marker": marker, "markersize": 4, "label": plain(", ".join(map(str, key)))}
        (line,) = left.plot(table["period"], table["effective_size"], **style)
        left.plot(table["period"], table["weighted"], ":", color=line.get_color())
    left.set(xlabel="period", ylabel="subjects", ylim=(0, None))
    if pd.api.types.is_integer_dtype(weights["period"]):
        left.locator_params(axis="x", integer=True, min_n_ticks=1)
    left.set_title("Effective (solid) and actual (dotted) numbers", fontsize=10)
    if len(left.lines) <= 2 * MOST_IN_LEGEND:
        left.legend(**BELOW)
    for right in rest:
        right.set_title("Covariate balance in each period", fontsize=10)
        names = pd.Index(differences["model"] + ": " + differences["term"])
        balance(right, names, differences["before"], differences["after"])
        right.legend(**BELOW)
        drawn.set_figheight(max(4.2, 0.25 * names.nunique()))
    return drawn
