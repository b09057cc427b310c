"""Results that a user hands to `report` beside the fits, each checked to be of its own fit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from jaxcausal.errors import (
    ConvergenceWarning,
    SpecificationError,
    nearest,
)
from jaxcausal.reports.criterion import Criterion
from jaxcausal.reports.findings import Finding, SensitivityFinding
from jaxcausal.results.intervals.bootstrap import Bootstrap
from jaxcausal.results.posteriors.summaries import posterior_draws
from jaxcausal.results.sensitivity.robustness import Robustness
from jaxcausal.results.sensitivity.sensitivity import Sensitivity
from jaxcausal.wording import agreeing, counted

Findings: TypeAlias = Mapping[str, Finding]


def sensitivities(
    findings: Findings, sensitivity: object, criterion: Criterion | None, parameter: str | None
) -> None:
    for finding, given in _by_finding("sensitivity", sensitivity, findings):
        for one in given if isinstance(given, list | tuple) else [given]:
            _require("sensitivity", one, Sensitivity)
            own = [list(x.params.index) for x in finding.results]
            _require_own("sensitivity", finding, repr(one._estimator) == finding.specification)
            _require_own("sensitivity", finding, one._names in own)
            finding.curves += SensitivityFinding.each(one, criterion, parameter)
            if len(one.failed):
                finding.warnings.append(_left_out(len(one.failed), "grid point"))


def robustness(findings: Findings, robustness: object) -> None:
    for finding, given in _by_finding("robustness", robustness, findings):
        finding.robustness = _require("robustness", given, Robustness)
        _require_own("robustness", finding, repr(given._estimator) == finding.specification)


def posteriors(findings: Findings, posterior: object, criterion: Criterion | None) -> None:
    for finding, given in _by_finding("posterior", posterior, findings):
        posterior_draws(given)
        finding.posterior, finding.posterior_criterion = given, criterion
        if failed := given.posterior.attrs.get("failed"):
            finding.warnings.append(_left_out(failed, "posterior draw"))


def bootstraps(findings: Findings, bootstrap: object) -> None:
    for finding, given in _by_finding("bootstrap", bootstrap, findings):
        finding.bootstrap = _require("bootstrap", given, Bootstrap)
        assert finding.fit is not None
        own, drawn = finding.fit.params.align(given.params, join="inner")
        _require_own("bootstrap", finding, np.allclose(own, drawn, rtol=1e-6, atol=0))
        if given.failed:
            finding.warnings.append(_left_out(given.failed, "bootstrap replicate"))


def _by_finding(what: str, given: Any, findings: Findings) -> list[tuple[Finding, Any]]:
    if given is None:
        return []
    fitted = [name for name, finding in findings.items() if finding.fit is not None]
    if not isinstance(given, dict):
        if len(fitted) > 1:
            raise SpecificationError(f"With several fits, {what}= must be a dict by their names.")
        given = {fitted[0]: given}
    for name in given:
        if str(name) not in fitted:
            raise SpecificationError(f"{what}= names no fit: {name!r}. {nearest(name, fitted)}")
    return [(findings[str(name)], value) for name, value in given.items()]


def _require(what: str, value: Any, kind: type) -> Any:
    if not isinstance(value, kind):
        raise SpecificationError(f"{what}= needs the result of fit.{what}(...), not {value!r}.")
    return value


def _require_own(what: str, finding: Finding, own: bool) -> None:
    if not own:
        raise SpecificationError(f"The {what}= given for {finding.name} is that of another fit.")


def _left_out(count: int, what: str) -> ConvergenceWarning:
    verb = agreeing(count, "is", "are")
    return ConvergenceWarning(f"{counted(count, what)} had no solution, and {verb} left out.")
