"""The curves of a measured outcome, which has a fit of its own at each visit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NoReturn

import numpy as np
import pandas as pd

from jaxcausal.columns import show, show_time
from jaxcausal.data.panel.panel import Panel
from jaxcausal.errors import JaxCausalError
from jaxcausal.keywords import Time
from jaxcausal.results.fit import Fit
from jaxcausal.results.intervals.standard_errors import Resampling
from jaxcausal.results.over_time.curve_estimates import (
    CurveEstimates,
    Trajectory,
    band_df,
    listed_times,
)
from jaxcausal.results.over_time.curve_source import CurveSource
from jaxcausal.results.over_time.other_times import no_event, refitted_at


class ByVisit(CurveSource[Fit]):
    def at(self, time: Time | None, resampling: Resampling) -> Fit:
        return self.fit if time is None else self._fit_at(time)

    def rmst(self, time: Time | None, resampling: Resampling) -> NoReturn:
        raise no_event(self.fit, "rmst")

    def estimates(
        self, times: Sequence[Time] | None, resampling: Resampling
    ) -> tuple[Fit, CurveEstimates]:
        visits = self._panel._visits_with_outcome() if times is None else times
        return self.fit, _of_visits(self._fit_at, visits, self.time_name, times is None)

    @property
    def time_name(self) -> str:
        return self._panel._roles.time or "period"

    @property
    def read_at(self) -> Time | None:
        return self.fit._task.outcome.read_at(self._panel)

    def notes(self) -> list[str]:
        if (horizon := self.fit._task.keyword("horizon")) is None:
            return []
        return [f"The outcome is read at {self.time_name} {show_time(horizon)}."]

    def _fit_at(self, time: Time) -> Fit:
        return refitted_at(self.fit, time)

    @property
    def _panel(self) -> Panel:
        return self.fit._task.data_as(Panel)


def _of_visits(
    fit_at: Callable[[Time], Fit], visits: Sequence[Time], name: str, may_skip: bool
) -> CurveEstimates:
    """With `may_skip`, a visit that cannot be fitted is only noted."""
    fits: dict[Time, Fit] = {}
    notes = []
    for visit in listed_times(visits):
        try:
            fits[visit] = fit_at(visit)
        except JaxCausalError as error:
            if not may_skip:
                raise
            notes.append(f"There is no estimate at {name} {show(visit)}. {error}")
    sample = next(iter(fits.values()))._analysis.subjects.sample
    trajectories = {}
    for label in dict.fromkeys(label for fit in fits.values() for label in fit._names):
        estimate = np.array([fit.params.get(label, np.nan) for fit in fits.values()])
        se = np.array([fit.se.get(label, np.nan) for fit in fits.values()])
        own = {i: x._intervals[label] for i, x in enumerate(fits.values()) if label in x._names}
        influence = np.zeros((sample.size, len(fits)))
        for column, fit in zip(influence.T, fits.values(), strict=True):
            column[:] = fit.influence.get(label, 0.0)
        covariance = sample.covariance(influence)
        sampled, df = np.arange(len(fits)), band_df(sample.by_unit(influence))
        trajectories[label] = Trajectory(estimate, se, covariance, sampled, df, intervals=own)
    return CurveEstimates(name, pd.Index(list(fits)), trajectories, notes)
