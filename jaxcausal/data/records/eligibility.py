"""Choosing the cohort at time zero, and drawing that choice."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcausal.data.conversion import Hurdle
from jaxcausal.errors import DataError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LINE = 44  # characters


class Screening:
    """The subjects who have passed every step so far."""

    def __init__(self, count: int) -> None:
        self.left, self.hurdles = np.ones(count, bool), [Hurdle("All subjects", count, 0)]

    def apply(self, step: str, passes: np.ndarray, *, always_shown: bool = True) -> None:
        before, self.left = int(self.left.sum()), self.left & passes
        if not (count := int(self.left.sum())):
            raise DataError(f"Of the {before:,} who reach the step {step!r}, nobody passes it.")
        if always_shown or count < before:
            self.hurdles.append(Hurdle(step, count, before - count))


def flow_chart(hurdles: Sequence[Hurdle], ax: Axes | None) -> Axes:
    """A box for each step, and beside the arrow to it the number who are excluded."""
    import matplotlib.pyplot as plt

    steps = [textwrap.fill(x.step, LINE, max_lines=4) for x in hurdles]
    heights = np.array([step.count("\n") + 2 for step in steps])
    middles = -(np.cumsum(heights + 3) - heights / 2)
    if ax is None:
        size = (6.0, 0.18 * np.sum(heights + 3))
        ax = plt.subplots(figsize=size, layout="constrained")[1]
    box = {"boxstyle": "round,pad=0.4", "facecolor": "white", "edgecolor": "#666666"}
    style: dict[str, Any] = {"va": "center", "fontsize": 9, "bbox": box, "parse_math": False}
    arrow, above = {"arrowstyle": "->", "color": "#666666", "shrinkA": 0}, 0.0
    for hurdle, step, y, height in zip(hurdles, steps, middles, heights, strict=True):
        ax.text(0.33, y, f"{step}\nn = {hurdle.subjects:,}", ha="center", **style)
        if above:
            top = y + height / 2 + 0.3
            ax.annotate("", (0.33, top), (0.33, above), arrowprops=arrow)
            ax.annotate("", (0.68, top + 1.3), (0.33, top + 1.3), arrowprops=arrow)
            ax.text(0.69, top + 1.3, f"{hurdle.excluded:,} excluded", ha="left", **style)
        above = y - height / 2 - 0.3
    ax.set(xlim=(0, 1), ylim=(above - 0.5, -2))
    ax.set_axis_off()
    return ax
