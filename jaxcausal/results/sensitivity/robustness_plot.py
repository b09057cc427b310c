"""A panel for each assumption: the estimate against the size of its violation."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcausal.results.plots import BLUE, GREY, ORANGE, figure, plain
from jaxcausal.results.sensitivity import statements
from jaxcausal.results.sensitivity.benchmarks import ALL
from jaxcausal.results.sensitivity.statements import Assessed

GREEN = "#1b9e77"


def draw(assessed: Sequence[Assessed]) -> Any:
    """A row for each parameter, and a column for each assumption."""
    rows = list(dict.fromkeys(x.conclusion.parameter for x in assessed))
    columns = list(dict.fromkeys(x.assumption for x in assessed))
    drawn, axes = figure(len(columns), (1.6 + 4.2 * len(columns), 4.3 * len(rows)), len(rows))
    for ax in axes:
        ax.set_visible(False)
    for found in assessed:
        row = rows.index(found.conclusion.parameter)
        _panel(axes[row * len(columns) + columns.index(found.assumption)], found)
    return drawn


def _panel(ax: Any, found: Assessed) -> None:
    violation, varied, conclusion = found.violation, found.varied, found.conclusion
    assert violation is not None and varied is not None
    curve, origin = violation.curve.dropna(), varied.neutral
    x = origin + curve.index.to_numpy()
    ax.plot(x, curve["estimate"], color=BLUE)
    ax.fill_between(x, curve["lower"], curve["upper"], color=BLUE, alpha=0.16, linewidth=0)
    ax.plot(origin, curve.loc[0.0, "estimate"], "o", color=BLUE, label="as fitted")
    lines = [conclusion.null] if conclusion.rule is None else conclusion.rule.margin
    for line in (y for y in lines if np.isfinite(y) and (y > 0 or not conclusion.is_ratio)):
        ax.axhline(line, color=GREY, linewidth=0.8)
    if not np.isnan(violation.tipping):
        tipping = origin + violation.tipping
        label = f"conclusion changes at {statements.number(tipping)}"
        ax.axvline(tipping, color=ORANGE, linewidth=1.6, label=label)
    for name, style in ((found.strongest, ":"), (ALL, "--")):
        if name is not None and name in found.benchmarks:
            words = "all covariates" if name == ALL else plain(textwrap.fill(name, 40))
            look = {"color": GREEN, "linestyle": style, "linewidth": 1.2}
            ax.axvline(origin - found.benchmarks[name], **look)
            ax.axvline(origin + found.benchmarks[name], label=f"as strong as {words}", **look)
    signs = f" ({statements.direction(violation)})" if (violation.signs < 0).any() else ""
    ax.set(
        visible=True,
        xlabel=plain(textwrap.fill(f"{varied}{signs}", 55)),
        ylabel=plain(conclusion.parameter),
        yscale="log" if conclusion.is_ratio else "linear",
    )
    title = (
        f"{statements.HEADINGS[found.assumption]} (shaded: {100 * conclusion.level:g}% interval)"
    )
    ax.set_title(title, fontsize=10, loc="left")
    # In one column: a legend wider than its panel pushes the labels off the figure.
    ax.legend(frameon=False, fontsize=8, loc="upper left", bbox_to_anchor=(0, -0.22))
