"""Intention to treat."""

from __future__ import annotations

from typing import Any, ClassVar, Literal

import numpy as np

from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.setup import Setup
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.solver import Model
from jaxcausal.errors import SpecificationError, one_of
from jaxcausal.estimators.compliance.episode_risk import episode_risk
from jaxcausal.estimators.compliance.standardised_mean import standardised_mean
from jaxcausal.estimators.compliance.weighted_mean import WeightedMean
from jaxcausal.estimators.compliance.weighted_risk import WeightedRisk
from jaxcausal.estimators.in_continuous_time import InContinuousTime

ASSUMPTION = (
    "It measures assignment. It gives the effect of following the protocol only if leaving it does "
    "not change the outcome."
)


class ITT(InContinuousTime):
    """Intention to treat: the mean outcome or the risk of each arm, as it was randomised.

    Args:
        covariates: A formula in baseline covariates. The outcome is regressed on it and on the arm,
            and each arm's mean is the average over all subjects of what is predicted in that arm.
        link: Of that regression: "identity" or "logit". By default it is logistic for an outcome
            of 0s and 1s.

    Example:
        >>> data = jc.simulate.equivalence_trial(500).data()  # the true difference is 0
        >>> fit = jc.ITT().fit(data)  # it counts the cost of stopping
        >>> print(fit.params["difference"].round(1))
        3.5
    """

    covariates: str | None = None
    link: Literal["identity", "logit"] | None = None

    _several_treatments = True
    _strategy: ClassVar[str] = (
        "Treatment policy: the effect of assignment, whatever treatment follows."
    )

    def __post_init__(self) -> None:
        if one_of("link", self.link, (None, "identity", "logit")) and self.covariates is None:
            raise SpecificationError("link= is that of the regression on covariates=. Give those.")

    def _arms(self, data: Any) -> tuple[Any, ...]:
        if self.covariates is not None and data._roles.event is not None:
            raise SpecificationError(
                "covariates= regresses a measured outcome. To adjust a risk, leave it out and call "
                f"fit.adjusted({self.covariates!r})."
            )
        return super()._arms(data) if self.covariates is None else (None,)

    def _model(self, cohort: Cohort, setup: Setup) -> Model:
        setup.account.assumptions.append(ASSUMPTION)
        if self.covariates is not None:
            return standardised_mean(cohort, setup, self.covariates, self.link, self._loss_process)
        setup.targets.labels.append(Label("mean"))
        return WeightedMean(follow_up=self._loss_process.among_everyone(cohort, setup))

    def _risk_model(self, cohort: Cohort, setup: Setup) -> Model:
        self._declare_risk(cohort, setup, cohort.present)
        setup.account.assumptions.append(ASSUMPTION)
        follow_up = self._event_process.among_everyone(cohort, setup)
        return WeightedRisk(last=self._last(cohort), follow_up=follow_up, follows=cohort.present)

    def _episode_model(self, cohort: Histories, setup: Setup, last: int) -> Model:
        setup.account.assumptions.append(ASSUMPTION)
        return episode_risk(cohort, setup, self._event_process, np.ones_like(cohort.opens), last)
