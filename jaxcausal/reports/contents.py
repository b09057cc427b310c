"""What a report is made from."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import pandas as pd

from jaxcausal.data.episodes.episodes import Episodes
from jaxcausal.data.panel.panel import Panel
from jaxcausal.errors import DataWarning, SpecificationError, nearest
from jaxcausal.reports.criterion import Criterion, Verdict
from jaxcausal.reports.estimate import Estimate
from jaxcausal.reports.findings import Finding, first_fit
from jaxcausal.reports.flow import FlowStage
from jaxcausal.reports.labelling import Labelling
from jaxcausal.reports.vocabulary import Vocabulary
from jaxcausal.results.comparison.comparison import labels, labels_named, meanings_in
from jaxcausal.results.comparison.units import unlike
from jaxcausal.results.estimates import Estimates
from jaxcausal.results.fit import Fit
from jaxcausal.results.meanings import no_default
from jaxcausal.results.over_time.regime_plots import are_many
from jaxcausal.results.pooling.pooled import Pooled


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
    primary: str | None = None  # as it was named: see `primary_finding`
    labelling: Labelling = dataclasses.field(default_factory=Labelling)
    dropout_reason: str | None = None  # the column that holds it

    @property
    def fits(self) -> dict[str, Fit | Pooled]:
        return {x.name: x.fit for x in self.findings if x.fit is not None}

    @property
    def verdicts(self) -> dict[str, Verdict]:
        return {x.name: x.verdict for x in self.findings if x.verdict is not None}

    def having(self, parameter: str) -> dict[str, Estimates]:
        """By estimator, the results with this label."""
        found = {x.name: x.result(parameter) for x in self.findings}
        return {name: result for name, result in found.items() if result is not None}

    def mixes_units(self, parameter: str) -> bool:
        """Whether the results with this label differ in their units, as counts and rates do."""
        return unlike(meanings_in(self.having(parameter), parameter).values()) is not None

    @property
    def primary_finding(self) -> Finding | None:
        """The one that was named, or else the only one."""
        name = self.findings[0].name if len(self.findings) == 1 else self.primary
        return next((x for x in self.findings if x.name == name), None)

    @functools.cached_property
    def words(self) -> Vocabulary:
        return Vocabulary() if self.data is None else Vocabulary.of(self.data, self.labelling)

    @property
    def has_no_protocol(self) -> bool:
        """Whether a treatment of 0 is only no treatment: without arms, or beside stated regimes."""
        is_stated = any(first_fit(fit)._task.states_regime for fit in self.fits.values())
        return "treatment" in self.words.roles and (is_stated or "arm" not in self.words.roles)

    def estimate(self, finding: Finding, name: str, result: Estimates | None = None) -> Estimate:
        """Of this `result`, or else of the finding's first that has the label."""
        result = finding.result(name) if result is None else result
        assert result is not None and finding.fit is not None
        return Estimate(name, result, finding.fit, self.words)

    def named_in(self, *findings: Finding) -> list[str]:
        """Their labels that are the report's parameter, or that of its margin."""
        results = [result for x in findings for result in x.results]
        named = filter(None, [self.parameter, self.criterion.parameter if self.criterion else None])
        return list(dict.fromkeys(x for name in named for x in labels_named(name, results)))

    def headline(self, finding: Finding) -> list[str]:
        """The labels of the estimates that an analysis is to be judged by."""
        return self.named_in(finding) or finding.main

    def compared(self) -> list[str]:
        """The main parameters, and then others until each fit that has any has appeared."""
        found, left = [], [x for x in self.findings if x.main]
        wanted = self.named_in(*self.findings)
        if not wanted and (primary := self.primary_finding) is not None:
            wanted = list(primary.main)
        while wanted or left:
            each = [x.main for x in left]
            wanted = wanted or list(max(each, key=each.count))
            found.append(name := wanted.pop(0))
            left = [x for x in left if x.result(name) is None]
        return found

    def without_headline(self) -> dict[str, DataWarning]:
        """A warning for each fit that is in no comparison, for want of a default parameter."""
        compared = {name for parameter in self.compared() for name in self.having(parameter)}
        return {
            name: DataWarning(f"The summary leaves out {name}. {no_default(labels(fit))}")
            for name, fit in self.fits.items()
            if name not in compared and not are_many(fit._labels)
        }


def checked_primary(given: object, names: Collection[str]) -> str | None:
    """The name of the primary analysis, which must be one of these."""
    if given is not None and (not isinstance(given, str) or given not in names):
        raise SpecificationError(
            f"primary must be the name of one analysis, and {given!r} is not. "
            f"{nearest(given, names)}"
        )
    return given
