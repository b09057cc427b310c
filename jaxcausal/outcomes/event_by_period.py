"""An event that is recorded period by period, in a Panel."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Self

import numpy as np

from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.risk_window import Lines, default_horizon, require_reached
from jaxcausal.analysis.setup import Setup
from jaxcausal.analysis.timeline import NOBODY_LEFT, Timeline
from jaxcausal.checks.events import refuse_censoring_flag
from jaxcausal.checks.positivity import naming_regime
from jaxcausal.checks.rules import followers_of_regime
from jaxcausal.columns import first
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.data.panel.endings import Ending
from jaxcausal.data.panel.panel import Panel
from jaxcausal.data.panel.periods import period_at
from jaxcausal.errors import IdentificationError, JaxCausalWarning, PositivityWarning
from jaxcausal.outcomes.base import EVERYONE, Following, Group, Outcome, Prepared


@dataclasses.dataclass(frozen=True, kw_only=True)
class EventByPeriod(Outcome[Panel, Cohort]):
    """Its risk through a period includes that period."""

    layout = Panel
    role = "event"
    quantity = "risk"
    cumulative = True
    advice = (
        "For a risk, use ITT, PerProtocol, IPCW, IPW, ICE, DoublyRobust, TMLE, GFormula or MSM."
    )

    def as_counted(self, data: Panel) -> Panel:
        return data._for_direct_effect() if self.effect == "direct" else data

    def prepare(self, data: Panel, groups: Iterable[Group[Cohort]] | None) -> Prepared[Self, Panel]:
        """The horizon must be a period that every arm and regime reaches."""
        if groups is None:
            return Prepared(self, data)
        lines, arms = {}, {}
        for group in groups:
            cohort = group.cohort
            if cohort.arm not in arms:
                arms[cohort.arm] = self._counted(cohort, cohort.present)
            with naming_regime(group.regime, []):
                line = self._counted(cohort, _followers(cohort, group.following))
            if line.reach >= 0:  # a regime that nobody ever follows is refused later
                lines[group.place] = line
        periods, warnings = data.periods, list[JaxCausalWarning]()
        if self.horizon is not None:
            last = period_at(periods, self.horizon, data._roles.time)
            require_reached(lines, periods[last])
        else:
            last = default_horizon(list(lines.values())) if lines else len(periods) - 1
            if lines and last < default_horizon(list(arms.values())):
                warnings.append(_few_followers(lines, last))
        return Prepared(dataclasses.replace(self, horizon=periods[last]), data, tuple(warnings))

    def check(self, cohort: Cohort, setup: Setup) -> None:
        if not cohort.subjects.is_subgroup:
            event = cohort.everyone(np.asarray(cohort.endings == Ending.EVENT))
            name, exit = cohort.roles.outcome, cohort.everyone(cohort.last_rows.argmax(axis=1) + 1)
            refuse_censoring_flag(name, event, exit, None, cohort.place, discrete=True)
        setup.targets.outcome_spread = cohort.moments(cohort.outcome[cohort.seen])[1]
        setup.targets.outcome_values = 0.0, 1.0

    def last(self, cohort: Cohort, following: Following = EVERYONE) -> int:
        """The position of the horizon, or of an earlier period by which all have had the event."""
        assert self.horizon is not None
        last = period_at(cohort.periods, self.horizon, cohort.roles.time)
        if not self.settles:
            return last
        line = self._counted(cohort, _followers(cohort, following))
        return min(last, line.reach) if line.settled else last

    def declare_risk(self, cohort: Cohort, setup: Setup, rows: np.ndarray) -> Timeline:
        """Say that the model estimates the risk or the mean count, from these rows."""
        setup.targets.labels.append(Label(self.quantity))
        setup.targets.timeline = self.timeline(cohort, rows)
        return setup.targets.timeline

    def timeline(self, cohort: Cohort, rows: np.ndarray) -> Timeline:
        """The times at which these rows give a risk."""
        timeline = self._counted(cohort, rows)
        if not timeline.at_risk[0]:
            raise IdentificationError(
                f"Nobody{cohort.place} is on the regime and seen through the first period: column "
                f"{cohort.roles.event!r} is blank for all who are (see {cohort.where(rows)})."
            )
        return timeline

    def _counted(self, cohort: Cohort, rows: np.ndarray) -> Timeline:
        at_risk = cohort.by_period(rows & cohort.risk_sets(self.effect))
        events = cohort.events_by_period(rows & cohort.risk_sets(self.effect))
        endings = events * (not cohort.recurs)
        if cohort.roles.competing is not None and self.effect == "total":
            endings = endings + cohort.by_period(rows & cohort.ends_in(Ending.COMPETING))
        return Timeline(
            name=cohort.roles.time or "period",
            times=cohort.periods,
            discrete=True,
            at_risk=at_risk,
            events=events,
            reach=first(np.append(at_risk, 0) == 0) - 1,
            ends_because=NOBODY_LEFT,
            spread_from=cohort.origin if cohort.spread_events else None,
            endings=endings if self.settles else None,
            recurs=cohort.recurs,
        )


def _followers(cohort: Cohort, following: Following) -> np.ndarray:
    """The rows without which there is no estimate in their period."""
    if following.regime is None:
        return cohort.present
    return followers_of_regime(cohort, following.regime, following.among)


def _few_followers(lines: Lines, last: int) -> PositivityWarning:
    """The arms are followed for longer than the regime is."""
    where, line = min(lines.items(), key=lambda item: default_horizon([item[1]]))
    left = NOBODY_LEFT if line.reach == last else "few are still at risk and on the regime"
    return PositivityWarning(
        f"After {line.when(last)}, {left}{where}. The {line.noun}s are at that time; "
        "horizon= sets another."
    )
