"""Intervals that invert a test, for parameters whose estimates are far from normal."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import ClassVar

import numpy as np
import pandas as pd

from jaxcausal.keywords import Numbers
from jaxcausal.results.intervals import confidence
from jaxcausal.results.intervals.base import Interval, WaldInterval
from jaxcausal.results.intervals.combined import CombinedInterval
from jaxcausal.results.intervals.confidence import ConfidenceSet, Statistic
from jaxcausal.results.intervals.inference import checked_level, critical, tail
from jaxcausal.results.meanings import Limits

# Given the statistic and the level, the values between which the limits are sought.
Search = Callable[[Statistic, float], np.ndarray]


class InvertedInterval(Interval):
    """From the least to the greatest value that a test accepts; infinite where there is none."""

    method: ClassVar[str] = "the values that its test does not reject; see confidence_set()"

    def __init__(
        self, name: str, estimate: float, statistic: Statistic, search: Search, df: float
    ) -> None:
        self.estimate, self._name, self._df = estimate, name, df
        self._statistic, self._search = statistic, search
        self._known: dict[float, float] = {}
        self._sets: dict[float, ConfidenceSet] = {}

    def z(self, values: np.ndarray) -> np.ndarray:
        """The signed statistic."""
        if len(new := np.array([x for x in values if x not in self._known])):
            self._known.update(zip(new, self._statistic(new), strict=True))
        return np.array([self._known[x] for x in values])

    def confidence_set(self, name: str, level: float, grid: Numbers | None) -> ConfidenceSet:
        if grid is not None:
            return confidence.invert(self.z, name, grid, level, self._df)
        if checked_level(level) not in self._sets:
            searched = self._search(self.z, level)
            self._sets[level] = confidence.invert(self.z, name, searched, level, self._df)
        return self._sets[level]

    def limits(self, level: float) -> Limits:
        found = self.confidence_set(self._name, level, None)
        return found.lower, found.upper

    def accepts(self, value: float, level: float) -> bool:
        """Whether the test itself does, which takes no search."""
        return bool(abs(self.z(np.array([value]))[0]) <= critical(level, self._df))

    def p_value(self, null: float) -> float:
        return 2 * float(tail(self._size(null), self._df))

    def tails(self, value: float) -> tuple[float, float]:
        """To lie beyond a value, the parameter must differ from every value on its other side."""
        table, size = self.confidence_set(self._name, 0.95, None).table, self._size(value)
        below = value < self.estimate
        further = table["z"][table["value"] <= value if below else table["value"] >= value].abs()
        away, towards = tail(np.array([np.nanmin([size, *further]), -size]), self._df)
        return (float(away), float(towards)) if below else (float(towards), float(away))

    def _size(self, value: float) -> float:
        """Beyond the values searched, the test is taken to stay as it is at the last."""
        searched = self.confidence_set(self._name, 0.95, None).table["value"]
        nearest = np.clip(value, searched.min(), searched.max()) if value else value
        return float(abs(self.z(np.array([nearest]))[0]))


def dependent(
    wald: WaldInterval, name: str, inverted: Mapping[str, Interval], covariance: pd.DataFrame
) -> Interval:
    """For an estimate that moves with some whose tests are inverted, as a mean does with psi.

    It is their linear function, plus a remainder that is normal.
    """
    names, inputs = list(inverted), list(inverted.values())
    joint, shared = covariance.loc[names, names].to_numpy(), covariance.loc[names, name].to_numpy()
    spread = np.sqrt(np.diag(joint))
    slopes = np.linalg.lstsq(joint / np.outer(spread, spread), shared / spread)[0] / spread
    slopes[np.abs(slopes) * spread < 1e-8 * wald.se] = 0.0
    if not slopes.any():
        return wald
    left = max(wald.se**2 - slopes @ shared, 0.0)
    inputs.append(WaldInterval(0.0, np.sqrt(left), wald.df))
    joint, slopes = np.pad(joint, (0, 1)), np.append(slopes, 1.0)
    centre = np.array([x.estimate for x in inputs])

    def function(values: np.ndarray) -> float:
        return wald.estimate + slopes @ (values - centre)

    return CombinedInterval(inputs, function, slopes, joint)
