"""Weighting and iterated regressions together: Murphy et al. (2001), equation (5.7)."""

from __future__ import annotations

from jaxcausal.checks.bound import checked_bound, watch_bound
from jaxcausal.checks.outcome_model import note_if_treatment_is_ignored
from jaxcausal.engine.solver import Model
from jaxcausal.estimators.regimes.equations import RegimeModels, RegimeWeights
from jaxcausal.estimators.regimes.iterated import Iterated
from jaxcausal.estimators.regimes.regime_mean import regime_weights
from jaxcausal.regimes.known import TreatmentFormula
from jaxcausal.regimes.support import RegimeSupport
from jaxcausal.results.setup import Setup

ASSUMPTIONS = (
    "The propensity model is right, or the outcome model is right in every period.",
    "Every treatment that the regime asks for has some chance in the data.",
)


class DoublyRobust(Iterated):
    """Weighting and iterated regressions together: Murphy et al. (2001), equation (5.7).

    The estimate is the mean of Q_0 + sum_t W_t (Q_{t+1} - g_t), with the predictions g and Q of
    `ICE` and the weights W of `IPW` through period t. One of the two models may be wrong.

    Args:
        propensity: As in `IPW`. With borrow=False it too is fitted on the regime's followers.
        outcome, link, borrow, sweep: As in `ICE`.
        regime: A level, one level per period, a function from the data frame to levels, a
            `RandomRegime`, a `MixedRegime`, a `GracePeriod`, a `ModifiedRegime`, a dict by arm, or
            a dict of named regimes to compare.
        bound: The least cumulative probability of following the regime and staying in follow-up.
            No weight exceeds its inverse. By default there is none.
        structural, structural_link: A regression on baseline covariates and the arm.
    """

    propensity: TreatmentFormula | None = None
    bound: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.bound is not None:
            checked_bound(self.bound)

    def _regime_models(self, support: RegimeSupport, setup: Setup, tag: str) -> RegimeModels:
        weights = self._weights(support, setup, tag)
        follow_up = self._weights_for_loss(support, setup)
        arm = self._with_outcome(support, setup, tag, follow_up).weighted(weights)
        return arm.replace(largest_weight=self._largest_weight(support, setup, tag))

    def _regime_risk(self, support: RegimeSupport, setup: Setup) -> Model:
        propensity, regime = self._weights(support, setup, "")
        risk = self._iterated_risk(support, setup).replace(propensity=propensity, regime=regime)
        return risk.replace(largest_weight=self._largest_weight(support, setup, ""))

    def _largest_weight(self, support: RegimeSupport, setup: Setup, tag: str) -> float | None:
        return watch_bound(support.cohort, setup, self.bound, tag) if self.bound else None

    def _weights(self, support: RegimeSupport, setup: Setup, tag: str) -> RegimeWeights:
        setup.assumptions += ASSUMPTIONS
        note_if_treatment_is_ignored(support, setup, self.outcome, self._borrows(support.cohort))
        among = support.at_risk if self.borrow is False and "phi3" not in setup.active else None
        return regime_weights(support, setup, tag, self.propensity, among)
