"""What a report is made from."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from jaxcausal.data.episodes.episodes import Episodes
from jaxcausal.data.panel.panel import Panel
from jaxcausal.errors import DataWarning
from jaxcausal.reports.criterion import Criterion, Verdict
from jaxcausal.reports.findings import Finding
from jaxcausal.reports.flow import FlowStage
from jaxcausal.results.comparison.comparison import labels, labels_named
from jaxcausal.results.estimates import Estimates
from jaxcausal.results.fit import Fit
from jaxcausal.results.meanings import main_parameters, no_default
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

    def compared(self) -> list[str]:
        """The main parameters, and then others until each fit that has any has appeared."""
        found, left = [], self.fits
        results = [result for x in self.findings for result in x.results]
        named = filter(None, [self.parameter, self.criterion.parameter if self.criterion else None])
        wanted = list(dict.fromkeys(x for name in named for x in labels_named(name, results)))
        left = {key: fit for key, fit in left.items() if main_parameters(fit._reported)}
        left = {key: fit for key, fit in left.items() if not are_many(fit._labels)}  # see the plot
        while wanted or left:
            wanted = wanted or [*_usual(left)]
            found.append(name := str(wanted.pop(0)))
            left = {key: fit for key, fit in left.items() if key not in self.having(name)}
        return found

    def without_headline(self) -> dict[str, DataWarning]:
        """A warning for each fit that is in no comparison, for want of a default parameter."""
        compared = {name for parameter in self.compared() for name in self.having(parameter)}
        return {
            name: DataWarning(f"The summary leaves out {name}. {no_default(labels(fit))}")
            for name, fit in self.fits.items()
            if name not in compared and not are_many(fit._labels)
        }


def _usual(fits: Mapping[str, Fit | Pooled]) -> list[str]:
    """The main parameters that the most fits have."""
    each = [main_parameters(fit._reported) for fit in fits.values()]
    return max(each, key=each.count)
