"""The mean outcome under a regime: Murphy, van der Laan and Robins (2001), and Robins (1998)."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np

from jaxcausal.checks.formulas import warn_if_it_reads_outcome
from jaxcausal.data.cohort import Cohort
from jaxcausal.engine.solver import Model
from jaxcausal.errors import (
    IdentificationWarning,
    ModelWarning,
    PositivityWarning,
    SpecificationError,
    one_of,
)
from jaxcausal.estimators.regimes.base import Marginal, retained
from jaxcausal.estimators.regimes.model import MarginalMean, RegimeArm
from jaxcausal.estimators.regimes.outcome import outcome_model
from jaxcausal.formulas.regression import text_of
from jaxcausal.nuisance.regression import LINKS
from jaxcausal.nuisance.staying import FollowUp
from jaxcausal.processes.loss import follow_up_of
from jaxcausal.processes.treatment import treatment_model
from jaxcausal.regimes.kinds import in_arm
from jaxcausal.regimes.support import FEW_FOLLOWERS, RegimeSupport, check_weights
from jaxcausal.results.fit import Fit
from jaxcausal.results.labels import Label
from jaxcausal.results.setup import Setup, WeightingModel

SEQUENTIAL = "In each period, treatment depends on prognosis only through the measured past."


class RegimeMean(Marginal[Fit]):
    """Keywords shared by the estimators of a regime's mean.

    Args:
        regime: A level, one level per period, a function from the data frame to levels, a
            `RandomRegime`, a `MixedRegime`, a dict by arm, or a dict of named regimes to compare.
        structural: A formula in baseline covariates and the arm, for mu(beta, Z) in place of one
            mean. It is read off each subject's first row.
        structural_link: "identity", "log" or "logit".
    """

    regime: Any = 0
    structural_link: str = "identity"

    _weighted: ClassVar[bool] = False  # only those with a positive weight enter the regression

    def __post_init__(self) -> None:
        one_of("structural_link", self.structural_link, LINKS)
        if self.structural is None and self.structural_link != "identity":
            raise SpecificationError("structural_link= needs structural=, if only '1'.")

    def _model(self, cohort: Cohort, setup: Setup) -> Model:
        if cohort.roles.exposure is not None:
            setup.assumptions.append(SEQUENTIAL)
        arms: Any = self._each_arm(cohort, setup)
        model = MarginalMean(arms=arms, link=self.structural_link)
        if self.structural is None:
            setup.labels.append(Label("mean"))
            return model
        used = cohort.parse(self.structural, "structural").expression.columns()
        if cohort.roles.exposure in used:
            raise SpecificationError(
                f"The structural model of a regime's mean takes baseline covariates and the arm, "
                f"not the treatment {cohort.roles.exposure!r}. For that, use jc.MSM."
            )
        counted = cohort.present[:, 0]
        if self._weighted:
            counted = np.any([arm.follows[:, -1] for arm in arms], axis=0) & cohort.seen
        return self._regression(cohort, setup, model, 0, counted)[0]

    def _course(self, cohort: Cohort) -> RegimeSupport:
        return RegimeSupport.of(cohort, in_arm(self.regime, cohort.arm, cohort.subjects.arms))


def _regime_arm(course: RegimeSupport, tag: str, **models: Any) -> RegimeArm:
    cohort = course.cohort
    return RegimeArm(
        members=cohort.present[:, 0],
        retained=retained(cohort),
        follows=course.follows,
        random=course.random,
        tag=tag,
        **models,
    )


def _weights(
    course: RegimeSupport, setup: Setup, tag: str, propensity: Any, among: np.ndarray | None = None
) -> dict[str, Any]:
    """The fields of a `RegimeArm` that give its treatment weights."""
    cohort, name = course.cohort, f"propensity{tag}"
    treatment = treatment_model(cohort, setup, name, propensity, among=among).treatment
    if not treatment.levels:
        raise SpecificationError(
            "A regime gives each level a probability, so the propensity model cannot be normal. "
            "Use family='ordinal' or 'multinomial', or jc.MSM for a dose."
        )
    course.check(setup, treatment.known)
    setup.weighting_models.append(
        WeightingModel(name, course.at_risk, course.at_risk & ~course.follows)
    )
    check_weights(cohort, setup, tag, "weights")
    return {"propensity": treatment, "policy": course.policy(setup, tag)}


class IPW(RegimeMean):
    """Inverse probability weighting for a regime: Murphy et al. (2001), equation (4.5).

    Subjects are weighted by W = prod_t p_t(A_t) / pi_t(A_t), where p is the regime's chance of the
    treatment that they had and pi its chance in the data. The weights are normalised.

    Args:
        propensity: The model pi, fitted on everyone: a formula, a `Regression`, or `Known`.
        regime: A level, one level per period, a function from the data frame to levels, a
            `RandomRegime`, a `MixedRegime`, a dict by arm, or a dict of named regimes to compare.
        structural, structural_link: A regression on baseline covariates and the arm.
    """

    propensity: Any = None

    _weighted: ClassVar[bool] = True

    def _arm(self, cohort: Cohort, setup: Setup, tag: str) -> RegimeArm:
        course = self._course(cohort)
        setup.assumptions.append(
            "The propensity model is right, and gives a chance to every treatment that the regime "
            "asks for."
        )
        weights = _weights(course, setup, tag, self.propensity)
        follow_up = self._loss(course, setup, self._censoring_borrows(cohort))
        return _regime_arm(course, tag, follow_up=follow_up, **weights)


class Iterated(RegimeMean):
    """Keywords shared by the estimators that fit iterated outcome regressions."""

    outcome: Any
    link: str = "identity"
    borrow: bool | None = None
    sweep: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("link", self.link, ("identity", "logit"))
        one_of("borrow", self.borrow, (None, True, False))
        one_of("sweep", self.sweep, (True, False))

    def _with_outcome(
        self, course: RegimeSupport, setup: Setup, tag: str, **models: Any
    ) -> RegimeArm:
        cohort, borrow = course.cohort, self._borrows(course.cohort)
        everyone = borrow or (self.borrow is None and self._censoring_borrows(cohort))
        follow_up = self._loss(course, setup, everyone)
        arm = _regime_arm(course, tag, follow_up=follow_up, **models)
        fixed = cohort.arm is not None and cohort.roles.exposure and len(cohort.levels) == 1
        if fixed and not cohort.any(cohort.lost):
            setup.models[f"outcome{arm.tag}"] = "none, as nobody leaves the regime or is lost"
            return arm
        rows = arm.retained
        if follow_up.model is not None and follow_up.model.selection is not None:
            rows = rows & cohort.seen[:, None]
        options: dict[str, Any] = {"link": self.link, "borrow": borrow, "sweep": self.sweep}
        name = f"outcome{arm.tag}"
        return arm.replace(
            outcome=outcome_model(course, setup, name, self.outcome, rows, **options)
        )

    def _borrows(self, cohort: Cohort) -> bool:
        mentions = cohort.mentions_treatment(text_of(self.outcome), "outcome")
        return mentions if self.borrow is None else self.borrow


class ICE(Iterated):
    """Iterated conditional expectations: Robins (1998), 3.3 and 4.1; Murphy et al. (2001), (5.9).

    The outcome is regressed on the last period's history. Its prediction under the regime is
    regressed on the period before, and so on. The estimate is the mean of the first predictions.

    Args:
        outcome: The formula of each period's regression. `Regression(formula, per_period=False)`
            makes the periods share their coefficients.
        regime: A level, one level per period, a function from the data frame to levels, a
            `RandomRegime`, a `MixedRegime`, a dict by arm, or a dict of named regimes to compare.
        link: "identity", or "logit" for an outcome from 0 to 1.
        borrow: True fits on everyone, False on those who have followed the regime so far. By
            default, True if the formula mentions the treatment.
        sweep: Add the formula's terms from all earlier periods: the extended sweep estimator.
        censoring: Without it, each regression is fitted on those seen at the next visit. With it,
            they are also weighted, as in Robins's section 10.1.
        structural, structural_link: A regression on baseline covariates and the arm.
    """

    def _arm(self, cohort: Cohort, setup: Setup, tag: str) -> RegimeArm:
        course = self._course(cohort)
        course.check(setup, lenient=self.borrow is True)
        self._require_effect(course, setup)
        self._check_structural(cohort, setup)
        setup.assumptions.append("The outcome model is right in every period.")
        arm = self._with_outcome(course, setup, tag)
        followers, everyone = cohort.count(course.follows[:, -1]), cohort.count(arm.members)
        if self._borrows(cohort) and 0 < followers < min(FEW_FOLLOWERS, everyone / 5):
            setup.warnings.append(
                PositivityWarning(
                    f"Support is thin{cohort.place}: only {followers} of {everyone} follow "
                    "the regime to the end, so the estimate rests on extrapolation by the outcome "
                    "model."
                )
            )
        return arm.replace(policy=course.policy(setup, tag)) if course.random else arm

    def _check_structural(self, cohort: Cohort, setup: Setup) -> None:
        if self.structural is None:
            return
        used = cohort.parse(text_of(self.outcome), "outcome").expression.columns()
        wanted = cohort.parse(self.structural, "structural").expression.columns()
        for name in sorted(wanted - used - {cohort.roles.arm or "", cohort.roles.exposure or ""}):
            setup.warnings.append(
                ModelWarning(
                    f"The structural model uses {name!r} but the outcome model does not, so the "
                    "predictions have lost its effect and the coefficients are biased. Add it to "
                    "the outcome model."
                )
            )

    def _require_effect(self, course: RegimeSupport, setup: Setup) -> None:
        """A model that is fitted on several treatments and ignores them assumes the answer."""
        cohort, column = course.cohort, course.cohort.roles.exposure
        formula = cohort.parse(text_of(self.outcome), "outcome")
        used = formula.expression.columns(current=True)
        if cohort.any(course.at_risk[:, -1] & ~course.follows[:, -1]):
            warn_if_it_reads_outcome(cohort, setup, formula)
        if column in used or len(cohort.levels) == 1:
            return
        if course.random and cohort.any(course.possible(course.at_risk).sum(axis=0) > 1):
            raise SpecificationError(
                f"Under a random regime the outcome model must use the treatment {column!r}: "
                "without it, every regime gives the same mean."
            )
        if self._borrows(cohort) and cohort.any(course.at_risk & ~course.follows):
            setup.warnings.append(
                IdentificationWarning(
                    f"The outcome model is fitted on everyone but leaves out the current value of "
                    f"{column!r}, so it assumes that treatment has no effect. Add {column!r} to "
                    "it, or set borrow=False."
                )
            )

    def _loss(self, course: RegimeSupport, setup: Setup, everyone: bool) -> FollowUp:
        cohort = course.cohort
        if self.censoring is not None or "phi3" in setup.active:
            return super()._loss(course, setup, everyone)
        cohort.require_outcomes()
        count = cohort.count(cohort.lost if everyone else cohort.lost & course.follows)
        setup.counts["lost to follow-up"] = count
        if count:
            setup.assumptions.append(
                "Loss to follow-up depends on the outcome only through the outcome model's terms."
            )
        return follow_up_of(cohort, cohort.seen, None)


class DoublyRobust(Iterated):
    """Weighting and iterated regressions together: Murphy et al. (2001), equation (5.7).

    The estimate is the mean of Q_0 + sum_t W_t (Q_{t+1} - g_t), with the predictions g and Q of
    `ICE` and the weights W of `IPW` through period t. One of the two models may be wrong.

    Args:
        propensity: As in `IPW`. With borrow=False it too is fitted on the regime's followers.
        outcome, link, borrow, sweep: As in `ICE`.
        regime: A level, one level per period, a function from the data frame to levels, a
            `RandomRegime`, a `MixedRegime`, a dict by arm, or a dict of named regimes to compare.
        structural, structural_link: A regression on baseline covariates and the arm.
    """

    propensity: Any = None

    def _arm(self, cohort: Cohort, setup: Setup, tag: str) -> RegimeArm:
        course = self._course(cohort)
        setup.assumptions += [
            "The propensity model is right, or the outcome model is right in every period.",
            "Every treatment that the regime asks for has some chance in the data.",
        ]
        used = cohort.parse(text_of(self.outcome), "outcome").expression.columns(current=True)
        blind = cohort.roles.exposure not in used and len(cohort.levels) > 1
        if blind and (course.random or self._borrows(cohort)):
            setup.notes.append(
                "The outcome model ignores the treatment. Unless treatment has no effect, it adds "
                "precision only, and the propensity model must be right."
            )
        among = course.at_risk if self.borrow is False and "phi3" not in setup.active else None
        weights = _weights(course, setup, tag, self.propensity, among)
        return self._with_outcome(course, setup, tag, **weights)
