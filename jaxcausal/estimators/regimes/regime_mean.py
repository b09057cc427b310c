"""What the estimators of a regime's mean share: Murphy, van der Laan and Robins (2001)."""

from __future__ import annotations

import dataclasses
from typing import Any, ClassVar, Self

import numpy as np

from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.setup import RestsOn, Setup, WeightingModel
from jaxcausal.checks.positivity import check_positivity, count_followers
from jaxcausal.checks.rules import checked_regime, followers_of_regime
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.solver import Model
from jaxcausal.errors import JaxCausalWarning, SpecificationError, one_of
from jaxcausal.estimators.joint_arms import each_arm, tagged
from jaxcausal.estimators.regimes.equations import MarginalMean, RegimeModels, RegimeWeights
from jaxcausal.estimators.regimes.structural import SEQUENTIAL, Marginal
from jaxcausal.keywords import Link
from jaxcausal.models.regression import LINKS
from jaxcausal.processes.period_formulas import with_period_formulas
from jaxcausal.processes.staying.model import FollowUp
from jaxcausal.processes.treatment.joint import propensity_of
from jaxcausal.processes.treatment.panel import regime_chances
from jaxcausal.processes.weights.checks import check_weights
from jaxcausal.regimes.default_regime import DEFAULT_REGIME
from jaxcausal.regimes.kinds import Regime, Regimes, in_arm
from jaxcausal.regimes.known import TreatmentFormulas
from jaxcausal.regimes.support import RegimeSupport
from jaxcausal.results.over_time.fit_over_time import FitOverTime


class RegimeMean(Marginal[FitOverTime]):
    """Keywords shared by the estimators of a regime's mean.

    Args:
        regime: A level, one level per period, a function from the data frame to levels, a
            `RandomRegime`, a `MixedRegime`, a `GracePeriod`, a `ModifiedRegime`, a dict by arm, or
            a dict of named regimes to compare.
        among: A condition on the first period, such as "age > 65", or "a == 1" for the treated. The
            estimates are for those subjects, and the models are still fitted on everyone.
        structural: A formula in baseline covariates and the arm, for mu(beta, Z) in place of one
            mean. It is read off each subject's first row.
        structural_link: "identity", "log" or "logit". By default it is "identity". For an outcome
            with two values it is required, unless the structural model is saturated.
    """

    regime: Regimes = DEFAULT_REGIME
    among: str | None = None
    structural_link: Link | None = None

    _weighted: ClassVar[bool] = False  # only those with a positive weight enter the regression
    _rests_on: ClassVar[RestsOn] = "outcome model"
    _several_treatments: ClassVar[bool] = True
    _settles: ClassVar[bool] = True

    def __post_init__(self) -> None:
        one_of("structural_link", self.structural_link, (None, *LINKS))
        if self.structural is None and self.structural_link not in (None, "identity"):
            raise SpecificationError("structural_link= needs structural=, if only '1'.")
        if self.structural is not None and self.among is not None:
            raise SpecificationError(
                "Give among= or structural=, not both. A term in structural= gives each subgroup "
                "its own mean."
            )

    def _prepared(self, data: Any) -> tuple[Self, Any, list[JaxCausalWarning]]:
        return super(RegimeMean, with_period_formulas(self, data))._prepared(data)

    def _model_for_layout(self, cohort: Any, setup: Setup) -> Model:
        setup.checks.rests_on = self._rests_on
        return super()._model_for_layout(cohort, setup)

    def _regime_models(self, support: RegimeSupport, setup: Setup, tag: str) -> RegimeModels:
        """One arm's models under its regime. `tag` must end each of their names."""
        raise TypeError(f"{type(self).__name__} cannot be fitted")

    def _arm(self, cohort: Cohort, setup: Setup, tag: str) -> RegimeModels:
        support = checked_regime(cohort, setup, self._regime_in(cohort), among=self.among)
        count_followers(support, setup)
        return self._regime_models(support, setup, tag)

    def _model(self, cohort: Cohort, setup: Setup) -> Model:
        if cohort.roles.exposure is not None:
            setup.account.assumptions.append(SEQUENTIAL)
        arms = each_arm(cohort, setup, self._arm)
        model = MarginalMean(arms=arms, link=self.structural_link or "identity")
        if self.structural is None:
            setup.targets.labels.append(Label("mean"))
            return model
        if cohort.mentions_treatment(self.structural, "structural"):
            raise SpecificationError(
                f"The structural model of a regime's mean takes baseline covariates and the arm, "
                f"not the treatment {cohort.roles.exposure!r}. For that, use jc.MSM."
            )
        counted = cohort.present[:, 0]
        if self._weighted:
            counted = np.any([arm.follows[:, -1] for arm in arms], axis=0) & cohort.seen
        return self._with_regression(cohort, setup, model, 0, counted)

    def _regime_risk(self, support: RegimeSupport, setup: Setup) -> Model:
        """One arm's model of the risk under its regime."""
        raise TypeError(f"{type(self).__name__} cannot be fitted")

    def _risk_model(self, cohort: Cohort, setup: Setup) -> Model:
        if cohort.roles.exposure is not None:
            setup.account.assumptions.append(SEQUENTIAL)
        support = checked_regime(cohort, setup, self._regime_in(cohort), among=self.among)
        support = dataclasses.replace(support, last=self._last(cohort))
        count_followers(support, setup)
        return self._regime_risk(support, setup)

    def _regime_in(self, cohort: Cohort) -> Regime:
        return in_arm(self.regime, cohort.arm, cohort.subjects.arms)

    def _followers(self, cohort: Cohort) -> np.ndarray:
        if self.structural is not None:
            raise SpecificationError(
                "structural= regresses a measured outcome. For an event, use jc.MSM, whose "
                "structural model may have baseline covariates and the arm."
            )
        return followers_of_regime(cohort, self._regime_in(cohort), self.among)


def regime_models(support: RegimeSupport, follow_up: FollowUp, tag: str) -> RegimeModels:
    """An arm with its model of loss alone. Each estimator adds the others that it needs."""
    cohort = support.cohort
    return RegimeModels(
        members=cohort.present[:, 0],
        follow_up=tagged(follow_up, tag),
        retained=cohort.retained,
        follows=support.follows,
        inside=support.inside,
        random=support.is_random,
        tag=tag,
    )


def regime_weights(
    support: RegimeSupport,
    setup: Setup,
    tag: str,
    propensity: TreatmentFormulas | None,
    among: np.ndarray | None = None,
) -> RegimeWeights:
    """The chances of each treatment in the data and under the regime, whose ratio is the weight."""
    cohort, name = support.cohort, f"propensity{tag}"
    treatment = propensity_of(support, setup, name, propensity, among)
    if not treatment.levels:
        raise SpecificationError(
            "A regime gives each level a probability, so the propensity model cannot be normal. "
            "Use family='ordinal' or 'multinomial', or jc.MSM for a dose."
        )
    check_positivity(support, setup, known=treatment.known if treatment.law is None else None)
    setup.checks.weighting_models.append(WeightingModel(name, support.at_risk, support.leaves))
    if cohort.endings is None:
        check_weights(cohort, setup, tag)
    return RegimeWeights(treatment, regime_chances(support, setup, tag))
