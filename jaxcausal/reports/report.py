"""The report of a plan, for fits that were made in Python."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from jaxcausal.columns import show
from jaxcausal.data.episodes.episodes import Episodes
from jaxcausal.data.panel.panel import Panel
from jaxcausal.errors import (
    DataWarning,
    IdentificationError,
    SpecificationError,
    checked_keywords,
    warn,
)
from jaxcausal.keywords import Better, Level, Margin
from jaxcausal.reports import attached, flow
from jaxcausal.reports.contents import Contents, checked_primary
from jaxcausal.reports.criterion import Criterion, NonInferiorityCriterion
from jaxcausal.reports.estimand import checked_estimand
from jaxcausal.reports.findings import Finding
from jaxcausal.reports.labelling import Labelling
from jaxcausal.reports.output import publish
from jaxcausal.reports.over_time import usual_curves
from jaxcausal.reports.ratios import add_hazard_ratios, add_ratios, lead_with_hazard_ratios
from jaxcausal.reports.readings import ratio_in
from jaxcausal.reports.saved import Results
from jaxcausal.results.comparison import comparison
from jaxcausal.results.comparison.comparison import (
    HAZARD_RATIO,
    Comparison,
    by_name,
    labels_named,
    require_label,
)
from jaxcausal.results.comparison.units import require_one_unit
from jaxcausal.results.estimates import Estimates
from jaxcausal.results.fit import Fit
from jaxcausal.results.intervals.bootstrap import Bootstrap
from jaxcausal.results.intervals.inference import checked_level
from jaxcausal.results.intervals.standard_errors import Resampling
from jaxcausal.results.over_time.curve import Curve
from jaxcausal.results.pooling.pooled import Pooled
from jaxcausal.results.posteriors.posterior import Posterior
from jaxcausal.results.sensitivity.robustness import Robustness
from jaxcausal.results.sensitivity.sensitivity import Sensitivity

Fits: TypeAlias = Fit | Sequence[Fit] | Mapping[str, Fit] | Comparison
Sensitivities: TypeAlias = Sensitivity | Sequence[Sensitivity]


@checked_keywords
def report(
    fits: Fits,
    path: str | os.PathLike[str],
    *,
    title: str = "Statistical report",
    description: str = "",
    estimand: Mapping[str, str] | None = None,
    primary: str | None = None,
    labels: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    value_labels: Mapping[str, Mapping[Level, str]] | None = None,
    dropout_reason: str | None = None,
    parameter: str | None = None,
    level: float = 0.95,
    margin: Margin | None = None,
    non_inferiority: float | None = None,
    alpha: float | None = None,
    better: Better | None = None,
    sensitivity: Sensitivities | Mapping[str, Sensitivities] | None = None,
    robustness: Robustness | Mapping[str, Robustness] | None = None,
    posterior: Posterior | Mapping[str, Posterior] | None = None,
    bootstrap: Bootstrap | Mapping[str, Bootstrap] | None = None,
    baseline_table: Sequence[str] | bool = True,
    truth: Mapping[str, float] | pd.Series | None = None,
    seed: int | None = None,
) -> Results:
    """Write the report that a plan gives, from fits to one data set.

    Args:
        fits: A `Fit`, a list of them, a dict of them by name, or the result of `compare`.
        path: A file that ends in `.docx` for the report in Word, or in `.html` for it as a web
            page. Any other is a folder for both, with the tables and the posteriors.
        estimand: A sentence for each of treatment, population, variable, intercurrent_events and
            summary.
        primary: The name of the fit that is the primary analysis. The conclusion is its alone, and
            the others are supportive. With several fits and no `primary`, there is no conclusion.
        labels, units: What to call each column, and its unit, as in `{"y": "Pain score"}`. A role
            such as "outcome", "event" or "time" may stand for its column. Labels that `read` found
            in the file serve for the rest.
        value_labels: What to call the values of a column, as in `{"arm": {1: "Drug"}}`.
        dropout_reason: The column that says why a subject left, on any or all of their rows.
        parameter: The label to compare. By default every difference, the effect or the mean, and
            for the methods for switching the hazard ratio. "ratio", "odds_ratio", "hazard_ratio"
            or "rate_ratio" asks every fit for that ratio, and with three arms for that of each.
        margin, alpha, better: As in `Fit.equivalence`, for `parameter` or else the difference.
        non_inferiority: In place of `margin`, that of `Fit.non_inferiority`.
        sensitivity, robustness, posterior, bootstrap: Results of those methods, as dicts by the
            name of the fit. With a single fit the dict may be left out. A fit may have a list of
            sensitivities.
        baseline_table: The columns of `Fit.baseline_table`, if not its usual ones. False leaves
            the table out, with the plots of balance and overlap.
        truth: True values by label. A simulated study's `truth` is shown only beside estimates
            of its own estimand.
        seed: Recorded in the report.

    Example:
        >>> data = jc.simulate.equivalence_trial(500).data()  # the true difference is 0
        >>> results = jc.report({"as assigned": jc.ITT().fit(data)}, "report.html")
        >>> results["estimates"]["parameter"].tolist()
        ['mean[new]', 'mean[standard]', 'difference']
    """
    stated = {} if estimand is None else checked_estimand(estimand)
    findings = _findings(fits)
    primary = checked_primary(primary, findings)
    labelling = Labelling.stated(labels, units, value_labels)
    fitted = [finding.fit for finding in findings.values() if isinstance(finding.fit, Fit)]
    if (data := _shared_data(fitted)) is not None:
        labelling.of(data)  # which refuses a wrong name before any bootstrap
    elif labelling.keys or dropout_reason is not None:
        raise SpecificationError("Labels and reasons for dropout need a Panel or Episodes.")
    if parameter is None and isinstance(fits, Comparison) and fits._shows_hazard_ratios:
        parameter = HAZARD_RATIO
    ratios: Sequence[Estimates] = []
    if (measure := ratio_in(parameter)) == HAZARD_RATIO:
        ratios = add_hazard_ratios(fits if isinstance(fits, Comparison) else None, findings, level)
    elif measure is not None:
        ratios = add_ratios(findings, measure, seed or 0)
    elif parameter is None and margin is None and non_inferiority is None:
        lead_with_hazard_ratios(findings, primary, level)
    if parameter is not None:
        failures = [error for x in findings.values() if x.fit is not None for error in x.errors]
        if failures and not labels_named(parameter, [*fitted, *ratios]):
            raise IdentificationError(f"No fit gives {parameter}. {failures[0]}")
        require_label(parameter, [*fitted, *ratios])
    criterion = _criterion(margin, non_inferiority, parameter or "difference", alpha, better)
    if criterion is not None:
        criterion.require_among([x for fit in (*fitted, *ratios) for x in comparison.labels(fit)])
        if measure is None:
            require_one_unit(
                (meaning for fit in fitted for meaning in fit._meanings.values()),
                "Give the margin for their ratios, with parameter='ratio'.",
                "a margin",
            )
        for finding in findings.values():
            if (tested := finding.result(criterion.parameter)) is not None:
                finding.verdict = criterion.verdict(tested)
    attached.sensitivities(findings, sensitivity, criterion, parameter)
    attached.robustness(findings, robustness)
    attached.posteriors(findings, posterior, criterion)
    attached.bootstraps(findings, bootstrap)
    for finding in findings.values():
        finding.baseline_table = baseline_table
        if isinstance(finding.fit, Fit) and (curves := usual_curves(finding.fit)) is not None:
            finding.over_time = Curve(curves, level, None, Resampling(seed=seed or 0))
    other_roles = list(_other_roles(findings.values()))
    contents = Contents(
        title=str(title),
        description=str(description),
        data=data,
        findings=list(findings.values()),
        level=float(checked_level(level)),
        parameter=parameter,
        criterion=criterion,
        truth=truth,
        provenance={} if seed is None else {"seed": int(seed)},
        warnings=other_roles,
        estimand=stated,
        primary=primary,
        labelling=labelling,
        dropout_reason=dropout_reason,
    )
    for warning in (*other_roles, *contents.without_headline().values()):
        warn(warning)
    return publish(contents, Path(path).expanduser())


def _criterion(
    margin: Margin | None,
    non_inferiority: float | None,
    parameter: str,
    alpha: float | None,
    better: Better | None,
) -> Criterion | None:
    if non_inferiority is None:
        return None if margin is None else Criterion(margin, parameter, alpha, better)
    if margin is not None:
        raise SpecificationError("Give margin= for equivalence, or non_inferiority=, not both.")
    return NonInferiorityCriterion(non_inferiority, parameter, alpha, better)


def _findings(fits: Fits) -> dict[str, Finding]:
    named: Mapping[str, object]
    if isinstance(fits, Comparison | Mapping):
        given = {**fits._results, **fits._sources} if isinstance(fits, Comparison) else fits
        named = {str(name): fit for name, fit in given.items()}
    else:
        listed = fits if isinstance(fits, list | tuple) else [fits]
        named = by_name((None, x) for x in listed)
    findings = {}
    for name, fit in named.items():
        if isinstance(fit, Fit):
            findings[name] = Finding(name, repr(fit.estimator), fit, warnings=list(fit.warnings))
        elif isinstance(fits, Comparison):
            findings[name] = Finding(name, "", errors=[f"The fit failed. {fit}"])
        elif isinstance(fit, Pooled):
            raise SpecificationError(
                f"{name} is pooled. For a report on imputed data, run a plan that has "
                "imputation = under [data]. pooled.summary() gives the table alone."
            )
        else:
            raise SpecificationError(
                f"report needs fits, but {name} is a {type(fit).__name__}. Call .fit(data) first."
            )
    if not findings:
        raise SpecificationError("report needs at least one fit.")
    return findings


def _other_roles(findings: Iterable[Finding]) -> Iterator[DataWarning]:
    """The page names one outcome and one control arm: those of the first fit."""
    studies = {x.name: flow.study_of(x.fit) for x in findings if isinstance(x.fit, Fit)}
    roles = {
        name: flow.roles(data) | ({"control": show(data._subjects.control)} if data.arms else {})
        for name, data in studies.items()
        if data is not None
    }
    for name, own in roles.items():
        usual = next(iter(roles.values()))
        for role in ("outcome", "event", "arm", "control"):
            if own.get(role) != usual.get(role):
                yield DataWarning(
                    f"{name} was fitted with {role}={own.get(role)!r}, but the report describes "
                    f"{role}={usual.get(role)!r}, so its estimates do not mean the same."
                )


def _shared_data(fits: list[Fit]) -> Panel | Episodes | None:
    """The data of the fits. One flow of subjects and one checksum must describe them all."""
    distinct = list({id(x): x for x in map(flow.study_of, fits) if x is not None}.values())
    if len(distinct) > 1 and len({flow.checksum(data._frame) for data in distinct}) > 1:
        raise SpecificationError(
            "The fits are to different data. Write a report for each data set."
        )
    return next(iter(distinct), None)
