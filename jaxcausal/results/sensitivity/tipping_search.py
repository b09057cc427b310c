"""The search for tipping points, which looks between the points of the user's grid.

A curve can cross a threshold and come back within one step of the grid. So wide steps are filled
in, and a step is halved for as long as the slopes at its ends leave room for such a turn.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.results.intervals.confidence import crossings
from jaxcausal.results.sensitivity.intervals import IntervalMethod, Intervals, Limit

STEPS = 16  # no step is left wider than the range over this
HALVINGS = 10
MOST_LINES = 30  # that are added between those of a map


@dataclasses.dataclass
class TippingSearch:
    """A search along one coordinate, on a line for each combination of the others.

    `tried` has a row for each point so far: the coordinates under their positions, the estimate
    and the limits of one label, and the estimate's exact `slope` along the line, if it is known.
    """

    method: IntervalMethod
    label: int
    axis: int
    level: float
    thresholds: Mapping[Limit, float]
    equivalence: bool  # the thresholds are margins, and not one null value
    neutral: float  # the value of the coordinate searched at which there is no bias
    tried: pd.DataFrame = dataclasses.field(init=False)
    _grid: pd.DataFrame = dataclasses.field(init=False)  # the user's own points

    def run(self, points: np.ndarray, found: Intervals) -> list[tuple[Any, ...]]:
        """For each crossing: the coordinates, the limit, its threshold, and whether it `rises`.

        That is whether the limit lies above its threshold just beyond the crossing, on the side
        that is further from `neutral`.
        """
        self.tried = self._rows(points, found).drop_duplicates(self._coordinates)
        self._grid = self.tried[self._coordinates]
        self._refine()
        if not self.differs:
            self._add_lines()
            self._refine()
        return [row for line in self._lines() for row in self._crossings(line)]

    @property
    def solved(self) -> pd.DataFrame:
        return self.tried.dropna(subset=["estimate", "lower", "upper"])

    @property
    def differs(self) -> bool:
        """Whether the conclusion differs between any two of the points tried."""
        above = self.solved["lower"] > self.thresholds["lower"]
        below = self.solved["upper"] < self.thresholds["upper"]
        verdicts = above & below if self.equivalence else above.astype(int) - below
        return verdicts.nunique() > 1

    @property
    def _reachable(self) -> dict[Limit, float]:
        """A margin of non-inferiority has one limit that nothing crosses."""
        return {limit: x for limit, x in self.thresholds.items() if np.isfinite(x)}

    @property
    def _precision(self) -> float:
        """A step function's curve is ragged, and each point of it takes a bootstrap."""
        return 1e-7 if self.method.analysis.smooth else 0.05

    @property
    def _coordinates(self) -> list[int]:
        return list(range(len(self.method.coordinates)))

    @property
    def _others(self) -> list[int]:
        return [j for j in self._coordinates if j != self.axis]

    def _rows(self, points: np.ndarray, found: Intervals) -> pd.DataFrame:
        return pd.DataFrame(points).assign(
            estimate=found.estimate[:, self.label],
            lower=found.lower[:, self.label],
            upper=found.upper[:, self.label],
            slope=np.nan if found.slopes is None else found.slopes[:, self.label, self.axis],
        )

    def _try(self, points: np.ndarray) -> bool:
        """Evaluate those of the points that are new, and say whether there were any."""
        known = set(map(tuple, self.tried[self._coordinates].to_numpy()))
        new = np.array([point for point in points if tuple(point) not in known])
        if len(new):
            rows = self._rows(new, self.method.at(new, self.level))
            self.tried = pd.concat([self.tried, rows], ignore_index=True)
        return len(new) > 0

    def _lines(self) -> Iterator[pd.DataFrame]:
        """The solved points of each line that has two or more, in order."""
        solved = self.solved.sort_values(self.axis)
        groups = solved.groupby(self._others) if self._others else [((), solved)]
        return (line for _, line in groups if len(line) > 1)

    def _on(self, line: pd.DataFrame, values: np.ndarray) -> np.ndarray:
        """The points of a line at which the coordinate searched has these values."""
        points = np.tile(line[self._coordinates].to_numpy()[0], (len(values), 1))
        points[:, self.axis] = values
        return points

    def _refine(self) -> None:
        if not (lines := list(self._lines())):
            return
        filled = [self._on(line, _filled(line[self.axis].to_numpy(), STEPS)) for line in lines]
        self._try(np.concatenate(filled))
        for _ in range(HALVINGS if self.method.analysis.smooth else 0):
            middles = [self._on(line, self._doubtful_middles(line)) for line in self._lines()]
            if not self._try(np.concatenate(middles)):
                break

    def _doubtful_middles(self, line: pd.DataFrame) -> np.ndarray:
        """The middle of each step in which a limit might cross its threshold unseen."""
        x, estimate = line[self.axis].to_numpy(), line["estimate"].to_numpy()
        slope = line["slope"].to_numpy()
        if np.isnan(slope).any():
            slope = np.gradient(estimate, x)
        doubtful = np.zeros(len(x) - 1, bool)
        for limit, threshold in self._reachable.items():
            values = line[limit].to_numpy()
            doubtful |= _may_turn(x, values - threshold, slope + np.gradient(values - estimate, x))
        return ((x[:-1] + x[1:]) / 2)[doubtful]

    def _add_lines(self) -> None:
        """Add lines between those of a map, in case the conclusion changes inside its cells."""
        solved = self.solved
        values = [np.unique(self.tried[j]) for j in self._others]
        varied = sum(len(each) > 1 for each in values)
        if not varied or self._is_list_of_vectors():
            return
        steps = min(STEPS, int(MOST_LINES ** (1 / varied)) - 1)
        axes = [_filled(each, steps) for each in values]
        axes.insert(self.axis, np.array([solved[self.axis].min(), solved[self.axis].max()]))
        self._try(np.array(list(itertools.product(*axes))))

    def _is_list_of_vectors(self) -> bool:
        """Whether the grid is anything but every combination of the coordinates' values."""
        return len(self._grid) < self._grid.nunique().prod()

    def _crossings(self, line: pd.DataFrame) -> Iterator[tuple[Any, ...]]:
        def curve(values: np.ndarray, limit: Limit) -> np.ndarray:
            return getattr(self.method.at(self._on(line, values), self.level), limit)[:, self.label]

        for limit, threshold in self._reachable.items():
            grid, values = line[self.axis].to_numpy(), line[limit].to_numpy()
            function = functools.partial(curve, limit=limit)
            (roots,) = crossings(function, grid, values, [threshold], self._precision)
            if self.equivalence and len(roots):  # the other test must pass for this one to matter
                if limit == "lower":
                    roots = roots[curve(roots, "upper") < self.thresholds["upper"]]
                else:
                    roots = roots[curve(roots, "lower") > self.thresholds["lower"]]
            for point in self._on(line, roots):
                rises = self._rises(grid, values - threshold, point[self.axis])
                yield (*point, limit, threshold, rises)

    def _rises(self, grid: np.ndarray, heights: np.ndarray, root: float) -> bool:
        """Judged by the next point outwards; or by the last one inwards, if the grid ends there."""
        outwards = (grid - root) * (-1 if root < self.neutral else 1)
        beyond = outwards > 0
        if beyond.any():
            return bool(heights[beyond][outwards[beyond].argmin()] > 0)
        return bool(heights[np.argsort(outwards)[-2]] < 0)


def _filled(values: np.ndarray, steps: int) -> np.ndarray:
    """Sorted values, with more between any two that are over 1 / `steps` of the range apart."""
    pieces = [values[-1:]]
    for low, high in itertools.pairwise(values):
        count = int(np.ceil(steps * (high - low) / np.ptp(values) - 1e-9))
        pieces.append(np.linspace(low, high, max(count, 1), endpoint=False))
    return np.sort(np.concatenate(pieces))


def _may_turn(x: np.ndarray, height: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """For each step, whether a curve with these heights and slopes might turn back across 0.

    The cubic through a step's ends is monotone if both slopes lie between 0 and 3 times the chord's
    (Fritsch and Carlson). Otherwise it is allowed twice its greatest distance from the chord.
    """
    width = np.diff(x)
    chord, ends = np.diff(height) / width, np.array([slope[:-1], slope[1:]])
    monotone = ((ends * chord >= 0) & (np.abs(ends) <= 3 * np.abs(chord))).all(axis=0)
    reach = width * np.abs(ends - chord).max(axis=0) / 2
    near = np.minimum(np.abs(height[:-1]), np.abs(height[1:])) < reach
    return ~monotone & (near | (height[:-1] * height[1:] < 0))
