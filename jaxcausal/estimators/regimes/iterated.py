"""The keywords of the estimators that fit iterated outcome regressions."""

from __future__ import annotations

import dataclasses
import functools
from typing import Literal

import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.analysis.timeline import EVERY_TIME
from jaxcausal.checks.outcome_model import two_values
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.solver import Model
from jaxcausal.errors import one_of
from jaxcausal.estimators.regimes.equations import RegimeModels
from jaxcausal.estimators.regimes.iterated_risk import IteratedRisk
from jaxcausal.estimators.regimes.learned_regressions import chances_in_advance
from jaxcausal.estimators.regimes.outcome_regressions import outcome_model
from jaxcausal.estimators.regimes.regime_mean import RegimeMean, regime_models
from jaxcausal.formulas.regression import ModelFormulas, Regression, text_of
from jaxcausal.models.iterated import Regressions
from jaxcausal.models.rescaled import Rescaled
from jaxcausal.models.targeted import Targeted
from jaxcausal.processes.learners.cross_fitting import Learned
from jaxcausal.processes.staying.model import FollowUp
from jaxcausal.processes.weights.risks import require_possible_mean
from jaxcausal.regimes.support import RegimeSupport


class Iterated(RegimeMean):
    """Keywords shared by `ICE` and `DoublyRobust`."""

    outcome: ModelFormulas
    link: Literal["identity", "logit"] | None = None
    borrow: bool | None = None
    sweep: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("link", self.link, (None, "identity", "logit"))
        one_of("borrow", self.borrow, (None, True, False))
        one_of("sweep", self.sweep, (True, False))

    def _model(self, cohort: Cohort, setup: Setup) -> Model:
        if self.structural is None and (values := two_values(cohort)) is not None:
            setup.checks.of_solution.append(
                functools.partial(require_possible_mean, values, cohort.place)
            )
        return super()._model(cohort, setup)

    def _link(self, cohort: Cohort) -> str:
        """Unless it is stated, logit for an event or an outcome with two values."""
        if self.link is not None:
            return self.link
        if isinstance(self.outcome, Regression) and self.outcome.family == "normal":
            return "identity"
        if cohort.endings is not None:
            return "logit"
        values = two_values(cohort)
        if values is None or (isinstance(self.outcome, Learned) and values != (0, 1)):
            return "identity"
        return "logit"

    def _borrows(self, cohort: Cohort) -> bool:
        """Whether the outcome model is fitted on everyone, and not on the followers alone."""
        mentions = cohort.mentions_treatment(text_of(self.outcome), "outcome")
        return mentions if self.borrow is None else self.borrow

    def _weights_for_loss(self, support: RegimeSupport, setup: Setup) -> FollowUp:
        cohort, loss = support.cohort, self._loss_process
        borrows = self._borrows(cohort) or (self.borrow is None and loss.mentions_treatment(cohort))
        return loss.under_regime(support, setup, borrows=borrows)

    def _with_outcome(
        self, support: RegimeSupport, setup: Setup, tag: str, follow_up: FollowUp
    ) -> RegimeModels:
        cohort, name, arm = support.cohort, f"outcome{tag}", regime_models(support, follow_up, tag)
        fixed = cohort.arm is not None and cohort.roles.exposure and len(cohort.levels) == 1
        if fixed and not cohort.any(cohort.lost):
            setup.account.models[name] = "none, as nobody leaves the regime or is lost"
            return arm
        return arm.replace(outcome=self._of_outcome(support, setup, name, arm.retained))

    def _of_outcome(
        self, support: RegimeSupport, setup: Setup, name: str, rows: np.ndarray
    ) -> Regressions | Targeted | Rescaled:
        low, high = two_values(support.cohort) or (0, 1)
        if self.link is not None or (low, high) == (0, 1) or self._link(support.cohort) != "logit":
            return self._regressions(support, setup, name, rows)
        regressions = self._untargeted(support, setup, name, rows, rescaled=True)
        return Rescaled(regressions=regressions, origin=low, unit=high - low)

    def _regressions(
        self, support: RegimeSupport, setup: Setup, name: str, rows: np.ndarray
    ) -> Regressions | Targeted:
        return self._untargeted(support, setup, name, rows, rescaled=False)

    def _untargeted(
        self, support: RegimeSupport, setup: Setup, name: str, rows: np.ndarray, *, rescaled: bool
    ) -> Regressions:
        """Those of the periods up to the horizon."""
        early = support
        if support.last is not None:
            early = RegimeSupport.of(support.cohort.until(support.last), support.regime)
        return outcome_model(
            early,
            setup,
            name,
            self.outcome,
            rows[:, : len(early.cohort.periods)],
            link=self._link(support.cohort),
            borrow=self._borrows(support.cohort),
            sweep=self.sweep,
            rescaled=rescaled,
            chances=functools.partial(chances_in_advance, support, setup),
        )

    def _iterated_risk(self, support: RegimeSupport, setup: Setup) -> IteratedRisk:
        """The regressions of the periods up to the horizon, with the models of censoring."""
        cohort, events, last = support.cohort, self._event_process, self._last(support.cohort)
        borrows = self._borrows(cohort) or (
            self.borrow is None and events.mentions_treatment(cohort)
        )
        follow_up = events.under_regime(support, setup, borrows=borrows, rates=True)
        self._declare_risk(cohort, setup, support.counted)
        assert setup.targets.timeline is not None
        if last < setup.targets.timeline.reach or self.borrow:
            why = "no regression was fitted; set a later horizon="
            changes = {"reach": last, "ends_because": why, "can_extend": True}
            setup.targets.timeline = dataclasses.replace(setup.targets.timeline, **changes)  # type: ignore
        if isinstance(self.outcome, Learned) and last and EVERY_TIME not in setup.active:
            setup.targets.timeline = dataclasses.replace(setup.targets.timeline, horizon_only=True)
        regressions = self._regressions(support, setup, "outcome", follow_up.observed)
        return IteratedRisk(
            last=last,
            follow_up=follow_up,
            follows=support.follows,
            inside=support.inside,
            outcome=regressions,
            random=support.is_random,
            periods=last + 1,
        )
