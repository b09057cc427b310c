"""Estimates and intervals at any values of the sensitivity parameters."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from jaxcausal.analysis import settings
from jaxcausal.analysis.analysis import Analysis
from jaxcausal.analysis.settings import Coordinate
from jaxcausal.engine.solver import Settings
from jaxcausal.results.intervals import bootstrap
from jaxcausal.results.intervals.base import Interval
from jaxcausal.results.intervals.choice import AtPoint
from jaxcausal.results.sensitivity import grids

Limit: TypeAlias = Literal["estimate", "lower", "upper"]


class Intervals(NamedTuple):
    """Points by labels, NaN where a point has no solution."""

    estimate: np.ndarray
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    slopes: np.ndarray | None = None  # of the estimate, ending with the coordinates
    failed: int = 0  # the most replicates that any point lost
    each: Sequence[Sequence[Interval] | None] = ()  # unless they are percentiles

    @property
    def solved(self) -> np.ndarray:
        return ~np.isnan(self.se).any(axis=1)


@dataclasses.dataclass(frozen=True)
class IntervalMethod:
    """How the intervals of one sensitivity analysis are made."""

    analysis: Analysis
    coordinates: Sequence[Coordinate]
    draws: int | None  # of the bootstrap; None for the sandwich
    seed: int
    intervals: AtPoint

    def at(self, points: np.ndarray, level: float, progress: bool | None = False) -> Intervals:
        if self.draws is not None:
            return self._percentile(points, level, self.draws, progress)
        found = grids.evaluate(self.analysis, self.coordinates, points, progress)
        estimate, se = np.full((2, *found.slopes.shape[:2]), np.nan)
        each: list[Sequence[Interval] | None] = [None] * len(points)
        for i, point in enumerate(found.points):
            if point is not None:
                estimate[i] = point.reported.values
                se[i], each[i] = self.intervals(point)
        return self.at_level(
            points, Intervals(estimate, se, se, se, found.slopes, each=each), level
        )

    def at_level(self, points: np.ndarray, found: Intervals, level: float) -> Intervals:
        """What was `found` at these points, with intervals of another level."""
        if self.draws is not None:
            return self.at(points, level)
        limits = np.full((*found.se.shape, 2), np.nan)
        for row, intervals in zip(limits, found.each, strict=True):
            if intervals is not None:
                row[:] = [x.limits(level) for x in intervals]
        return found._replace(lower=limits[..., 0], upper=limits[..., 1])

    def _percentile(
        self, points: np.ndarray, level: float, draws: int, progress: bool | None
    ) -> Intervals:
        analysis, sample = self.analysis, self.analysis.subjects.sample
        assigned = settings.assign(analysis, self.coordinates, points)
        if analysis.smooth:
            estimate = analysis.replicates(np.ones((1, sample.size)), assigned)[0]
        else:
            estimate = np.array([as_fitted(analysis, assigned, i) for i in range(len(points))])
        se, lower, upper = (np.full_like(estimate, np.nan) for _ in range(3))
        solved, failed = ~np.isnan(estimate).any(axis=1), 0
        if not solved.any():
            return Intervals(estimate, se, lower, upper)
        assigned = settings.assign(analysis, self.coordinates, points[solved])
        chunks = sample.bootstrap(draws, self.seed)
        values = bootstrap.resample(analysis, chunks, draws, "Sensitivity", progress, assigned)
        for i, replicates in zip(np.flatnonzero(solved), values.swapaxes(0, 1), strict=True):
            kept = replicates[~np.isnan(replicates).any(axis=1)]
            failed = max(failed, draws - len(kept))
            if len(kept) > 1:
                se[i] = kept.std(axis=0, ddof=1)
                lower[i], upper[i] = np.quantile(kept, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return Intervals(estimate, se, lower, upper, failed=failed)


def as_fitted(analysis: Analysis, assigned: Sequence[Settings], point: int) -> np.ndarray:
    """A replicate's quicker search may find another root, or the other side of a jump."""
    solutions = [
        part.problem.solve({name: x[point] for name, x in own.items()}, start=part.solution.roots)
        for part, own in zip(analysis.parts, assigned, strict=True)
    ]
    if not all(solution.solved for solution in solutions):
        return np.full(len(analysis.labels), np.nan)
    return analysis.solved(solutions)[0]
