"""From formulas and rows to the laws that are fitted and then simulated from."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcausal.checks.outcome import require_range
from jaxcausal.columns import show
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.errors import DataError, IdentificationError, SpecificationError
from jaxcausal.estimators.regimes.gformula.fitted_law import FittedLaw
from jaxcausal.formulas.encoder import Encoder
from jaxcausal.formulas.expression import Column, Expression, History
from jaxcausal.formulas.regression import FAMILIES, ModelFormula, Regression
from jaxcausal.formulas.syntax import SUMMARY, Formula, unrepeatable
from jaxcausal.models.design import Design
from jaxcausal.models.laws import MEAN_LINKS, Law
from jaxcausal.processes.covariates.laws import build_law
from jaxcausal.processes.formulas import formula_of

_LEARNED = re.compile(r"\b(center|scale|standardize|poly|bs|cr)\(")

Range = tuple[float, float]


@dataclasses.dataclass(frozen=True)
class LawFormula:
    """A model as the user stated it."""

    given: ModelFormula
    formula: Formula
    family: str | None

    @property
    def name(self) -> str:
        return self.formula.model

    @property
    def separate(self) -> bool:
        """Whether each period has its own coefficients."""
        return isinstance(self.given, Regression) and bool(self.given.per_period)


class LawModel(NamedTuple):
    """A law to be fitted, and what is needed to simulate from it afterwards."""

    law: Law
    fitted: FittedLaw


def read_model(
    model: ModelFormula, cohort: Cohort, name: str, families: Sequence[str] = FAMILIES
) -> LawFormula:
    text, family = formula_of(model, cohort, name, families)
    formula = cohort.parse(text, name)
    require_row_by_row(formula.expression, name)
    return LawFormula(model, formula, family)


def counted(cohort: Cohort) -> tuple[str, ...]:
    """The column of the outcome, if that is a count."""
    return (cohort.roles.outcome,) * cohort.recurs


def require_row_by_row(expression: Expression, model: str) -> None:
    """Refuse a term that reads other rows, since simulated rows would give it another meaning."""
    inner = [call.inner.code for call in expression.histories()]
    found = [*map(SUMMARY.search, [expression.code, *inner]), *map(_LEARNED.search, inner)]
    for match in filter(None, found):
        raise unrepeatable(match[1], model)


def refuse_levels_of_numbers(built: list[LawModel], drawn: int) -> None:
    """The first `drawn` models are of covariates. A continuous one has no levels to match."""
    continuous = {
        m.fitted.column: m.law.family
        for m in built[:drawn]
        if m.law.family in ("normal", "bounded")
    }
    for formula in (model.fitted.encoder.formula for model in built):
        factors = re.findall(r"\bC\(\s*(_v\d+_)\s*[,)]", formula.expression.code)
        for key in (*factors, *(key for key, _ in formula.expression.equalities())):
            variable = formula.expression.named[key]
            if isinstance(variable, History) and variable.kind != "baseline":
                variable = variable.inner.sole_variable or variable
            if isinstance(variable, Column) and (name := variable.name) in continuous:
                raise SpecificationError(
                    f"The {formula.model} model takes {name!r} for levels, with C() or ==, but it "
                    f"would be drawn from a {continuous[name]} law. Give its model as "
                    "jc.Regression(formula, family='ordinal') or family='multinomial'."
                )


def encoded_design(
    cohort: Cohort, stated: LawFormula, rows: np.ndarray, *, last: bool = False
) -> tuple[Encoder, Design]:
    """The encoder and the design. With `last`, the design has the last period alone."""
    name = stated.formula.model
    if not cohort.any(rows):
        raise IdentificationError(
            f"No rows are left{cohort.place} on which to fit the {name} model: nobody follows the "
            f"regime, and is followed up, for long enough. Put {cohort.roles.exposure!r} in its "
            "formula, so that it is fitted on everyone."
        )
    encoder, (matrix,) = cohort.matrices(stated.formula, [(rows, None)], name, implicit=not last)
    return encoder, (dataclasses.replace(matrix, rows=rows[:, -1:]) if last else matrix).design()


def _scaled(
    cohort: Cohort, column: str, values: np.ndarray, rows: np.ndarray, bounds: Range
) -> np.ndarray:
    low, high = bounds
    if cohort.any(outside := rows & ((values < low) | (values > high))):
        example = cohort.where(outside[:, 0] if outside.shape != cohort.present.shape else outside)
        raise DataError(
            f"Column {column!r} is outside its bounds, {show(low)} and {show(high)}, for "
            f"{example}. State them as bounds={{{column!r}: (low, high)}}."
        )
    return np.where(rows, (values - low) / (high - low), 0.5)


def _uncentred(law: Law) -> Law:
    """A formula with no intercept must see the values on their own origin."""
    if law.family != "normal" or law.design.intercept or law.design.per_period:
        return law
    return law.replace(response=law.response + law.origin / law.unit, origin=0.0)


def column_model(
    cohort: Cohort, column: str, stated: LawFormula, rows: np.ndarray, bounds: Range | None = None
) -> LawModel:
    """The law of a covariate or of the treatment."""
    encoder, design = encoded_design(cohort, stated, rows)
    if bounds is not None and stated.family not in (None, "bounded"):
        raise SpecificationError(
            f"{column!r} has bounds=, so it cannot have family={stated.family!r}."
        )
    levels: Any = None
    if bounds is not None or stated.family == "bounded":
        low, high = bounds or (0.0, 1.0)
        values = cohort.numbers(column, rows, design.name)
        _scaled(
            cohort,
            column,
            cohort.spread(cohort.rows.value(Column(column))),
            cohort.present,
            (low, high),
        )
        response = _scaled(cohort, column, values, rows, (low, high))
        law = Law(design=design, response=response, family="bounded", origin=low, unit=high - low)
        law = law.replace(separate=stated.separate)
    else:
        law, levels = build_law(cohort, column, design, stated.family, separate=stated.separate)
    if levels is not None and isinstance(
        held := cohort.rows.column(column, labels=True), pd.Categorical
    ):
        levels = pd.Categorical(
            levels, dtype=held.dtype if np.isin(levels, held.categories).all() else None
        )
    law = _uncentred(law)
    return LawModel(law, FittedLaw.of(law, column, encoder, levels, len(cohort.periods)))


def event_model(
    cohort: Cohort, stated: LawFormula, rows: np.ndarray, happens: np.ndarray
) -> LawModel:
    """A logistic model for something that is not a column, such as staying in follow-up."""
    encoder, design = encoded_design(cohort, stated, rows)
    law = Law(design=design, response=happens.astype(float), family="binary", levels=2)
    return LawModel(law, FittedLaw.of(law, design.name, encoder, None, len(cohort.periods)))


def log_linear(cohort: Cohort, design: Design, values: np.ndarray, rows: np.ndarray) -> Law:
    """A Poisson regression of which only the mean is used, so that it may be scaled."""
    mean = cohort.moments(values[rows])[0]
    unit = mean if design.intercept and mean else 1.0
    return Law(
        design=design, response=np.where(rows, values / unit, 0.0), family="count", unit=unit
    )


def outcome_model(
    cohort: Cohort, stated: LawFormula, rows: np.ndarray, link: str | None, bounds: Range | None
) -> LawModel:
    """The regression of the outcome on the last period's rows. Only its mean is used."""
    column, values, chosen = cohort.roles.outcome, cohort.outcome[:, None], rows[:, -1:]
    encoder, design = encoded_design(cohort, stated, rows, last=True)
    levels = cohort.distinct(cohort.outcome[cohort.seen], most=3)
    if link is not None and MEAN_LINKS.get(stated.family or "", link) != link:
        raise SpecificationError(
            f"link={link!r} contradicts the outcome's family={stated.family!r}."
        )
    link = link or MEAN_LINKS.get(stated.family or "")
    link = link or ("logit" if len(levels) == 2 or bounds is not None else "identity")
    if link == "logit":
        low, high = bounds or (levels if len(levels) == 2 else (0.0, 1.0))
        response = _scaled(cohort, column, values, chosen, (low, high))
        law = Law(design=design, response=response, family="binary", origin=low, unit=high - low)
    elif link == "log":
        require_range(cohort, link, "outcome")
        law = log_linear(cohort, design, values, chosen)
    else:
        origin, unit = cohort.moments(values[chosen])
        response = np.where(chosen, (values - origin) / unit, 0.0)
        law = Law(design=design, response=response, family="normal", origin=origin, unit=unit)
    law = _uncentred(law)
    fitted = FittedLaw.of(law, column, encoder, None, len(cohort.periods))
    return LawModel(law, dataclasses.replace(fitted, is_drawn=False))


def placed(models: list[LawModel], start: int = 0) -> list[FittedLaw]:
    """The fitted laws, each knowing where its parameters begin."""
    starts = start + np.cumsum([0, *(model.law.size for model in models)])
    return [
        dataclasses.replace(m.fitted, start=int(s)) for m, s in zip(models, starts, strict=False)
    ]
