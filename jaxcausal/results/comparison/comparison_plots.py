"""The curves of several estimators in one figure."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcausal.results import plots
from jaxcausal.results.over_time.curve_plots import COLOURS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NOT_RECENSORED = ", not recensored"  # ends the name of an estimator's twin


def curves(table: pd.DataFrame, survival: bool, until: float) -> list[Axes]:
    """A panel for each parameter. An estimator's twin without recensoring is dashed."""
    names, estimators = table["parameter"].unique(), table["estimator"].unique()
    families = list(dict.fromkeys(name.removesuffix(NOT_RECENSORED) for name in estimators))
    _, panels = plots.figure(len(names), (2.0 + 4.0 * len(names), 4.0))
    lines = {}
    for (estimator, name), rows in table.groupby(["estimator", "parameter"], sort=False):
        family = families.index(estimator.removesuffix(NOT_RECENSORED))
        (lines[plots.plain(estimator)],) = panels[list(names).index(name)].step(
            rows["time"],
            1 - rows["estimate"] if survival else rows["estimate"],
            where="post",
            color=COLOURS[family % len(COLOURS)],
            linestyle="--" if estimator.endswith(NOT_RECENSORED) else "-",
            linewidth=1.3 if family < len(COLOURS) else 0.7,
        )
    for panel, name in zip(panels, names, strict=True):
        panel.set_title(plots.plain(name.partition("[")[2][:-1]), fontsize=10)
        panel.set(xlabel="time", ylim=(0, 1.02))
        if np.isfinite(until):
            panel.set_xlim(table["time"].min(), until)
    panels[0].set_ylabel("share without the event" if survival else "risk")
    place = {"loc": "center left", "bbox_to_anchor": (1.0, 0.5)}
    panels[-1].legend(lines.values(), lines, frameon=False, fontsize=9, **place)
    return panels
