"""From a regime and the data to the way in which the simulation treats."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jaxcausal.data.cohort import Cohort
from jaxcausal.errors import SpecificationError
from jaxcausal.estimators.regimes.gformula.fitted_law import FittedLaw
from jaxcausal.estimators.regimes.gformula.models import (
    LawFormula,
    LawModel,
    read_model,
    require_row_by_row,
)
from jaxcausal.estimators.regimes.gformula.simulated_regime import (
    SimulatedRegime,
    SimulatedRule,
    UsualCare,
)
from jaxcausal.formulas.expression import Expression
from jaxcausal.nuisance.laws import CATEGORICAL
from jaxcausal.processes.treatment import stated_probabilities, treatment_model
from jaxcausal.regimes.known import Known
from jaxcausal.regimes.mixed_regime import MixedRegime
from jaxcausal.regimes.prescription import StatedRule, expressions_in
from jaxcausal.regimes.support import RegimeSupport
from jaxcausal.results.setup import Setup

MOST_LEVELS = 12  # a numeric treatment with more is a dose, which a regime may set to any value


def is_dose(cohort: Cohort) -> bool:
    return cohort.labels is None and len(cohort.levels) > MOST_LEVELS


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
    return LawModel(law, FittedLaw.of(law, column, process.encoder, cohort.levels))


def expressions_of(cohort: Cohort, rule: StatedRule) -> dict[str, Expression]:
    found = {text: cohort.expression(text, "regime", past=True) for text in expressions_in(rule)}
    for expression in found.values():
        require_row_by_row(expression, "regime")
    return found


def simulated_regime(
    support: RegimeSupport, covariates: Sequence[str], usual: StatedRule | FittedLaw | None
) -> SimulatedRegime:
    cohort = support.cohort
    draws = support.h < 1 or support.prescription.chances is not None
    levels = None if is_dose(cohort) else cohort.levels
    if draws and levels is None:
        levels = cohort.distinct(np.array(list(support.prescription.chances or ())))
    columns = (*covariates, *filter(None, [cohort.roles.exposure]))

    def simulated(rule: StatedRule) -> SimulatedRule:
        expressions = expressions_of(cohort, rule)
        return SimulatedRule(rule, cohort.coding, levels, expressions, columns, cohort.place)

    if usual is None:
        return SimulatedRegime(simulated(support.rule), levels if draws else None)
    if isinstance(usual, FittedLaw):
        care = UsualCare(usual, cohort.permanent_levels)
        return SimulatedRegime(simulated(support.rule), levels, care, support.h)
    return SimulatedRegime(simulated(support.rule), levels, simulated(usual), support.h)
