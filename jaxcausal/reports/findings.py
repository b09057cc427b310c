"""What was found with one estimator."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

from jaxcausal.errors import SpecificationError
from jaxcausal.reports.criterion import Criterion, Verdict
from jaxcausal.reports.decisions import ArmTest, Family, PowerFinding, SubgroupFinding
from jaxcausal.reports.readings import Derived
from jaxcausal.results.comparison.comparison import HAZARD_RATIO, labels, labels_named
from jaxcausal.results.equivalence import Rule
from jaxcausal.results.estimates import Estimates
from jaxcausal.results.fit import Fit
from jaxcausal.results.intervals.bootstrap import Bootstrap
from jaxcausal.results.meanings import (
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
from jaxcausal.results.posteriors.posterior import Posterior, recorded_meanings
from jaxcausal.results.posteriors.summaries import posterior_draws
from jaxcausal.results.sensitivity.robustness import Robustness
from jaxcausal.results.sensitivity.sensitivity import Sensitivity
from jaxcausal.results.sensitivity.tipping_points import TippingPoints

MOST_SEARCHED = 6  # parameters of one sensitivity analysis


@dataclasses.dataclass(frozen=True)
class SensitivityFinding:
    """A sensitivity analysis of one parameter, with its tipping points."""

    sensitivity: Sensitivity
    parameter: str
    null: float
    against: dict[str, Any]  # the keywords that name the margin, if it is for this parameter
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
        meaning, against = sensitivity._meanings[name], {}
        null = null_of(meaning, null)
        if criterion is not None and criterion.parameter == name:
            against = criterion.keywords(meaning)
        solved = sensitivity.table.dropna(subset="se")
        axes = [x for x in ([along] if along else sensitivity._columns) if solved[x].nunique() > 1]

        def search(**margin: Any) -> TippingPoints:
            """Along the first axis that shows a change, if there is one."""
            for axis in axes:
                found = sensitivity.tipping_point(name, null=null, along=axis, **margin)
                if found or not found.differs:
                    break
            return found

        tipping = [search()] if axes else []
        if axes and against:
            tipping.insert(0, search(**against))
        implied = [_implied(sensitivity, x) for x in tipping] if outcome_units else None
        return cls(sensitivity, name, null, against, tipping, in_outcome_units=implied)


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
    robustness_of: str = ""  # the title of its reading, if it is not of the fit itself
    over_time: Curve | None = None
    readings: list[Derived] = dataclasses.field(default_factory=list)
    # Derived results that the summary compares. Their labels take precedence over the fit's.
    headlines: list[Estimates] = dataclasses.field(default_factory=list)
    verdict: Verdict | None = None
    families: list[Family] = dataclasses.field(default_factory=list)
    planned_families: int = 0  # with any that failed
    arm_tests: list[ArmTest] = dataclasses.field(default_factory=list)
    subgroups: list[SubgroupFinding] = dataclasses.field(default_factory=list)
    power: PowerFinding | None = None
    posterior: Posterior | None = None
    posterior_of: str = ""  # the title of its reading, if it is not of the fit itself
    posterior_criterion: Criterion | None = None  # unless the margin is for another result
    priors: list[str] = dataclasses.field(default_factory=list)
    baseline_table: Sequence[str] | bool = True  # its columns, or whether to have the usual ones
    tests: dict[str, str] = dataclasses.field(default_factory=dict)
    warnings: list[Warning] = dataclasses.field(default_factory=list)
    errors: list[str] = dataclasses.field(default_factory=list)

    @property
    def results(self) -> list[Estimates]:
        """Its headlines, and then the fit itself."""
        return [] if self.fit is None else [*self.headlines, self.fit]

    @property
    def main(self) -> list[str]:
        """The labels that stand for it, unless a plan names others."""
        if self.fit is None or are_many(self.fit._labels):  # a plot shows those
            return []
        leads = first_fit(self.fit)._leads_with_hazard_ratio
        ratios = labels_named(HAZARD_RATIO, self.headlines) if leads else []
        return ratios or main_parameters(self.fit._reported)

    @property
    def posterior_rule(self) -> Rule | None:
        """What the margin decides about the posterior, if that has draws of its parameter."""
        if self.posterior is None or (criterion := self.posterior_criterion) is None:
            return None
        meanings = recorded_meanings(self.posterior, posterior_draws(self.posterior))
        name = criterion.parameter
        return criterion.rule(meanings[name]) if name in meanings else None

    def result(self, parameter: str) -> Estimates | None:
        """The first of its `results` with this label, if any has it."""
        return next((x for x in self.results if parameter in labels(x)), None)


def first_fit(fit: Estimates) -> Fit:
    """The fit itself, or that to the first imputation."""
    first = fit.fits[0] if isinstance(fit, Pooled) else fit
    assert isinstance(first, Fit)  # a plan asks this of nothing else
    return first
