"""Which interval each of a fit's parameters gets, at the fit and along its sensitivity curves."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import TYPE_CHECKING

import numpy as np

from jaxcausal.analysis.analysis import Analysis
from jaxcausal.results.contrasts import Contrast
from jaxcausal.results.estimates import Estimates
from jaxcausal.results.intervals import few_events
from jaxcausal.results.intervals.base import Interval, MovedInterval, WaldInterval
from jaxcausal.results.intervals.combined import CombinedInterval, component
from jaxcausal.results.intervals.inverted import InvertedInterval
from jaxcausal.results.intervals.standard_errors import CORRECTED, RESAMPLING, SANDWICHES, Inferred
from jaxcausal.results.meanings import scales_of

if TYPE_CHECKING:
    from jaxcausal.results.fit import Fit

# From the estimates at one point of a grid, their standard errors and intervals.
AtPoint = Callable[[Inferred], tuple[np.ndarray, list[Interval]]]


def in_place_of_wald(fit: Fit) -> dict[str, Interval]:
    """By label, for those whose Wald interval would fail."""
    if not fit._analysis.smooth:
        return fit._by_tests()
    return of_few_events(fit) | _from_tests(fit)


def of_few_events(fit: Fit) -> dict[str, Interval]:
    scales = scales_of(fit._meanings)
    found = few_events.intervals(fit._analysis, fit._inferred, scales, fit._risks_at)
    return {fit._names[i]: x for i, x in found.items()}


def _from_tests(fit: Fit) -> dict[str, Interval]:
    """Those that invert a test, or what they come to after a contrast or an adjustment."""
    if not (fit._analysis.corrects and fit._analysis.smooth):
        return {}
    if (plain := fit._unadjusted) is not None:
        stretch = fit.se / plain.se
        return {
            name: MovedInterval(fit.params[name], x, stretch[name], fit._meanings[name].scale)
            for name, x in _from_tests(plain).items()
        }
    if fit._contrast_of is None:
        return fit._by_tests()
    source, contrast = fit._contrast_of
    return of_contrast(source, _from_tests(source), contrast)


def of_contrast(
    source: Estimates, names: Collection[str], contrast: Contrast
) -> dict[str, Interval]:
    """For the values of a contrast that read any of these parameters, from their limits."""
    if not names:
        return {}
    inputs, covariance = list(source._intervals.values()), source.cov.to_numpy()
    slopes = zip(contrast.meanings.items(), contrast.evaluate(source._values)[1], strict=True)
    return {
        name: CombinedInterval(inputs, component(contrast.evaluate, i), row, covariance, own.scale)
        for i, ((name, own), row) in enumerate(slopes)
        if row[np.isin(source._names, list(names))].any()
    }


def along_grid(fit: Fit, analysis: Analysis) -> AtPoint:
    """At other sensitivity parameters, where a sandwich is corrected afresh.

    A jackknife lends its ratio to that standard error, and an inverted test its interval's shape.
    """
    scales = scales_of(fit._meanings)
    tested = {fit._names.index(name): fit._intervals[name] for name in _from_tests(fit)}

    def at(found: Inferred) -> tuple[np.ndarray, list[Interval]]:
        values, se, df = found.reported.values, found.reported.se, found.reported.df
        if fit._variance not in SANDWICHES:
            own, df = fit._inferred.reported.se, fit._df
            se = se * np.divide(fit._errors, own, out=np.ones_like(se), where=own > 0)
        others = few_events.intervals(analysis, found, scales, fit._risks_at)
        for i, shape in tested.items():
            others[i] = MovedInterval(values[i], shape, se[i] / fit._errors[i], scales[i])
        usual = map(WaldInterval, values, se, df, scales)
        return se, [others.get(i, wald) for i, wald in enumerate(usual)]

    return at


def described(fit: Fit) -> list[str]:
    """How its standard errors and its intervals were made."""
    sample, corrected = fit._analysis.subjects.sample, fit._variance == CORRECTED
    kind = fit._variance + " through all fitted models" * (fit._variance in RESAMPLING)
    if any(part.setup.checks.losses for part in fit._parts):
        kind = "from the efficient influence function" + ", corrected" * corrected
    clusters = "" if sample.clusters is None else f", over {sample.unit_count} clusters"
    lines = [f"Standard errors: {kind}{clusters}."]
    if corrected:
        lines.append(
            "The sample is too small or uneven for the plain sandwich(), so the most influential "
            f"{'clusters' if clusters else 'subjects'} were left out in turn. The limits are t."
        )
    return lines + named_methods(fit)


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
