"""From a regime and the data to the way in which the simulation treats."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.errors import SpecificationError
from jaxcausal.estimators.regimes.gformula.fitted_law import FittedLaw
from jaxcausal.estimators.regimes.gformula.models import (
    LawFormula,
    LawModel,
    Range,
    column_model,
    read_model,
    require_row_by_row,
)
from jaxcausal.estimators.regimes.gformula.natural_value import NaturalValue, UsualCare
from jaxcausal.estimators.regimes.gformula.simulated_regime import SimulatedRegime
from jaxcausal.estimators.regimes.gformula.simulated_rule import SimulatedRule
from jaxcausal.formulas.expression import Expression
from jaxcausal.formulas.regression import FAMILIES, Regression
from jaxcausal.models.laws import CATEGORICAL, MOST_LEVELS
from jaxcausal.processes.covariates.baseline import BaselineData
from jaxcausal.processes.treatment.joint import models_by_treatment
from jaxcausal.processes.treatment.panel import stated_probabilities, treatment_model
from jaxcausal.regimes.known import Known
from jaxcausal.regimes.mixed_regime import MixedRegime
from jaxcausal.regimes.prescription import StatedRule, expressions_in, modifications_in, rules_in
from jaxcausal.regimes.support import RegimeSupport

FEW_LEVELS = 12  # a numeric treatment with more is a dose, which a regime may set to any value


def is_dose(cohort: Cohort) -> bool:
    return cohort.labels is None and len(cohort.levels) > FEW_LEVELS


def is_drawn_by_level(cohort: Cohort, family: str | None, bounds: Range | None = None) -> bool:
    """As in every estimator, a treatment has levels unless it has too many, or another law."""
    if family is None and bounds is None:
        return cohort.labels is not None or len(cohort.levels) <= MOST_LEVELS
    return family in CATEGORICAL


def usual_care(support: RegimeSupport) -> StatedRule | LawFormula | None:
    """What a mixed regime does when its rule does not decide: a known rule, or a model."""
    cohort, regime = support.cohort, support.regime
    if not isinstance(regime, MixedRegime) or regime.h == 1:
        return None
    if is_dose(cohort):
        raise SpecificationError(
            f"A MixedRegime needs a treatment with a few levels, but {cohort.roles.exposure!r} "
            f"has {len(cohort.levels)}."
        )
    if isinstance(regime.observed, Known):
        stated_probabilities(cohort, regime.observed, "regime", support.at_risk)
        return regime.observed
    formula = read_model(regime.observed, cohort, "regime", CATEGORICAL)
    if len(cohort.levels) > 1:
        return formula
    return cohort.levels[0] if cohort.labels is None else cohort.labels[int(cohort.levels[0])]


def treatment_law(cohort: Cohort, setup: Setup, formula: LawFormula, rows: np.ndarray) -> LawModel:
    """The model of a treatment with levels that every estimator uses, ready to simulate from."""
    process = treatment_model(cohort, setup, formula.name, formula.given, among=rows)
    law, column = process.treatment.law, str(cohort.roles.exposure)
    assert law is not None and process.encoder is not None
    fitted = FittedLaw.of(law, column, process.encoder, cohort.levels, len(cohort.periods))
    return LawModel(law, fitted)


def natural_formulas(
    support: RegimeSupport, propensity: Any, *, biased: bool
) -> dict[str, LawFormula]:
    """The model of each treatment whose natural value the regime reads, or eta needs."""
    cohort, found = support.cohort, {}
    if not (support.reads_natural_value or biased) or len(cohort.periods) == 1:
        return {}
    models = models_by_treatment(cohort, propensity) if cohort.joint else [propensity]
    for alone, model in zip(cohort.each_treatment, models, strict=True):
        column = str(alone.roles.exposure)
        if not alone.any((alone.present & ~alone.settled)[:, 1:]):
            continue
        if not isinstance(model, str | Regression):
            if not support.reads_natural_value:
                raise SpecificationError(
                    "eta acts on those who would not have taken the regime's treatment. So fit "
                    f"GFormula with propensity=, a formula for {column!r} given the past."
                )
            raise SpecificationError(
                f"The regime reads the natural value of treatment, so GFormula needs propensity=, "
                f"a formula from which to draw {column!r} after the first period."
            )._about_regime()
        name = "treatment" if cohort.joint is None else f"treatment {column}"
        found[column] = read_model(model, alone, name, FAMILIES if is_dose(cohort) else CATEGORICAL)
        alone.parse(found[column].formula, name, past=True)
    return found


def natural_law(
    alone: Cohort,
    setup: Setup,
    formula: LawFormula,
    rows: np.ndarray,
    bounds: Range | None,
) -> LawModel:
    """Fitted on the `rows` after the first period."""
    rows = rows & (np.arange(len(alone.periods)) > 0)
    if not is_drawn_by_level(alone, formula.family, bounds):
        return column_model(alone, str(alone.roles.exposure), formula, rows, bounds)
    return treatment_law(alone, setup, formula, rows)


def natural_values(
    support: RegimeSupport, laws: Sequence[FittedLaw], baseline: BaselineData
) -> tuple[NaturalValue, ...]:
    cohort, by_column = support.cohort, {law.column: law for law in laws}

    def natural_value(alone: Cohort) -> NaturalValue:
        law = by_column.get(str(alone.roles.exposure))
        return NaturalValue(
            coding=alone.coding,
            first=cohort.everyone(alone.coded[:, 0])[baseline.order],
            law=law,
            permanent=alone.permanent_levels if law and law.family in CATEGORICAL else None,
        )

    return tuple(map(natural_value, cohort.each_treatment))


def expressions_of(cohort: Cohort, rule: StatedRule) -> dict[str, Expression]:
    found = {
        text: cohort.expression(text, "regime", past=text not in modifications_in(rule))
        for text in expressions_in(rule)
    }
    for expression in found.values():
        require_row_by_row(expression, "regime")
    return found


def simulated_regime(
    support: RegimeSupport,
    covariates: Sequence[str],
    usual: StatedRule | FittedLaw | None,
    later: tuple[str, ...],
) -> SimulatedRegime:
    """The `later` columns are drawn after each period's treatment."""
    cohort = support.cohort
    draws = support.h < 1 or support.prescription.chances is not None
    levels = None if is_dose(cohort) else cohort.levels
    if draws and levels is None:
        levels = cohort.distinct(np.array(list(support.prescription.chances or ())))
    columns = (*covariates, *cohort.roles.treatments, *later)

    def simulated(rule: StatedRule, alone: Cohort = cohort) -> SimulatedRule:
        own = levels if cohort.joint is None else alone.levels
        expressions = expressions_of(cohort, rule)
        return SimulatedRule(rule, alone.coding, own, expressions, columns, cohort.place, later)

    stated = tuple(map(simulated, rules_in(support.rule), cohort.each_treatment))
    regime = SimulatedRegime(stated, cohort.coding, levels, levels if draws else None)
    if usual is None:
        return regime
    care = (
        UsualCare(usual, cohort.permanent_levels)
        if isinstance(usual, FittedLaw)
        else simulated(usual)
    )
    return dataclasses.replace(regime, usual=care, h=support.h)
