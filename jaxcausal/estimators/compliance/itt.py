"""Intention to treat."""

from __future__ import annotations

from jaxcausal.data.cohort import Cohort
from jaxcausal.engine.solver import Model
from jaxcausal.estimators.compliance.weighted_mean import WeightedMean
from jaxcausal.estimators.weights_for_loss import WeightsForLoss
from jaxcausal.results.fit import Fit
from jaxcausal.results.labels import Label
from jaxcausal.results.setup import Setup

ASSUMPTION = (
    "It measures assignment. It gives the effect of following the protocol only if leaving it does "
    "not change the outcome."
)


class ITT(WeightsForLoss[Fit]):
    """Intention to treat: the mean outcome of each arm as it was randomised."""

    def _model(self, cohort: Cohort, setup: Setup) -> Model:
        setup.labels.append(Label("mean"))
        setup.assumptions.append(ASSUMPTION)
        return WeightedMean(follow_up=self._loss_process.among_everyone(cohort, setup))
