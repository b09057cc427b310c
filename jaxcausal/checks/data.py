"""The checks on the data and on the formulas that every estimator gets."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from jaxcausal.checks.events import censoring_flag_warnings
from jaxcausal.checks.outcome import check_outcome_is_not_an_event
from jaxcausal.data.cohort import Cohort
from jaxcausal.data.endings import Ending
from jaxcausal.errors import ModelWarning, SpecificationError
from jaxcausal.formulas.regression import Regression, text_of
from jaxcausal.results.setup import Setup

# Keywords whose formulas have coefficients that the user reads or sets.
EFFECT_FORMULAS = ("blip", "scale", "bias", "selection", "censoring_selection")
NUISANCE_FORMULAS = ("propensity", "censoring", "outcome", "numerator")


def check_panel(estimator: Any, cohort: Cohort, setup: Setup) -> None:
    """Before the model is built."""
    if cohort.endings is None:
        check_outcome_is_not_an_event(cohort, setup)
    else:
        _check_events(estimator, cohort, setup)
    setup.outcome_spread = cohort.moments(cohort.outcome[cohort.seen])[1]
    if cohort.arm is not None:
        _arm_in_formulas(estimator, cohort, setup)


def _check_events(estimator: Any, cohort: Cohort, setup: Setup) -> None:
    roles = cohort.roles
    event, exit = np.asarray(cohort.endings == Ending.EVENT), cohort.present.sum(axis=1)
    if len(cohort.periods) > 1:
        event, exit = cohort.everyone(event), cohort.everyone(exit)
        setup.warnings += censoring_flag_warnings(
            roles.outcome, event, exit, None, cohort.place, discrete=True
        )
    for name in (*NUISANCE_FORMULAS, "competing", "structural", "selection", "censoring_selection"):
        model = getattr(estimator, name, None)
        if not isinstance(model, str | Regression):
            continue
        used = cohort.parse(text_of(model), name).expression.columns(current=True)
        for column in sorted(used & {roles.event, roles.competing}):
            raise SpecificationError(
                f"{name}= uses {column!r}, which is known only as the period ends. A model may "
                "use the covariates and the treatment, which come before it."
            )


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
            setup.notes.append(
                f"Each arm has its own {name} model, so the terms in {arm!r} add nothing to it."
            )
        elif not isinstance(cohort.arm, float | int):
            setup.warnings.append(
                ModelWarning(
                    f"{name}= uses the arm {arm!r}, but each arm is fitted alone, so those terms "
                    "vanish and every arm has coefficients of its own. Remove them. To compare the "
                    "arms' coefficients use fit.contrast(); to set a sensitivity parameter in one "
                    "arm, give it as a dict by arm."
                )
            )
