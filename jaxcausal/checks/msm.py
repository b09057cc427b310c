"""What a marginal structural model and the densities in its weights must satisfy."""

from __future__ import annotations

import numpy as np

from jaxcausal.checks.covariates import follows_from, restates_treatment, time_varying
from jaxcausal.checks.normal_law import FOR_WEIGHTS, departure
from jaxcausal.checks.outcome_model import two_values
from jaxcausal.columns import show
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.errors import IdentificationError, SpecificationError
from jaxcausal.formulas.expression import PLACEHOLDER, Column
from jaxcausal.formulas.matrix import Matrix
from jaxcausal.formulas.regression import text_of
from jaxcausal.models.laws import MOST_LEVELS, Law
from jaxcausal.regimes.known import Known, TreatmentFormula


def check_structural(cohort: Cohort, structural: str) -> None:
    """A marginal model takes the treatment history and baseline covariates alone."""
    roles, expression = cohort.roles, cohort.parse(structural, "structural").expression
    if roles.outcome in expression.after_baseline():
        raise SpecificationError(f"The structural model cannot use the outcome {roles.outcome!r}.")
    for name, cells in time_varying(cohort, expression).items():
        raise SpecificationError(
            f"The structural model uses {name!r}, which changes over time (see "
            f"{cohort.where(cells)}). Conditioning on what treatment may have changed biases "
            f"the effect. Write baseline({name}) for its first value, and past treatment as "
            f"lag({roles.exposure}) or cum({roles.exposure})."
        )


def refuse_time_terms(cohort: Cohort, structural: str, period: int) -> None:
    """For a regression that has one row for each subject, in this period."""
    formula, time = cohort.parse(structural, "structural"), cohort.roles.time
    named = formula.expression.named
    for factor in (factor for term in formula.terms for factor in term.factors):
        if {named[key] for key in PLACEHOLDER.findall(factor.expr)} == {Column(str(time))}:
            raise SpecificationError(
                f"The structural model is a regression of the outcome{cohort.period(-1)}, with one "
                f"row for each subject, so {time!r} is {show(cohort.periods[period])} in all of "
                f"them. Remove {formula.expression.restore(factor.expr)}. For the outcome at "
                "another time, set horizon=. For those of all visits, give MSM repeated=True."
            )


def check_order_within_visit(
    cohort: Cohort, propensity: TreatmentFormula | None, structural: str
) -> None:
    """A visit's outcome either follows that row's treatment or helps to decide it, but not both."""
    if propensity is None or isinstance(propensity, Known):
        return
    y, a = cohort.roles.outcome, cohort.roles.exposure
    decides, follows = (
        cohort.parse(text, name).expression.columns(current=True)
        for name, text in (("propensity", text_of(propensity)), ("structural", structural))
    )
    if y in decides and a in follows:
        raise SpecificationError(
            f"The propensity model puts a row's outcome {y!r} before its treatment {a!r}, and the "
            f"structural model puts it after. If it is measured after, write lag({y}) in "
            f"propensity=. If before, write lag({a}) or lag(cum({a})) in structural=."
        )


def require_link(cohort: Cohort, matrix: Matrix, keyword: str) -> None:
    """For an outcome with two values the link decides the fit, unless the model is saturated."""
    if (values := two_values(cohort)) is None:
        return
    terms = len(matrix.columns)
    patterns = cohort.everyone(np.unique(matrix.columns.T, axis=0)[: terms + 1])
    if len(np.unique(patterns, axis=0)) > terms:
        recode = "" if values == (0, 1) else " The last two need it coded as 0 and 1."
        raise SpecificationError(
            f"The outcome {cohort.roles.outcome!r} has two values, so say on which scale the "
            f"structural model is linear: {keyword}='identity' for risk differences, 'log' for "
            f"risk ratios, or 'logit' for odds ratios.{recode}"
        )


def check_numerator(cohort: Cohort, numerator: TreatmentFormula | None, structural: str) -> None:
    """The weights leave confounding by whatever the numerator conditions on."""
    if numerator is None or isinstance(numerator, Known):
        return
    roles, expression = cohort.roles, cohort.parse(text_of(numerator), "numerator").expression
    adjusted = cohort.parse(structural, "structural").expression.columns()

    def follows(name: str, *sources: str | None) -> bool:
        return any(follows_from(cohort, name, x) for x in sorted(filter(None, sources)))

    for name, cells in time_varying(cohort, expression).items():
        if not follows(name, roles.time):
            raise SpecificationError(
                f"The numerator uses {name!r}, which changes over time (see "
                f"{cohort.where(cells)}), so the weights would not remove confounding by it. "
                f"Remove it, or write baseline({name}) here and in structural=. For past "
                f"treatment, write lag({roles.exposure})."
            )
    covariates = adjusted - {roles.exposure, roles.time}
    for name in sorted(expression.columns() - {roles.exposure, roles.time, roles.arm, *adjusted}):
        if not (restates_treatment(cohort, name) or follows(name, roles.time, *covariates)):
            raise SpecificationError(
                f"The numerator uses {name!r} but the structural model does not, so confounding "
                "by it would remain. Put it in both, or in neither."
            )


def check_dose(
    cohort: Cohort,
    law: Law,
    propensity: TreatmentFormula | None,
    numerator: TreatmentFormula | None,
) -> None:
    """For a treatment whose propensity model is this normal `law`."""
    if numerator is None:
        raise SpecificationError(
            "Unstabilised weights for a dose have infinite variance. Give numerator=, if only '1'."
        )
    name = str(cohort.roles.exposure)
    if propensity != numerator and (words := departure(cohort, name, law, FOR_WEIGHTS)):
        raise IdentificationError(
            f"The dose {name!r} {words}{cohort.place}, so a normal density cannot describe it, and "
            f"its weights would not remove confounding. Group it into at most {MOST_LEVELS} "
            "levels and leave family='normal' out, or transform it. jc.GFormula needs no model of "
            "the dose."
        )
