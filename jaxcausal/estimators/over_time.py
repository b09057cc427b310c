"""The keywords of the estimators that give a risk, or a mean at every visit."""

from __future__ import annotations

import dataclasses
from typing import Any, ClassVar, Self

import numpy as np

from jaxcausal.analysis.analysis import place
from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.risk_window import Lines, default_horizon, require_reached
from jaxcausal.analysis.setup import Setup
from jaxcausal.analysis.timeline import NOBODY_LEFT, Timeline
from jaxcausal.checks.positivity import naming_regime
from jaxcausal.columns import first
from jaxcausal.data.episodes.episodes import Episodes
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.data.panel.endings import Ending
from jaxcausal.data.panel.panel import Panel
from jaxcausal.data.panel.periods import period_at
from jaxcausal.errors import (
    DataError,
    IdentificationError,
    JaxCausalWarning,
    PositivityWarning,
    SpecificationError,
    one_of,
)
from jaxcausal.estimators.base import Result
from jaxcausal.estimators.weights_for_loss import WeightsForLoss
from jaxcausal.formulas.regression import ModelFormula
from jaxcausal.keywords import Effect, Time
from jaxcausal.processes.loss.events import EventProcess
from jaxcausal.results.fit import Fit
from jaxcausal.results.over_time.fit_over_time import FitOverTime


class OverTime(WeightsForLoss[Result]):
    """Keywords for a result at any time.

    Args:
        horizon: The time of `params`, by default the last visit of a measured outcome. For a
            risk it is the last time at which every arm and regime has 10 subjects at risk, or half
            of a group of under 20. A period's risk includes that period.
        effect: With competing events, "total" gives the cumulative incidence, and "direct" the
            risk had they been prevented.
        competing: For the direct effect, a formula for the log odds of escaping the competing
            event in a period. By default it is `censoring`.
    """

    horizon: Time | None = None
    effect: Effect = "total"
    competing: ModelFormula | None = None

    _result: ClassVar[type[Fit]] = FitOverTime
    _models_competing: ClassVar[bool] = False  # for the total effect too
    _settles: ClassVar[bool] = False  # its risk is final once everyone at risk has had an event

    @property
    def _event_process(self) -> EventProcess:
        weighted = hasattr(self, "propensity")
        return EventProcess(self._loss_process, self.effect, self.competing, weighted, self.horizon)

    def _followers(self, cohort: Cohort) -> np.ndarray:
        """The rows without which there is no estimate in their period."""
        return cohort.present

    def _require_layout(self, data: Any) -> None:
        if isinstance(data, Episodes):
            raise DataError(
                f"{type(self).__name__} works period by period, so it needs jc.Panel(df, ...), "
                "and not Episodes. episodes.to_panel(width) makes one. In continuous time, use "
                "ITT, PerProtocol, IPCW, IPW or CoxMSM."
            )
        super()._require_layout(data)

    def _prepared(self, data: Any) -> tuple[Self, Any, list[JaxCausalWarning]]:
        self._check_competing(data._roles.competing)
        if data._roles.event is not None:
            direct = self.effect == "direct"
            return self._with_horizon(data._for_direct_effect() if direct else data)
        return self, data if self.horizon is None else data._until(self.horizon), []

    def _check_competing(self, column: str | None) -> None:
        direct = one_of("effect", self.effect, ("total", "direct")) == "direct"
        if column is None and (direct or self.competing is not None):
            keyword = "effect='direct'" if direct else "competing="
            raise SpecificationError(
                f"{keyword} concerns competing events, but the data have none. Give the data "
                "competing=, the column that marks them."
            )
        if self.competing is not None and not (direct or self._models_competing):
            raise SpecificationError(
                f"{type(self).__name__} needs a model of competing events only to remove them. Set "
                "effect='direct', or leave competing= out for the cumulative incidence."
            )

    def _with_horizon(self, data: Panel) -> tuple[Self, Any, list[JaxCausalWarning]]:
        """The horizon must be a period that every arm and regime reaches."""
        lines, arms = {}, []
        for arm in self._arms(data):
            cohort = data._cohort(arm)
            arms.append(self._counted(cohort, cohort.present))
            for regime, estimator in self._regimes(arm, data._subjects.arms).items():
                assert isinstance(estimator, OverTime)
                with naming_regime(regime, []):
                    line = estimator._counted(cohort, estimator._followers(cohort))
                if line.reach >= 0:  # a regime that nobody ever follows is refused later
                    lines[place(arm, regime)] = line
        periods, warnings = data.periods, list[JaxCausalWarning]()
        if self.horizon is not None:
            last = period_at(periods, self.horizon, data._roles.time)
            require_reached(lines, periods[last])
        else:
            last = default_horizon(list(lines.values())) if lines else len(periods) - 1
            if lines and last < default_horizon(arms):
                warnings.append(_few_followers(lines, last))
        return dataclasses.replace(self, horizon=periods[last]), data, warnings  # type: ignore

    def _last(self, cohort: Cohort) -> int:
        """The position of the horizon, or of an earlier period by which all have had the event."""
        assert self.horizon is not None
        last = period_at(cohort.periods, self.horizon, cohort.roles.time)
        if not self._settles:
            return last
        line = self._counted(cohort, self._followers(cohort))
        return min(last, line.reach) if line.settled else last

    def _at_risk(self, cohort: Cohort, rows: np.ndarray) -> np.ndarray:
        return cohort.by_period(rows & self._event_process.observed(cohort))

    def _timeline(self, cohort: Cohort, rows: np.ndarray) -> Timeline:
        """For a risk that is estimated from these rows."""
        timeline = self._counted(cohort, rows)
        if not timeline.at_risk[0]:
            raise IdentificationError(
                f"Nobody{cohort.place} is on the regime and seen through the first period: column "
                f"{cohort.roles.event!r} is blank for all who are (see {cohort.where(rows)})."
            )
        return timeline

    def _counted(self, cohort: Cohort, rows: np.ndarray) -> Timeline:
        at_risk = self._at_risk(cohort, rows)
        endings = events = cohort.by_period(rows & cohort.ends_in(Ending.EVENT))
        if cohort.roles.competing is not None and self.effect == "total":
            endings = events + cohort.by_period(rows & cohort.ends_in(Ending.COMPETING))
        return Timeline(
            name=cohort.roles.time or "period",
            times=cohort.periods,
            discrete=True,
            at_risk=at_risk,
            events=events,
            reach=_reach(at_risk),
            ends_because=NOBODY_LEFT,
            spread_from=cohort.origin if cohort.spread_events else None,
            endings=endings if self._settles else None,
        )

    def _declare_risk(self, cohort: Cohort, setup: Setup, rows: np.ndarray) -> None:
        setup.targets.labels.append(Label("risk"))
        setup.targets.timeline = self._timeline(cohort, rows)


def _few_followers(lines: Lines, last: int) -> PositivityWarning:
    """The arms are followed for longer than the regime is."""
    where, line = min(lines.items(), key=lambda item: default_horizon([item[1]]))
    left = NOBODY_LEFT if line.reach == last else "few are still at risk and on the regime"
    return PositivityWarning(
        f"After {line.when(last)}, {left}{where}. The risks are at that time; horizon= sets "
        "another."
    )


def _reach(at_risk: np.ndarray) -> int:
    return first(np.append(at_risk, 0) == 0) - 1
