"""Which of a simulator's true values may stand beside an estimate."""

from __future__ import annotations

import math
from collections.abc import Mapping

import pandas as pd

from jaxcausal.data.panel.panel import Panel
from jaxcausal.reports.estimate import Estimate
from jaxcausal.reports.findings import first_fit
from jaxcausal.results.fit import Fit
from jaxcausal.results.population import population
from jaxcausal.simulate.study import TrueEstimand


def true_value(truth: Mapping[str, float] | pd.Series, estimate: Estimate) -> float:
    """NaN unless it is of the same estimand. Values that are not a simulator's go by label."""
    value = float(truth.get(estimate.name, math.nan))
    if (stated := TrueEstimand.of(truth)) is None:
        return value
    fit, meaning = first_fit(estimate.whole), estimate.meaning
    is_same = (
        str(fit.estimand).startswith(stated.strategies)
        and _is_for_everyone(fit)
        and (fit._task.data._roles.competing is None or fit._task.outcome.effect == stated.effect)
        and (not meaning.between_arms or stated.control in (None, fit._analysis.subjects.control))
        and (estimate.label.name != "hazard_ratio" or meaning.given == stated.given)
        and (estimate.quantity not in ("mean", "risk", "count") or _is_at_the_end(fit, stated))
    )
    if meaning.minuend and any(str(x).startswith(f"{estimate.quantity}[") for x in dict(truth)):
        sides = (truth.get(str(x), math.nan) for x in (meaning.minuend, meaning.subtrahend))
        is_same &= math.isclose(next(sides) - next(sides), value, abs_tol=1e-9)
    return value if is_same else math.nan


def _is_for_everyone(fit: Fit) -> bool:
    return population(fit._state) is None or (
        fit._task.keyword("among") is None
        and not fit._task.keyword("trim")
        and fit._task.keyword("population") != "overlap"
    )


def _is_at_the_end(fit: Fit, stated: TrueEstimand) -> bool:
    """Whether it is read when the true values are: in a Panel, at the last period."""
    data, curves = fit._task.data, fit._curves
    if curves is None:
        return fit._task.keyword("horizon") is None
    if not isinstance(data, Panel):
        return curves.read_at == stated.horizon
    if data._delayed_entry:  # its clock is the time since entry
        return fit._task.keyword("horizon") is None and curves.read_at is not None
    return bool(curves.read_at == (stated.horizon if data._spread else data._all_periods[-1]))
