"""Intention to treat."""

from __future__ import annotations

import numpy as np

from jaxcausal.data.cohort import Cohort
from jaxcausal.data.histories import Histories
from jaxcausal.engine.solver import Model
from jaxcausal.estimators.compliance.episode_risk import episode_risk
from jaxcausal.estimators.compliance.weighted_mean import WeightedMean
from jaxcausal.estimators.compliance.weighted_risk import WeightedRisk
from jaxcausal.estimators.in_continuous_time import InContinuousTime
from jaxcausal.results.labels import Label
from jaxcausal.results.setup import Setup

ASSUMPTION = (
    "It measures assignment. It gives the effect of following the protocol only if leaving it does "
    "not change the outcome."
)


class ITT(InContinuousTime):
    """Intention to treat: the mean outcome or the risk of each arm, as it was randomised."""

    def _model(self, cohort: Cohort, setup: Setup) -> Model:
        setup.labels.append(Label("mean"))
        setup.assumptions.append(ASSUMPTION)
        return WeightedMean(follow_up=self._loss_process.among_everyone(cohort, setup))

    def _risk_model(self, cohort: Cohort, setup: Setup) -> Model:
        self._declare_risk(cohort, setup, cohort.present)
        setup.assumptions.append(ASSUMPTION)
        follow_up = self._event_process.among_everyone(cohort, setup)
        return WeightedRisk(last=self._last(cohort), follow_up=follow_up, follows=cohort.present)

    def _episode_model(self, cohort: Histories, setup: Setup, last: int) -> Model:
        setup.assumptions.append(ASSUMPTION)
        return episode_risk(cohort, setup, self._event_process, np.ones_like(cohort.opens), last)
