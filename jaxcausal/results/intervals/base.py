"""What every interval answers, and Wald's."""

from __future__ import annotations

import abc
import dataclasses
from typing import ClassVar

import numpy as np
import pandas as pd
import scipy

from jaxcausal.keywords import Numbers
from jaxcausal.results import scales
from jaxcausal.results.intervals import confidence
from jaxcausal.results.intervals.confidence import ConfidenceSet
from jaxcausal.results.intervals.inference import critical, tail
from jaxcausal.results.meanings import Limits
from jaxcausal.results.scales import Scale

NEAREST, FURTHEST = 1e-3, 8.0  # normal deviates, beyond which a level rounds to 0 or to 1
TABULATED = np.linspace(NEAREST, 3.5, 36)


def level_at(deviate: float) -> float:
    """Of the interval that reaches so many standard errors of a normal estimate."""
    return float(scipy.special.erf(deviate / np.sqrt(2)))


class Interval(abc.ABC):
    """One parameter's interval at every level. Its tests reject what that interval leaves out."""

    estimate: float
    method: ClassVar[str] = ""  # how it is made, for the summary

    @abc.abstractmethod
    def limits(self, level: float) -> Limits:
        """The lower and the upper limit, which move apart as the level rises."""

    def tails(self, value: float) -> tuple[float, float]:
        """The p-values against the parameter being at most this value, and at least it."""
        below = value < self.estimate

        def beyond(deviate: float) -> float:
            lower, upper = self.limits(level_at(deviate))
            return float(np.arctan(lower - value if below else value - upper))

        deviate = 0.0
        if beyond(NEAREST) > 0:
            deviate = FURTHEST
            if beyond(FURTHEST) < 0:
                deviate = scipy.optimize.brentq(beyond, NEAREST, FURTHEST, xtol=1e-7)
        signed = deviate if below else -deviate
        return float(tail(signed)), float(tail(-signed))

    def p_value(self, null: float) -> float:
        """Two-sided."""
        return min(2 * min(self.tails(null)), 1.0)

    def confidence_set(self, name: str, level: float, grid: Numbers | None) -> ConfidenceSet:
        """`grid` only gives the values of the result's `table`."""
        ends = np.array([self.limits(level_at(x)) for x in TABULATED])
        values = np.concatenate([ends[::-1, 0], ends[:, 1]])
        z = np.concatenate([TABULATED[::-1], -TABULATED])
        values, z = values[np.isfinite(values)], z[np.isfinite(values)]
        if grid is not None:
            grid = confidence.checked_grid(grid)
            values, z = grid, np.interp(grid, values, z, np.nan, np.nan)
        table = pd.DataFrame({"value": values, "z": z})
        found = (self.limits(level),), (self.estimate,), table, float(critical(level))
        return ConfidenceSet(name, level, *found)


@dataclasses.dataclass(frozen=True)
class WaldInterval(Interval):
    """Normal, or t where `df` is finite, on a scale that keeps the limits within range."""

    estimate: float
    se: float
    df: float = np.inf
    scale: Scale = "identity"

    def limits(self, level: float) -> Limits:
        reach = critical(level, self.df) * self.se
        lower, upper = scales.interval(self.scale, np.float64(self.estimate), reach)
        return float(lower), float(upper)

    def tails(self, value: float) -> tuple[float, float]:
        statistic = self._statistic(np.float64(value))
        return float(tail(statistic, self.df)), float(tail(-statistic, self.df))

    def p_value(self, null: float) -> float:
        if self.scale in scales.GREATEST:  # on such a scale no value can be 0
            return dataclasses.replace(self, scale="identity").p_value(null)
        return super().p_value(null)

    def confidence_set(self, name: str, level: float, grid: Numbers | None) -> ConfidenceSet:
        if grid is None:
            grid = confidence.search_grid(self.estimate, self.se)
            if self.scale != "identity":  # the same steps, on the scale of the interval
                grid = scales.interval(self.scale, self.estimate, grid - self.estimate)[1]
                grid = grid[np.isfinite(grid)]
        return confidence.invert(self._statistic, name, grid, level, self.df)

    def _statistic(self, values: Numbers) -> np.ndarray:
        distance = scales.distance(self.scale, self.estimate, values)
        with np.errstate(all="ignore"):
            return np.where(distance == 0, 0.0, distance / np.float64(self.se))


@dataclasses.dataclass(frozen=True)
class MovedInterval(Interval):
    """The shape of another interval, about a nearby estimate with its own standard error."""

    estimate: float
    shape: Interval
    stretch: float  # this standard error over the other's
    scale: Scale = "identity"

    method: ClassVar[str] = "that of the unadjusted fit, moved and scaled to this estimate"

    def limits(self, level: float) -> Limits:
        ends, other = np.array(self.shape.limits(level)), self.shape.estimate
        if self.scale == "log":
            ends = self.estimate * (ends / other) ** (self.stretch * other / self.estimate)
        else:
            ends = self.estimate + (ends - other) * self.stretch
        return float(ends[0]), float(ends[1])
