"""The wait between progression and a switch, which the simple method credits to the switch."""

from __future__ import annotations

import dataclasses

import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.data.episodes.secondary_baseline import SecondaryBaseline
from jaxcausal.errors import SpecificationError

NEGLIGIBLE = 0.02  # a share of the time after progression, or a bias in a log ratio
LONG = 0.2  # the same share
MATTERS = 0.1  # the same bias
PLAIN = 3.0  # standard errors


@dataclasses.dataclass(frozen=True)
class Wait:
    """Of one arm's switchers, who had to survive it."""

    place: str
    mean: float
    share: float  # of the mean time after progression
    bias: float  # in the log ratio of the switchers' death rate to the others'
    error: float  # that log ratio's standard error

    @classmethod
    def of(cls, baseline: SecondaryBaseline, remaining: np.ndarray) -> Wait:
        """`remaining` is each subject's time after progression.

        Each group's rate is its deaths over those expected from the hazard of all. The bias is the
        change in their ratio when the wait is counted, as it should be, as time without a switch.
        """
        cohort, inside = baseline.cohort, remaining > 0
        weights = cohort.subjects.weights[cohort.members][inside]
        time, event, switched = remaining[inside], cohort.event[inside], baseline.switched[inside]
        wait = np.nan_to_num(baseline.switch - baseline.time)[inside]
        times, slot = np.unique(time, return_inverse=True)
        at_risk = np.cumsum(np.bincount(slot, weights)[::-1])[::-1]
        hazard = np.append(0.0, np.cumsum(np.bincount(slot, weights * event) / at_risk))
        expected = weights * hazard[slot + 1]
        moved = weights @ hazard[np.searchsorted(times, wait)]
        bias = np.log1p(moved / expected[~switched].sum())
        bias -= np.log1p(-moved / expected[switched].sum())
        deaths = (weights[event & group] for group in (switched, ~switched))
        error = np.sqrt(sum(x @ x / x.sum() ** 2 for x in deaths))
        mean = np.average(wait[switched], weights=weights[switched])
        return cls(cohort.place, mean, mean / np.average(time, weights=weights), bias, error)

    @property
    def is_negligible(self) -> bool:
        return max(self.share, self.bias) <= NEGLIGIBLE

    def require_short(self, setup: Setup) -> None:
        """For the simple method, whose user has stated that it is."""
        text = (
            f"Switches{self.place} come on average {self.mean:.3g} after progression, which is "
            f"{self.share:.0%} of the mean follow-up after it. The simple method credits that wait "
            f"to the switch, and so lowers the switchers' death rate by about "
            f"{-np.expm1(-self.bias):.0%}."
        )
        if self.share > LONG or self.bias > max(MATTERS, PLAIN * self.error):
            raise SpecificationError(f"{text} Use method='g', or leave method= out.")
        if not self.is_negligible:
            setup.account.notes.append(f"{text} Compare method='g'.")
