"""Rubin's rules for a parameter whose fits do not have Wald's interval."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from jaxcausal.results.intervals.base import FURTHEST, Interval, WaldInterval, level_at
from jaxcausal.results.intervals.few_events import FewEventsInterval
from jaxcausal.results.meanings import Limits


@dataclasses.dataclass(frozen=True)
class ImputedInterval(Interval):
    """On each side, the fits' own reach takes the place of the error within imputations."""

    estimate: float
    each: Sequence[Interval]
    between: WaldInterval  # with the error between imputations alone

    method: ClassVar[str] = "each fit's own limits, combined with the spread between the fits"

    def limits(self, level: float) -> Limits:
        scaled = np.log if self.between.scale == "log" else np.asarray
        own = [scaled(x.limits(level)) - scaled(x.estimate) for x in self.each]
        between = scaled(self.between.limits(level)) - scaled(self.estimate)
        reach = np.sqrt(np.mean(np.square(own), axis=0) + between**2) * [-1, 1]
        if self.between.scale == "log":
            return self.estimate * float(np.exp(reach[0])), self.estimate * float(np.exp(reach[1]))
        ends = self.estimate + reach
        if all(isinstance(x, FewEventsInterval) for x in self.each):  # whose limits stay in range
            furthest = [x.limits(level_at(FURTHEST)) for x in self.each]
            ends = ends.clip(np.min(furthest), np.max(furthest))
        return float(ends[0]), float(ends[1])
