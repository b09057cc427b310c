"""What the estimators of a regime's mean share: Murphy, van der Laan and Robins (2001)."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.setup import Setup, WeightingModel
from jaxcausal.checks.positivity import check_positivity, count_followers
from jaxcausal.checks.rules import checked_regime
from jaxcausal.data.layout import Members
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.errors import SpecificationError
from jaxcausal.estimators.declarations import keyword
from jaxcausal.estimators.joint_arms import each_arm, tagged
from jaxcausal.estimators.regimes.equations import MarginalMean, RegimeModels, RegimeWeights
from jaxcausal.estimators.regimes.poor_overlap import PoorOverlap
from jaxcausal.estimators.regimes.structural import SEQUENTIAL, with_regression
from jaxcausal.keywords import Link
from jaxcausal.outcomes.base import Following
from jaxcausal.outcomes.count_by_period import CountByPeriod
from jaxcausal.outcomes.event_by_period import EventByPeriod
from jaxcausal.outcomes.measured import Measured
from jaxcausal.processes.confounding.panel import unconfounded
from jaxcausal.processes.staying.model import FollowUp
from jaxcausal.processes.treatment.joint import propensity_of
from jaxcausal.processes.treatment.panel import regime_chances
from jaxcausal.regimes.kinds import Regime, Regimes, in_arm
from jaxcausal.regimes.known import TreatmentFormulas
from jaxcausal.regimes.support import RegimeSupport

# One arm's models under its regime. The text is a tag, which must end each of their names.
ArmBuilder: TypeAlias = Callable[[RegimeSupport, Setup, str], RegimeModels]


def among_keyword() -> Any:
    otherwise = "among= needs a Panel, which episodes.to_panel(width=...) makes, or else jc.IPW."
    return keyword(only_for=(Measured, EventByPeriod, CountByPeriod), otherwise=otherwise)


def structural_keyword() -> Any:
    otherwise = (
        "structural= regresses a measured outcome. For an event or a count, use jc.MSM, whose "
        "structural model may have baseline covariates and the arm. For an event on Episodes, use "
        "jc.CoxMSM."
    )
    return keyword(only_for=(Measured,), otherwise=otherwise)


class RegimeEstimand(NamedTuple):
    """The keywords that say whose mean is wanted, and under which regime."""

    regime: Regimes
    among: str | None
    structural: str | None
    structural_link: Link | None

    def validate(self) -> None:
        if self.structural is None and self.structural_link not in (None, "identity"):
            raise SpecificationError("structural_link= needs structural=, if only '1'.")
        if self.structural is not None and self.among is not None:
            raise SpecificationError(
                "Give among= or structural=, not both. A term in structural= gives each subgroup "
                "its own mean."
            )

    def regime_in(self, cohort: Members) -> Regime:
        return in_arm(self.regime, cohort.arm, cohort.subjects.arms)

    def following(self, cohort: Members) -> Following:
        return Following(self.regime_in(cohort), self.among)

    def mean(
        self, cohort: Cohort, setup: Setup, build: ArmBuilder, *, of_followers: bool = False
    ) -> MarginalMean:
        """The mean of the responses that `build` gives each arm, or their structural regression.

        With `of_followers`, only those who follow the regime to the end enter that regression.
        """

        def arm(cohort: Cohort, setup: Setup, tag: str) -> RegimeModels:
            return build(self._support(cohort, setup), setup, tag)

        _assume_exchangeable(cohort, setup)
        arms = each_arm(cohort, setup, arm)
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
        if of_followers:
            counted = np.any([arm.follows[:, -1] for arm in arms], axis=0) & cohort.seen
        unstated = None if self.structural_link else "structural_link"
        return with_regression(model, cohort, setup, self.structural, 0, counted, unstated)

    def support_through(self, last: int, cohort: Cohort, setup: Setup) -> RegimeSupport:
        """Who follows the regime, for a risk through the period at `last`."""
        _assume_exchangeable(cohort, setup)
        return self._support(cohort, setup, last)

    def _support(self, cohort: Cohort, setup: Setup, last: int | None = None) -> RegimeSupport:
        support = checked_regime(cohort, setup, self.regime_in(cohort), among=self.among)
        if last is not None:
            support = dataclasses.replace(support, last=last)
        count_followers(support, setup)
        return support


def _assume_exchangeable(cohort: Cohort, setup: Setup) -> None:
    if cohort.roles.exposure is not None:
        setup.account.assumptions.append(unconfounded(setup, SEQUENTIAL))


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
    overlap: PoorOverlap,
    among: np.ndarray | None = None,
) -> RegimeWeights:
    """The chances of each treatment in the data and under the regime, whose ratio is the weight."""
    name = f"propensity{tag}"
    treatment = propensity_of(support, setup, name, propensity, among)
    if not treatment.levels:
        raise SpecificationError(
            "A regime gives each level a probability, so the propensity model cannot be normal. "
            "Use family='ordinal' or 'multinomial', or jc.MSM for a dose."
        )
    known = treatment.known if treatment.law is None else None
    check_positivity(support, setup, known=None if known is None else overlap.needed(known))
    setup.checks.weighting_models.append(WeightingModel(name, support.at_risk, support.leaves))
    restraint = overlap.restraint(support, setup, tag)
    return RegimeWeights(treatment, regime_chances(support, setup, tag), restraint)
