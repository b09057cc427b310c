"""An interval for a function of estimates, from the variances that their limits imply."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import ClassVar

import numpy as np

from jaxcausal.analysis.analysis import Map
from jaxcausal.results.intervals.base import Interval
from jaxcausal.results.meanings import Limits
from jaxcausal.results.scales import Scale


def component(function: Map, position: int) -> Callable[[np.ndarray], float]:
    return lambda values: float(function(values)[0][position])


def total_distance(distances: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """Distances that add as standard errors do. The inputs come first, and then any other axes."""
    squared = np.einsum("i...,ij...,j...->...", distances, correlation, distances)
    return np.sqrt(np.maximum(squared, 0.0))


class CombinedInterval(Interval):
    """Each input in turn goes to its limit, and the distances add as standard errors do.

    For a difference of two score intervals, that is the method of Newcombe (1998).
    """

    method: ClassVar[str] = "combined from the limits of the estimates that it moves with"

    def __init__(
        self,
        inputs: Sequence[Interval],
        function: Callable[[np.ndarray], float],
        slopes: np.ndarray,
        covariance: np.ndarray,
        scale: Scale = "identity",
    ) -> None:
        self._centre, self._function = np.array([x.estimate for x in inputs]), function
        self.estimate, used = float(function(self._centre)), np.flatnonzero(slopes).tolist()
        self._inputs = [(i, inputs[i], 1 if slopes[i] > 0 else -1) for i in used]
        spread = np.maximum(np.sqrt(np.abs(np.diag(covariance))), 1e-150) * np.sign(slopes)
        self._correlation = covariance[np.ix_(used, used)] / np.outer(spread[used], spread[used])
        np.fill_diagonal(self._correlation, 1.0)
        self._on_log_scale = scale == "log" and self.estimate > 0

    def limits(self, level: float) -> Limits:
        distances = [
            [self._distance(i, limit) for limit in own.limits(level)[::sign]]
            for i, own, sign in self._inputs
        ]
        down, up = map(self._total, np.transpose(distances))
        if self._on_log_scale:
            return float(self.estimate * np.exp(-down)), float(self.estimate * np.exp(up))
        return self.estimate - down, self.estimate + up

    def _distance(self, position: int, value: float) -> float:
        """How far the function moves with one input. Where it has no value, it has no limit."""
        inputs = self._centre.copy()
        inputs[position] = value
        with np.errstate(all="ignore"):
            moved = self._function(inputs)
            change = np.log(moved / self.estimate) if self._on_log_scale else moved - self.estimate
        return np.inf if np.isnan(change) else abs(change)

    def _total(self, distances: np.ndarray) -> float:
        if np.isinf(distances).any():
            return np.inf
        return float(total_distance(distances, self._correlation))
