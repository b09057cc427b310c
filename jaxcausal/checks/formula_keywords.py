"""The checks that every estimator gets, on the formulas among its keywords."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping

from jaxcausal.analysis.setup import Setup
from jaxcausal.analysis.specification import Specification
from jaxcausal.data.layout import Followed
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.data.panel.endings import Ending
from jaxcausal.data.roles import made_from
from jaxcausal.errors import JaxCausalError, SpecificationError
from jaxcausal.formulas.expression import Expression
from jaxcausal.formulas.learner import holds_learner, no_learner
from jaxcausal.formulas.regression import Regression, text_of
from jaxcausal.formulas.syntax import parse_expression, quoted

# Keywords whose formulas have coefficients that the user reads or sets.
EFFECT_FORMULAS = ("blip", "scale", "bias", "selection", "censoring_selection")
NUISANCE_FORMULAS = ("propensity", "censoring", "outcome", "numerator")


def check_formulas(estimator: Specification, cohort: Followed) -> None:
    """Refuse what no model of this estimator may read, wherever its formula stands."""
    for field in dataclasses.fields(estimator):  # those that are taken are cross-fitted by now
        if holds_learner(getattr(estimator, field.name)):
            raise no_learner(field.name)
    roles, names = cohort.roles, cohort.rows.names
    covariates = getattr(estimator, "covariates", None)
    modelled = set(covariates) if isinstance(covariates, Mapping) else set()
    for keyword, expression in _expressions(estimator, names):
        current = expression.columns(current=True)
        if isinstance(cohort, Cohort) and cohort.recurs:
            _refuse_own_count(estimator, cohort, keyword, current)
        for role in (None if roles.count else roles.event, roles.competing):
            sources = made_from(role, names)
            if (isinstance(cohort, Cohort) and role in current) or (sources and sources <= current):
                raise SpecificationError(
                    f"{keyword}= reads {role!r}, which is known only as the period ends. A model "
                    "may use the covariates and the treatment, which come before it."
                )
        for treatment in roles.treatments:
            sources = made_from(treatment, names) - {roles.arm}
            if sources and sources <= current and keyword not in ("censoring", "competing"):
                raise SpecificationError(
                    f"{keyword}= reads {min(sources)!r}, from which the treatment {treatment!r} "
                    "is made, so setting the treatment would not change that term. For the "
                    f"treatment write I({treatment}), and for its past lag({treatment})."
                )
        for call in expression.histories():
            if call.stands_in and (simulated := call.inner.columns() & modelled):
                raise SpecificationError(
                    f"{keyword}= uses {call.text}, but {min(simulated)!r} is among the covariates "
                    f"that {type(estimator).__name__} models, and a modelled value is never "
                    "missing. Complete that column in the data, or by multiple imputation and "
                    "jc.pool; or use IPW, ICE or DoublyRobust."
                )


def _refuse_own_count(
    estimator: Specification, cohort: Cohort, keyword: str, current: set[str]
) -> None:
    """Only loss between two periods comes after the count of the first."""
    name = str(cohort.roles.count)
    sources = made_from(name, cohort.rows.names)
    if name not in current and not (sources and sources <= current):
        return
    why = ""
    if keyword == "censoring":
        removes = getattr(estimator, "effect", None) == "direct"
        if cohort.any(unseen := cohort.ends_in(Ending.UNSEEN)):
            why = f", and is blank for those who are lost in it, such as {cohort.where(unseen)}"
        elif removes and getattr(estimator, "competing", None) is None:
            why = ". That formula serves for the competing event too, unless competing= is given"
        else:
            return
    past = f"lag({name if sources else quoted(name)})"
    raise SpecificationError(
        f"{keyword}= reads {name!r}, which is known only as the period ends{why}. For earlier "
        f"events, write {past} or cum({past})."
    )


def _expressions(estimator: Specification, names: list[str]) -> Iterator[tuple[str, Expression]]:
    """Each formula among the keywords. Whatever cannot be read is reported where it is used."""
    for keyword in (*EFFECT_FORMULAS, *NUISANCE_FORMULAS, "competing", "structural", "covariates"):
        given = getattr(estimator, keyword, None)
        for model in given.values() if isinstance(given, Mapping) else [given]:
            if isinstance(model, str | Regression):
                try:
                    expression = parse_expression(text_of(model), names, keyword)
                except JaxCausalError:
                    continue
                yield keyword, expression


def check_arm_in_formulas(estimator: Specification, cohort: Cohort, setup: Setup) -> None:
    """Within one arm, a term in the arm is constant."""
    arm = cohort.roles.arm
    if cohort.arm is None:
        return
    for field in dataclasses.fields(estimator):
        name, model = field.name, getattr(estimator, field.name)
        if name not in EFFECT_FORMULAS + NUISANCE_FORMULAS:
            continue
        if not isinstance(model, str | Regression) or str(arm) not in text_of(model):
            continue
        if arm not in cohort.parse(text_of(model), name).expression.columns():
            continue
        if name in NUISANCE_FORMULAS:
            setup.account.notes.append(
                f"Each arm has its own {name} model, so the terms in {arm!r} add nothing to it."
            )
        elif not isinstance(cohort.arm, float | int):
            raise SpecificationError(
                f"{name}= uses the arm {arm!r}, but each arm is fitted alone, so those terms "
                "vanish and every arm has coefficients of its own. Remove them. To compare the "
                "arms' coefficients use fit.contrast(); to set a sensitivity parameter in one "
                "arm, give it as a dict by arm."
            )
