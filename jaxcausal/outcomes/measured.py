"""An outcome that is measured: at a visit of a Panel, or at the end of Episodes."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Self

import numpy as np
import pandas as pd

from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.events import check_event_column
from jaxcausal.checks.outcome import check_outcome_is_not_an_event, require_within
from jaxcausal.data.episodes.episodes import Episodes
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.data.panel.panel import Panel
from jaxcausal.data.panel.periods import period_at
from jaxcausal.keywords import Time
from jaxcausal.outcomes.base import Group, Outcome, Prepared


@dataclasses.dataclass(frozen=True, kw_only=True)
class Measured(Outcome[Panel, Cohort]):
    """A number for each subject, read at the horizon's visit.

    Attributes:
        extent: The least and the greatest value in the whole study.
        two_values: Those of an outcome that is yes or no. If one never occurs, they are 0 and 1.
    """

    layout = Panel
    role = "outcome"
    quantity = "mean"
    cumulative = False
    advice = "Give the data event= in place of outcome=, if that column marks an event."

    extent: tuple[float, float] = (-np.inf, np.inf)
    two_values: tuple[float, float] | None = None

    def prepare(self, data: Panel, groups: Iterable[Group[Cohort]] | None) -> Prepared[Self, Panel]:
        if groups is not None and self.horizon is not None:
            data = data._until(self.horizon)
        seen, hosts = data._outcome[~np.isnan(data._outcome)], data._subjects.hosts
        ends = hosts.joined(np.array([seen.min(), seen.max()]) if seen.size else seen)
        values = set(hosts.joined(pd.unique(seen)[:3]))
        extent = (float(ends.min()), float(ends.max())) if ends.size else self.extent
        two = (0.0, 1.0) if values <= {0, 1} else extent if len(values) == 2 else None
        return Prepared(dataclasses.replace(self, extent=extent, two_values=two), data)

    def read_at(self, data: Panel) -> Time:
        periods = data.periods
        return periods[-1 if self.horizon is None else period_at(periods, self.horizon, None)]

    def check(self, cohort: Cohort, setup: Setup) -> None:
        check_outcome_is_not_an_event(cohort, setup)
        setup.targets.outcome_spread = cohort.moments(cohort.outcome[cohort.seen])[1]
        setup.targets.outcome_values = self.two_values

    def limits(self, cohort: Cohort, stated: tuple[float, float] | None) -> tuple[float, float]:
        """The range that is `stated`, or else the one that the whole study shows."""
        if stated is not None:
            require_within(cohort, stated)
            return stated
        cohort.require_outcomes()
        low, high = self.extent
        if low == high:  # as when there are no events
            return (0.0, 1.0) if 0 <= low <= 1 else (low - 1, high + 1)
        return low, high


@dataclasses.dataclass(frozen=True, kw_only=True)
class MeasuredAtEnd(Outcome[Episodes, Histories]):
    """A number on each subject's last start-stop row."""

    layout = Episodes
    role = "outcome"
    quantity = "mean"
    cumulative = False
    advice = (
        "For the mean of a measured outcome, use ContinuousSNMM or ContinuousSNDM, or make a "
        "jc.Panel(df, ...)."
    )

    def prepare(
        self, data: Episodes, groups: Iterable[Group[Histories]] | None
    ) -> Prepared[Self, Episodes]:
        return Prepared(self, data)

    def check(self, cohort: Histories, setup: Setup) -> None:
        check_event_column(cohort)
        if set(cohort.distinct(cohort.outcome[~np.isnan(cohort.outcome)], 3)) == {0, 1}:
            setup.targets.outcome_values = 0.0, 1.0
