"""The curves of several estimators in one figure."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcausal.errors import SpecificationError
from jaxcausal.results import plots
from jaxcausal.results.over_time.curve_plots import COLOURS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NOT_RECENSORED = ", not recensored"  # ends the name of an estimator's twin


def curves(table: pd.DataFrame, survival: bool | None, until: float) -> list[Axes]:
    """A panel for each parameter. An estimator's twin without recensoring is dashed."""
    names, estimators = table["parameter"].unique(), table["estimator"].unique()
    counts = any(name.startswith("count") for name in names)
    if counts and survival:
        raise SpecificationError("survival=True draws one minus a risk. For counts, leave it out.")
    survival, top = not counts and survival is not False, table["estimate"].max() if counts else 1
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
        panel.set(xlabel="time", ylim=(0, 1.02 * (top or 1)))
        if np.isfinite(until):
            panel.set_xlim(table["time"].min(), until)
    rising = "mean cumulative count" if counts else "risk"
    panels[0].set_ylabel("share without the event" if survival else rising)
    place = {"loc": "center left", "bbox_to_anchor": (1.0, 0.5)}
    panels[-1].legend(lines.values(), lines, frameon=False, fontsize=9, **place)
    return panels
