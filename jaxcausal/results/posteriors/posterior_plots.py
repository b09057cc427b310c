"""Drawing a posterior: the comparisons, and each sensitivity parameter against its prior."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcausal.keywords import Better, Margin
from jaxcausal.results import plots
from jaxcausal.results.equivalence import Criteria
from jaxcausal.results.intervals.inference import checked_level
from jaxcausal.results.meanings import (
    Meaning,
    Meanings,
    known_parameter,
    main_parameters,
    named_by,
    with_role,
)
from jaxcausal.results.plots import BLUE, GREY, ORANGE, plain
from jaxcausal.results.posteriors.posterior import Posterior, recorded_meanings
from jaxcausal.results.posteriors.summaries import posterior_draws, prior_draws

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_COLUMNS = 4
PANEL = (3.6, 2.7)  # inches


def plot_posterior(
    posterior: Posterior,
    margin: Margin | None = None,
    parameter: str | None = None,
    *,
    non_inferiority: float | None = None,
    alpha: float | None = None,
    better: Better | None = None,
    level: float | None = None,
) -> Figure:
    """The posterior of each main comparison, then each sensitivity parameter against its prior.

    A comparison is drawn with its equal-tailed interval, the value of no effect, and any margin:
    `margin` for equivalence, or `non_inferiority`. By default the `level` is 95%, or with a margin
    that of its verdict at `alpha`, which for equivalence is 90%. `parameter` names another to draw
    instead. Only `method="nuts"` lets the data move a sensitivity parameter: otherwise its
    posterior is its prior, less any draws that had no solution.

    Example:
        >>> import numpyro.distributions as dist
        >>> data = jc.simulate.equivalence_trial(500).data()  # the true difference is 0
        >>> fit = jc.IPCW(propensity="C(time) + x").fit(data)
        >>> posterior = fit.posterior(alpha3=dist.Normal(0, 0.02), draws=200)
        >>> figure = jc.plot_posterior(posterior, margin=2)
        >>> [ax.get_xlabel() for ax in figure.axes]
        ['difference', 'alpha3']
    """
    draws, prior = posterior_draws(posterior), prior_draws(posterior)
    meanings = recorded_meanings(posterior, draws.columns.drop(prior.columns))
    shown = {
        name: meanings.get(name, Meaning("other", None, null=math.nan))
        for name in _chosen(meanings, draws, parameter)
    }
    criteria = Criteria(margin, non_inferiority, alpha, better)
    limits = {name: criteria.limits(name, x) for name, x in shown.items()}
    if level is None:
        level = criteria.level(*next(iter(shown.items())), 0.95)
    checked_level(level)
    drawn, panels = _panels(len(shown), len(prior.columns))
    for ax, (name, meaning) in zip(panels, shown.items(), strict=False):
        _comparison(ax, draws[name].to_numpy(), meaning, level)
        if (own := limits[name]) is not None:
            plots.shade_margin(ax, own)
        if meaning.scale == "log":
            plots.ratio_axis(ax)
    for ax, name in zip(panels[len(shown) :], prior, strict=True):
        _density(ax, prior[name].to_numpy(), "prior")
        _density(ax, draws[name].to_numpy(), "posterior")
    entries: dict[str, Any] = {}
    for ax, name in zip(panels, [*shown, *prior], strict=True):
        ax.set(xlabel=plain(name), yticks=[])
        ax.spines["left"].set_visible(False)
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    place = {"loc": "outside lower center", "ncols": 3 if len(panels) == 1 else len(entries)}
    drawn.legend(entries.values(), entries, frameon=False, fontsize=8, **place)
    return drawn


def _chosen(meanings: Meanings, names: Iterable[str], parameter: str | None) -> list[str]:
    if parameter is None:
        return main_parameters(meanings) or with_role(meanings, "outcome") or list(meanings)
    return named_by(meanings, parameter) or [known_parameter(names, parameter)]


def _panels(comparisons: int, priors: int) -> tuple[Any, list[Any]]:
    """One row if it holds them all. Otherwise the sensitivity parameters start a new row."""
    groups = [comparisons + priors] if comparisons + priors <= 3 else [comparisons, priors]
    columns = min(max(groups), MOST_COLUMNS)
    used = [i < count for count in groups for i in range(count + -count % columns)]
    rows = len(used) // columns
    drawn, grid = plots.figure(columns, (PANEL[0] * columns, PANEL[1] * rows + 0.4), rows)
    for ax in (ax for ax, wanted in zip(grid, used, strict=True) if not wanted):
        ax.remove()
    return drawn, [ax for ax, wanted in zip(grid, used, strict=True) if wanted]


def _comparison(ax: Any, values: np.ndarray, meaning: Meaning, level: float) -> None:
    is_ratio = meaning.scale == "log"
    if is_ratio:
        ax.set_xscale("log")
    _density(ax, values, "posterior", log=is_ratio)
    ends = np.quantile(values, [(1 - level) / 2, (1 + level) / 2])
    on_axis = {"transform": ax.get_xaxis_transform(), "solid_capstyle": "butt"}
    label = f"{100 * level:g}% interval"
    ax.plot(ends, [0.015, 0.015], color=BLUE, linewidth=4, label=label, **on_axis)
    if meaning.has_null:
        ax.axvline(meaning.null, color=ORANGE, linestyle="--", linewidth=1, label="no effect")
    ax.set_title(textwrap.fill(plain(meaning.compares.removeprefix("is ")), 48), fontsize=9)


def _density(ax: Any, values: np.ndarray, label: str, *, log: bool = False) -> None:
    """A histogram, which keeps the edges of a bounded prior. Far tails are left off the axis."""
    count, values = len(values), np.log(values[values > 0]) if log else values
    least, first, third, most = np.quantile(values, [0, 0.25, 0.75, 1])
    if least == most:
        style = {"color": GREY, "linewidth": 5, "alpha": 0.3} if label == "prior" else {}
        value = np.exp(least) if log else least
        ax.plot([value, value], [0, 1], label=label, **{"color": BLUE} | style)
        ax.set_ylim(0, 1)
        return
    reach = 4 * (third - first) or np.inf
    span = max(least, first - reach), min(most, third + reach)
    counts, edges = np.histogram(values, int(np.clip(2 * count ** (1 / 3), 5, 50)), span)
    heights, edges = counts / count / np.diff(edges), np.exp(edges) if log else edges
    if label == "prior":
        ax.stairs(heights, edges, label=label, color=GREY, alpha=0.3, fill=True)
    else:
        ax.stairs(heights, edges, label=label, color=BLUE, linewidth=1.5)
