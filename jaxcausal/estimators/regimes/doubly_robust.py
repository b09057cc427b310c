"""Weighting and iterated regressions together: Murphy et al. (2001), equation (5.7)."""

from __future__ import annotations

from typing import Any, ClassVar, Self, cast

import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.outcome_model import note_if_treatment_is_ignored
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.data.layout import Layout, Members
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.data.panel.panel import Panel
from jaxcausal.errors import SpecificationError
from jaxcausal.estimators.base import Estimator, builds
from jaxcausal.estimators.declarations import at_least, keyword
from jaxcausal.estimators.regimes.augmented.building import AugmentedModels, augmented_risk
from jaxcausal.estimators.regimes.augmented.model import AugmentedRisk
from jaxcausal.estimators.regimes.augmented.requirements import require_keywords_in_time
from jaxcausal.estimators.regimes.equations import MarginalMean, RegimeModels, RegimeWeights
from jaxcausal.estimators.regimes.iterated import OutcomeRegressions, check_mean_is_possible
from jaxcausal.estimators.regimes.iterated_risk import IteratedRisk
from jaxcausal.estimators.regimes.poor_overlap import PoorOverlap, for_eta, trim_keyword
from jaxcausal.estimators.regimes.regime_mean import (
    RegimeEstimand,
    regime_weights,
    structural_keyword,
)
from jaxcausal.estimators.regimes.structural import names_the_arm
from jaxcausal.estimators.shared_keywords import events_of, loss_of, quantiles
from jaxcausal.estimators.traits import Traits
from jaxcausal.formulas.learner import Learners
from jaxcausal.formulas.regression import ModelFormula, ModelFormulas
from jaxcausal.keywords import Effect, Link, Population, SelectionFunction, SensitivityValue, Time
from jaxcausal.outcomes.base import Following
from jaxcausal.outcomes.count_by_period import CountByPeriod
from jaxcausal.outcomes.event_by_period import EventByPeriod
from jaxcausal.outcomes.event_in_time import EventInTime
from jaxcausal.outcomes.measured import Measured
from jaxcausal.processes.confounding.panel import RegimeBias
from jaxcausal.processes.learners.cross_fitting import KEYWORDS, Learned, with_folds
from jaxcausal.processes.period_formulas import with_period_formulas
from jaxcausal.processes.weights.bound import checked_bound, largest_weights
from jaxcausal.processes.weights.checks import check_weights
from jaxcausal.processes.weights.truncation import Truncation
from jaxcausal.regimes.default_regime import DEFAULT_REGIME
from jaxcausal.regimes.kinds import Regimes
from jaxcausal.regimes.known import TreatmentFormula, TreatmentFormulas
from jaxcausal.regimes.support import RegimeSupport
from jaxcausal.results.intervals.inference import checked_count
from jaxcausal.results.over_time.fit_over_time import FitOverTime
from jaxcausal.sensitivity_parameters import PHI3

EITHER = "The propensity model is right, or the outcome model is right in every period."
EITHER_IN_TIME = "The models of treatment and loss are right, or the Cox model of each event is."
OUTCOME = "The outcome model is right in every period."
OUTCOME_IN_TIME = "The Cox model of each event is right."
LEARNED = (
    "The models of treatment, loss and the outcome all come close to the truth as the study grows. "
    "If only one side does, the estimate is consistent but its interval may be wrong."
)
FITTED_POPULATION = (
    "If the propensity model is wrong, the estimate is for the population that its fitted values "
    "define, and not for that of the true propensities."
)
TRUNCATED = "Truncated weights remove only part of its error."
POSITIVITY = "Every treatment that the regime asks for has some chance in the data."


def _count_or_column(name: str, value: int | str) -> None:
    if not isinstance(value, str):
        checked_count(name, value, 2)


class DoublyRobust(Estimator[FitOverTime]):
    """The mean, risk or count under a regime, by weighting and regression together.

    The estimate is the mean of Q_0 + sum_t W_t (Q_{t+1} - g_t), with the predictions g and Q of
    `ICE` and the weights W of `IPW` through period t (Murphy et al. 2001, equation 5.7). Either the
    weights or the regressions may be wrong. A `difference` is a later regime minus the first, or
    another arm minus the control.

    On Episodes it gives the risk under a 0/1 treatment that is chosen at entry (Ozenne et al.
    2020). Then `outcome`, `censoring` and `competing` are Cox models in covariates from entry, and
    a positive coefficient raises the hazard. One that mentions the treatment is fitted on everyone,
    and any other on each regime's followers. For the total effect `competing` has by default the
    terms of `outcome`. Ties follow Efron's rule, and `truncate` caps only the weights for
    treatment. In a large study the predictions are carried through windows of time, which moves an
    estimate by a small fraction of its standard error. For late entry, recurrent events, `eta` or
    `phi3` on Episodes, use `IPW`.

    Args:
        propensity: The model of treatment, as in `IPW`, or a `Learner`.
        outcome: The formula of each period's regression, as in `ICE`, or a `Learner`. Under a
            random regime, a formula without the treatment is right only if treatment has no effect,
            so the estimate then relies on `propensity`.
        link: The link of those regressions, as in `ICE`.
        borrow: True fits the regressions on everyone, and False on those who have followed the
            regime so far. By default it is True if `outcome` mentions the treatment. False fits
            `propensity` and `censoring` on the followers too, so later values may be missing.
        truncate: The quantile at which the weights are capped, as in `IPW`. The outcome model must
            then be right.
        bound: A floor on a subject's chance of having followed the regime and stayed in follow-up
            so far, so that no weight exceeds its inverse. By default there is none, unless the
            chances are learned, when it is that of `TMLE`.
        folds: For a `Learner`, the number of folds of cross-fitting, or a column that holds each
            subject's fold. Folds are drawn within each arm, and keep a cluster together.
        seed: The seed that draws the folds, and fills every `random_state` that a learner leaves at
            None.

    Example:
        >>> data = jc.simulate.sequential_study(1000).data()
        >>> model = jc.DoublyRobust(propensity="z + x + lag(a)", outcome="z + cum(x) + cum(a)")
        >>> fit = model.fit(data)  # had nobody been treated
        >>> print(fit.params["mean"].round(1))
        5.0
    """

    regime: Regimes = DEFAULT_REGIME
    propensity: ModelFormulas | TreatmentFormulas | Learners | None = None
    outcome: ModelFormulas | Learners
    link: Link | None = None
    borrow: bool | None = None
    sweep: bool = False
    bound: float | None = keyword(validator=lambda name, value: checked_bound(value))
    folds: int | str = keyword(5, validator=_count_or_column)
    seed: int = keyword(0, validator=at_least(0))
    among: str | None = None
    population: Population = "all"
    trim: float | None = trim_keyword()
    truncate: Truncation = keyword(validator=quantiles)
    structural: str | None = structural_keyword()
    structural_link: Link | None = None
    eta: SensitivityValue | None = 0.0
    bias: str = "1"
    censoring: ModelFormulas | Learners | None = None
    phi3: SensitivityValue | None = None
    censoring_selection: SelectionFunction = "1"
    horizon: Time | None = None
    effect: Effect = "total"
    competing: ModelFormulas | Learners | None = None

    _traits = Traits(
        result=FitOverTime,
        several_treatments=True,
        horizon="settles",
        competing="either",
        models_causes=True,
    )
    _bounds_by_default: ClassVar[bool] = False  # even if the weights' models are formulas

    def __post_init__(self) -> None:
        super().__post_init__()
        self._estimand.validate()
        self._overlap.validate(self.structural, learned="propensity" in self._learned)

    @builds(Measured)
    def _mean(self, outcome: Measured, cohort: Cohort, setup: Setup) -> MarginalMean:
        def arm(support: RegimeSupport, setup: Setup, tag: str) -> RegimeModels:
            weights, loss = self._weights(support, setup, tag), loss_of(self)
            check_weights(support.cohort, setup, tag)
            borrows = self._regressions.uses_leavers(support.cohort, loss)
            follow_up = loss.under_regime(support, setup, borrows=borrows)
            support = for_eta(support, setup, weights)
            models = self._regressions.of_mean(outcome, support, setup, tag, follow_up)
            largest = self._largest_weight(support, setup, tag)
            return models.weighted(weights).replace(largest_weight=largest)

        setup.checks.rests_on = "either"
        if self.structural is None:
            check_mean_is_possible(cohort, setup)
        return self._estimand.mean(cohort, setup, arm)

    @builds(EventByPeriod, CountByPeriod)
    def _risk(self, outcome: EventByPeriod, cohort: Cohort, setup: Setup) -> IteratedRisk:
        setup.checks.rests_on = "either"
        last = outcome.last(cohort, self._following(cohort))
        support = self._estimand.support_through(last, cohort, setup)
        weights = self._weights(support, setup, "")
        support = for_eta(support, setup, weights)
        risk = self._regressions.of_risk(outcome, support, setup, events_of(self, outcome))
        largest = self._largest_weight(support, setup, "")
        return risk.replace(**weights.for_events(risk.follow_up)._asdict(), largest_weight=largest)

    @builds(EventInTime)
    def _risk_in_time(self, outcome: EventInTime, cohort: Histories, setup: Setup) -> AugmentedRisk:
        propensity, formula = (
            cast(TreatmentFormula, self.propensity),
            cast(ModelFormula, self.outcome),
        )
        given = AugmentedModels(
            propensity, formula, self.borrow, events_of(self, outcome), self._overlap
        )
        setup.account.assumptions += (
            self._what_is_right(EITHER_IN_TIME, OUTCOME_IN_TIME),
            POSITIVITY,
        )
        return augmented_risk(outcome, cohort, setup, self._following(cohort), given)

    @property
    def _estimand(self) -> RegimeEstimand:
        return RegimeEstimand(self.regime, self.among, self.structural, self.structural_link)

    @property
    def _overlap(self) -> PoorOverlap:
        return PoorOverlap(self.population, self.trim, self.truncate)

    def _for_data(self, data: Layout) -> Self:
        if not isinstance(data, Panel):
            require_keywords_in_time(self)
            return self
        return with_period_formulas(with_folds(self, data, self.folds, self.seed), data)

    def _spans_arms(self, data: Layout) -> bool:
        return names_the_arm(self.structural, data)

    def _following(self, cohort: Members) -> Following:
        return self._estimand.following(cohort)

    @property
    def _regressions(self) -> OutcomeRegressions:
        formulas = cast(ModelFormulas, self.outcome)  # `_for_data` has laid out any learner
        bias = RegimeBias(self.bias, by_covariates=self.structural is not None)
        return OutcomeRegressions(formulas, self.link, self.borrow, self.sweep, bias)

    @property
    def _learned(self) -> set[str]:
        """The keywords that hold a learner."""
        return {name for name in KEYWORDS if isinstance(getattr(self, name), Learned)}

    def _what_is_right(self, either: str, outcome: str) -> str:
        """The assumption about the models, from those that `either` or the `outcome` is right."""
        tilted = f" {FITTED_POPULATION}" * self._overlap.tilts
        if self.truncate is not None:
            return f"{outcome} {TRUNCATED}{tilted}"
        return LEARNED if self._learned and not tilted else either + tilted

    def _largest_weight(self, support: RegimeSupport, setup: Setup, tag: str) -> np.ndarray | None:
        by_default = self._bounds_by_default or self._learned - {"outcome"}
        bounded = by_default if self.bound is None else self.bound
        return largest_weights(support, setup, self.bound, tag) if bounded else None

    def _weights(self, support: RegimeSupport, setup: Setup, tag: str) -> RegimeWeights:
        outcome, propensity = cast(Any, self.outcome), cast(Any, self.propensity)  # as prepared
        setup.account.assumptions += (self._what_is_right(EITHER, OUTCOME), POSITIVITY)
        if self._learned and PHI3 in setup.active:
            raise SpecificationError(
                "phi3 cannot be used with a Learner. It makes loss depend on an outcome that was "
                "not seen, which no learner can be trained on, and the estimate is then no longer "
                "doubly robust. Do the sensitivity analysis with formulas."
            )
        borrows = self._regressions.borrows(support.cohort)
        note_if_treatment_is_ignored(
            support, setup, outcome, borrows, "propensity" in self._learned
        )
        # A tilt must be the same under every regime, and so must the model that gives it.
        apart = self.borrow is False and PHI3 not in setup.active and not self._overlap.tilts
        among = support.at_risk if apart else None
        return regime_weights(support, setup, tag, propensity, self._overlap, among)
