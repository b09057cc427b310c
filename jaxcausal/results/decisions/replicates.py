"""Verdicts against a margin, from the percentile intervals of a bootstrap."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from jaxcausal.errors import SpecificationError
from jaxcausal.results.decisions.verdicts import Verdicts
from jaxcausal.results.equivalence import Rule
from jaxcausal.results.intervals.base import Interval
from jaxcausal.results.intervals.bootstrap import Bootstrap
from jaxcausal.results.meanings import Limits


@dataclasses.dataclass(frozen=True)
class ReplicateInterval(Interval):
    """The percentiles of `replicates`, which are in order. Its tests read the same percentiles."""

    estimate: float
    replicates: np.ndarray

    def limits(self, level: float) -> Limits:
        lower, upper = np.quantile(self.replicates, [(1 - level) / 2, (1 + level) / 2])
        return float(lower), float(upper)

    def tails(self, value: float) -> tuple[float, float]:
        """Replicates that equal the value count against both. No p-value is under half of one."""
        shares = np.linspace(0, 1, len(self.replicates))
        below = np.interp(value, self.replicates, shares, left=0.0)
        above = np.interp(-value, -self.replicates[::-1], shares, left=0.0)
        least = 0.5 / len(shares)
        return max(float(below), least), max(float(above), least)


class BootstrapWithVerdicts(Bootstrap, Verdicts):
    """A `Bootstrap` whose `equivalence` and `non_inferiority` read its own `conf_int`."""

    def _deciding_interval(self, name: str, rule: Rule) -> Interval:
        if name in self._score_limits:
            return self._score_limits[name]
        if (needed := math.ceil(1 / min(rule.alpha, rule.alpha_non_inferior))) > len(self.draws):
            raise SpecificationError(
                f"A test of this size needs at least {needed} replicates, and there are "
                f"{len(self.draws)}. Raise draws=, to 2000 or more for a verdict to report."
            )
        return ReplicateInterval(float(self.params[name]), np.sort(self.draws[name].to_numpy()))
