"""What the estimators share that give a risk from Episodes as well as from a Panel."""

from __future__ import annotations

import dataclasses
from typing import Any, ClassVar, Self

import numpy as np

from jaxcausal.analysis.analysis import place
from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.episode_entry import check_late_entry
from jaxcausal.checks.events import check_event_column
from jaxcausal.checks.rules import check_rule
from jaxcausal.data.episodes.episodes import Episodes
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.data.panel.panel import Panel
from jaxcausal.engine.solver import Model
from jaxcausal.errors import (
    DataError,
    JaxCausalWarning,
    SpecificationError,
)
from jaxcausal.estimators.episode_window import ready_for_risks, risk_timeline, set_window
from jaxcausal.estimators.over_time import OverTime
from jaxcausal.processes.loss.episode_checks import require_censoring, stated_losses
from jaxcausal.processes.treatment.episode_regimes import require_followers
from jaxcausal.regimes.episode_support import support_on_rows
from jaxcausal.regimes.kinds import Regime
from jaxcausal.regimes.support import RegimeSupport
from jaxcausal.results.over_time.fit_over_time import FitOverTime

EPISODES_ONLY = ("timing", "decisions", "progression", "numerator", "truncate", "arms")


class InContinuousTime(OverTime[FitOverTime]):
    """A subclass defines `_episode_model`, and `_episode_regime` unless everyone counts."""

    _settles: ClassVar[bool] = True

    def _episode_regime(self, cohort: Histories) -> Regime | None:
        """Subjects are censored as they leave it."""
        return None

    def _episode_model(self, cohort: Histories, setup: Setup, last: int) -> Model:
        """One arm's model of the risk at the position `last`. `setup.targets.timeline` is ready."""
        raise TypeError(f"{type(self).__name__} cannot be fitted")

    def _require_layout(self, data: Any) -> None:
        if not isinstance(data, Panel | Episodes):
            raise DataError(
                f"{type(self).__name__}.fit needs jc.Panel(df, ...) or jc.Episodes(df, ...), not "
                f"a {type(data).__name__}."
            )
        if isinstance(data, Episodes) and data._roles.event is None:
            raise DataError(
                f"On Episodes, {type(self).__name__} estimates a risk, so they need event=. For "
                "the mean of a measured outcome, it needs jc.Panel(df, ...)."
            )
        for name in EPISODES_ONLY if isinstance(data, Panel) else ():
            if getattr(self, name, None) is not None:
                raise SpecificationError(f"{name}= is for Episodes. With a Panel, leave it out.")

    def _prepared(self, data: Any) -> tuple[Self, Any, list[JaxCausalWarning]]:
        if not isinstance(data, Episodes):
            return super()._prepared(data)
        self._check_competing(data._roles.competing)
        data, lines = ready_for_risks(data), {}
        for arm in self._arms(data):
            cohort = data._cohort(arm)
            for regime, estimator in self._regimes(arm, data._subjects.arms).items():
                assert isinstance(estimator, InContinuousTime)
                where = place(arm, regime)
                rows = estimator._following(cohort, where)
                lines[where] = risk_timeline(cohort, rows, self.effect)
        horizon, warnings = set_window(data, lines, self.horizon)
        return dataclasses.replace(self, horizon=horizon), data, warnings  # type: ignore

    def _model_for_layout(self, cohort: Any, setup: Setup) -> Model:
        if not isinstance(cohort, Histories):
            return super()._model_for_layout(cohort, setup)
        assert self.horizon is not None
        check_event_column(cohort)
        setup.targets.labels.append(Label("risk"))
        setup.targets.outcome_spread = 0.5
        rows = self._following(cohort, cohort.place)
        setup.targets.timeline = timeline = risk_timeline(cohort, rows, self.effect)
        check_late_entry(cohort, setup, timeline)
        if cohort.clock.from_entry:
            setup.account.notes.append(
                "The times are dates, so risks are by days since each entry."
            )
        last = timeline.last_for(self.horizon)
        cohort = dataclasses.replace(cohort, horizon=cohort.clock.times[last])
        model = self._episode_model(cohort, setup, last)
        if getattr(self, "propensity", None) is not None:
            self._require_models_of_loss(cohort, rows[cohort.closes])
        return model

    def _following(self, cohort: Histories, where: str) -> np.ndarray:
        """The rows on the regime."""
        if (regime := self._episode_regime(cohort)) is None:
            return np.ones_like(cohort.opens)
        cohort.require_treatment(type(self).__name__)
        support = support_on_rows(cohort, regime)
        require_followers(cohort, support, where)
        return support.follows[:, 0]

    def _support(
        self, cohort: Histories, setup: Setup, *, may_allow_any: bool = False
    ) -> RegimeSupport:
        """The regime on the rows, once its rule has passed the checks on what it reads."""
        regime = self._episode_regime(cohort)
        assert regime is not None
        support = support_on_rows(cohort, regime)
        check_rule(support, setup, may_allow_any=may_allow_any)
        setup.account.counts["leave the regime"] = cohort.count(support.leaves)
        return support

    def _require_models_of_loss(self, cohort: Histories, staying: np.ndarray) -> None:
        """Whoever weights for prognosis must say whether the loss of these subjects ignores it."""
        require_censoring(cohort, staying & stated_losses(cohort), self.censoring)
        removed = staying & cohort.competing & (self.effect == "direct")
        if removed.any() and self.competing is None and self.censoring is None:
            raise SpecificationError(
                f"effect='direct' removes the competing events of {removed.sum()} subjects"
                f"{cohort.place}. Give competing= a formula for them; competing='1' assumes that "
                "they are completely at random."
            )
