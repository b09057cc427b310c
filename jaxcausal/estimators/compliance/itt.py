"""Intention to treat."""

from __future__ import annotations

from jaxcausal.data.cohort import Cohort
from jaxcausal.engine.solver import Model
from jaxcausal.estimators.compliance.weighted_mean import WeightedMean
from jaxcausal.estimators.compliance.weighted_risk import WeightedRisk
from jaxcausal.estimators.over_time import OverTime
from jaxcausal.results.fit_over_time import FitOverTime
from jaxcausal.results.labels import Label
from jaxcausal.results.setup import Setup

ASSUMPTION = (
    "It measures assignment. It gives the effect of following the protocol only if leaving it does "
    "not change the outcome."
)


class ITT(OverTime[FitOverTime]):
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
