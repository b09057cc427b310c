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
from jaxcausal.results.diagnostics.propensities import (
    Propensities,
    models_treatment,
    propensities_of,
)
from jaxcausal.results.diagnostics.row_weights import followed
from jaxcausal.results.task import Result, Task
from jaxcausal.wording import counted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BINS = 40
CHANCE = "fitted chance of"
NEGLIGIBLE = 0.1  # a standardised difference, by convention


def plot_balance(lines: pd.DataFrame, ax: Axes | None) -> Axes:
    """From the lines of a `BaselineTable` that compares some groups."""
    first, *others = lines["group"].unique()
    lines = lines[lines["group"] != first]
    after = lines.get("smd_after")
    compared = others[0] if len(others) == 1 else "each other group"
    ax = _drawn(row_labels(lines), lines["smd_before"], after, ax)
    ax.set_xlabel(plots.plain(f"standardised difference,\n{compared} against {first}"))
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


class Histograms(NamedTuple):
    """One score, on the rows that make a choice and on those that do not."""

    scores: np.ndarray
    chose: np.ndarray
    sampling: np.ndarray
    names: tuple[str, str]  # of those two sets of rows
    axis: str
    arm: str = ""
    regime: str = ""

    def repeats(self, other: Histograms) -> bool:
        """As when regimes share a model."""
        if (self.arm, self.names, len(self.scores)) != (other.arm, other.names, len(other.scores)):
            return False
        return np.allclose(self.scores, other.scores, atol=1e-6)

    def shares(self, rows: np.ndarray, edges: np.ndarray) -> np.ndarray:
        totals = np.histogram(self.scores[rows], edges, weights=self.sampling[rows])[0]
        return totals / (totals.sum() or 1)


def histograms_of(parts: Sequence[Part], task: Task[Result]) -> list[Histograms]:
    """For each arm and choice. There are none if no model gives propensities."""
    study, found = followed(task.data._cohort(None)), list[Histograms]()
    for part in (part for part in parts if models_treatment(part, task)):
        cohort, subjects = followed(part.cohort()), study.subjects
        fitted = propensities_of(part, task, cohort, study)
        codes = cohort.members[cohort.rows.subject]
        for i, arm in enumerate(subjects.arms):
            for own in _histograms(fitted, subjects.arm[codes] == i, subjects.weights[codes]):
                named = own._replace(arm="" if arm is None else show(arm), regime=part.regime or "")
                if not any(map(named.repeats, found)):
                    found.append(named)
    return [x for x in found if x.axis == found[0].axis]


def _histograms(found: Propensities, rows: np.ndarray, weights: np.ndarray) -> Iterator[Histograms]:
    names, taken = found.choices.names, found.choices.taken
    if np.any(own := rows & ~np.isnan(found.doses)):
        ends = (names[1] if len(names) == 2 else "the others", names[0])
        yield Histograms(found.doses[own], taken[own] > 0, weights[own], ends, "expected dose")
    elif np.any(own := rows & found.modelled):
        for level in range(len(names)) if len(names) > 2 else [1]:
            ends, axis = (names[level], "the others"), f"{CHANCE} each level"
            if len(names) == 2:
                ends, axis = (names[1], names[0]), f"{CHANCE} {names[1]}"
            chances = found.chances[level, own]
            yield Histograms(chances, taken[own] == level, weights[own], ends, axis)
    elif np.any(own := rows & ~np.isnan(found.hazards)):
        ends, axis = ("changes", "does not change"), "log relative hazard of a change of treatment"
        yield Histograms(np.log(found.hazards[own]), found.changes[own], weights[own], ends, axis)


def plot_overlap(found: Sequence[Histograms], ax: Axes | None) -> Axes:
    """Mirrored histograms: those who make the choice above, and the others below."""
    from matplotlib.ticker import FuncFormatter

    if not found:
        raise SpecificationError(
            "This fit has no model of a treatment that varies, so there are no propensities to "
            "plot. fit.baseline_table() describes its subjects."
        )
    own: Axes = plots.axes(ax)
    (_filled if len(found) == 1 else _outlined)(found, _edges(found), own)
    own.axhline(0, color=plots.GREY, linewidth=0.8)
    own.yaxis.set_major_formatter(FuncFormatter(lambda y, _: f"{100 * abs(y):.3g}%"))
    own.set(xlabel=plots.plain(found[0].axis), ylabel="share of the group's rows")
    _legend_above(own)
    return own


def _edges(found: Sequence[Histograms]) -> np.ndarray:
    """Chances fill the range from 0 to 1, unless they are all close together."""
    scores = np.concatenate([x.scores for x in found])
    low, high = scores.min() - 1e-3, scores.max() + 1e-3
    if found[0].axis.startswith(CHANCE) and not 0.01 < high - low < 0.3:
        low, high = min(0, scores.min()), max(1, scores.max())
    return np.linspace(low, high, BINS + 1)


def _filled(found: Sequence[Histograms], edges: np.ndarray, ax: Axes) -> None:
    (x,) = found
    sides = ((1, x.chose, plots.BLUE), (-1, ~x.chose, plots.ORANGE))
    for name, (sign, rows, colour) in zip(x.names, sides, strict=True):
        label = plots.plain(f"{name} ({counted(rows.sum(), 'row')})")
        ax.stairs(sign * x.shares(rows, edges), edges, fill=True, color=colour, label=label)


def _outlined(found: Sequence[Histograms], edges: np.ndarray, ax: Axes) -> None:
    keys = [(x.arm, x.regime, x.names[0]) for x in found]
    differ = [len(set(each)) > 1 for each in zip(*keys, strict=True)]
    for i, (key, x) in enumerate(zip(keys, found, strict=True)):
        label = ", ".join(word for word, shown in zip(key, differ, strict=True) if shown)
        ax.stairs(x.shares(x.chose, edges), edges, color=f"C{i}", label=plots.plain(label))
        ax.stairs(-x.shares(~x.chose, edges), edges, color=f"C{i}")
    sides = ("those who take it", "the others") if differ[2] else found[0].names
    for y, words in zip((0.96, 0.04), sides, strict=True):
        where = {"ha": "center", "va": "center"}
        ax.text(0.5, y, plots.plain(words), where, color=plots.GREY, transform=ax.transAxes)
    ax.margins(y=0.12)
