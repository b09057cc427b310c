"""Kaplan-Meier curves of counterfactual times."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcausal.columns import show
from jaxcausal.models.periods import tail_sum
from jaxcausal.models.product_limit import hazard, survival
from jaxcausal.results import plots
from jaxcausal.results.over_time.curve_plots import mark_censoring

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def kaplan_meier(time: np.ndarray, event: np.ndarray, weights: np.ndarray) -> pd.DataFrame:
    """Survival from each distinct time on, starting at 0, with the weight at risk there."""
    counted = weights > 0
    times, index = np.unique(np.append(time[counted], 0.0), return_inverse=True)
    leaving, failing = (np.bincount(index[:-1], w[counted]) for w in (weights, weights * event))
    at_risk = tail_sum(leaving)
    curve = survival(hazard(failing, at_risk))
    return pd.DataFrame({"time": times, "survival": curve, "at_risk": at_risk})


def plot_curves(table: pd.DataFrame, title: str, ax: Axes | None = None) -> Axes:
    ax, keys = plots.axes(ax), [name for name in ("arm", "regime") if name in table]
    for i, (key, curve) in enumerate(table.groupby(keys, sort=False)):
        colour = (plots.BLUE, plots.ORANGE)[i] if i < 2 else f"C{i}"
        label = plots.plain(", ".join(map(show, key)))
        ax.step(curve["time"], curve["survival"], where="post", color=colour, label=label)
        censored = curve[_is_censored(curve)]
        mark_censoring(ax, censored["time"].to_numpy(), censored["survival"].to_numpy(), colour)
    ax.set(xlabel="time since entry", ylabel="survival", xlim=(0, None), ylim=(0, 1.02))
    ax.set_title(title, fontsize=10)
    ax.legend(frameon=False)
    return ax


def _is_censored(curve: pd.DataFrame) -> np.ndarray:
    """Marks the times after which fewer are at risk than survived them."""
    free, at_risk = curve["survival"].to_numpy(), curve["at_risk"].to_numpy()
    survivors = at_risk * hazard(free, np.append(1.0, free[:-1]))
    return survivors - np.append(at_risk[1:], 0.0) > 1e-9 * at_risk[0]
