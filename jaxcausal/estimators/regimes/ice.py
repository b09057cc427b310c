"""Iterated conditional expectations: Robins (1998), 3.3 and 4.1; Murphy et al. (2001), (5.9)."""

from __future__ import annotations

from typing import Self

from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.outcome_model import check_outcome_model, require_structural_is_modelled
from jaxcausal.checks.positivity import check_positivity, warn_if_few_follow
from jaxcausal.data.layout import Layout, Members
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.estimators.base import Estimator, builds
from jaxcausal.estimators.regimes.equations import MarginalMean, RegimeModels
from jaxcausal.estimators.regimes.iterated import OutcomeRegressions, check_mean_is_possible
from jaxcausal.estimators.regimes.iterated_risk import IteratedRisk
from jaxcausal.estimators.regimes.regime_mean import (
    RegimeEstimand,
    among_keyword,
    structural_keyword,
)
from jaxcausal.estimators.regimes.structural import names_the_arm
from jaxcausal.estimators.shared_keywords import events_of, loss_of
from jaxcausal.estimators.traits import Traits
from jaxcausal.formulas.regression import ModelFormula, ModelFormulas
from jaxcausal.keywords import Effect, Link, SelectionFunction, SensitivityValue, Time
from jaxcausal.outcomes.base import EVERYONE, Following
from jaxcausal.outcomes.count_by_period import CountByPeriod
from jaxcausal.outcomes.event_by_period import EventByPeriod
from jaxcausal.outcomes.measured import Measured
from jaxcausal.processes.confounding.panel import RegimeBias
from jaxcausal.processes.loss.checks import warn_if_latest_outcome_is_ignored
from jaxcausal.processes.period_formulas import with_period_formulas
from jaxcausal.processes.staying.model import FollowUp
from jaxcausal.processes.treatment.panel import regime_chances
from jaxcausal.regimes.default_regime import DEFAULT_REGIME
from jaxcausal.regimes.kinds import Regimes
from jaxcausal.regimes.support import RegimeSupport
from jaxcausal.results.over_time.fit_over_time import FitOverTime


class ICE(Estimator[FitOverTime]):
    """The mean, risk or count under a regime, by iterated conditional expectations.

    The outcome is regressed on the last period's history. Its prediction under the regime is
    regressed on the period before, and so on. The estimate is the mean of the first predictions
    (Robins 1998, sections 3.3 and 4.1; Murphy et al. 2001, equation 5.9). For a count, each
    regression predicts the events from its own period to the horizon.

    A `difference` is a later regime minus the first, or another arm minus the control. The default
    regime is 0, which in a study of compliance is staying on protocol.

    Args:
        outcome: The formula of each period's regression, or a list with one for each period. Each
            period has its own coefficients, unless `Regression(formula, per_period=False)` shares
            them, which suits periods that are alike. A term that is redundant in some period, such
            as lag(x) in the first, is dropped there. The formula must have the covariates of
            `structural` and of `among`.
        link: The link of the regressions, which is "identity" or "logit", or for a count "identity"
            or "log". By default it is "log" for a count, "logit" for an event or an outcome with
            two values, and otherwise "identity". "logit" suits any outcome from 0 to 1.
        borrow: True fits the regressions on everyone, and the formula must then have the current
            treatment. False fits them on those who have followed the regime so far, and reads
            nothing after a subject leaves it. By default it is True if the formula mentions the
            treatment.
        censoring: A formula for the log odds of staying in follow-up. Each regression is always
            fitted on those who were seen at the next visit. With this formula they are also
            weighted by one over their chance of staying that long (Robins 1998, section 10.1).

    Example:
        >>> data = jc.simulate.equivalence_trial(500).data()  # the true difference is 0
        >>> fit = jc.ICE(outcome="x + cum(x)").fit(data)
        >>> print(fit.params["difference"].round(1))
        0.0
    """

    regime: Regimes = DEFAULT_REGIME
    outcome: ModelFormulas
    link: Link | None = None
    borrow: bool | None = None
    sweep: bool = False
    among: str | None = among_keyword()
    structural: str | None = structural_keyword()
    structural_link: Link | None = None
    eta: SensitivityValue | None = 0.0
    bias: str = "1"
    censoring: ModelFormula | None = None
    phi3: SensitivityValue | None = None
    censoring_selection: SelectionFunction = "1"
    horizon: Time | None = None
    effect: Effect = "total"
    competing: ModelFormula | None = None

    _traits = Traits(
        result=FitOverTime, several_treatments=True, horizon="settles", competing="either"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self._estimand.validate()

    @builds(Measured)
    def _mean(self, outcome: Measured, cohort: Cohort, setup: Setup) -> MarginalMean:
        def arm(support: RegimeSupport, setup: Setup, tag: str) -> RegimeModels:
            self._check_support(support, setup)
            follow_up = self._follow_up(support, setup)
            models = self._regressions.of_mean(outcome, support, setup, tag, follow_up)
            if self.structural is not None and models.outcome is not None:
                require_structural_is_modelled(support.cohort, self.outcome, self.structural)
            if self._regressions.borrows(support.cohort):
                warn_if_few_follow(support, setup)
            if support.is_random:
                return models.replace(regime=regime_chances(support, setup, tag))
            return models

        setup.checks.rests_on = "outcome model"
        if self.structural is None:
            check_mean_is_possible(cohort, setup)
        return self._estimand.mean(cohort, setup, arm)

    @builds(EventByPeriod, CountByPeriod)
    def _risk(self, outcome: EventByPeriod, cohort: Cohort, setup: Setup) -> IteratedRisk:
        setup.checks.rests_on = "outcome model"
        last = outcome.last(cohort, self._following(cohort))
        support = self._estimand.support_through(last, cohort, setup)
        self._check_support(support, setup)
        risk = self._regressions.of_risk(outcome, support, setup, events_of(self, outcome))
        return (
            risk.replace(regime=regime_chances(support, setup, "")) if support.is_random else risk
        )

    @property
    def _estimand(self) -> RegimeEstimand:
        return RegimeEstimand(self.regime, self.among, self.structural, self.structural_link)

    def _for_data(self, data: Layout) -> Self:
        return with_period_formulas(self, data)

    def _spans_arms(self, data: Layout) -> bool:
        return names_the_arm(self.structural, data)

    def _following(self, cohort: Members) -> Following:
        return EVERYONE if self.borrow else self._estimand.following(cohort)

    @property
    def _regressions(self) -> OutcomeRegressions:
        bias = RegimeBias(self.bias, by_covariates=self.structural is not None)
        return OutcomeRegressions(self.outcome, self.link, self.borrow, self.sweep, bias)

    def _check_support(self, support: RegimeSupport, setup: Setup) -> None:
        check_positivity(support, setup, "always" if self.borrow else "with borrow=True")
        check_outcome_model(support, setup, self.outcome, self._regressions.borrows(support.cohort))
        setup.account.assumptions.append("The outcome model is right in every period.")

    def _follow_up(self, support: RegimeSupport, setup: Setup) -> FollowUp:
        cohort, loss = support.cohort, loss_of(self)
        if loss.is_weighted(setup):
            borrows = self._regressions.uses_leavers(cohort, loss)
            return loss.under_regime(support, setup, borrows=borrows)
        rows = cohort.present if self._regressions.borrows(cohort) else support.follows
        warn_if_latest_outcome_is_ignored(
            cohort, setup, self.outcome, "outcome", cohort.lost & rows
        )
        return loss.unweighted(cohort, setup, rows)
