"""The plots of balance and of overlap."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jaxcausal.analysis.analysis import Part
from jaxcausal.columns import show
from jaxcausal.errors import SpecificationError
from jaxcausal.results import plots
from jaxcausal.results.diagnostics.baseline_table import row_labels
from jaxcausal.results.diagnostics.propensities import Propensities, propensities_of
from jaxcausal.results.diagnostics.row_weights import followed
from jaxcausal.results.task import Task

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BINS = 40
NEGLIGIBLE = 0.1  # a standardised difference, by convention


def plot_balance(lines: pd.DataFrame, ax: Axes | None) -> Axes:
    """From the lines of a `BaselineTable` that compares some groups."""
    first, *others = lines["group"].unique()
    lines = lines[lines["group"] != first]
    after = lines.get("smd_after")
    compared = others[0] if len(others) == 1 else "each other group"
    ax = _drawn(row_labels(lines), lines["smd_before"], after, ax)
    ax.set_xlabel(plots.plain(f"standardised difference: {compared} against {first}"))
    return ax


def plot_balance_by_period(balance: pd.DataFrame, ax: Axes | None) -> Axes:
    """From `Diagnostics.balance`, where treatment differs only after entry."""
    if balance.empty:
        raise SpecificationError(
            "There is no balance to plot: this fit has no covariates, or no groups to compare. "
            "Name some columns, as in fit.plot_balance(['age']), or see fit.baseline_table()."
        )
    ax = _drawn(pd.Index(balance["term"]), balance["before"], balance["after"], ax)
    ax.set_xlabel("standardised difference in each period")
    return ax


def _drawn(names: pd.Index, before: pd.Series, after: pd.Series | None, ax: Axes | None) -> Axes:
    own: Axes = plots.axes(ax, (6.4, max(2.8, 1.5 + 0.22 * names.nunique())))
    own.axvspan(-NEGLIGIBLE, NEGLIGIBLE, color=plots.GREY, alpha=0.12, linewidth=0)
    plots.balance(own, names, before, after)
    _legend_above(own)
    return own


def _legend_above(ax: Axes) -> None:
    ax.legend(frameon=False, fontsize=8, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1.0))


class _Histograms(NamedTuple):
    """One score, on the rows that make a choice and on those that do not."""

    scores: np.ndarray
    chose: np.ndarray
    sampling: np.ndarray
    names: tuple[str, str]  # of those two sets of rows
    axis: str


def _histograms(
    found: Propensities, rows: np.ndarray, weights: np.ndarray
) -> Iterator[_Histograms]:
    names, taken = found.choices.names, found.choices.taken
    if np.any(own := rows & ~np.isnan(found.doses)):
        chose, ends = taken[own] > 0, (names[-1] if len(names) == 2 else "the others", names[0])
        yield _Histograms(found.doses[own], chose, weights[own], ends, "expected dose")
    elif np.any(own := rows & found.modelled):
        for level in range(len(names)) if len(names) > 2 else [1]:
            ends, axis = (names[level], "the others"), "fitted chance of each level"
            if len(names) == 2:
                ends, axis = (names[1], names[0]), f"fitted chance of {names[1]}"
            yield _Histograms(
                found.chances[level, own], taken[own] == level, weights[own], ends, axis
            )
    elif np.any(own := rows & ~np.isnan(found.hazards)):
        ends, axis = ("changes", "does not change"), "log relative hazard of a change of treatment"
        yield _Histograms(np.log(found.hazards[own]), found.changes[own], weights[own], ends, axis)


def _distinct_histograms(
    parts: Sequence[Part], task: Task[object]
) -> dict[tuple[str, ...], _Histograms]:
    """By arm, regime and choice. Regimes that share a model are drawn once."""
    study, found = followed(task.data._cohort(None)), dict[tuple[str, ...], _Histograms]()
    for part in parts:
        cohort, subjects = followed(part.cohort()), study.subjects
        fitted, codes = (
            propensities_of(part, task, cohort, study),
            cohort.members[cohort.rows.subject],
        )
        for i, arm in enumerate(subjects.arms):
            for x in _histograms(fitted, subjects.arm[codes] == i, subjects.weights[codes]):
                key = ("" if arm is None else show(arm), part.regime or "", x.names[0])
                alike = (
                    y
                    for k, y in found.items()
                    if k[::2] == key[::2] and len(y.scores) == len(x.scores)
                )
                if not any(np.allclose(x.scores, y.scores, atol=1e-6) for y in alike):
                    found[key] = x
    return found


def plot_overlap(parts: Sequence[Part], task: Task[object], ax: Axes | None) -> Axes:
    """Mirrored histograms: those who make the choice above, and the others below."""
    from matplotlib.ticker import FuncFormatter

    if not (found := _distinct_histograms(parts, task)):
        raise SpecificationError(
            f"This fit of {type(task.estimator).__name__} has no model of the treatment, so there "
            "are no propensities to plot. fit.baseline_table() describes its subjects."
        )
    first = next(iter(found.values()))
    found = {key: x for key, x in found.items() if x.axis == first.axis}
    scores = np.concatenate([x.scores for x in found.values()])
    is_chance = first.axis.startswith("fitted chance")
    edges = np.histogram_bin_edges(
        scores,
        BINS,
        (0, 1)
        if is_chance and np.ptp(scores) > 0.3
        else None
        if np.ptp(scores) > 1e-6
        else (scores[0] - 0.5, scores[0] + 0.5),
    )
    own: Axes = plots.axes(ax)
    differ = [len(set(each)) > 1 for each in zip(*found, strict=True)]
    for i, (key, x) in enumerate(found.items()):
        for sign, rows, name in zip((1, -1), (x.chose, ~x.chose), x.names, strict=True):
            totals = np.histogram(
                np.clip(x.scores[rows], *edges[[0, -1]]), edges, weights=x.sampling[rows]
            )[0]
            shares = sign * totals / (totals.sum() or 1)
            if len(found) == 1:
                colour, label = (
                    plots.BLUE if sign > 0 else plots.ORANGE,
                    f"{name} (n = {rows.sum():,})",
                )
                own.stairs(
                    shares, edges, fill=True, color=colour, alpha=0.7, label=plots.plain(label)
                )
            else:
                label = ", ".join(word for word, shown in zip(key, differ, strict=True) if shown)
                own.stairs(
                    shares, edges, color=f"C{i}", label=plots.plain(label) if sign > 0 else None
                )
    own.axhline(0, color=plots.GREY, linewidth=0.8)
    own.yaxis.set_major_formatter(FuncFormatter(lambda y, _: f"{100 * abs(y):.3g}%"))
    above, below = ("those who take it", "the others") if differ[2] else first.names
    own.set(xlabel=plots.plain(first.axis), ylabel="share of the rows in the group")
    if len(found) > 1:
        for y, words in ((0.96, above), (0.04, below)):
            own.text(
                0.5,
                y,
                plots.plain(words),
                transform=own.transAxes,
                ha="center",
                va="center",
                color=plots.GREY,
            )
    _legend_above(own)
    return own
