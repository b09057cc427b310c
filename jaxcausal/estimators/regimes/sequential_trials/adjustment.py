"""What the outcome model of sequential trials must adjust for, given their other formulas."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable

import formulaic
import numpy as np
import pandas as pd

from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.errors import ModelWarning, SpecificationError
from jaxcausal.estimators.regimes.sequential_trials.terms import HazardTerms
from jaxcausal.estimators.regimes.sequential_trials.trials import Trials
from jaxcausal.formulas.expression import PLACEHOLDER, Column, Expression, Variable
from jaxcausal.formulas.regression import ModelFormula, text_of
from jaxcausal.formulas.syntax import Formula

SURE = 4.0  # standard errors of an imbalance between the arms
SLIGHT, MODERATE = 0.05, 0.2  # standard deviations of the covariate
REDUNDANT = 1e-8  # of a column's variance, the share that the outcome model leaves unexplained


def check_confounders(
    trials: Trials, outcome: Formula, terms: HazardTerms, propensity: ModelFormula
) -> list[ModelWarning]:
    """A covariate of the propensity model alone must be balanced as the trials start.

    It is if they were randomised, or if it leads only to later changes of treatment.
    """
    cohort = trials.cohort
    formula = cohort.parse(text_of(propensity), "propensity")
    if not (left := _not_in(cohort, outcome, formula.expression.columns())):
        return []
    named = formula.expression.named
    own = [
        term
        for term in formula.terms
        if Expression("", tuple(named[x] for x in PLACEHOLDER.findall(str(term)))).columns() & left
    ]
    alone = formulaic.SimpleFormula([*formulaic.Formula("1"), *own])
    matrix = cohort.matrix(dataclasses.replace(formula, terms=alone), trials.entries, "propensity")
    size, error = _imbalances(trials, terms, matrix.columns[1:])
    problem = (
        f"The propensity model uses {_listed(left)} but the outcome model does not. The weights "
        "are for later switching, and only outcome= removes confounding as a trial starts."
    )
    if np.any(differs := (size > SURE * error) & (size > SLIGHT)):
        raise SpecificationError(
            f"{problem} The arms then differ by {size[differs].max():.2f} standard deviations. Add "
            f"{_listed(left)} to outcome=."
        )
    if np.any(size + 2 * error > MODERATE):
        return [
            ModelWarning(
                f"{problem} The data cannot show that the arms are alike then. Unless they were "
                f"randomised, add {_listed(left)} to outcome=."
            )
        ]
    return []


def _imbalances(
    trials: Trials, terms: HazardTerms, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The standardised differences between the arms' entries, and their standard errors.

    They are net of what the outcome model adjusts for.
    """
    cohort, (subject, trial) = trials.cohort, trials.places
    mass = cohort.subjects.weights[cohort.members][subject]
    given = terms.design.columns[trial, 0, :, terms.design.order.place(subject)]
    values = np.column_stack([trials.treated[trials.entries], columns.T])
    gram, cross = (cohort.total(given.T * mass @ x) for x in (given, values))
    residuals = values - given @ np.linalg.lstsq(gram, cross, rcond=1e-10)[0]
    centred = values - cohort.total(mass @ values) / (total := cohort.total(mass.sum()))
    unexplained, variance = (cohort.total(mass @ x**2) for x in (residuals, centred))
    varies = (variance > 0) & (unexplained > REDUNDANT * variance)
    varies = varies[1:] & varies[0]
    scores = mass[:, None] * residuals[:, :1] * residuals[:, 1:][:, varies]
    clusters = cohort.subjects.sample.clusters
    unit = cohort.members[subject] if clusters is None else clusters[cohort.members[subject]]
    by_unit = np.zeros((len(cohort.subjects.ids), scores.shape[1]))
    np.add.at(by_unit, unit, scores)
    by_unit = cohort.total(by_unit) / (unexplained[0] * np.sqrt(variance[1:][varies] / total))
    return np.abs(by_unit.sum(axis=0)), np.sqrt(np.sum(by_unit**2, axis=0))


def require_subgroup_in(
    trials: Trials, outcome: Formula, among: str, population: np.ndarray
) -> None:
    cohort = trials.cohort
    left = _not_in(cohort, outcome, cohort.expression(among, "among=").columns())
    left = {name for name in left if _varies(trials, Column(name))}
    if left and cohort.any(trials.entries & ~population):
        raise SpecificationError(
            f"among= uses {_listed(left)} but the outcome model does not, so the subgroup would be "
            "given everyone's hazards. Add it to outcome=, with its interaction with "
            f"{cohort.roles.exposure!r}, or move the condition to eligible=."
        )


def check_numerator(
    trials: Trials, outcome: Formula, keyword: str, numerator: ModelFormula, per_protocol: bool
) -> None:
    """The weights leave the bias from what a numerator uses, unless the outcome model has it."""
    cohort = trials.cohort
    for variable in cohort.parse(text_of(numerator), keyword).expression.variables:
        used = {x for x in Expression("", (variable,)).columns() if not _is_time(cohort, x)}
        of_treatment = used <= {cohort.roles.exposure}
        if not used or (per_protocol and of_treatment):
            continue
        if cohort.any(changed := _changed(trials, variable)):
            raise SpecificationError(
                f"{keyword}= uses {variable.text}, which changes during a trial (see "
                f"{cohort.where(changed)}), so the weights would not remove the bias from it. "
                f"Leave it out of {keyword}=."
            )
        if not (of_treatment or _adjusts_for(trials, outcome, variable)):
            raise SpecificationError(
                f"{keyword}= uses {variable.text} but the outcome model does not, so the bias from "
                "it would remain. Put it in both, or in neither."
            )


def _not_in(cohort: Cohort, outcome: Formula, used: set[str]) -> set[str]:
    """The covariates among these columns that the outcome model lacks."""
    left = used - outcome.expression.columns() - {cohort.roles.exposure}
    return {name for name in sorted(left) if not _is_time(cohort, name)}


def _is_time(cohort: Cohort, name: str) -> bool:
    """Whether a column has one value in each period, as `period` has."""
    codes = pd.factorize(cohort.rows.series(name))[0]
    typical = np.zeros(len(cohort.periods), int)
    typical[cohort.rows.period] = codes
    return not cohort.any(typical[cohort.rows.period] != codes)


def _values(trials: Trials, variable: Variable) -> np.ndarray:
    """As numbers, subjects by periods."""
    values = trials.cohort.rows.value(variable, labels=True)
    return trials.cohort.spread(values.codes if isinstance(values, pd.Categorical) else values)


def _varies(trials: Trials, variable: Variable) -> bool:
    least, greatest = trials.cohort.extent(_values(trials, variable)[trials.entries])
    return bool(least < greatest)


def _changed(trials: Trials, variable: Variable) -> np.ndarray:
    """The rows on which it changes in a trial. What keeps time, as age does, is known at entry."""
    steps = np.diff(_values(trials, variable), axis=1, prepend=np.nan)
    least, greatest = trials.cohort.extent(steps[trials.continuing])
    return trials.continuing & (np.abs(steps) > 0) & ~np.isclose(least, greatest, 1e-4, 0)


def _adjusts_for(trials: Trials, outcome: Formula, variable: Variable) -> bool:
    """Whether the outcome model has the variable, or one that equals it as each trial starts."""
    values, known = _values(trials, variable), set(trials.cohort.rows.names)
    return not _varies(trials, variable) or any(
        not trials.cohort.any(trials.entries & (_values(trials, other) != values))
        for other in outcome.expression.variables
        if Expression("", (other,)).columns() <= known
    )


def _listed(names: Iterable[str]) -> str:
    return ", ".join(map(repr, sorted(names)))
