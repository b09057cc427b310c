"""The per-protocol analysis."""

from __future__ import annotations

from typing import Self

from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.setup import Setup
from jaxcausal.analysis.specification import changed
from jaxcausal.checks.switching import check_assigned
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.data.layout import Layout, Members
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.solver import Model
from jaxcausal.estimators.base import Estimator, builds
from jaxcausal.estimators.compliance.episode_risk import episode_risk
from jaxcausal.estimators.compliance.non_response import (
    Missing,
    missing_keyword,
    require_one_rule,
    rule_for_missing,
)
from jaxcausal.estimators.compliance.protocol import is_assigned, protocol_of, rule_in
from jaxcausal.estimators.compliance.weighted_mean import followers_of, mean_of_followers
from jaxcausal.estimators.compliance.weighted_risk import (
    followers_through,
    risk_of_followers,
    with_rates_of_leaving,
)
from jaxcausal.estimators.shared_keywords import events_of
from jaxcausal.estimators.traits import Traits
from jaxcausal.formulas.regression import ModelFormula
from jaxcausal.keywords import Effect, Rule, SelectionFunction, SensitivityValue, Time
from jaxcausal.outcomes.base import Following
from jaxcausal.outcomes.count_by_period import CountByPeriod
from jaxcausal.outcomes.count_in_time import CountInTime
from jaxcausal.outcomes.event_by_period import EventByPeriod
from jaxcausal.outcomes.event_in_time import EventInTime
from jaxcausal.outcomes.measured import Measured
from jaxcausal.processes.loss.episode_followers import checked_on_rows
from jaxcausal.regimes.kinds import Rules
from jaxcausal.results.over_time.fit_over_time import FitOverTime

STRATEGY = (
    "None of ICH E9(R1)'s: it compares those who stayed on protocol. That is the hypothetical "
    "strategy only if leaving is unrelated to prognosis."
)
ASSUMPTION = "Leaving the protocol is unrelated to prognosis."


class PerProtocol(Estimator[FitOverTime]):
    """The mean outcome of those who stayed on protocol.

    By default the treatment is 0 on protocol and 1 off it. For events, the result is the risk or
    the mean count when subjects are censored as they leave the protocol. `difference` is the other
    arm minus the control. The estimate is biased unless leaving is unrelated to prognosis.

    Args:
        regime: What counts as the protocol. It may be a level of the treatment, one level for each
            period, a function from the data frame to levels, a dict by arm, or a dict of named
            regimes. On Episodes, "assigned" keeps each arm on its own treatment, and is the default
            if the data show which that is. Otherwise the default is 0, and the fit asks if the data
            leave that in doubt.
        missing: With "non_response", a missing outcome of 0s and 1s counts as the worse of the two
            values, which the data's `better` identifies. This takes the place of `censoring`.

    Example:
        >>> data = jc.simulate.equivalence_trial(500).data()  # the true difference is 0
        >>> fit = jc.PerProtocol().fit(data)  # biased, since the sicker stop
        >>> print(fit.params["difference"].round(1))
        -2.2
    """

    regime: Rules | None = None
    missing: Missing | None = missing_keyword()
    censoring: ModelFormula | None = None
    phi3: SensitivityValue | None = None
    censoring_selection: SelectionFunction = "1"
    horizon: Time | None = None
    effect: Effect = "total"
    competing: ModelFormula | None = None

    _traits = Traits(result=FitOverTime, horizon="settles", competing="either")

    def __post_init__(self) -> None:
        super().__post_init__()
        require_one_rule(self)

    @builds(Measured)
    def _mean(self, outcome: Measured, cohort: Cohort, setup: Setup) -> Model:
        setup.targets.labels.append(Label("mean"))
        _describe(setup)
        support = followers_of(cohort, setup, self._rule(cohort))
        return mean_of_followers(support, setup, rule_for_missing(self, setup))

    @builds(EventByPeriod, CountByPeriod)
    def _risk(self, outcome: EventByPeriod, cohort: Cohort, setup: Setup) -> Model:
        last = outcome.last(cohort, self._following(cohort))
        support = followers_through(cohort, setup, self._rule(cohort), last)
        outcome.declare_risk(cohort, setup, support.follows)
        _describe(setup)
        risk = risk_of_followers(support, setup, events_of(self, outcome), last)
        return with_rates_of_leaving(risk, support, setup)

    @builds(EventInTime, CountInTime)
    def _risk_in_time(self, outcome: EventInTime, cohort: Histories, setup: Setup) -> Model:
        cohort, last = outcome.declare_risk(cohort, setup, self._following(cohort))
        _describe(setup)
        if is_assigned(self.regime):
            check_assigned(cohort, setup)
        support = checked_on_rows(cohort, setup, self._rule(cohort), may_allow_any=True)
        return episode_risk(cohort, setup, events_of(self, outcome), support.follows[:, 0], last)

    def _for_data(self, data: Layout) -> Self:
        return changed(self, regime=protocol_of(self.regime, data, data._subjects.arms))

    def _following(self, cohort: Members) -> Following:
        return Following(self._rule(cohort))

    def _rule(self, cohort: Members) -> Rule:
        return rule_in(cohort, self.regime, "PerProtocol")


def _describe(setup: Setup) -> None:
    setup.account.strategy = STRATEGY
    setup.account.assumptions.append(ASSUMPTION)
