"""Giving the draws of a Bayesian bootstrap the sampling error that a fit's intervals have."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy

from jaxcausal.analysis.labels import Label
from jaxcausal.engine.resampling import Sample
from jaxcausal.errors import IdentificationError
from jaxcausal.results.estimates import Estimates
from jaxcausal.results.intervals.base import NEAREST, Interval, WaldInterval, level_at
from jaxcausal.results.meanings import Meanings
from jaxcausal.results.scales import GREATEST
from jaxcausal.results.state import FitState

DEVIATES = np.array([NEAREST, 0.5, 1.0, 1.5, 1.96, 2.5, 3.5])  # at which limits are interpolated


@dataclasses.dataclass(frozen=True)
class Widening:
    """A Bayesian bootstrap spreads as the plain sandwich does. All but `sample` are by label."""

    sample: Sample
    labels: Sequence[Label]
    meanings: Meanings
    intervals: Sequence[Interval]
    inflation: np.ndarray  # of the sandwich's standard error

    @classmethod
    def of(cls, fit: Estimates, state: FitState, inflation: np.ndarray) -> Widening | None:
        """None if the intervals are the plain sandwich's, or those of a step function."""
        intervals = list(fit._intervals.values())
        is_wald = all(isinstance(x, WaldInterval) for x in intervals)
        if not state.analysis.smooth or (state.variance == "sandwich" and is_wald):
            return None
        return cls(state.analysis.subjects.sample, fit._labels, fit._meanings, intervals, inflation)

    def applied(self, values: np.ndarray, centres: np.ndarray, seed: int) -> np.ndarray:
        """Stretch the sampling error of each draw, but not the prior's part, which is `centres`."""
        generator, errors = np.random.default_rng([seed, 1]), values - centres
        shortfall = np.sqrt(1 + len(self.sample.groups) / self.sample.unit_count)
        chances = {x.arm: generator.random(len(values)) for x in self.labels}
        for i, (label, interval) in enumerate(zip(self.labels, self.intervals, strict=True)):
            if isinstance(interval, WaldInterval):
                df = min(interval.df, 1e9)
                chance = chances[label.arm if len(self.sample.groups) > 1 else self.labels[0].arm]
                t_over_normal = np.sqrt(df / scipy.special.chdtri(df, chance))
                errors[:, i] *= shortfall * self.inflation[i] * t_over_normal
            else:
                errors[:, i] = _by_rank(errors[:, i], interval, label, generator)
        draws = pd.DataFrame(centres + errors, columns=list(self.meanings))
        for name, own in self.meanings.items():
            if own.scale in GREATEST:
                draws[name] = draws[name].clip(0.0, GREATEST[own.scale])
            elif own.minuend in draws and own.subtrahend in draws:
                draws[name] = draws[own.minuend] - draws[own.subtrahend]
        return draws.to_numpy()


def _by_rank(
    errors: np.ndarray, interval: Interval, label: Label, generator: np.random.Generator
) -> np.ndarray:
    """Errors in the same order, whose quantiles are the interval's limits. Ties fall at random."""
    if not np.isfinite(interval.limits(0.95)).all():
        raise IdentificationError(
            f"The data set no limit to {label} on one side, so it has no posterior without a prior "
            "of its own. Report confidence_set()."
        )
    ends = np.array([interval.limits(level_at(x)) for x in DEVIATES]) - interval.estimate
    limits, deviates = np.append(ends[::-1, 0], ends[:, 1]), np.append(-DEVIATES[::-1], DEVIATES)
    finite, solved = np.isfinite(limits), np.isfinite(errors)
    tie_break = 1e-6 * np.ptp(limits[finite]) * generator.random(len(errors))
    ranks = pd.Series(errors + tie_break).rank().to_numpy()
    return np.interp(
        scipy.special.ndtri((ranks - 0.5) / solved.sum()), deviates[finite], limits[finite]
    )
