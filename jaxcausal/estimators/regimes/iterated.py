"""Building the iterated outcome regressions of `ICE`, `DoublyRobust` and `TMLE`."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.analysis.timeline import EVERY_TIME
from jaxcausal.checks.outcome_model import two_values
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.estimators.regimes.equations import RegimeModels
from jaxcausal.estimators.regimes.iterated_risk import IteratedRisk
from jaxcausal.estimators.regimes.learned_regressions import chances_in_advance
from jaxcausal.estimators.regimes.outcome_regressions import outcome_model
from jaxcausal.estimators.regimes.regime_mean import regime_models
from jaxcausal.formulas.regression import ModelFormulas, Regression, text_of
from jaxcausal.keywords import Link
from jaxcausal.models.iterated import Regressions
from jaxcausal.models.rescaled import Rescaled
from jaxcausal.models.targeted import Targeted
from jaxcausal.outcomes.event_by_period import EventByPeriod
from jaxcausal.outcomes.measured import Measured
from jaxcausal.processes.confounding.excess import Excess
from jaxcausal.processes.confounding.panel import RegimeBias
from jaxcausal.processes.learners.cross_fitting import Learned
from jaxcausal.processes.loss.events import EventProcess
from jaxcausal.processes.loss.panel import LossProcess
from jaxcausal.processes.staying.model import FollowUp
from jaxcausal.processes.weights.risks import require_possible_mean
from jaxcausal.regimes.support import RegimeSupport


@dataclasses.dataclass(frozen=True)
class OutcomeRegressions:
    """The keywords of those regressions. Each method lays them on one arm under its regime."""

    formulas: ModelFormulas
    link: Link | None
    borrow: bool | None
    sweep: bool
    bias: RegimeBias

    def borrows(self, cohort: Cohort) -> bool:
        """Whether they are fitted on everyone, and not on the followers alone."""
        mentions = cohort.mentions_treatment(text_of(self.formulas), "outcome")
        return mentions if self.borrow is None else self.borrow

    def uses_leavers(self, cohort: Cohort, loss: LossProcess | EventProcess) -> bool:
        """Whether the model of loss is fitted on everyone too."""
        return self.borrows(cohort) or (self.borrow is None and loss.mentions_treatment(cohort))

    def of_mean(
        self, outcome: Measured, support: RegimeSupport, setup: Setup, tag: str, follow_up: FollowUp
    ) -> RegimeModels:
        cohort, name, arm = support.cohort, f"outcome{tag}", regime_models(support, follow_up, tag)
        fixed = cohort.arm is not None and cohort.roles.exposure and len(cohort.levels) == 1
        if fixed and not cohort.any(cohort.lost):
            setup.account.models[name] = "none, as nobody leaves the regime or is lost"
            return arm
        regressions = self._measured(outcome, support, setup, name, arm.retained)
        bias = self.bias._replace(two_values=outcome.two_values)
        return arm.replace(outcome=regressions, excess=self._excess(bias, support, setup))

    def of_risk(
        self, outcome: EventByPeriod, support: RegimeSupport, setup: Setup, events: EventProcess
    ) -> IteratedRisk:
        """Those of the periods up to the horizon, with the models of censoring."""
        cohort, last = support.cohort, support.last
        assert last is not None
        borrows = self.uses_leavers(cohort, events)
        follow_up = events.under_regime(support, setup, borrows=borrows, rates=True)
        timeline = outcome.declare_risk(cohort, setup, support.counted)
        if last < timeline.reach or self.borrow:
            why = "no regression was fitted; set a later horizon="
            timeline = dataclasses.replace(timeline, reach=last, ends_because=why, can_extend=True)
        if isinstance(self.formulas, Learned) and last and EVERY_TIME not in setup.active:
            timeline = dataclasses.replace(timeline, horizon_only=True)
        setup.targets.timeline = timeline
        smooths = cohort.recurs and not isinstance(self.formulas, Learned)
        return IteratedRisk(
            last=last,
            follow_up=follow_up,
            follows=support.follows,
            inside=support.inside,
            outcome=self._of_event(support, setup, follow_up.observed),
            excess=self._excess(self.bias._replace(effect=outcome.effect), support, setup),
            random=support.is_random,
            periods=last + 1,
            smooths_counts=smooths and cohort.any(follow_up.stops[:, :-1]),
        )

    def _excess(self, bias: RegimeBias, support: RegimeSupport, setup: Setup) -> Excess | None:
        rows = support.cohort.present if self.borrows(support.cohort) else support.at_risk
        return Excess.of(support, bias.under(support, setup, rows), of_risk=bias.effect is not None)

    def _measured(
        self, outcome: Measured, support: RegimeSupport, setup: Setup, name: str, rows: np.ndarray
    ) -> Regressions | Targeted | Rescaled:
        """Unless the link is stated, it is logit for an outcome with two values."""
        values = two_values(support.cohort)
        binary = values == (0, 1) or not (values is None or isinstance(self.formulas, Learned))
        link = self._link("logit" if binary else "identity")
        if values is None or values == (0, 1) or self.link is not None or link != "logit":
            return self._regressions(support, setup, name, rows, link, rescaled=False)
        regressions = self._regressions(support, setup, name, rows, link, rescaled=True)
        return Rescaled(regressions=regressions, origin=values[0], unit=values[1] - values[0])

    def _of_event(
        self, support: RegimeSupport, setup: Setup, rows: np.ndarray
    ) -> Regressions | Targeted:
        link = self._link("log" if support.cohort.recurs else "logit")
        return self._regressions(support, setup, "outcome", rows, link, rescaled=False)

    def _link(self, usual: str) -> str:
        is_normal = isinstance(self.formulas, Regression) and self.formulas.family == "normal"
        return self.link or ("identity" if is_normal else usual)

    def _regressions(
        self,
        support: RegimeSupport,
        setup: Setup,
        name: str,
        rows: np.ndarray,
        link: str,
        *,
        rescaled: bool,
    ) -> Regressions:
        """Those of the periods up to the horizon."""
        early = support
        if support.last is not None:
            early = RegimeSupport.of(support.cohort.until(support.last), support.regime)
        return outcome_model(
            early,
            setup,
            name,
            self.formulas,
            rows[:, : len(early.cohort.periods)],
            link=link,
            borrow=self.borrows(support.cohort),
            sweep=self.sweep,
            rescaled=rescaled,
            chances=functools.partial(chances_in_advance, support, setup),
        )


def check_mean_is_possible(cohort: Cohort, setup: Setup) -> None:
    """Regressions can put the mean of an outcome with two values outside them."""
    if (values := two_values(cohort)) is not None:
        check = functools.partial(require_possible_mean, values, cohort.place)
        setup.checks.of_solution.append(check)
