"""Counts of events in several groups and strata, as Mantel and Haenszel compare them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxcausal.models.product_limit import hazard

REDUNDANT = 1e-10  # an eigenvalue of a covariance, relative to the largest


class Counts(NamedTuple):
    """Groups by strata. For a log-rank test, each time of an event is a stratum."""

    events: np.ndarray
    subjects: np.ndarray

    def of(self, *groups: int) -> Counts:
        """These groups alone, in this order."""
        return Counts(self.events[list(groups)], self.subjects[list(groups)])

    @property
    def compared(self) -> np.ndarray:
        """Marks the strata that hold two groups or more."""
        return (self.subjects > 0).sum(axis=0) > 1

    @property
    def expected(self) -> np.ndarray:
        """Each group's events, if they fell at random among each stratum's subjects."""
        return self._shares @ self.events.sum(axis=0)

    @property
    def excess(self) -> np.ndarray:
        """Each group's events, less those expected."""
        return self.events.sum(axis=1) - self.expected

    @property
    def covariance(self) -> np.ndarray:
        """That of the `excess`, which is hypergeometric."""
        events, subjects = self.events.sum(axis=0), self.subjects.sum(axis=0)
        spread = self._shares * (events * (subjects - events) / np.maximum(subjects - 1, 1))
        spread = spread * self.compared
        return np.diag(spread.sum(axis=1)) - spread @ self._shares.T

    def chi_squared(self) -> tuple[float, int]:
        """The statistic that no group differs, and its degrees of freedom, which may be 0."""
        variances, axes = np.linalg.eigh(self.covariance)
        kept = variances > REDUNDANT * variances.max()
        return float(((self.excess @ axes[:, kept]) ** 2 / variances[kept]).sum()), int(kept.sum())

    def z(self) -> float:
        """For two groups, the signed root of that. It is positive if the first has more events."""
        variance = self.covariance[0, 0]
        return float(self.excess[0] / np.sqrt(variance)) if variance > 0 else np.nan

    def common_odds_ratio(self) -> tuple[float, float]:
        """Of the first of two groups, and the variance of its log by Robins, Breslow and Greenland.

        If the ratio is 0 or infinite, the variance is NaN.
        """
        (a, c), (b, d) = self.events, self.subjects - self.events
        total = np.maximum(self.subjects.sum(axis=0), 1)
        r, s, p, q = a * d / total, b * c / total, (a + d) / total, (b + c) / total
        above, below = r.sum(), s.sum()
        with np.errstate(all="ignore"):
            variance = p @ r / above**2 + (p @ s + q @ r) / (above * below) + q @ s / below**2
            return float(above / below), float(variance / 2)

    @property
    def _shares(self) -> np.ndarray:
        return hazard(self.subjects * 1.0, self.subjects.sum(axis=0) * 1.0)
