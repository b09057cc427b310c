"""The caution about a lag's fill: the value that stands in before a subject's first row."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxcausal.columns import show
from jaxcausal.errors import JaxCausalError, ModelWarning
from jaxcausal.formulas.encoder import Encoder
from jaxcausal.formulas.expression import Column, History
from jaxcausal.formulas.rows import Rows
from jaxcausal.formulas.syntax import Formula

FEW_LEVELS = 10


def fill_warnings(
    formula: Formula, rows: Rows, chosen: np.ndarray, inputs: pd.DataFrame, adherence: str | None
) -> Iterator[ModelWarning]:
    """Warn of a fill that its column could not hold, unless other terms make up for it."""
    for key in formula.inputs:
        call = formula.expression.named[key]
        if not isinstance(call, History) or call.kind != "lag" or inputs[key].dtype != float:
            continue
        filled = rows.position[chosen] < call.k
        if not (rows.hosts.any(filled) and rows.hosts.any(~filled)):
            continue
        example: float | None
        column = call.inner.named.get(call.inner.code.strip())
        if column == Column(adherence or "") and "fill" not in call.text and call.fill == 0:
            problem, example = "which would mean off protocol before the start", 1.0
        elif isinstance(column, Column) or not any(call.inner.histories()):
            values = np.asarray(rows.evaluate(call.inner), float)
            if (example := _nearest_if_impossible(call, values[~np.isnan(values)], rows)) is None:
                continue
            problem = "a value that the column does not have"
        else:
            continue
        if _matters(formula, rows, inputs, key, filled):
            name = call.inner.restore(call.inner.code)
            yield ModelWarning(
                f"In the {formula.model} model, {call.text} is {show(call.fill)} on a subject's "
                f"first rows, {problem}. That distorts its coefficient. State the value before "
                f"the start, as in lag({name}, fill={example:.4g}), or add C({rows.time})."
            )


def _nearest_if_impossible(call: History, values: np.ndarray, rows: Rows) -> float | None:
    """A plausible fill if this one is no level of the column, or lies far outside its range."""
    levels = np.unique(rows.hosts.joined(pd.unique(values)[: FEW_LEVELS + 1]))
    if len(levels) < 2 or call.fill in levels:
        return None
    if len(levels) <= FEW_LEVELS:
        between = levels[0] < call.fill < levels[-1] and "fill" in call.text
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
    formula: Formula, rows: Rows, inputs: pd.DataFrame, key: str, filled: np.ndarray
) -> bool:
    """Whether another fill would give the model other fitted values."""
    moved = inputs.assign(**{key: inputs[key] + 0.37 * filled})
    try:
        own, other = (Encoder.learn(formula, x, str, rows.hosts)[1] for x in (inputs, moved))
    except JaxCausalError:  # the formula names its levels or knots, the fill among them
        return False
    if formula.has_period_intercepts:
        own = np.concatenate([own, filled[None]])
    scale = np.sqrt(rows.hosts.total((own**2).sum(axis=1)))[:, None]
    own = own / np.maximum(scale, 1e-300)
    gram, products = rows.hosts.total(own @ own.T), rows.hosts.total(own @ other.T)
    residuals = other - np.linalg.lstsq(gram, products, rcond=1e-14)[0].T @ own
    return rows.hosts.any(np.abs(residuals) > 1e-3)
