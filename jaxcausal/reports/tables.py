"""From the contents of a report to its tables, which the page, the JSON and the CSV files share."""

from __future__ import annotations

import dataclasses
import datetime
import importlib.metadata
import platform
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.reports import baseline, decisions, dropout, flow, observed, over_time, weights
from jaxcausal.reports.conclusion import conclusion
from jaxcausal.reports.contents import Contents
from jaxcausal.reports.criterion import VERDICTS
from jaxcausal.reports.findings import Finding, first_fit
from jaxcausal.reports.saved import Results
from jaxcausal.reports.truth import true_value
from jaxcausal.results.comparison.comparison import row_of
from jaxcausal.results.estimates import Estimates
from jaxcausal.results.fit import Fit
from jaxcausal.results.pooling.pooled import Pooled
from jaxcausal.results.posteriors.posterior import Posterior
from jaxcausal.results.posteriors.summaries import posterior_probabilities, posterior_summary
from jaxcausal.results.printout import kind_of_errors
from jaxcausal.results.sensitivity.tipping_points import TippingPoints

PACKAGES = ("jax", "jaxlib", "jaxopt", "numpy", "scipy", "pandas", "formulaic", "numpyro", "arviz")
Named = Iterator[tuple[str, pd.DataFrame]]


def results(contents: Contents) -> Results:
    pieces: dict[str, list[pd.DataFrame]] = {"estimates": []}
    messages = [("", "warning", type(x).__name__, str(x)) for x in contents.warnings]
    for finding in contents.findings:
        for name, table in _tables(finding, contents):
            if not table.empty:
                named = table.assign(estimator=finding.name)[["estimator", *table.columns]]
                pieces.setdefault(name, []).append(named)
        messages += [(finding.name, "error", "", x) for x in finding.errors]
        messages += [(finding.name, "warning", type(x).__name__, str(x)) for x in finding.warnings]
    for name, warning in contents.without_headline().items():
        messages.append((name, "warning", type(warning).__name__, str(warning)))
    tables = {name: _joined(parts) for name, parts in pieces.items()}
    columns = ["estimator", "severity", "kind", "message"]
    tables["messages"] = pd.DataFrame(list(dict.fromkeys(messages)), columns=columns)
    described = {}
    if contents.data is not None:
        tables, described = flow.tables(contents.data) | tables, flow.description(contents.data)
        tables["observed"] = observed.table(contents.data)
        if contents.dropout_reason is not None:
            tables["dropout_reasons"] = dropout.table(contents.data, contents.dropout_reason)
        imputed = "imputations" in contents.provenance.get("data", {})
        if len(steps := flow.preparation(contents.stages, contents.data, imputed)):
            tables = {"preparation": steps} | tables
    primary = contents.primary_finding
    return Results(
        title=contents.title,
        description=contents.description,
        level=contents.level,
        parameters=contents.compared(),
        estimators={x.name: _described(x) for x in contents.findings},
        tables=tables,
        provenance={
            "created": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
            **contents.provenance,
            "data": {**described, **contents.provenance.get("data", {})},
            "versions": _versions(),
        },
        estimand=dict(contents.estimand),
        primary=None if primary is None else primary.name,
        conclusion=conclusion(contents, tables["estimates"]),
        labels={key: x for key, x in dataclasses.asdict(contents.words.labelling).items() if x},
        fits=contents.fits,
        posteriors={x.name: x.posterior for x in contents.findings if x.posterior is not None},
    )


def _joined(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """One table, in which a column that only some parts have keeps its place among the others."""
    order: list[str] = []
    for part in parts:
        position = len(order)
        for column in reversed(part.columns):
            if column in order:
                position = order.index(column)
            else:
                order.insert(position, column)
    rows = [row for part in parts for row in part.to_dict("records")]
    table = pd.DataFrame(rows, columns=order)
    return table.astype({x: "boolean" for x in VERDICTS if x in table and table[x].isna().any()})


def _described(finding: Finding) -> dict[str, Any]:
    sections = {} if finding.fit is None else finding.fit._sections()
    sections = {name: lines for name, lines in sections.items() if lines and name != "Warnings"}
    if isinstance(finding.fit, Pooled):
        own = first_fit(finding.fit)._sections()
        sections["In the first imputation"] = [*own["Data"], *own["Notes"]]
    for headline in finding.headlines:
        sections["Notes"] = list(dict.fromkeys([*sections.get("Notes", []), *_notes(headline)]))
    if finding.over_time is not None and finding.over_time.notes:
        sections["Notes"] = [*sections.get("Notes", []), *finding.over_time.notes]
    if finding.posterior_of:
        sections["The posterior concerns"] = [finding.posterior_of]
    return {
        "specification": finding.specification,
        "sections": sections,
        "priors": finding.priors,
        "tests": finding.tests,
    } | ({} if finding.power is None else {"power": finding.power.sections()})


def _notes(headline: Estimates) -> list[str]:
    """What a derived result adds to the notes of its fit."""
    if isinstance(headline, Pooled):
        return []
    notes = headline._sections().get("Notes", [])
    if isinstance(headline, Fit):
        return [x for x in notes if x != kind_of_errors(headline._state)]
    return [f"{', '.join(headline._names)}: {headline._title}.", *notes]


def _tables(finding: Finding, contents: Contents) -> Named:
    fit, level, criterion = finding.fit, contents.level, contents.criterion
    if fit is None:
        return
    estimates = _joined([_estimates(x, level) for x in (fit, *finding.headlines)])
    estimates = estimates.drop_duplicates("parameter", keep="last")
    if (truth := contents.truth) is not None:
        each = (contents.estimate(finding, name) for name in estimates["parameter"])
        estimates = estimates.assign(truth=[true_value(truth, x) for x in each])
    yield "estimates", estimates
    if criterion is not None and finding.verdict is not None:
        yield criterion.table, pd.DataFrame([finding.verdict.row])
    yield from decisions.tables(finding.families, finding.arm_tests, finding.subgroups)
    if (replicates := finding.bootstrap) is not None:
        table = replicates.summary(level).rename_axis("parameter").reset_index()
        yield "bootstrap", table.assign(draws=len(replicates.draws), failed=replicates.failed)
    yield from over_time.tables(finding.over_time, finding.readings, level)
    first = first_fit(fit)
    yield from first._tables().items()
    yield "baseline", baseline.lines(first, finding.baseline_table)
    yield from weights.tables(first)
    if finding.robustness is not None:
        about = {"result": finding.robustness_of} if finding.robustness_of else {}
        yield "robustness", finding.robustness.table.assign(**about)
    if finding.power is not None:
        yield "power", finding.power.curve.table
    for number, curve in enumerate(finding.curves, 1):
        table, about = curve.sensitivity.table, {"result": curve.reading} if curve.reading else {}
        yield (
            "sensitivity",
            table.assign(analysis=number)[["analysis", *table.columns]].assign(**about),
        )
        for i, tipping in enumerate(curve.tipping):
            table = _tipping(tipping, number)
            if curve.in_outcome_units is not None:
                table["in_outcome_units"] = curve.in_outcome_units[i] or np.nan
            yield "tipping_points", table
    if finding.posterior is not None:
        yield from _posterior(finding, finding.posterior, level)


def _estimates(fit: Estimates, level: float) -> pd.DataFrame:
    rows = [{"parameter": name, **row_of(fit, name, level)} for name in fit._bounded]
    rows += fit.summary(level).rename_axis("parameter").reset_index().to_dict("records")
    columns = ["parameter", "estimate", "se", "lower", "upper", "p_value", "remark"]
    table = pd.DataFrame(rows).reindex(columns=columns)
    return table.assign(remark=table["remark"].astype(object).where(table["remark"].notna(), ""))


def _tipping(tipping: TippingPoints, number: int) -> pd.DataFrame:
    """A row for each crossing, or one without a `value` if there is none."""
    table, along = tipping.table, tipping.along
    others = [x for x in table.columns if x not in (along, "limit", "threshold", "change")]
    rows = [
        {
            "value": row[along],
            "limit": row["limit"],
            "threshold": row["threshold"],
            "given": ", ".join(f"{name} = {row[name]:g}" for name in others),
            "change": row["change"],
        }
        for row in table.to_dict("records")
    ] or [{"value": np.nan, "limit": "", "threshold": np.nan, "given": "", "change": ""}]
    shared = {
        "analysis": number,
        "parameter": tipping.parameter,
        "conclusion": tipping.conclusion,
        "along": along,
        "searched_from": tipping.searched[0],
        "searched_to": tipping.searched[1],
    }
    return pd.DataFrame([shared | row for row in rows])


def _posterior(finding: Finding, posterior: Posterior, level: float) -> Named:
    table, sizes = posterior_summary(posterior, level), posterior.posterior.sizes
    method = posterior.posterior.attrs.get("method", "")
    yield (
        "posterior",
        table.reset_index().assign(draws=sizes["chain"] * sizes["draw"], method=method),
    )
    if (criterion := finding.posterior_criterion) and (rule := finding.posterior_rule):
        name = criterion.parameter
        chances = posterior_probabilities(posterior, rule.margin, name, better=criterion.better)
        yield "probabilities", pd.DataFrame([{"parameter": name, **chances}])


def _versions() -> dict[str, str]:
    versions = {
        "jaxcausal": sys.modules["jaxcausal"].__version__,
        "python": platform.python_version(),
    }
    for name in PACKAGES:
        try:
            versions[name] = importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            continue
    return versions
