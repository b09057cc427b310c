"""The checks on the data and on the formulas that every estimator gets."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.events import refuse_censoring_flag
from jaxcausal.checks.outcome import check_outcome_is_not_an_event
from jaxcausal.checks.outcome_model import two_values
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.data.panel.endings import Ending
from jaxcausal.data.roles import made_from
from jaxcausal.errors import JaxCausalError, SpecificationError
from jaxcausal.formulas.expression import Expression
from jaxcausal.formulas.learner import holds_learner, no_learner
from jaxcausal.formulas.regression import Regression, text_of
from jaxcausal.formulas.syntax import parse_expression

# Keywords whose formulas have coefficients that the user reads or sets.
EFFECT_FORMULAS = ("blip", "scale", "bias", "selection", "censoring_selection")
NUISANCE_FORMULAS = ("propensity", "censoring", "outcome", "numerator")


def check_panel(estimator: Any, cohort: Cohort, setup: Setup) -> None:
    """Before the model is built."""
    if cohort.endings is None:
        check_outcome_is_not_an_event(cohort, setup)
    else:
        _check_events(cohort)
    setup.targets.outcome_spread = cohort.moments(cohort.outcome[cohort.seen])[1]
    setup.targets.outcome_values = _two_values(cohort)
    if cohort.arm is not None:
        _arm_in_formulas(estimator, cohort, setup)


def _two_values(cohort: Cohort) -> tuple[float, float] | None:
    """Of an outcome that is yes or no. If one of them never occurs, it must be coded 0 and 1."""
    values = set(cohort.distinct(cohort.outcome[cohort.seen], most=3))
    return (0.0, 1.0) if values <= {0, 1} else two_values(cohort)


def _check_events(cohort: Cohort) -> None:
    roles = cohort.roles
    event, exit = np.asarray(cohort.endings == Ending.EVENT), cohort.last_rows.argmax(axis=1) + 1
    event, exit = cohort.everyone(event), cohort.everyone(exit)
    refuse_censoring_flag(roles.outcome, event, exit, None, cohort.place, discrete=True)


def check_formulas(estimator: Any, cohort: Cohort | Histories) -> None:
    """Refuse what no model of this estimator may read, wherever its formula stands."""
    for field in dataclasses.fields(estimator):  # those that are taken are cross-fitted by now
        if holds_learner(getattr(estimator, field.name)):
            raise no_learner(field.name)
    roles, names = cohort.roles, cohort.rows.names
    covariates = getattr(estimator, "covariates", None)
    modelled = set(covariates) if isinstance(covariates, Mapping) else set()
    treatments = cohort.roles.treatments if isinstance(cohort, Cohort) else [roles.treatment]
    for keyword, expression in _expressions(estimator, names):
        current = expression.columns(current=True)
        for role in (roles.event, roles.competing):
            sources = made_from(role, names)
            if (isinstance(cohort, Cohort) and role in current) or (sources and sources <= current):
                raise SpecificationError(
                    f"{keyword}= reads {role!r}, which is known only as the period ends. A model "
                    "may use the covariates and the treatment, which come before it."
                )
        for treatment in treatments:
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


def _expressions(estimator: Any, names: list[str]) -> Iterator[tuple[str, Expression]]:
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


def _arm_in_formulas(estimator: Any, cohort: Cohort, setup: Setup) -> None:
    """Within one arm, a term in the arm is constant."""
    arm = cohort.roles.arm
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
