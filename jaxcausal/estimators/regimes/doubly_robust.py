"""Weighting and iterated regressions together: Murphy et al. (2001), equation (5.7)."""

from __future__ import annotations

from typing import Any, ClassVar, Self, cast

import numpy as np

from jaxcausal.analysis.setup import RestsOn, Setup
from jaxcausal.checks.outcome_model import note_if_treatment_is_ignored
from jaxcausal.engine.solver import Model
from jaxcausal.errors import JaxCausalWarning, SpecificationError
from jaxcausal.estimators.regimes.equations import RegimeModels, RegimeWeights
from jaxcausal.estimators.regimes.iterated import Iterated
from jaxcausal.estimators.regimes.regime_mean import regime_weights
from jaxcausal.formulas.learner import Learners
from jaxcausal.formulas.regression import ModelFormulas
from jaxcausal.processes.learners.cross_fitting import KEYWORDS, Learned, with_folds
from jaxcausal.processes.weights.bound import checked_bound, largest_weights
from jaxcausal.regimes.known import TreatmentFormulas
from jaxcausal.regimes.support import RegimeSupport
from jaxcausal.results.intervals.inference import checked_count
from jaxcausal.sensitivity_parameters import PHI3

EITHER = "The propensity model is right, or the outcome model is right in every period."
LEARNED = (
    "The models of treatment, loss and the outcome all come close to the truth as the study grows. "
    "If only one side does, the estimate is consistent but its interval may be wrong."
)
POSITIVITY = "Every treatment that the regime asks for has some chance in the data."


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
            No weight exceeds its inverse. By default there is none; with learners, `TMLE`'s.
        folds, seed: For a `Learner`, which may stand for any of the models: the number of folds of
            cross-fitting, or a column that holds them; and the seed of the folds and the learners.
        among: The subgroup that the estimates are for, such as "age > 65", or "a == 1".
        structural, structural_link: A regression on baseline covariates and the arm.

    Example:
        >>> data = jc.simulate.sequential_study(1000).data()
        >>> model = jc.DoublyRobust(propensity="z + x + lag(a)", outcome="z + cum(x) + cum(a)")
        >>> fit = model.fit(data)  # had nobody been treated
        >>> print(fit.params["mean"].round(1))
        5.0
    """

    outcome: ModelFormulas | Learners  # type: ignore[assignment]
    propensity: ModelFormulas | TreatmentFormulas | Learners | None = None
    censoring: ModelFormulas | Learners | None = None  # type: ignore[assignment]
    competing: ModelFormulas | Learners | None = None  # type: ignore[assignment]
    bound: float | None = None
    folds: int | str = 5
    seed: int = 0

    _rests_on: ClassVar[RestsOn] = "either"
    _bounds_by_default: ClassVar[bool] = False  # even if the weights' models are formulas

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.bound is not None:
            checked_bound(self.bound)
        if not isinstance(self.folds, str):
            checked_count("folds", self.folds, 2)
        checked_count("seed", self.seed, 0)

    def _prepared(self, data: Any) -> tuple[Self, Any, list[JaxCausalWarning]]:
        return super(DoublyRobust, with_folds(self, data, self.folds, self.seed))._prepared(data)

    @property
    def _learned(self) -> set[str]:
        """The keywords that hold a learner."""
        return {name for name in KEYWORDS if isinstance(getattr(self, name), Learned)}

    def _regime_models(self, support: RegimeSupport, setup: Setup, tag: str) -> RegimeModels:
        weights = self._weights(support, setup, tag)
        follow_up = self._weights_for_loss(support, setup)
        arm = self._with_outcome(support, setup, tag, follow_up).weighted(weights)
        return arm.replace(largest_weight=self._largest_weight(support, setup, tag))

    def _regime_risk(self, support: RegimeSupport, setup: Setup) -> Model:
        propensity, regime = self._weights(support, setup, "")
        risk = self._iterated_risk(support, setup).replace(propensity=propensity, regime=regime)
        return risk.replace(largest_weight=self._largest_weight(support, setup, ""))

    def _largest_weight(self, support: RegimeSupport, setup: Setup, tag: str) -> np.ndarray | None:
        by_default = self._bounds_by_default or self._learned - {"outcome"}
        bounded = by_default if self.bound is None else self.bound
        return largest_weights(support, setup, self.bound, tag) if bounded else None

    def _weights(self, support: RegimeSupport, setup: Setup, tag: str) -> RegimeWeights:
        outcome, propensity = cast(Any, self.outcome), cast(Any, self.propensity)  # as prepared
        setup.account.assumptions += (LEARNED if self._learned else EITHER, POSITIVITY)
        if self._learned and PHI3 in setup.active:
            raise SpecificationError(
                "phi3 cannot be used with a Learner. It makes loss depend on an outcome that was "
                "not seen, which no learner can be trained on, and the estimate is then no longer "
                "doubly robust. Do the sensitivity analysis with formulas."
            )
        borrows = self._borrows(support.cohort)
        note_if_treatment_is_ignored(
            support, setup, outcome, borrows, "propensity" in self._learned
        )
        among = support.at_risk if self.borrow is False and PHI3 not in setup.active else None
        return regime_weights(support, setup, tag, propensity, among)
