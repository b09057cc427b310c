"""From `covariates=` to the laws of the covariates given Y(d), on the rows where they have one."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.formulas import check_covariate
from jaxcausal.columns import show
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.errors import IdentificationError, SpecificationError
from jaxcausal.estimators.nested.marginal_likelihood.factors import CovariateFactor
from jaxcausal.formulas.expression import Column, History
from jaxcausal.formulas.fills import with_first_rows
from jaxcausal.formulas.regression import FAMILIES, ModelFormula, Regression, text_of
from jaxcausal.formulas.syntax import Formula
from jaxcausal.models.design import Design
from jaxcausal.models.laws import Law
from jaxcausal.processes.covariates.laws import build_law
from jaxcausal.processes.formulas import formula_of

EXACT = 1e-5  # a residual this small, relative to the spread, is rounding error
FAR = 2.0  # standard deviations between a lag's fill and the mean of its measured values
PLAIN = 4.0  # standard errors between it and the mean of the first period
LAWS = tuple(x for x in FAMILIES if x != "negative_binomial")  # its dispersion has a boundary
EXTRA_PARAMETERS = {"normal": "sd", "bounded": "precision"}


def numeric(cohort: Cohort, column: str) -> np.ndarray:
    """A column as subjects by periods, with codes for labels and NaN where it is missing."""
    values = cohort.rows.column(column, labels=True)
    if isinstance(values, pd.Categorical):
        values = np.where(values.codes < 0, np.nan, values.codes)
    return cohort.spread(values)


def varies(cohort: Cohort, values: np.ndarray, rows: np.ndarray) -> tuple[bool, np.ndarray]:
    """Whether the values change within a subject, and the periods in which subjects differ."""
    rows = rows & np.isfinite(values)
    changes = cohort.any(rows[:, 1:] & rows[:, :-1] & (values[:, 1:] != values[:, :-1]))
    low = cohort.least(np.where(rows, values, np.inf))
    high = cohort.greatest(np.where(rows, values, -np.inf))
    return changes, high > low


def require_intercept(design: Design) -> None:
    if not (design.intercept or design.per_period):
        raise SpecificationError(
            f"The {design.name} model of a likelihood needs its intercept: remove '0 +'."
        )


def _check_order(cohort: Cohort, column: str, used: set[str], order: list[str]) -> None:
    """Each law may condition only on what comes before it, or the product is not a density."""
    roles = cohort.roles
    check_covariate(cohort, column, used, order)
    if roles.outcome in used and roles.outcome not in order:
        raise SpecificationError(
            f"The model of covariate {column!r} uses the outcome {roles.outcome!r}. Leave it out: "
            "Y(d) is added to every covariate model for you."
        )


def _restates_outcome(
    cohort: Cohort, values: np.ndarray, formulas: list[str], rows: np.ndarray
) -> bool:
    """Whether the last period's value is the outcome on another scale.

    That is so if it is monotone in the outcome, or linear in it and in the formulas' columns.
    """
    chosen = rows[:, -1] & cohort.seen & np.isfinite(values[:, -1])
    x, y = (cohort.everyone(v[chosen]) for v in (values[:, -1], cohort.outcome))
    if len(x) < 8 or not np.ptp(x):
        return False
    order = np.argsort(y)
    steps, tied = np.diff(x[order]), np.diff(y[order]) == 0
    if not steps[tied].any() and ((steps >= 0).all() or (steps <= 0).all()):
        return True
    names = {n for text in formulas for n in cohort.parse(text, "covariate").expression.columns()}
    columns = [np.ones(len(x))]
    for name in sorted(names):
        table = numeric(cohort, name)[chosen]
        for candidate in table[:, :1].T, table[:, -2:-1].T, table[:, -1:].T:
            for own in map(cohort.everyone, candidate):
                itself = np.array_equal(own, x) or np.array_equal(own, y)
                if np.isfinite(own).all() and np.ptp(own) and not itself:
                    columns.append((own - own.mean()) / own.std())

    def residual(columns: list[np.ndarray]) -> float:
        design, centred = np.column_stack(columns), (x - x.mean()) / x.std()
        return float(np.std(centred - design @ np.linalg.lstsq(design, centred, rcond=None)[0]))

    with_outcome = [*columns, (y - y.mean()) / (y.std() or 1.0)]
    return len(x) > len(columns) + 3 and residual(with_outcome) < 100 * EXACT < residual(columns)


def _free_of_far_fills(cohort: Cohort, formula: Formula, rows: np.ndarray) -> Formula:
    """With terms for the first periods, where a lag is a fill that is unlike its measured values.

    A law that all periods share would take that fill as measured, and so depend on the origin.
    """
    if formula.without_intercepts_by(cohort.roles.time or ""):
        return formula
    for key in list(formula.inputs):
        lag = formula.expression.named[key]
        if isinstance(lag, History) and lag.kind == "lag" and _fill_is_far(cohort, lag, rows):
            formula = with_first_rows(formula, key, lag)
    return formula


def _fill_is_far(cohort: Cohort, lag: History, rows: np.ndarray) -> bool:
    if lag.fill_is_known or cohort.roles.exposure in lag.inner.columns():
        return False
    values = cohort.rows.evaluate(lag.inner)
    if isinstance(values, pd.Categorical) or not isinstance(lag.fill, int | float):
        return False
    table = cohort.spread(values)
    earliest, measured = (
        x[np.isfinite(x)] for x in (table[:, 0], table[:, : -lag.k][rows[:, lag.k :]])
    )
    if not cohort.any(rows[:, : lag.k]) or len(cohort.distinct(measured, most=3)) < 3:
        return False
    (start, _), (mean, spread) = cohort.moments(earliest), cohort.moments(measured)
    error = spread / np.sqrt(max(cohort.total(len(earliest)), 1))
    return abs(lag.fill - start) > PLAIN * error or abs(lag.fill - mean) > FAR * spread


def _rescaled(cohort: Cohort, column: str, law: Law) -> Law:
    """A normal law in units of its residual spread, so that a smooth covariate is no harder."""
    design, total = law.design, cohort.total
    count = design.whitening.counts
    explained = (total(np.tensordot(design.columns, law.response, 2)) ** 2).sum() / count.sum()
    if design.per_period:
        explained += (total(law.response.sum(axis=0)) ** 2 / np.maximum(count, 1)).sum()
    spread = np.sqrt(max(1 - explained / count.sum(), 0.0))
    if spread < EXACT:
        raise IdentificationError(
            f"The terms of its own model determine covariate {column!r} exactly{cohort.place} (see "
            f"{cohort.where(design.rows)}), so it has no law to fit. Leave it out of covariates."
        )
    return law.replace(response=law.response / spread, unit=law.unit * spread)


def _terms(cohort: Cohort, law: Law, levels: Any) -> tuple[str, ...]:
    """Names for `CovariateFactor.reported`, empty for a parameter that the data cannot give."""
    design = law.design
    groups: list[str | None] = [""]
    if law.separate:
        used = design.whitening.counts > 0
        groups = [f"[{show(t)}]" if u else None for t, u in zip(cohort.periods, used, strict=True)]
    heads = [f"{show(x)}: " for x in levels[1:]] if law.family == "multinomial" else [""]
    extras = [EXTRA_PARAMETERS[law.family]] if law.family in EXTRA_PARAMETERS else []
    if law.family == "ordinal":
        extras = [f"gap to {show(level)}" for level in levels[2:]]
    coefficients = [term and head + term for head in heads for term in design.shown_terms]
    others = [*(f"{head}Y(d)" for head in heads), *extras]
    return (*coefficients, *("" if g is None else name + g for name in others for g in groups))


def build_covariates(
    cohort: Cohort,
    setup: Setup,
    covariates: Mapping[str, ModelFormula],
    rows: np.ndarray,
    baseline: str,
    scale: tuple[float, float],
) -> list[CovariateFactor]:
    """One law for each covariate. `baseline` is the outcome's formula, and `scale` its moments."""
    order, built, restated = list(covariates), [], set[str]()
    conditioned = cohort.parse(baseline, "outcome").expression.columns(current=True)
    plain = [text_of(model) for model in covariates.values()]
    for column, model in covariates.items():
        name = f"covariate {column}"
        text, family = formula_of(model, cohort, name, LAWS)
        formula = cohort.parse(text, name, past=True)
        used = formula.expression.columns(current=True)
        _check_order(cohort, column, used, order)
        values, own = numeric(cohort, column), rows.copy()
        given = column == cohort.roles.outcome or used & restated
        if given or _restates_outcome(cohort, values, [baseline, *plain], rows):
            restated.add(column)
            own[:, -1] = False
            setup.account.notes.append(
                f"{column}{cohort.period(-1)} is the outcome, restates it or is modelled given it, "
                "so that value is not modelled as a covariate."
            )
        chosen = own[cohort.present]
        cohort.rows.require(values[cohort.present], chosen, Column(column), f"The {name} model")
        changes, differs = varies(cohort, values, own)
        if not changes and cohort.any(own[:, 1:]):
            own[:, 1:] = False
            setup.account.notes.append(
                f"{column} never changes, so only its first value is modelled."
            )
        if not differs[0] and differs.any():
            own[:, 0] = False
            setup.account.notes.append(
                f"{column} is the same for all{cohort.period(0)}: not modelled there."
            )
        elif column in conditioned:
            own[:, 0] = False
            setup.account.notes.append(
                f"Y(d) is regressed on the first {column}, which is not modelled."
            )
        if not cohort.any(own):
            continue
        if (wider := _free_of_far_fills(cohort, formula, own)) is not formula:
            setup.account.notes.append(
                f"A lag's fill is unlike the values of its column, so the {name} model has an "
                "intercept of its own where that is used."
            )
        design = cohort.matrix(wider, own, name, implicit=True).design()
        require_intercept(design)
        separate = isinstance(model, Regression) and bool(model.per_period) and design.per_period
        law, levels = build_law(cohort, column, design, family, separate=separate)
        law = _rescaled(cohort, column, law) if law.family == "normal" else law
        setup.account.terms[name] = _terms(cohort, law, levels)
        each = ", all by period" if separate else ""
        setup.account.models[name] = f"{law.family}, {text_of(model)} + Y(d){each}"
        built.append(CovariateFactor(law=law, centre=scale[0], spread=scale[1]))
    return built
