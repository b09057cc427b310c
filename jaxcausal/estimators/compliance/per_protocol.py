"""The per-protocol analysis."""

from __future__ import annotations

from typing import ClassVar

from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.switching import check_assigned
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.solver import Model
from jaxcausal.estimators.compliance.episode_risk import episode_risk
from jaxcausal.estimators.compliance.on_protocol import OnProtocol
from jaxcausal.estimators.compliance.weighted_mean import followers_of, mean_of_followers
from jaxcausal.estimators.compliance.weighted_risk import (
    followers_through,
    risk_of_followers,
    with_rates_of_leaving,
)

ASSUMPTION = "Leaving the protocol is unrelated to prognosis."


class PerProtocol(OnProtocol):
    """The mean outcome of those who stayed on protocol (Robins's beta_sa).

    For an event, it is the risk when subjects are censored as they leave the protocol.

    Example:
        >>> data = jc.simulate.equivalence_trial(500).data()  # the true difference is 0
        >>> fit = jc.PerProtocol().fit(data)  # biased, since the sicker stop
        >>> print(fit.params["difference"].round(1))
        -2.2
    """

    _strategy: ClassVar[str] = (
        "None of ICH E9(R1)'s: it compares those who stayed on protocol. That is the hypothetical "
        "strategy only if leaving is unrelated to prognosis."
    )

    def _model(self, cohort: Cohort, setup: Setup) -> Model:
        setup.targets.labels.append(Label("mean"))
        setup.account.assumptions.append(ASSUMPTION)
        support = followers_of(cohort, setup, self._rule)
        return mean_of_followers(support, setup, self._loss_process)

    def _risk_model(self, cohort: Cohort, setup: Setup) -> Model:
        last = self._last(cohort)
        support = followers_through(cohort, setup, self._rule, last)
        self._declare_risk(cohort, setup, support.follows)
        setup.account.assumptions.append(ASSUMPTION)
        risk = risk_of_followers(support, setup, self._event_process, last)
        return with_rates_of_leaving(risk, support, setup)

    def _episode_model(self, cohort: Histories, setup: Setup, last: int) -> Model:
        setup.account.assumptions.append(ASSUMPTION)
        if self._is_assigned:
            check_assigned(cohort, setup)
        follows = self._support(cohort, setup, may_allow_any=True).follows[:, 0]
        return episode_risk(cohort, setup, self._event_process, follows, last)
