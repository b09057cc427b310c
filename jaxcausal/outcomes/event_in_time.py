"""An event at any moment, in Episodes."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Iterable
from typing import Self

import numpy as np

from jaxcausal.analysis import risk_window
from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.setup import Setup
from jaxcausal.analysis.timeline import Timeline
from jaxcausal.checks.episode_entry import check_late_entry
from jaxcausal.checks.events import check_event_column
from jaxcausal.data.episodes.episodes import Episodes
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.errors import JaxCausalWarning
from jaxcausal.outcomes.base import EVERYONE, Following, Group, Outcome, Prepared
from jaxcausal.processes.loss.episode_events import timeline_of
from jaxcausal.processes.treatment.episode_regimes import require_followers
from jaxcausal.regimes.episode_support import support_on_rows


@dataclasses.dataclass(frozen=True, kw_only=True)
class EventInTime(Outcome[Episodes, Histories]):
    """Its risk runs from the first time at which every curve has someone at risk."""

    layout = Episodes
    role = "event"
    quantity = "risk"
    cumulative = True
    advice = (
        "For an event, use ITT, PerProtocol, IPCW, IPW, CoxMSM, SNFTM, RPSFTM, IPE or TwoStage."
    )

    def as_counted(self, data: Episodes) -> Episodes:
        data = data._for_risks()
        data._clock = dataclasses.replace(data._clock, since=None)
        return data

    def prepare(
        self, data: Episodes, groups: Iterable[Group[Histories]] | None
    ) -> Prepared[Self, Episodes]:
        if groups is None:
            return Prepared(self, data)
        lines = {
            x.place: self._timeline(*_followers(x.cohort, x.following, x.place)) for x in groups
        }
        warnings: list[JaxCausalWarning] = []
        if (since := risk_window.common_start(lines)) is not None:
            everyone, data = data._everyone(), copy.copy(data)
            study = timeline_of(everyone, np.ones_like(everyone.opens))
            warnings += risk_window.late_start_warnings(lines, since, study)
            data._clock = dataclasses.replace(data._clock, since=since)
            lines = {where: line.starting_at(since) for where, line in lines.items()}
        if (horizon := self.horizon) is None:
            each = list(lines.values())
            horizon = each[0].times[risk_window.default_horizon(each)]
        else:
            risk_window.require_reached(lines, horizon)
        return Prepared(dataclasses.replace(self, horizon=horizon), data, tuple(warnings))

    def check(self, cohort: Histories, setup: Setup) -> None:
        check_event_column(cohort)

    def declare_risk(
        self, cohort: Histories, setup: Setup, following: Following = EVERYONE
    ) -> tuple[Histories, int]:
        """Say that the model estimates this quantity. Gives the arm, and the horizon's position."""
        assert self.horizon is not None
        timeline = self._timeline(*_followers(cohort, following, cohort.place))
        setup.targets.labels.append(Label(self.quantity))
        setup.targets.timeline = timeline
        setup.targets.outcome_spread = self._spread(cohort)
        check_late_entry(cohort, setup, timeline)
        if cohort.clock.from_entry:
            setup.account.notes.append(
                f"The times are dates, so {timeline.noun}s are by days since each entry."
            )
        last = timeline.last_for(self.horizon)
        return dataclasses.replace(cohort, horizon=cohort.clock.times[last]), last

    def _spread(self, cohort: Histories) -> float:
        """About the largest standard deviation that a subject's outcome can have."""
        return 0.5

    def _timeline(self, cohort: Histories, rows: np.ndarray) -> Timeline:
        """The times at which a product limit on these rows gives a risk."""
        line, clock = timeline_of(cohort, rows), cohort.clock
        ended = (cohort.event | (cohort.competing & (self.effect == "total"))) & rows[cohort.closes]
        endings = np.bincount(clock.after(cohort.exit[ended]) - 1, minlength=len(clock.times))
        return dataclasses.replace(line, endings=endings).starting_at(clock.since)


def _followers(cohort: Histories, following: Following, where: str) -> tuple[Histories, np.ndarray]:
    """The rows on the regime, in a cohort whose rows stop where the regime ends."""
    if following.regime is None:
        return cohort, np.ones_like(cohort.opens)
    support = support_on_rows(cohort, following.regime, among=following.among, takes_grace=True)
    require_followers(cohort, support, where)
    return cohort.cut_at(support.stop), support.counted[:, 0]
