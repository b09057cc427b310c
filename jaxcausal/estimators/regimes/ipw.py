"""Inverse probability weighting for a regime: Murphy et al. (2001), equation (4.5)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar

from jaxcausal.analysis.setup import RestsOn, Setup
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.engine.solver import Model
from jaxcausal.errors import SpecificationError, one_of
from jaxcausal.estimators.compliance.episode_risk import episode_risk
from jaxcausal.estimators.compliance.weighted_risk import WeightedRisk
from jaxcausal.estimators.in_continuous_time import InContinuousTime
from jaxcausal.estimators.regimes.equations import RegimeModels
from jaxcausal.estimators.regimes.regime_mean import RegimeMean, regime_models, regime_weights
from jaxcausal.processes.treatment.episode_regimes import regime_over_propensity
from jaxcausal.processes.treatment.episodes import TIMINGS, Timing, TreatmentKeywords
from jaxcausal.regimes.kinds import Regime, in_arm
from jaxcausal.regimes.known import TreatmentFormulas
from jaxcausal.regimes.support import RegimeSupport

ASSUMPTION = (
    "The propensity model is right, and gives a chance to every treatment that the regime asks for."
)


class IPW(RegimeMean, InContinuousTime):
    """Inverse probability weighting for a regime: Murphy et al. (2001), equation (4.5).

    Subjects are weighted by W = prod_t p_t(A_t) / pi_t(A_t), where p is the regime's chance of the
    treatment that they had and pi its chance in the data. The weights are normalised. For an event,
    the weights through each period give a Kaplan-Meier or Aalen-Johansen curve.

    Args:
        propensity: The model pi, fitted on everyone: a formula, a `Regression`, or `Known`. For
            several treatments, one of those for all or a dict with one for each.
        regime: A level, one level per period, a function from the data frame to levels, a
            `RandomRegime`, a `MixedRegime`, a `GracePeriod`, a `ModifiedRegime`, a dict by arm, or
            a dict of named regimes to compare.
        among: The subgroup that the estimates are for, such as "age > 65", or "a == 1".
        structural, structural_link: A regression on baseline covariates and the arm.
        timing: On Episodes, "rows" if treatment is chosen as each row starts, and "continuous" if
            at any moment. By default it follows from the data.
        decisions: On Episodes, a 0/1 column that marks the only rows on which it could change.

    Example:
        >>> data = jc.simulate.sequential_study(1000).data()
        >>> regimes = {"never": 0, "always": 1}
        >>> fit = jc.IPW(regime=regimes, propensity="z + x + lag(a)").fit(data)
        >>> print(fit.params["difference"].round(1))
        -3.1
    """

    propensity: TreatmentFormulas | None = None
    timing: Timing | None = None
    decisions: str | None = None

    _weighted: ClassVar[bool] = True
    _rests_on: ClassVar[RestsOn] = "weights"

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("timing", self.timing, TIMINGS)

    def _regime_models(self, support: RegimeSupport, setup: Setup, tag: str) -> RegimeModels:
        setup.account.assumptions.append(ASSUMPTION)
        weights, loss = regime_weights(support, setup, tag, self.propensity), self._loss_process
        borrows = loss.mentions_treatment(support.cohort)
        follow_up = loss.under_regime(support, setup, borrows=borrows)
        return regime_models(support, follow_up, tag).weighted(weights)

    def _regime_risk(self, support: RegimeSupport, setup: Setup) -> Model:
        cohort, events = support.cohort, self._event_process
        setup.account.assumptions.append(ASSUMPTION)
        weights = regime_weights(support, setup, "", self.propensity)
        self._declare_risk(cohort, setup, support.counted)
        return WeightedRisk(
            last=support.last,
            follow_up=events.under_regime(
                support, setup, borrows=events.mentions_treatment(cohort)
            ),
            follows=support.follows,
            propensity=weights.propensity,
            regime=weights.regime,
        )

    def _episode_regime(self, cohort: Histories) -> Regime:
        if self.structural is not None:
            raise SpecificationError(
                "structural= regresses a measured outcome. For an event on Episodes, use jc.CoxMSM."
            )
        if self.among is not None:
            raise SpecificationError(
                "among= needs a Panel. episodes.to_panel(width=...) makes one."
            )
        return in_arm(self.regime, cohort.arm, cohort.subjects.arms)

    def _episode_model(self, cohort: Histories, setup: Setup, last: int) -> Model:
        setup.account.assumptions += [
            "Treatment depends on prognosis only through the measured past.",
            ASSUMPTION,
        ]
        support = self._support(cohort, setup)
        if isinstance(self.propensity, Mapping):
            raise SpecificationError(
                "A dict for propensity= is for a Panel with several treatments."
            )
        keywords = TreatmentKeywords(self.propensity, self.timing, self.decisions)
        factors = regime_over_propensity(cohort, setup, support, keywords, cohort.clock.times[last])
        follows = support.follows[:, 0]
        return episode_risk(cohort, setup, self._event_process, follows, last, factors=factors)
