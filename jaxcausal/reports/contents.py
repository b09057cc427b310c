"""What a report is made from."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, cast

import pandas as pd

from jaxcausal.data.episodes.episodes import Episodes
from jaxcausal.data.panel.panel import Panel
from jaxcausal.errors import DataWarning, SpecificationError, checked_keywords, nearest, one_of
from jaxcausal.keywords import Better, Margin
from jaxcausal.reports.flow import FlowStage
from jaxcausal.results.comparison.comparison import Comparison, labels, labels_named
from jaxcausal.results.equivalence import Rule, margins, size
from jaxcausal.results.estimates import Estimates
from jaxcausal.results.fit import Fit
from jaxcausal.results.intervals.bootstrap import Bootstrap
from jaxcausal.results.meanings import (
    Meaning,
    Meanings,
    main_parameter,
    main_parameters,
    named_by,
    no_default,
    null_of,
)
from jaxcausal.results.over_time.curve import Curve
from jaxcausal.results.over_time.regime_plots import are_many
from jaxcausal.results.pooling.pooled import Pooled
from jaxcausal.results.posteriors.posterior import Posterior
from jaxcausal.results.sensitivity.robustness import Robustness
from jaxcausal.results.sensitivity.sensitivity import Sensitivity
from jaxcausal.results.sensitivity.tipping_points import TippingPoints

MOST_SEARCHED = 6  # parameters of one sensitivity analysis


@dataclasses.dataclass(frozen=True, init=False)
class Criterion:
    """The arguments of `Fit.equivalence`."""

    margin: Margin
    parameter: str
    alpha: float | None
    better: Better | None  # by default, as each fit's data state it

    @checked_keywords
    def __init__(
        self,
        margin: Margin,
        parameter: str = "difference",
        alpha: float | None = None,
        better: Better | None = None,
    ) -> None:
        if isinstance(margin, bool):
            raise SpecificationError(f"margin={margin!r} must be a number, or a pair of limits.")
        margins(margin)
        size(alpha, margin)
        one_of("better", better or "higher", ("higher", "lower"))
        self.__dict__.update(margin=margin, parameter=parameter, alpha=alpha, better=better)

    def rule(self, meaning: Meaning) -> Rule:
        """What the margin decides for a result in which the parameter has this meaning."""
        return Rule.of(self.parameter, meaning, self.margin, self.alpha, self.better)

    def require_among(self, labels: Sequence[str]) -> None:
        if self.parameter not in labels:
            raise SpecificationError(
                f"The margin is for {self.parameter!r}, which no estimator gives. Name the "
                f"parameter that it is for. {nearest(self.parameter, labels)}"
            )


@dataclasses.dataclass(frozen=True)
class SensitivityFinding:
    """A sensitivity analysis of one parameter, with its tipping points."""

    sensitivity: Sensitivity
    parameter: str
    null: float
    rule: Rule | None  # if the margin is for this parameter
    tipping: list[TippingPoints]
    reading: str = ""  # its title, if the analysis is not of the fit itself
    # For each of `tipping`, its values in the outcome's units, if those were asked for.
    in_outcome_units: list[list[float]] | None = None

    @classmethod
    def each(
        cls,
        sensitivity: Sensitivity,
        criterion: Criterion | None,
        preferred: str | None,
        *,
        parameter: str | None = None,
        **options: Any,
    ) -> list[SensitivityFinding]:
        """One for each parameter that is `searched`."""
        names = searched(sensitivity._meanings, parameter, preferred)
        return [cls.of(sensitivity, criterion, name, **options) for name in names]

    @classmethod
    def of(
        cls,
        sensitivity: Sensitivity,
        criterion: Criterion | None,
        name: str,
        *,
        null: float = 0.0,
        along: str | None = None,
        outcome_units: bool = False,
    ) -> SensitivityFinding:
        meaning = sensitivity._meanings[name]
        null = null_of(meaning, null)
        rule = criterion.rule(meaning) if criterion and criterion.parameter == name else None
        solved = sensitivity.table.dropna(subset="se")
        axes = [x for x in ([along] if along else sensitivity._columns) if solved[x].nunique() > 1]

        def search(margin: Margin | None = None, alpha: float = 0.05) -> TippingPoints:
            """Along the first axis that shows a change, if there is one."""
            for axis in axes:
                found = sensitivity.tipping_point(
                    name, null=null, margin=margin, alpha=alpha, along=axis
                )
                if found or not found.differs:
                    break
            return found

        tipping = [search()] if axes else []
        if axes and rule is not None:
            tipping.insert(0, search(rule.margin, rule.alpha))
        implied = [_implied(sensitivity, x) for x in tipping] if outcome_units else None
        return cls(sensitivity, name, null, rule, tipping, in_outcome_units=implied)


def searched(meanings: Meanings, parameter: str | None, preferred: str | None) -> list[str]:
    """`parameter`; or else the `preferred` one if the fit has it; or else every main one."""
    if parameter is not None:
        return named_by(meanings, parameter) or [main_parameter(meanings, parameter)]
    found = named_by(meanings, preferred or "") or main_parameters(meanings)
    if not 0 < len(found) <= MOST_SEARCHED:
        raise SpecificationError(no_default(found or meanings))
    return found


def _implied(sensitivity: Sensitivity, tipping: TippingPoints) -> list[float]:
    """The 0 at the end makes a fit that has no such units refuse, even if nothing tips."""
    table = sensitivity.outcome_units([*tipping.table[tipping.along], 0.0])
    return list(table.loc[table["name"] == tipping.along, "difference"])[:-1]


@dataclasses.dataclass
class Finding:
    """All that was found with one estimator. Without a `fit`, `errors` says why."""

    name: str
    specification: str
    fit: Fit | Pooled | None = None
    bootstrap: Bootstrap | None = None
    curves: list[SensitivityFinding] = dataclasses.field(default_factory=list)
    robustness: Robustness | None = None
    over_time: Curve | None = None
    readings: list[tuple[str, Estimates]] = dataclasses.field(default_factory=list)  # by title
    hazard_ratio: Fit | Pooled | None = None  # if the summary is to compare it
    posterior: Posterior | None = None
    posterior_of: str = ""  # the title of its reading, if it is not of the fit itself
    priors: list[str] = dataclasses.field(default_factory=list)
    tests: dict[str, str] = dataclasses.field(default_factory=dict)
    warnings: list[Warning] = dataclasses.field(default_factory=list)
    errors: list[str] = dataclasses.field(default_factory=list)

    def result(self, parameter: str) -> Fit | Pooled | None:
        """The fit or its hazard ratio, whichever has this label; or else None."""
        both = (self.fit, self.hazard_ratio)
        return next((x for x in both if x is not None and parameter in labels(x)), None)


@dataclasses.dataclass(frozen=True)
class Contents:
    title: str
    description: str
    data: Panel | Episodes | None
    findings: Sequence[Finding]
    level: float
    parameter: str | None
    criterion: Criterion | None
    truth: Mapping[str, float] | pd.Series | None
    provenance: Mapping[str, Any]
    warnings: Sequence[Warning] = ()  # about the data
    stages: Sequence[FlowStage] = ()  # of their preparation
    estimand: Mapping[str, str] = dataclasses.field(default_factory=dict)

    @property
    def fits(self) -> dict[str, Fit | Pooled]:
        return {x.name: x.fit for x in self.findings if x.fit is not None}

    def having(self, parameter: str) -> dict[str, Fit | Pooled]:
        """By estimator, the results with this label."""
        found = {x.name: x.result(parameter) for x in self.findings}
        return {name: result for name, result in found.items() if result is not None}

    def comparisons(self) -> list[Comparison]:
        """The main parameters, and then others until each fit that has any has appeared."""
        found, left = [], self.fits
        results = [*left.values(), *filter(None, (x.hazard_ratio for x in self.findings))]
        named = filter(None, [self.parameter, self.criterion.parameter if self.criterion else None])
        wanted = list(dict.fromkeys(x for name in named for x in labels_named(name, results)))
        left = {key: fit for key, fit in left.items() if main_parameters(fit._reported)}
        left = {key: fit for key, fit in left.items() if not are_many(fit._labels)}  # see the plot
        while wanted or left:
            wanted = wanted or [*_usual(left)]
            name = str(wanted.pop(0))
            chosen = self.having(name)
            found.append(Comparison(cast("dict[str, Fit]", chosen), name, self.level))
            left = {key: fit for key, fit in left.items() if key not in chosen}
        return found

    def without_headline(self) -> dict[str, DataWarning]:
        """A warning for each fit that is in no comparison, for want of a default parameter."""
        compared = {name for comparison in self.comparisons() for name in comparison.fits}
        return {
            name: DataWarning(f"The summary leaves out {name}. {no_default(labels(fit))}")
            for name, fit in self.fits.items()
            if name not in compared and not are_many(fit._labels)
        }


def first_fit(fit: Fit | Pooled) -> Fit:
    """The fit itself, or that to the first imputation."""
    first = fit.fits[0] if isinstance(fit, Pooled) else fit
    assert isinstance(first, Fit)  # a plan pools nothing else
    return first


def _usual(fits: Mapping[str, Fit | Pooled]) -> list[str]:
    """The main parameters that the most fits have."""
    each = [main_parameters(fit._reported) for fit in fits.values()]
    return max(each, key=each.count)
