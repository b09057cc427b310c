"""Estimates side by side for many regimes, such as the risk against a threshold."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcausal.analysis.labels import Label
from jaxcausal.columns import show
from jaxcausal.errors import SpecificationError
from jaxcausal.results import plots
from jaxcausal.results.over_time.curve_plots import COLOURS

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _shown(labels: Sequence[Label]) -> list[Label]:
    return [x for x in labels if x.name == labels[0].name and x.regime is not None and not x.term]


def are_many(labels: Sequence[Label]) -> bool:
    """Whether there are more regimes than a plot of their curves has colours."""
    return len({x.regime for x in _shown(labels)}) > len(COLOURS)


def by_regime(labels: Sequence[Label], summary: pd.DataFrame) -> pd.DataFrame:
    """The rows of the first quantity, with their arms, their regimes, and those as numbers."""
    shown = _shown(labels)
    if len({x.regime for x in shown}) < 2:
        raise SpecificationError(
            "plot_regimes() needs estimates under several named regimes, as from "
            "regime={x: jc.GracePeriod(when=f'cd4 < {x}') for x in (200, 350, 500)}."
        )
    table = summary.loc[[str(x) for x in shown]].assign(
        quantity=labels[0].name,
        arm=["" if x.arm is None else show(x.arm) for x in shown],
        regime=[x.regime for x in shown],
    )
    numbers = pd.to_numeric(table["regime"], errors="coerce").astype(float)
    return table.assign(number=numbers.where(np.isfinite(numbers)))


def draw(
    table: pd.DataFrame, level: float, xlabel: str | None, when: str | None, ax: Axes | None
) -> Axes:
    ax, quantity = plots.axes(ax), table["quantity"].iloc[0]
    if table["number"].nunique() > 1:
        _along_numbers(ax, table)
    else:
        _by_name(ax, table)
    if quantity.endswith("ratio"):
        ax.axhline(1, color=plots.GREY, linewidth=0.8)
    ylabel = quantity.replace("_", " ") + ("" if when is None else f" through {when}")
    ax.set(xlabel=plots.plain(xlabel or "regime"), ylabel=plots.plain(ylabel))
    title = f"With {100 * level:g}% pointwise intervals."
    ax.set_title(title, fontsize=8, color=plots.GREY, loc="right")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize=9, loc="center left", bbox_to_anchor=(1.0, 0.5))
    return ax


def _along_numbers(ax: Axes, table: pd.DataFrame) -> None:
    numbered = table.dropna(subset="number").sort_values("number", kind="stable")
    for i, (arm, rows) in enumerate(numbered.groupby("arm", sort=False)):
        colour, x = COLOURS[i % len(COLOURS)], rows["number"]
        ax.plot(x, rows["estimate"], "o-", markersize=3, color=colour, label=plots.plain(arm))
        ax.fill_between(x, rows["lower"], rows["upper"], color=colour, alpha=0.15, linewidth=0)
    others = table[table["number"].isna()].to_dict("records")
    for i, row in enumerate(others, numbered["arm"].nunique()):
        label = plots.plain(", ".join(filter(None, [row["arm"], row["regime"]])))
        colour = COLOURS[i % len(COLOURS)]
        ax.axhline(row["estimate"], color=colour, linestyle="--", linewidth=1, label=label)


def _by_name(ax: Axes, table: pd.DataFrame) -> None:
    names, arms = pd.Index(table["regime"].unique()), table["arm"].nunique()
    for i, (arm, rows) in enumerate(table.groupby("arm", sort=False)):
        x = names.get_indexer(pd.Index(rows["regime"])) + 0.15 * (i - (arms - 1) / 2)
        colour = COLOURS[i % len(COLOURS)]
        ax.vlines(x, rows["lower"], rows["upper"], color=colour, linewidth=1.2)
        ax.plot(x, rows["estimate"], "o", markersize=4, color=colour, label=plots.plain(arm))
    crowded = sum(map(len, names)) > 60
    ax.set_xticks(np.arange(len(names)), list(map(plots.plain, names)), rotation=90 * crowded)
    ax.set_xlim(-0.5, len(names) - 0.5)
