"""What stands in for a lag on a subject's first rows, where there is no earlier value."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Mapping

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from jaxcausal.columns import show
from jaxcausal.errors import JaxCausalError, SpecificationError
from jaxcausal.formulas.encoder import Encoder
from jaxcausal.formulas.expression import PLACEHOLDER, Column, Expression, History, Variable
from jaxcausal.formulas.rows import Rows, computed
from jaxcausal.formulas.syntax import Formula

FEW_LEVELS = 10


def from_reference(
    expression: Expression, frame: pd.DataFrame, treatments: Collection[str], adherence: str | None
) -> Expression:
    """With everyone untreated, or on protocol, before the start. Labels have no such level."""
    numeric = (x for x in treatments if x in frame and pd.api.types.is_numeric_dtype(frame[x]))
    before = dict.fromkeys(numeric, 0.0) if adherence is None else {adherence: 1.0}
    return _starting_from(expression, before)


def _starting_from(expression: Expression, before: Mapping[str, float]) -> Expression:
    """With each lag of these columns, unless it states a fill, filled by their values `before`."""

    def filled(variable: Variable) -> Variable:
        if isinstance(variable, Column):
            return variable
        call = dataclasses.replace(variable, inner=_starting_from(variable.inner, before))
        named = call.inner.named
        if call.kind != "lag" or call.fill_is_known or not named:
            return call
        if not all(isinstance(x, Column) and x.name in before for x in named.values()):
            return call
        value = computed(call.inner, {k: np.full(1, before[x.text]) for k, x in named.items()}, 1)
        if isinstance(value, pd.Categorical) or not np.isfinite(value[0]) or value[0] == 0:
            return call
        return dataclasses.replace(call, fill=float(value[0]), fill_is_known=True)

    return Expression(expression.code, tuple(map(filled, expression.variables)))


def free_of_impossible_fills(
    formula: Formula, rows: Rows, chosen: np.ndarray, inputs: pd.DataFrame, *, add_terms: bool
) -> Formula:
    """A formula whose fit does not depend on a fill that the lagged column could not hold.

    With `add_terms`, the first rows get terms of their own. If the fill still matters, it must be
    known.
    """
    for key in list(formula.inputs):
        call = formula.expression.named[key]
        if not isinstance(call, History) or call.kind != "lag" or inputs[key].dtype != float:
            continue
        filled = (rows.position < call.k)[chosen]
        if not (rows.hosts.any(filled) and rows.hosts.any(~filled)):
            continue
        if any(x.kind in ("lag", "cum") for x in call.inner.histories()):  # an empty sum is 0
            continue
        if rows.hosts.any((inputs[key].to_numpy() == call.fill) & ~filled):
            continue  # the usual case, which is found without computing the whole column
        values = np.asarray(rows.evaluate(call.inner), float)
        plausible = _nearest_if_impossible(call, values, rows)
        if plausible is None or not _matters(formula, rows, inputs, key, filled, plausible):
            continue
        if add_terms:
            wider = with_first_rows(formula, key, call)
            more = rows.inputs(wider, chosen)
            if not _matters(wider, rows, more, key, filled, plausible):
                formula, inputs = wider, more
                continue
        if not call.fill_is_known:
            raise _impossible(formula, call, plausible)
    return formula


def _impossible(formula: Formula, call: History, plausible: float) -> SpecificationError:
    name = call.inner.restore(call.inner.code) + (f", {call.k}" if call.k > 1 else "")
    return SpecificationError(
        f"In the {formula.model} model, {call.text} would be {show(call.fill)} on a subject's "
        "first rows, a value that the column does not have, and the fit would depend on that. "
        f"State the value before the start, as in lag({name}, fill={plausible:.4g})."
    )


def _nearest_if_impossible(call: History, values: np.ndarray, rows: Rows) -> float | None:
    """A plausible fill if this one is no level of the column, or lies far outside its range."""
    if rows.hosts.any(values == call.fill):
        return None
    values = values[np.isfinite(values)]
    levels = np.unique(rows.hosts.joined(pd.unique(values)[: FEW_LEVELS + 1]))
    if len(levels) < 2:
        return None
    if len(levels) <= FEW_LEVELS:
        between = levels[0] < call.fill < levels[-1] and call.fill_is_known
        return None if between else float(levels[np.argmin(np.abs(levels - call.fill))])
    count, total, squares = rows.hosts.total(np.array([len(values), values.sum(), values @ values]))
    mean = total / count
    spread = np.sqrt(max(squares / count - mean**2, 0.0))
    margin = spread / 2
    near = rows.hosts.any(values <= call.fill + margin) and rows.hosts.any(
        values >= call.fill - margin
    )
    return None if near else float(mean)


def _matters(
    formula: Formula,
    rows: Rows,
    inputs: pd.DataFrame,
    key: str,
    filled: np.ndarray,
    plausible: float,
) -> bool:
    """Whether the `plausible` fill would give the model other fitted values."""
    moved = inputs.assign(**{key: np.where(filled, plausible, inputs[key])})
    try:
        encoder, own = Encoder.learn(formula, inputs, str, rows.hosts)
    except JaxCausalError:  # reported when the model is built
        return False
    try:
        other = encoder.matrix(moved, str)
    except JaxCausalError:  # the fill is a level of a factor, so it has its own terms
        return False
    if formula.has_period_intercepts:
        own = np.concatenate([own, filled[None]])
    own, other = (
        x / np.maximum(np.sqrt(rows.hosts.total((x**2).sum(axis=1))), 1e-300)[:, None]
        for x in (own, other)
    )
    gram, products = rows.hosts.total(own @ own.T), rows.hosts.total(own @ other.T)
    residuals = other - np.linalg.lstsq(gram, products, rcond=1e-14)[0].T @ own
    return bool(np.any(rows.hosts.total((residuals**2).sum(axis=1)) > 1e-10))


def with_first_rows(formula: Formula, key: str, call: History) -> Formula:
    """Each term that reads the lag gets a twin, with a marker of the first rows in its place."""
    text = "first row" if call.k == 1 else f"first {call.k} rows"
    marker, old = History("first", Expression("1", ()), text, call.k), formula.expression
    expression = Expression(old.code, tuple(dict.fromkeys((*old.variables, marker))))
    first = Factor(f"_v{expression.variables.index(marker)}_", eval_method="lookup")
    terms = list(formula.terms)
    for term in formula.terms:
        reading = [factor for factor in term.factors if key in factor.expr]
        others = [factor for factor in term.factors if key not in factor.expr]
        beside = {x for factor in reading for x in PLACEHOLDER.findall(factor.expr)} - {key}
        if reading:  # I(x - lag(x)) is x on the first rows, so x has its own slope there
            mixed = ([Factor(x, eval_method="lookup")] for x in sorted(beside))
            terms += [Term([*others, *more, first]) for more in ([], *mixed)]
    unique = formulaic.SimpleFormula(list(dict.fromkeys(terms)))
    return dataclasses.replace(formula, expression=expression, terms=unique)
