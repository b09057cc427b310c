"""Confidence sets by test inversion, reported as they are: unbounded, empty or in pieces."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcausal import limits
from jaxcausal.errors import ConvergenceError, SpecificationError
from jaxcausal.keywords import Numbers
from jaxcausal.results import plots
from jaxcausal.results.intervals.inference import critical

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Statistic = Callable[[np.ndarray], np.ndarray]  # vectorised; NaN where it does not exist


def crossings(
    function: Statistic,
    grid: np.ndarray,
    values: np.ndarray,
    heights: Sequence[float],
    precision: float = 1e-7,
) -> list[np.ndarray]:
    """For each height, where `function` crosses it between grid points, refined by root finding.

    `values` are the function on the grid. A step function crosses at a jump. `precision` is
    relative to the shortest step of the grid.
    """
    from scipy.optimize.elementwise import find_root

    above = values[None, :] > np.asarray(heights)[:, None]
    which, left = np.nonzero(above[:, 1:] != above[:, :-1])
    if not len(left):
        return [np.empty(0) for _ in heights]
    known = dict(zip(grid, values, strict=True))

    def shifted(x: np.ndarray, height: np.ndarray) -> np.ndarray:
        if len(new := np.array([point for point in np.unique(x) if point not in known])):
            known.update(zip(new, function(new), strict=True))
        return np.array([known[point] for point in x.ravel()]).reshape(x.shape) - height

    tolerances = {"xatol": precision * np.diff(grid).min(), "xrtol": 1e-9, "fatol": 1e-10}
    bracket, target = (grid[left], grid[left + 1]), np.asarray(heights, float)[which]
    found = find_root(shifted, bracket, args=(target,), tolerances=tolerances, maxiter=60)
    if not np.isfinite(found.x).all():
        i = left[~np.isfinite(found.x)][0]
        raise ConvergenceError(
            f"There is a crossing between {grid[i]:g} and {grid[i + 1]:g}, but the equations have "
            "no solution at some point between them."
        )
    return [found.x[which == i] for i in range(len(heights))]


@dataclasses.dataclass(frozen=True)
class ConfidenceSet:
    """The values of one parameter that a test does not reject.

    Attributes:
        intervals: The pieces of the set. A limit is infinite if the test still accepts at the end
            of the range searched, which `table` shows.
        roots: Every value at which the statistic changes sign.
        table: The signed statistic `z` on a grid of `value`.
    """

    parameter: str
    level: float
    intervals: tuple[tuple[float, float], ...]
    roots: tuple[float, ...]
    table: pd.DataFrame
    threshold: float
    _compares: str = ""  # see `Meaning.compares`

    @property
    def empty(self) -> bool:
        return not self.intervals

    @property
    def lower(self) -> float:
        """The least accepted value; +inf if the set is empty."""
        return self.intervals[0][0] if self.intervals else np.inf

    @property
    def upper(self) -> float:
        """The greatest accepted value; -inf if the set is empty."""
        return self.intervals[-1][1] if self.intervals else -np.inf

    @property
    def bounded(self) -> bool:
        return self.lower > -np.inf and self.upper < np.inf

    def __contains__(self, value: float) -> bool:
        return any(low <= value <= high for low, high in self.intervals)

    def __repr__(self) -> str:
        pieces = " and ".join(f"({low:.5g}, {high:.5g})" for low, high in self.intervals)
        searched = f"{self.table['value'].min():.3g} to {self.table['value'].max():.3g}"
        if self.empty:
            pieces = f"empty: the test rejects every value from {searched}"
        elif not self.bounded:
            pieces += f", unbounded (searched from {searched})"
        roots = ", ".join(f"{root:.5g}" for root in self.roots) or "none"
        title = f"{100 * self.level:g}% confidence set for {self.parameter}"
        control = f"\n{self.parameter} {self._compares}." if self._compares else ""
        return f"{title}: {pieces}\nRoots: {roots}{control}"

    def plot(self, ax: Axes | None = None) -> Axes:
        """The test statistic against the parameter, with the accepted values shaded."""
        ax, grid = plots.axes(ax), self.table["value"].to_numpy()
        marks = [x for x in (*np.ravel(self.intervals), *self.roots) if np.isfinite(x)]
        low, high = np.quantile(grid, [0.15, 0.85])
        if len(marks) > 1:
            room = 0.6 * np.ptp(marks)
            low, high = max(grid[0], min(marks) - room), min(grid[-1], max(marks) + room)
        first, last = np.searchsorted(grid, [low, high])
        shown = self.table.iloc[max(first - 1, 0) : last + 1]
        ax.plot(shown["value"], shown["z"], color=plots.BLUE)
        for start, stop in self.intervals:
            ax.axvspan(max(start, low), min(stop, high), color=plots.BLUE, alpha=0.12, linewidth=0)
        for height, style in ((0, "-"), (self.threshold, "--"), (-self.threshold, "--")):
            ax.axhline(height, color=plots.GREY, linewidth=0.8, linestyle=style)
        ax.plot(self.roots, np.zeros(len(self.roots)), "o", color=plots.ORANGE, markersize=5)
        ax.set(xlim=(low, high), xlabel=plots.plain(self.parameter), ylabel="test statistic Z")
        ax.set_title(f"{100 * self.level:g}% confidence set (shaded) and roots", fontsize=10)
        return ax


def search_grid(centre: float, scale: float) -> np.ndarray:
    """Fine within six standard errors of the estimate, then ever coarser out to a million."""
    far = np.geomspace(7, 1e6, 23)
    return centre + scale * np.concatenate([-far[::-1], np.linspace(-6, 6, 50), far])


def checked_grid(grid: Numbers) -> np.ndarray:
    size = len(grid) if isinstance(grid, range) else np.size(grid)
    limits.require_at_most(size, limits.GRID_POINTS, "grid points", "Give grid= fewer values.")
    grid = np.unique(np.asarray(grid, float))
    if len(grid) < 2 or not np.isfinite(grid).all():
        raise SpecificationError("grid= needs at least two finite values.")
    return grid


def invert(
    statistic: Statistic, parameter: str, grid: Numbers, level: float, df: float = np.inf
) -> ConfidenceSet:
    """Invert a signed, standard normal statistic, searching between the points of `grid`."""
    threshold, grid = float(critical(level, df)), checked_grid(grid)
    values = np.asarray(statistic(grid), float)
    grid, values = grid[np.isfinite(values)], values[np.isfinite(values)]
    if len(grid) < 2:
        raise ConvergenceError(f"The test for {parameter} cannot be computed on the grid.")
    roots, high, low = crossings(statistic, grid, values, (0.0, threshold, -threshold))
    edges = [-np.inf, *map(float, np.sort(np.concatenate([high, low]))), np.inf]
    first = int(not -threshold < values[0] <= threshold)
    pieces = [(edges[i], edges[i + 1]) for i in range(first, len(edges) - 1, 2)]
    intervals = tuple((start, stop) for start, stop in pieces if start < stop)
    table = pd.DataFrame({"value": grid, "z": values})
    return ConfidenceSet(parameter, level, intervals, tuple(map(float, roots)), table, threshold)
