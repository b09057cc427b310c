"""Figures shared by several results. Matplotlib is imported on first use."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.errors import SpecificationError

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


def diagnostics(weights: pd.DataFrame, balance: pd.DataFrame) -> Any:
    if weights.empty:
        raise SpecificationError("This fit has no weights, so there is nothing to plot.")
    drawn, (left, *rest) = figure() if balance.empty else figure(2, (10.5, 4.2))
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
        rows, names = pd.factorize(balance["model"] + ": " + balance["term"])
        for name, colour, shift in (("before", ORANGE, -0.12), ("after", BLUE, 0.12)):
            label = f"{name} weighting"
            right.scatter(balance[name], rows + shift, s=14, color=colour, alpha=0.7, label=label)
        right.set_yticks(np.arange(len(names)), list(map(plain, names)), fontsize=8)
        right.set(ylim=(len(names) - 0.5, -0.5), xlabel="standardised mean difference")
        right.axvline(0, color=GREY, linewidth=0.8)
        right.legend(**BELOW)
        drawn.set_figheight(max(4.2, 0.25 * len(names)))
    return drawn
