"""Marginal structural models: Robins (1998), section 7.4."""

from __future__ import annotations

from typing import Self

import numpy as np

from jaxcausal.analysis.setup import Setup, WeightingModel
from jaxcausal.analysis.specification import changed
from jaxcausal.checks.msm import (
    check_dose,
    check_numerator,
    check_order_within_visit,
    check_structural,
)
from jaxcausal.data.layout import Layout
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.data.panel.panel import Panel
from jaxcausal.data.panel.periods import period_at
from jaxcausal.engine.problem import Solution
from jaxcausal.engine.solver import Model
from jaxcausal.errors import SpecificationError
from jaxcausal.estimators.base import Estimator, builds
from jaxcausal.estimators.declarations import keyword
from jaxcausal.estimators.joint_arms import each_arm, tagged
from jaxcausal.estimators.regimes.equations import HistoryModels, MarginalMean
from jaxcausal.estimators.regimes.msm_counts import MarginalCounts
from jaxcausal.estimators.regimes.msm_fit import MSMFit
from jaxcausal.estimators.regimes.msm_hazards import (
    HistoryWeights,
    MarginalHazards,
    model_by_period,
)
from jaxcausal.estimators.regimes.msm_repeated import VisitWeights, repeated_model
from jaxcausal.estimators.regimes.structural import (
    SEQUENTIAL,
    control_first,
    names_the_arm,
    with_regression,
)
from jaxcausal.estimators.shared_keywords import events_of, loss_of, quantiles
from jaxcausal.estimators.traits import Traits
from jaxcausal.formulas.regression import ModelFormula
from jaxcausal.formulas.syntax import quoted
from jaxcausal.keywords import Effect, Link, SelectionFunction, SensitivityValue, Time
from jaxcausal.models.laws import MOST_LEVELS
from jaxcausal.outcomes.count_by_period import CountByPeriod
from jaxcausal.outcomes.event_by_period import EventByPeriod
from jaxcausal.outcomes.measured import Measured
from jaxcausal.processes.confounding.bias import Bias
from jaxcausal.processes.confounding.panel import bias_function, unconfounded
from jaxcausal.processes.loss.events import by_period
from jaxcausal.processes.loss.visits import VisitOutcomes
from jaxcausal.processes.treatment.chances import Treatment
from jaxcausal.processes.treatment.panel import treatment_model
from jaxcausal.processes.weights.checks import check_weights
from jaxcausal.processes.weights.quantiles import TRUNCATION
from jaxcausal.processes.weights.truncation import Truncation, truncation_note, truncation_quantiles
from jaxcausal.regimes.known import TreatmentFormula


class MSM(Estimator[MSMFit]):
    """A marginal structural model: a regression on the treatment history, had that been assigned.

    It solves sum SW z (Y - mu(beta' z)) = 0, where SW = prod_t f(A_t | past treatment, baseline) /
    f(A_t | past treatment, past covariates), times the censoring weight. For an event it is a
    weighted pooled logistic model of the hazard, with the weights through each row. For a count it
    is a log-linear model of each period's count among the living. Under the total effect, a
    competing event or death gets a logistic model with the same terms.

    A positive `beta` means that its term raises the outcome, the odds of the event, or the rate of
    the count. Where treatment 1 marks being off protocol, that is the effect of being off it.

    Args:
        structural: The formula z, which is read from each subject's last row. It may use the
            treatment, its lag() and cum(), baseline covariates and the arm. Write baseline(x) for
            the first value of a covariate that changes. For an event or a count it is read from
            every row, and may use the time, though the intercepts of the periods are not reported.
            If it names the arm, one regression spans the arms. It is required, unless treatment is
            chosen once, between two levels or among labels.
        propensity: The denominator of the weights, which is a formula, a `Regression` or `Known`. A
            numeric treatment with more than 30 values is a dose, with a normal density that the
            data must bear out. With fewer, `Regression(formula, family="normal")` asks for one.
        numerator: A formula in past treatment and the structural model's baseline covariates. None
            gives unstabilised weights, which a dose cannot have, as their variance is infinite.
        link: The link of the structural model, which is "identity" by default, "log" or "logit".
            For an outcome with two values you must state it, unless the model is saturated.
        truncate: Two quantiles, such as (0.01, 0.99), at which the weights are capped. One number
            is the share at each end if it is small, such as 0.01, and otherwise the upper quantile.
            For an event, a count or repeated outcomes, the quantiles are over all the rows.
        repeated: True regresses the outcome of every visit on the history so far, with the weights
            through that visit. `structural` is then read from every row, and may use the time.
            `horizon` says only for which visit the means are predicted. `eta` moves the outcome of
            its own period and of every later one. `phi3` makes loss depend on the last visit's
            outcome, while missed visits still depend on the measured past alone.

    Example:
        >>> data = jc.simulate.sequential_study(1000).data()  # each period of treatment gives -1
        >>> fit = jc.MSM(structural="cum(a)", propensity="z + x + lag(a)").fit(data)
        >>> print(fit.params["beta[cum(a)]"].round(1))
        -1.0
    """

    structural: str | None = None
    propensity: TreatmentFormula | None = None
    numerator: TreatmentFormula | None = "1"
    link: Link | None = None
    truncate: Truncation = keyword(validator=quantiles)
    eta: SensitivityValue | None = 0.0
    bias: str = "1"
    censoring: ModelFormula | None = None
    phi3: SensitivityValue | None = None
    censoring_selection: SelectionFunction = "1"
    horizon: Time | None = None
    effect: Effect = "total"
    competing: ModelFormula | None = None
    repeated: bool = False

    _traits = Traits(result=MSMFit, horizon="common", competing="either")

    @builds(Measured)
    def _means(self, outcome: Measured, cohort: Cohort, setup: Setup) -> Model:
        def arm(cohort: Cohort, setup: Setup, tag: str) -> HistoryModels:
            below, above = self._treatment_models(cohort, setup, tag)
            bias = self._bias_of_means(cohort, setup, structural)
            return HistoryModels(
                members=cohort.present[:, 0],
                follow_up=tagged(loss_of(self).among_everyone(cohort, setup), tag),
                retained=cohort.retained,
                propensity=below,
                numerator=above,
                bias=bias,
                tag=tag,
            )

        if self.repeated:
            return self._repeated_means(cohort, setup)
        structural = (
            _saturated(cohort, by_row=False) if self.structural is None else self.structural
        )
        self._check_formulas(cohort, setup, structural)
        arms, limits = each_arm(cohort, setup, arm), self._truncation(cohort, setup)
        model = MarginalMean(arms=arms, link=self.link or "identity", truncation=limits)
        unstated = None if self.link else "link"
        return with_regression(model, cohort, setup, structural, -1, cohort.seen, unstated)

    def _repeated_means(self, cohort: Cohort, setup: Setup) -> Model:
        def arm(cohort: Cohort, setup: Setup, tag: str) -> VisitWeights:
            visits = VisitOutcomes.of(cohort, setup)
            below, above = self._treatment_models(visits.cohort, setup, tag)
            return VisitWeights(
                follow_up=visits.follow_up(loss_of(self), setup, tag),
                propensity=below,
                numerator=above,
                bias=self._bias_of_means(visits.cohort, setup, structural),
                tag=tag,
            )

        structural = self._structural_by_row(cohort, setup)
        check_order_within_visit(cohort, self.propensity, structural)
        arms, limits = each_arm(cohort, setup, arm), self._truncation(cohort, setup)
        return repeated_model(control_first(cohort), setup, structural, arms, limits, self.link)

    @builds(EventByPeriod)
    def _hazards(self, outcome: EventByPeriod, cohort: Cohort, setup: Setup) -> Model:
        if self.link not in (None, "logit"):
            raise SpecificationError("For an event, MSM is a logistic model. Leave link= out.")
        return self._by_period(MarginalHazards, outcome, cohort, setup)

    @builds(CountByPeriod)
    def _counts(self, outcome: CountByPeriod, cohort: Cohort, setup: Setup) -> Model:
        if self.link not in (None, "log"):
            raise SpecificationError("For a count, MSM is a log-linear model. Leave link= out.")
        model = self._by_period(MarginalCounts, outcome, cohort, setup)
        typical, _ = cohort.moments(cohort.counts[model.structural.rows])
        return model.replace(unit=typical or 1.0)

    def _by_period(
        self, kind: type[MarginalHazards], outcome: EventByPeriod, cohort: Cohort, setup: Setup
    ) -> MarginalHazards:
        def arm(cohort: Cohort, setup: Setup, tag: str) -> HistoryWeights:
            below, above = self._treatment_models(cohort, setup, tag)
            return HistoryWeights(
                members=cohort.present[:, 0],
                follow_up=events_of(self, outcome).among_everyone(cohort, setup, tag),
                propensity=below,
                numerator=above,
                bias=bias_function(cohort, setup, self.bias, cohort.present),
                tag=tag,
            )

        if self.repeated:
            raise SpecificationError(
                "repeated=True is for a measured outcome. For an event or a count, MSM uses every "
                "period already, so leave it out."
            )
        structural = self._structural_by_row(cohort, setup)
        arms, limits = each_arm(cohort, setup, arm), self._truncation(cohort, setup)
        setup.targets.timeline = outcome.timeline(cohort, cohort.present)
        last = outcome.last(cohort)
        return model_by_period(kind, control_first(cohort), setup, structural, arms, limits, last)

    def _for_data(self, data: Layout) -> Self:
        """As for an event, the horizon of repeated outcomes only says when they are predicted."""
        if not (self.repeated and self.horizon is not None and isinstance(data, Panel)):
            return self
        period_at(data.periods, self.horizon, data._roles.time)
        return changed(self, horizon=None)

    def _spans_arms(self, data: Layout) -> bool:
        return names_the_arm(self.structural, data)

    def _structural_by_row(self, cohort: Cohort, setup: Setup) -> str:
        """The formula of a regression on the rows of all periods, once it is checked."""
        structural = self.structural or f"{by_period(cohort)} + {_saturated(cohort, by_row=True)}"
        self._check_formulas(cohort, setup, structural)
        return structural

    def _truncation(self, cohort: Cohort, setup: Setup) -> np.ndarray | None:
        if (shares := truncation_quantiles(self.truncate)) is not None:
            _note_truncation(cohort, setup, shares)
        return shares

    def _bias_of_means(self, cohort: Cohort, setup: Setup, structural: str) -> Bias | None:
        bias, roles = bias_function(cohort, setup, self.bias, cohort.present), cohort.roles
        used = cohort.parse(structural, "structural").expression.columns()
        if bias is not None and used <= {roles.exposure, roles.arm, roles.time}:
            return bias.replace(population=cohort.present[:, 0] * 1.0)
        return bias

    def _check_formulas(self, cohort: Cohort, setup: Setup, structural: str) -> None:
        _treatment(cohort)
        check_structural(cohort, structural)
        check_numerator(cohort, self.numerator, structural)
        setup.account.assumptions += [
            unconfounded(setup, SEQUENTIAL),
            "The propensity model is right, and no covariate history rules a treatment out.",
        ]

    def _treatment_models(
        self, cohort: Cohort, setup: Setup, tag: str
    ) -> tuple[Treatment, Treatment | None]:
        """The denominator of the weights, and their numerator."""
        categories = cohort.rows.frame[cohort.roles.exposure].dtype == "category"
        dose = cohort.labels is None and not categories and len(cohort.levels) > MOST_LEVELS
        name, family = f"propensity{tag}", "normal" if dose else None
        below = treatment_model(cohort, setup, name, self.propensity, family=family)
        law, above = below.treatment.law, None
        if self.numerator is not None:
            family = None if law is None else law.family
            top = treatment_model(cohort, setup, f"numerator{tag}", self.numerator, family=family)
            above = top.treatment
        if law is not None and law.family == "normal":
            check_dose(cohort, law, self.propensity, self.numerator)
        if above is not None and above.levels != below.treatment.levels:
            raise SpecificationError(
                "The numerator and the propensity must both be densities, or both be probabilities."
            )
        typical = cohort.moments(np.nan_to_num(cohort.coded[below.open]))[0]
        setup.checks.weighting_models.append(
            WeightingModel(name, below.open, below.open & (cohort.coded > typical), True)
        )
        check_weights(cohort, setup, tag)
        return below.treatment, above


def _treatment(cohort: Cohort) -> str:
    if cohort.roles.exposure is None:
        raise SpecificationError("MSM needs a Panel with treatment= or adherence=.")
    return quoted(cohort.roles.exposure)


def _saturated(cohort: Cohort, *, by_row: bool) -> str:
    """The structural model where there is no other: one choice, among two levels or any labels."""
    a = _treatment(cohort)
    changes = cohort.any(np.abs(np.diff(cohort.coded, axis=1)) > 0)
    if not changes and not (by_row and cohort.planned_periods > 1):
        if cohort.labels is not None:
            return a
        if len(cohort.levels) <= 2:
            return f"cum({a})"
    choices = {f"cum({a})": "an equal effect of each period's treatment"}
    choices[a if by_row else f"{a} + lag(cum({a}))"] = (
        "the current treatment alone" if by_row else "the last period apart"
    )
    if cohort.labels is not None:
        choices = {f"cum({a} == {cohort.labels[-1]!r})": "the number of periods on that treatment"}
    elif cohort.planned_periods == 1:
        choices = {a: "a straight line", f"C({a})": "a mean at each level"}
    start = f"{by_period(cohort)} + " if by_row else ""
    raise SpecificationError(
        "MSM needs structural=, which says how the outcome depends on the treatment history: "
        + ", or ".join(f"{start + text!r} for {words}" for text, words in choices.items())
        + ". To compare regimes with no such model, use jc.IPW."
    )


def _note_truncation(cohort: Cohort, setup: Setup, shares: np.ndarray) -> None:
    def note(solution: Solution) -> tuple[()]:
        limits, by_subject = solution.notes[TRUNCATION]
        count = int(cohort.total(by_subject.sum()))
        setup.account.notes.append(truncation_note(shares, limits, count))
        return ()

    setup.checks.of_solution.append(note)
