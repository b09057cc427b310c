"""Refusing to draw from a normal law that the data contradict, where its shape would matter."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jaxcausal.checks.normal_law import ROUGHLY_NORMAL, Tolerance, departure
from jaxcausal.errors import SpecificationError
from jaxcausal.estimators.regimes.gformula.models import LawFormula, LawModel
from jaxcausal.formulas.expression import PLACEHOLDER, Column, Expression, Variable
from jaxcausal.regimes.support import RegimeSupport

# A smooth link is hardly moved by rounding, but a threshold is, and a rule bends a dose itself.
THROUGH_A_LINK = ROUGHLY_NORMAL._replace(commonest=0.25)
THROUGH_A_CURVE = ROUGHLY_NORMAL._replace(commonest=0.1)
THROUGH_A_RULE_FOR_THE_DOSE = Tolerance(commonest=0.1, extremes=0.05, distance=0.05)


def check_normal_laws(
    support: RegimeSupport, built: Sequence[LawModel], stated: dict[str, LawFormula]
) -> None:
    """`stated` has the model of each column that is drawn: covariates, and natural treatments."""
    cohort = support.cohort
    for law, fitted in built:
        name, formula = fitted.column, stated.get(fitted.column)
        if formula is None or formula.name != fitted.name or law.family != "normal":
            continue
        is_dose, tolerance = name in cohort.roles.treatments, _tolerance(support, built, name)
        if tolerance is None or (formula.family is not None and not is_dose):
            continue
        if formula.family is not None:
            tolerance = ROUGHLY_NORMAL
        if words := departure(cohort, name, law, tolerance):
            rough = not departure(cohort, name, law, ROUGHLY_NORMAL)
            raise SpecificationError(
                f"{name!r} would be drawn from a normal law, whose shape the estimate depends on, "
                f"but it {words}{cohort.place}. State its law, as jc.Regression(formula, "
                "family=...): 'ordinal' or 'multinomial' for up to 30 levels, or 'count'"
                + ", or 'normal' if that is close enough" * rough
                + ". Or give its bounds=, or transform or group the column."
            )


def _tolerance(support: RegimeSupport, built: Sequence[LawModel], name: str) -> Tolerance | None:
    """None if everything is linear in the column, so that only its mean matters."""
    if name in support.cohort.roles.treatments:
        if not _shifts_or_scales(support):
            return THROUGH_A_RULE_FOR_THE_DOSE
    elif name in support.columns:
        return THROUGH_A_CURVE
    if any(_is_curved(model, name) for model in built):
        return THROUGH_A_CURVE
    reached, size = {name}, 0
    while size < len(reached):  # it moves the columns whose models read it, and so on
        size = len(reached)
        for law, fitted in built:
            if reached & fitted.encoder.formula.expression.after_baseline():
                if law.family != "normal":
                    return THROUGH_A_LINK
                reached.add(fitted.column)
    later = reached - {name, *support.cohort.roles.treatments}
    bent = later & support.columns or any(_is_curved(m, x) for m in built for x in later)
    return THROUGH_A_LINK if bent else None


def _shifts_or_scales(support: RegimeSupport) -> bool:
    cohort, rows = support.cohort, support.at_risk
    if support.is_random:
        return False
    given, natural = support.prescribed[rows], cohort.coded[rows]
    changes = (given - natural, given / np.where(natural == 0, np.nan, natural))
    shifts, scales = (np.isclose(*cohort.extent(x), rtol=1e-9, atol=1e-9) for x in changes)
    return bool(shifts or (scales and not cohort.any(given[natural == 0])))


def _is_curved(model: LawModel, name: str) -> bool:
    """Whether some term reads the column otherwise than as it stands, or as a lag or a sum."""
    formula = model.fitted.encoder.formula
    named = formula.expression.named
    for code in (factor.expr for term in formula.terms for factor in term.factors):
        read = Expression("", tuple(named[key] for key in PLACEHOLDER.findall(code)))
        if name in read.after_baseline() and not _is_plain(named.get(code)):
            return True
    return False


def _is_plain(variable: Variable | None) -> bool:
    if variable is None or isinstance(variable, Column):
        return variable is not None
    return _is_plain(variable.inner.sole_variable)
