"""The ratios that `report` derives from the fits that it is given, to stand as their headlines."""

from __future__ import annotations

from collections.abc import Mapping

from jaxcausal.errors import (
    JaxCausalError,
    SpecificationError,
)
from jaxcausal.reports.findings import Finding
from jaxcausal.reports.readings import RATES_AS_RATIO, Measure, Reading
from jaxcausal.results.comparison.comparison import (
    HAZARD_RATIO,
    Comparison,
    labels_named,
)
from jaxcausal.results.estimates import Estimates
from jaxcausal.results.fit import Fit


def add_ratios(findings: Mapping[str, Finding], measure: Measure, seed: int) -> list[Estimates]:
    """Give each finding this ratio, unless its fit is one already or has no such method."""
    found = []
    for finding in findings.values():
        if not isinstance(fit := finding.fit, Fit) or labels_named(measure, [fit]):
            continue
        if not hasattr(fit, measure):
            if measure == "rate_ratio" and any(label.name == "rate" for label in fit._labels):
                raise SpecificationError(f"{finding.name} has no rate_ratio. {RATES_AS_RATIO}")
            continue
        try:
            found.append(ratio := Reading(measure=measure).of(fit, seed))
        except JaxCausalError as error:
            finding.errors.append(f"The {measure.replace('_', ' ')} failed. {error}")
        else:
            finding.headlines.append(ratio)
            finding.warnings += ratio.warnings if isinstance(ratio, Fit) else []
    return found


def add_hazard_ratios(
    compared: Comparison | None, findings: Mapping[str, Finding], level: float
) -> list[Fit]:
    """Give each finding its hazard ratio: that of the comparison, if one was made."""
    if compared is None:
        given = {name: x.fit for name, x in findings.items() if isinstance(x.fit, Fit)}
        compared = Comparison(given, HAZARD_RATIO, level)
    if compared._is_derived(HAZARD_RATIO):
        compared = compared._hazard_ratios
    for name, finding in findings.items():
        if name in compared.errors and finding.fit is not None:
            finding.errors.append(f"The hazard ratio failed. {compared.errors[name]}")
        elif (ratio := compared.fits.get(name)) is not None and ratio is not finding.fit:
            finding.headlines.append(ratio)
            finding.warnings += ratio.warnings
    return list(compared.fits.values())


def lead_with_hazard_ratios(
    findings: Mapping[str, Finding], primary: str | None, level: float
) -> None:
    """Give the methods for switching theirs. If one of those is primary, the others follow it."""
    fits = {name: x.fit for name, x in findings.items() if isinstance(x.fit, Fit)}
    leading = [name for name, fit in fits.items() if fit._leads_with_hazard_ratio]
    if leading:
        names = fits if primary is None or primary in leading else leading
        add_hazard_ratios(None, {name: findings[name] for name in names}, level)
