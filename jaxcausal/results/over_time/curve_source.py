"""Where a fit's estimates at other times come from."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Sequence
from typing import Generic, cast

import numpy as np
import pandas as pd

from jaxcausal.analysis.timeline import Timeline
from jaxcausal.keywords import Time
from jaxcausal.results.intervals.standard_errors import Resampling
from jaxcausal.results.over_time.curve_estimates import CurveEstimates
from jaxcausal.results.task import Result


@dataclasses.dataclass(frozen=True)
class CurveSource(abc.ABC, Generic[Result]):
    """What `at`, `curve`, `rmst` and `ratio` read, and what a report says of a fit's times.

    `ByInfluence` has one model for all times, `ByVisit` a fit for each, and `ByBootstrap` steps
    that must be resampled. Only the last uses the `resampling` that its methods are given.
    """

    fit: Result

    @abc.abstractmethod
    def at(self, time: Time | None, resampling: Resampling) -> Result:
        """The fit's quantities at this time, or for None at the horizon."""

    @abc.abstractmethod
    def rmst(self, time: Time | None, resampling: Resampling) -> Result:
        """The restricted means up to this time, or for None up to the horizon."""

    @abc.abstractmethod
    def estimates(
        self, times: Sequence[Time] | None, resampling: Resampling
    ) -> tuple[Result, CurveEstimates]:
        """A fit that has the curves' labels, and their values at these times or at all."""

    @property
    @abc.abstractmethod
    def time_name(self) -> str:
        """What the data call the time."""

    @property
    @abc.abstractmethod
    def read_at(self) -> Time | None:
        """The visit, the horizon, or the limit of the restricted means. None if there is none."""

    def at_horizon(self) -> Result:
        """The fit of the curves' values at the horizon. A fit of coefficients predicts it."""
        return self.fit

    @property
    def horizon(self) -> Time | None:
        """Of the risks that the fit has, or was made from."""
        return self.read_at

    @property
    def timeline(self) -> Timeline | None:
        """That of the first part, if one model gives every time."""
        return None

    @property
    def moment(self) -> float | None:
        """`read_at`, if the `timeline` is continuous."""
        line = self.timeline
        if line is None or line.discrete:
            return None
        return cast("float | None", self.read_at)

    @property
    def holds_risks(self) -> bool:
        """Whether the fit's own estimates are plain risks, which can be read at any time."""
        return False

    @property
    def shown_in_reports(self) -> bool:
        """Whether it has a few curves of risks, which a report shows without being asked."""
        return False

    @property
    def follow_up(self) -> float:
        """In continuous time, the last time that was observed."""
        return np.inf

    def risk_table(self) -> pd.DataFrame | None:
        """The `time`, `parameter` and `estimate` of each curve of risk, if there are any."""
        return None

    def notes(self) -> list[str]:
        """For the printout, on when the estimates are read."""
        return []
