"""The law of the largest of several correlated t statistics, on which Dunnett's test rests.

The statistics are a radius times a direction. The radius has an F law, which is known exactly, so
only the directions are integrated, by fixed Sobol points. The same points also give the sum of the
separate tail probabilities, which is known too, and the ratio to that sum is what is used. So an
adjusted p-value always lies between the plain one and Bonferroni's, however far out it is.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
import scipy

# P-values near 0.05 are then right to about 1e-5 for up to five comparisons, and 1e-4 for twenty.
POINTS, BINS = 2**17, 4096
FARTHEST = 1e-200  # a p-value beyond which the tails underflow, and Bonferroni's rule is used


@functools.lru_cache(maxsize=2)
def _directions(dimension: int) -> np.ndarray:
    """Points that with their opposites cover the unit sphere evenly, the same in every call.

    Each pair of coordinates takes a share of the squared length that is left, and an angle.
    """
    pairs = dimension // 2
    cube = scipy.stats.qmc.Sobol(max(2 * pairs, 1), rng=np.random.default_rng(0)).random(POINTS)
    left, columns = np.ones(POINTS), []
    for i in range(pairs):
        others, angle = dimension - 2 * (i + 1), 2 * np.pi * cube[:, 2 * i]
        kept = left * cube[:, 2 * i + 1] ** (2 / others) if others else 0 * left
        columns += [np.sqrt(left - kept) * np.cos(angle), np.sqrt(left - kept) * np.sin(angle)]
        left = kept
    return np.column_stack([*columns, np.sqrt(left)][:dimension])


class UnitStatistics(NamedTuple):
    """Values between -1 and 1 that a statistic takes at unit radius, grouped into narrow bins."""

    values: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> UnitStatistics:
        bins = ((values.ravel() + 1) * BINS / 2).astype(int).clip(0, BINS)
        counts, totals = np.bincount(bins), np.bincount(bins, values.ravel())
        return cls(totals[counts > 0] / counts[counts > 0], counts[counts > 0])

    def beyond(self, statistic: float, dimension: int, df: float) -> float:
        """The expected number of them that the radius takes above the statistic."""
        squared = (statistic / np.maximum(np.abs(self.values), 1e-100)) ** 2
        if np.isinf(df):
            further = scipy.special.chdtrc(dimension, squared)
        else:
            further = scipy.special.fdtrc(dimension, df, squared / dimension)
        if statistic >= 0:
            return float(self.counts @ np.where(self.values > 0, further, 0.0))
        return float(self.counts @ np.where(self.values < 0, 1 - further, 1.0))


class LargestStatistic:
    """The largest of statistics with this correlation, or if `two_sided` the largest in size."""

    def __init__(self, correlation: np.ndarray, *, two_sided: bool) -> None:
        self._count, self._sides = len(correlation), 1 + two_sided
        variances, axes = np.linalg.eigh(correlation)
        root = (axes * np.sqrt(np.maximum(variances, 0.0))) @ axes.T
        each = _directions(self._count) @ root
        each = np.abs(each) if two_sided else np.concatenate([each, -each])
        self._each, self._largest = UnitStatistics.of(each), UnitStatistics.of(each.max(axis=1))

    def adjusted(self, p_value: float, df: float) -> float:
        """The chance, if no hypothesis is false, that some test has a p-value as small as this."""
        bonferroni = p_value * self._count
        if not FARTHEST < p_value < 1:
            return min(bonferroni, 1.0)
        share = p_value / self._sides
        statistic = -(scipy.special.ndtri(share) if df > 1e9 else scipy.special.stdtrit(df, share))
        largest, each = (
            x.beyond(float(statistic), self._count, df) for x in (self._largest, self._each)
        )
        return float(np.clip(bonferroni * largest / each if each else bonferroni, p_value, 1.0))

    def unadjusted(self, alpha: float, df: float) -> float:
        """The p-value that is adjusted to `alpha`."""
        least = alpha / self._count * (1 - 1e-9)
        return scipy.optimize.brentq(
            lambda p: self.adjusted(p, df) - alpha, least, alpha, xtol=1e-14
        )
