"""Which interval each of a fit's parameters gets, at the fit and along its sensitivity curves."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping

import numpy as np

from jaxcausal.analysis.analysis import Analysis, Map
from jaxcausal.results.estimates import Estimates
from jaxcausal.results.intervals import few_events
from jaxcausal.results.intervals.base import Interval, MovedInterval, WaldInterval
from jaxcausal.results.intervals.combined import CombinedInterval, component
from jaxcausal.results.intervals.inverted import InvertedInterval
from jaxcausal.results.intervals.percentile import PercentileInterval
from jaxcausal.results.intervals.standard_errors import SANDWICHES, Inferred
from jaxcausal.results.meanings import Meanings, scales_of
from jaxcausal.results.state import FitState

# From the estimates at one point of a grid, their standard errors and intervals.
AtPoint = Callable[[Inferred], tuple[np.ndarray, list[Interval]]]


def of_few_events(state: FitState, time: float | None) -> dict[str, Interval]:
    """Score limits, by label, for a smooth fit whose risks are read at `time`."""
    if state.sandwich is None:
        return {}
    names, scales = list(state.meanings), scales_of(state.meanings)
    found = few_events.intervals(state.analysis, state.sandwich.inferred, scales, time)
    return {names[i]: x for i, x in found.items()}


def of_resampled_ratios(result: Estimates, state: FitState) -> dict[str, Interval]:
    """Percentile intervals, for the ratios among step functions."""
    if state.errors is None or state.errors.log_ratios is None:
        return {}
    inflation, _ = state.analysis.subjects.sample.few_clusters
    return {
        str(name): PercentileInterval(np.sort(logs), result._wald(str(name)), inflation)
        for name, logs in state.errors.log_ratios.items()
    }


def of_adjusted(
    result: Estimates, plain: Estimates, tested: Mapping[str, Interval]
) -> dict[str, Interval]:
    """The intervals that the `plain` fit has by inverting a test, moved to the adjusted one."""
    stretch = result.se / plain.se
    return {
        name: MovedInterval(result.params[name], x, stretch[name], result._meanings[name].scale)
        for name, x in tested.items()
    }


def of_contrast(
    source: Estimates, names: Collection[str], function: Map, meanings: Meanings
) -> dict[str, Interval]:
    """For the values of a function that read any of these parameters, from their limits."""
    if not names:
        return {}
    inputs, covariance = list(source._intervals.values()), source.cov.to_numpy()
    slopes = zip(meanings.items(), function(source._values)[1], strict=True)
    return {
        name: CombinedInterval(inputs, component(function, i), row, covariance, own.scale)
        for i, ((name, own), row) in enumerate(slopes)
        if row[np.isin(source._names, list(names))].any()
    }


def along_grid(
    fit: Estimates, state: FitState, names: Collection[str], time: float | None, analysis: Analysis
) -> AtPoint:
    """At other sensitivity parameters, where a sandwich is corrected afresh.

    A jackknife lends its ratio to that standard error, and an inverted test its interval's shape.
    `names` are the labels that have such a test, and risks are read at `time`.
    """
    scales = scales_of(fit._meanings)
    tested = {fit._names.index(name): fit._intervals[name] for name in names}

    def at(found: Inferred) -> tuple[np.ndarray, list[Interval]]:
        values, se, df = found.reported.values, found.reported.se, found.reported.df
        if state.sandwich is not None and state.variance not in SANDWICHES:
            own, df = state.sandwich.inferred.reported.se, fit._df
            se = se * np.divide(fit._errors, own, out=np.ones_like(se), where=own > 0)
        others = few_events.intervals(analysis, found, scales, time)
        for i, shape in tested.items():
            others[i] = MovedInterval(values[i], shape, se[i] / fit._errors[i], scales[i])
        usual = map(WaldInterval, values, se, df, scales)
        return se, [others.get(i, wald) for i, wald in enumerate(usual)]

    return at


def named_methods(result: Estimates) -> list[str]:
    """Which intervals are not Wald's, and any gaps in them."""
    by_method: dict[str, list[str]] = {}
    gaps = []
    for name, interval in result._intervals.items():
        by_method.setdefault(interval.method, []).append(name)
        if isinstance(interval, InvertedInterval):
            pieces = interval.confidence_set(name, 0.95, None).intervals
            shown = " and ".join(f"({low:.4g}, {high:.4g})" for low, high in pieces)
            gaps += [f"The 95% interval of {name} has a gap: it is {shown}."] * (len(pieces) > 1)
    return [f"Interval of {', '.join(x)}: {how}." for how, x in by_method.items() if how] + gaps
