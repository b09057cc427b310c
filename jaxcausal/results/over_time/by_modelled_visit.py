"""The curves of a measured outcome, where one regression predicts its mean at every visit."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence

from jaxcausal.columns import show_time
from jaxcausal.keywords import Time
from jaxcausal.results.fit import Fit
from jaxcausal.results.intervals.standard_errors import Resampling
from jaxcausal.results.over_time.by_visit import ByVisit
from jaxcausal.results.over_time.curve_estimates import CurveEstimates
from jaxcausal.results.over_time.other_times import after_steps


@dataclasses.dataclass(frozen=True)
class ByModelledVisit(ByVisit):
    """For predictions, which are made again from the same `coefficients` at each visit."""

    coefficients: Fit

    @property
    def read_at(self) -> Time | None:
        task = self.fit._task
        return dataclasses.replace(task.outcome, horizon=task.keyword("horizon")).read_at(task.data)

    def notes(self) -> list[str]:
        return [f"The means are predicted for {self.time_name} {show_time(self.read_at)}."]

    def _fit_at(self, time: Time) -> Fit:
        source = self.coefficients._with(task=self.coefficients._task.at(time))
        return after_steps(self.fit, self.fit._treated_alike(source, None))


@dataclasses.dataclass(frozen=True)
class ByPredictedVisit(ByVisit):
    """For the fit of those coefficients: the curves of the fit that it predicts."""

    predict: Callable[[], Fit]

    def at_horizon(self) -> Fit:
        return self.predict()

    def at(self, time: Time | None, resampling: Resampling) -> Fit:
        return self._predicted.at(time, resampling)

    def estimates(
        self, times: Sequence[Time] | None, resampling: Resampling
    ) -> tuple[Fit, CurveEstimates]:
        return self._predicted.estimates(times, resampling)

    def notes(self) -> list[str]:
        return []

    @property
    def _predicted(self) -> ByModelledVisit:
        return ByModelledVisit(self.predict(), self.fit)
