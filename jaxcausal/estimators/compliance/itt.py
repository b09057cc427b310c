"""Intention to treat."""

from __future__ import annotations

from typing import Literal

import numpy as np

from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.setup import Setup
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.data.layout import Layout
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.solver import Model
from jaxcausal.errors import SpecificationError
from jaxcausal.estimators.base import Estimator, builds
from jaxcausal.estimators.compliance.episode_risk import episode_risk
from jaxcausal.estimators.compliance.non_response import (
    Missing,
    missing_keyword,
    require_one_rule,
    rule_for_missing,
)
from jaxcausal.estimators.compliance.standardised_mean import standardised_mean
from jaxcausal.estimators.compliance.weighted_mean import WeightedMean
from jaxcausal.estimators.compliance.weighted_risk import WeightedRisk
from jaxcausal.estimators.declarations import keyword
from jaxcausal.estimators.shared_keywords import events_of
from jaxcausal.estimators.traits import Traits
from jaxcausal.formulas.regression import ModelFormula
from jaxcausal.keywords import Effect, SelectionFunction, SensitivityValue, Time
from jaxcausal.outcomes.count_by_period import CountByPeriod
from jaxcausal.outcomes.count_in_time import CountInTime
from jaxcausal.outcomes.event_by_period import EventByPeriod
from jaxcausal.outcomes.event_in_time import EventInTime
from jaxcausal.outcomes.measured import Measured
from jaxcausal.results.over_time.fit_over_time import FitOverTime

STRATEGY = "Treatment policy: the effect of assignment, whatever treatment follows."
ASSUMPTION = (
    "It measures assignment. It gives the effect of following the protocol only if leaving it does "
    "not change the outcome."
)
NOT_FOR_A_RISK = (
    "covariates= regresses a measured outcome. To adjust a risk or a count, leave it out and call "
    "fit.adjusted({value!r})."
)


class ITT(Estimator[FitOverTime]):
    """Intention to treat: the mean outcome, risk or mean count of each arm, as it was randomised.

    The treatment that subjects took plays no part. `difference` is the other arm minus the control.

    Args:
        covariates: A formula in baseline covariates. The outcome is regressed on it and on the arm,
            and each arm's mean is the average over all subjects of what is predicted in that arm.
            To give the arms their own slopes, mention the arm, as in "arm * age". For a time to an
            event, use the fit's `adjusted` instead.
        link: The link of that regression, "identity" or "logit". By default it is "logit" for an
            outcome of 0s and 1s. Either way, the results are means and their difference.
        missing: With "non_response", a missing outcome of 0s and 1s counts as the worse of the two
            values, which the data's `better` identifies. This takes the place of `censoring`.

    Example:
        >>> data = jc.simulate.equivalence_trial(500).data()  # the true difference is 0
        >>> fit = jc.ITT().fit(data)  # it counts the cost of stopping
        >>> print(fit.params["difference"].round(1))
        3.5
    """

    covariates: str | None = keyword(only_for=(Measured,), otherwise=NOT_FOR_A_RISK)
    link: Literal["identity", "logit"] | None = None
    missing: Missing | None = missing_keyword()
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
        require_one_rule(self)
        if self.link is not None and self.covariates is None:
            raise SpecificationError("link= is that of the regression on covariates=. Give those.")

    @builds(Measured)
    def _mean(self, outcome: Measured, cohort: Cohort, setup: Setup) -> Model:
        _describe(setup)
        loss = rule_for_missing(self, setup)
        if self.covariates is not None:
            return standardised_mean(cohort, setup, self.covariates, self.link, loss)
        setup.targets.labels.append(Label("mean"))
        return WeightedMean(follow_up=loss.among_everyone(cohort, setup))

    @builds(EventByPeriod, CountByPeriod)
    def _risk(self, outcome: EventByPeriod, cohort: Cohort, setup: Setup) -> Model:
        outcome.declare_risk(cohort, setup, cohort.present)
        _describe(setup)
        follow_up = events_of(self, outcome).among_everyone(cohort, setup)
        return WeightedRisk(last=outcome.last(cohort), follow_up=follow_up, follows=cohort.present)

    @builds(EventInTime, CountInTime)
    def _risk_in_time(self, outcome: EventInTime, cohort: Histories, setup: Setup) -> Model:
        cohort, last = outcome.declare_risk(cohort, setup)
        _describe(setup)
        return episode_risk(
            cohort, setup, events_of(self, outcome), np.ones_like(cohort.opens), last
        )

    def _spans_arms(self, data: Layout) -> bool:
        return self.covariates is not None


def _describe(setup: Setup) -> None:
    setup.account.strategy = STRATEGY
    setup.account.assumptions.append(ASSUMPTION)
