"""Iterated conditional expectations: Robins (1998), 3.3 and 4.1; Murphy et al. (2001), (5.9)."""

from __future__ import annotations

import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.outcome_model import check_outcome_model, require_structural_is_modelled
from jaxcausal.checks.positivity import check_positivity, warn_if_few_follow
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.solver import Model
from jaxcausal.estimators.regimes.equations import RegimeModels
from jaxcausal.estimators.regimes.iterated import Iterated
from jaxcausal.processes.loss.checks import warn_if_latest_outcome_is_ignored
from jaxcausal.processes.staying.model import FollowUp
from jaxcausal.processes.treatment.panel import regime_chances
from jaxcausal.regimes.support import RegimeSupport


class ICE(Iterated):
    """Iterated conditional expectations: Robins (1998), 3.3 and 4.1; Murphy et al. (2001), (5.9).

    The outcome is regressed on the last period's history. Its prediction under the regime is
    regressed on the period before, and so on. The estimate is the mean of the first predictions.

    Args:
        outcome: The formula of each period's regression. `Regression(formula, per_period=False)`
            makes the periods share their coefficients.
        regime: A level, one level per period, a function from the data frame to levels, a
            `RandomRegime`, a `MixedRegime`, a `GracePeriod`, a `ModifiedRegime`, a dict by arm, or
            a dict of named regimes to compare.
        link: "identity" or "logit". By default it is "logit" for an event or an outcome with two
            values.
        borrow: True fits on everyone, False on those who have followed the regime so far. By
            default, True if the formula mentions the treatment.
        sweep: Add the formula's terms from all earlier periods: the extended sweep estimator.
        censoring: Without it, each regression is fitted on those seen at the next visit. With it,
            they are also weighted, as in Robins's section 10.1.
        among: The subgroup that the estimates are for, such as "age > 65", or "a == 1".
        structural, structural_link: A regression on baseline covariates and the arm.

    Example:
        >>> data = jc.simulate.equivalence_trial(500).data()  # the true difference is 0
        >>> fit = jc.ICE(outcome="x + cum(x)").fit(data)
        >>> print(fit.params["difference"].round(1))
        0.0
    """

    def _regime_models(self, support: RegimeSupport, setup: Setup, tag: str) -> RegimeModels:
        self._check_support(support, setup)
        arm = self._with_outcome(support, setup, tag, self._follow_up(support, setup))
        if self.structural is not None and arm.outcome is not None:
            require_structural_is_modelled(support.cohort, self.outcome, self.structural)
        if self._borrows(support.cohort):
            warn_if_few_follow(support, setup)
        return arm.replace(regime=regime_chances(support, setup, tag)) if support.is_random else arm

    def _regime_risk(self, support: RegimeSupport, setup: Setup) -> Model:
        self._check_support(support, setup)
        risk = self._iterated_risk(support, setup)
        return (
            risk.replace(regime=regime_chances(support, setup, "")) if support.is_random else risk
        )

    def _followers(self, cohort: Cohort) -> np.ndarray:
        followers = super()._followers(cohort)
        return cohort.present if self.borrow else followers

    def _check_support(self, support: RegimeSupport, setup: Setup) -> None:
        check_positivity(support, setup, "always" if self.borrow else "with borrow=True")
        check_outcome_model(support, setup, self.outcome, self._borrows(support.cohort))
        setup.account.assumptions.append("The outcome model is right in every period.")

    def _follow_up(self, support: RegimeSupport, setup: Setup) -> FollowUp:
        if self._loss_process.is_weighted(setup):
            return self._weights_for_loss(support, setup)
        cohort = support.cohort
        rows = cohort.present if self._borrows(cohort) else support.follows
        warn_if_latest_outcome_is_ignored(
            cohort, setup, self.outcome, "outcome", cohort.lost & rows
        )
        return self._loss_process.unweighted(cohort, setup, rows)
