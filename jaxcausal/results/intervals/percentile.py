"""The percentile interval of a bootstrapped ratio."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from jaxcausal.results.intervals.base import Interval, WaldInterval
from jaxcausal.results.intervals.inference import critical, tail
from jaxcausal.results.meanings import Limits


class PercentileInterval(Interval):
    """`logs` are the replicates' logarithms, in order.

    With few clusters they spread too little by the factor `inflation`, and Wald's interval is t.
    The percentiles are then moved out from the median in the same proportion.
    """

    method: ClassVar[str] = "percentiles of the replicates"

    def __init__(self, logs: np.ndarray, wald: WaldInterval, inflation: float) -> None:
        self.estimate, self._logs, self._wald, self._inflation = (
            wald.estimate,
            logs,
            wald,
            inflation,
        )

    def limits(self, level: float) -> Limits:
        outside = float(tail(critical(level)))
        lower, upper = np.quantile(self._logs, [outside, 1 - outside])
        stretch = self._inflation * critical(level, self._wald.df) / critical(level)
        centre = np.median(self._logs)
        return float(np.exp(centre + (lower - centre) * stretch)), float(
            np.exp(centre + (upper - centre) * stretch)
        )

    def tails(self, value: float) -> tuple[float, float]:
        """Past every replicate, they are Wald's if those are smaller."""
        if np.isfinite(self._wald.df):
            return super().tails(value)
        with np.errstate(divide="ignore"):
            share = np.interp(np.log(value), self._logs, np.linspace(0, 1, len(self._logs)))
        below, above = (
            float(x or min(0.5 / len(self._logs), usual))
            for x, usual in zip((share, 1 - share), self._wald.tails(value), strict=True)
        )
        return below, above
