"""The keywords of the estimators that give a risk, or a mean at every visit."""

from __future__ import annotations

import dataclasses
from typing import Any, ClassVar, Self

import numpy as np

from jaxcausal.checks.positivity import naming_regime
from jaxcausal.columns import first, show
from jaxcausal.data.cohort import Cohort
from jaxcausal.data.endings import Ending
from jaxcausal.data.episodes import Episodes
from jaxcausal.data.panel import Panel
from jaxcausal.data.periods import period_at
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
from jaxcausal.processes.events import EventProcess
from jaxcausal.results.analysis import place
from jaxcausal.results.fit import Fit
from jaxcausal.results.fit_over_time import FitOverTime
from jaxcausal.results.labels import Label
from jaxcausal.results.setup import Setup
from jaxcausal.results.timeline import NOBODY_LEFT, Timeline


class OverTime(WeightsForLoss[Result]):
    """Keywords for a result at any time.

    Args:
        horizon: The time of `params`, by default the last period. A period's risk includes that
            period. A measured outcome is read at that visit. On Episodes it is by default the last
            time at which every arm and regime has someone at risk.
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

    @property
    def _event_process(self) -> EventProcess:
        return EventProcess(self._loss_process, self.effect, self.competing)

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
            return self._with_horizon(data)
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
        periods, name = data.periods, data._roles.time
        last = len(periods) - 1 if self.horizon is None else period_at(periods, self.horizon, name)
        reach, where = last, ""
        for arm in self._arms(data):
            cohort = data._cohort(arm)
            for regime, estimator in self._regimes(arm, data._subjects.arms).items():
                assert isinstance(estimator, OverTime)
                with naming_regime(regime, []):
                    own = _reach(estimator._at_risk(cohort, estimator._followers(cohort)))
                if 0 <= own < reach:  # a regime that nobody ever follows is refused later
                    reach, where = own, place(arm, regime)
        warnings: list[JaxCausalWarning] = []
        if reach < last:
            problem = f"After {name} {show(periods[reach])}, {NOBODY_LEFT}{where}."
            if self.horizon is not None:
                raise IdentificationError(f"{problem} Choose a time no later than that.")
            warnings.append(
                PositivityWarning(f"{problem} The risks are at that time; horizon= sets another.")
            )
        return dataclasses.replace(self, horizon=periods[reach]), data, warnings  # type: ignore

    def _last(self, cohort: Cohort) -> int:
        """The position of the horizon."""
        assert self.horizon is not None
        return period_at(cohort.periods, self.horizon, cohort.roles.time)

    def _at_risk(self, cohort: Cohort, rows: np.ndarray) -> np.ndarray:
        return cohort.by_period(rows & self._event_process.observed(cohort))

    def _timeline(self, cohort: Cohort, rows: np.ndarray) -> Timeline:
        """For a risk that is estimated from these rows."""
        at_risk = self._at_risk(cohort, rows)
        if not at_risk[0]:
            raise IdentificationError(
                f"Nobody{cohort.place} is on the regime and seen through the first period: column "
                f"{cohort.roles.event!r} is blank for all who are (see {cohort.where(rows)})."
            )
        return Timeline(
            name=cohort.roles.time or "period",
            times=cohort.periods,
            discrete=True,
            at_risk=at_risk,
            events=cohort.by_period(rows & cohort.ends_in(Ending.EVENT)),
            reach=_reach(at_risk),
            ends_because=NOBODY_LEFT,
        )

    def _declare_risk(self, cohort: Cohort, setup: Setup, rows: np.ndarray) -> None:
        setup.labels.append(Label("risk"))
        setup.timeline = self._timeline(cohort, rows)


def _reach(at_risk: np.ndarray) -> int:
    return first(np.append(at_risk, 0) == 0) - 1
