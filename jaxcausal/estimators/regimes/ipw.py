"""Inverse probability weighting for a regime: Murphy et al. (2001), equation (4.5)."""

from __future__ import annotations

from typing import ClassVar

from jaxcausal.engine.solver import Model
from jaxcausal.estimators.compliance.weighted_risk import WeightedRisk
from jaxcausal.estimators.regimes.equations import RegimeModels
from jaxcausal.estimators.regimes.regime_mean import RegimeMean, regime_models, regime_weights
from jaxcausal.regimes.known import TreatmentFormula
from jaxcausal.regimes.support import RegimeSupport
from jaxcausal.results.setup import Setup

ASSUMPTION = (
    "The propensity model is right, and gives a chance to every treatment that the regime asks for."
)


class IPW(RegimeMean):
    """Inverse probability weighting for a regime: Murphy et al. (2001), equation (4.5).

    Subjects are weighted by W = prod_t p_t(A_t) / pi_t(A_t), where p is the regime's chance of the
    treatment that they had and pi its chance in the data. The weights are normalised. For an event,
    the weights through each period give a Kaplan-Meier or Aalen-Johansen curve.

    Args:
        propensity: The model pi, fitted on everyone: a formula, a `Regression`, or `Known`.
        regime: A level, one level per period, a function from the data frame to levels, a
            `RandomRegime`, a `MixedRegime`, a dict by arm, or a dict of named regimes to compare.
        structural, structural_link: A regression on baseline covariates and the arm.
    """

    propensity: TreatmentFormula | None = None

    _weighted: ClassVar[bool] = True

    def _regime_models(self, support: RegimeSupport, setup: Setup, tag: str) -> RegimeModels:
        setup.assumptions.append(ASSUMPTION)
        weights, loss = regime_weights(support, setup, tag, self.propensity), self._loss_process
        borrows = loss.mentions_treatment(support.cohort)
        follow_up = loss.under_regime(support, setup, borrows=borrows)
        return regime_models(support, follow_up, tag).weighted(weights)

    def _regime_risk(self, support: RegimeSupport, setup: Setup) -> Model:
        cohort, events = support.cohort, self._event_process
        setup.assumptions.append(ASSUMPTION)
        weights = regime_weights(support, setup, "", self.propensity)
        self._declare_risk(cohort, setup, support.follows)
        return WeightedRisk(
            last=support.last,
            follow_up=events.under_regime(
                support, setup, borrows=events.mentions_treatment(cohort)
            ),
            follows=support.follows,
            propensity=weights.propensity,
            regime=weights.regime,
        )
