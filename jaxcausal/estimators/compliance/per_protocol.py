"""The per-protocol analysis."""

from __future__ import annotations

from jaxcausal.data.cohort import Cohort
from jaxcausal.engine.solver import Model
from jaxcausal.estimators.compliance.weighted_mean import followers_of, mean_of_followers
from jaxcausal.estimators.weights_for_loss import WeightsForLoss
from jaxcausal.results.fit import Fit
from jaxcausal.results.labels import Label
from jaxcausal.results.setup import Setup


class PerProtocol(WeightsForLoss[Fit]):
    """The mean outcome of those who stayed on protocol (Robins's beta_sa)."""

    def _model(self, cohort: Cohort, setup: Setup) -> Model:
        setup.labels.append(Label("mean"))
        setup.assumptions.append("Leaving the protocol is unrelated to prognosis.")
        return mean_of_followers(followers_of(cohort, setup, 0), setup, self._loss_process)
