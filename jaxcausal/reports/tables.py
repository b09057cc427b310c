"""From the contents of a report to its tables, which the page, the JSON and the CSV files share."""

from __future__ import annotations

import datetime
import importlib.metadata
import platform
import sys
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.columns import show
from jaxcausal.reports import flow, over_time
from jaxcausal.reports.contents import Contents, Criterion, Finding, first_fit
from jaxcausal.reports.saved import Results
from jaxcausal.results.comparison.comparison import row_of
from jaxcausal.results.fit import Fit
from jaxcausal.results.pooling.pooled import Pooled
from jaxcausal.results.posteriors.posterior import Posterior
from jaxcausal.results.posteriors.summaries import posterior_probabilities, posterior_summary
from jaxcausal.results.printout import kind_of_errors
from jaxcausal.results.sensitivity.tipping_points import TippingPoints

PACKAGES = ("jax", "jaxlib", "jaxopt", "numpy", "scipy", "pandas", "formulaic", "numpyro", "arviz")
TESTED = ("estimate", "lower", "upper", "equivalent", "p_value", "non_inferior", "p_non_inferior")
VERDICTS = ("equivalent", "non_inferior")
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
        imputed = "imputations" in contents.provenance.get("data", {})
        if len(steps := flow.preparation(contents.stages, contents.data, imputed)):
            tables = {"preparation": steps} | tables
    return Results(
        title=contents.title,
        description=contents.description,
        level=contents.level,
        parameters=[comparison.parameter for comparison in contents.comparisons()],
        estimators={x.name: _described(x) for x in contents.findings},
        tables=tables,
        provenance={
            "created": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
            **contents.provenance,
            "data": {**described, **contents.provenance.get("data", {})},
            "versions": _versions(),
        },
        estimand=dict(contents.estimand),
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
    if isinstance(ratio := finding.hazard_ratio, Fit):
        notes = (x for x in ratio._sections()["Notes"] if x != kind_of_errors(ratio._state))
        sections["Notes"] = list(dict.fromkeys([*sections.get("Notes", []), *notes]))
    if finding.over_time is not None and finding.over_time.notes:
        sections["Notes"] = [*sections.get("Notes", []), *finding.over_time.notes]
    if finding.posterior_of:
        sections["The posterior concerns"] = [finding.posterior_of]
    return {
        "specification": finding.specification,
        "sections": sections,
        "priors": finding.priors,
        "tests": finding.tests,
    }


def _tables(finding: Finding, contents: Contents) -> Named:
    fit, level, criterion = finding.fit, contents.level, contents.criterion
    if fit is None:
        return
    yield "estimates", _estimates(fit, level, contents.truth)
    if finding.hazard_ratio is not None:
        yield "estimates", _estimates(finding.hazard_ratio, level, contents.truth)
    if criterion is not None and (tested := finding.result(criterion.parameter)) is not None:
        yield "equivalence", pd.DataFrame([_verdict(tested, criterion)])
    if (replicates := finding.bootstrap) is not None:
        table = replicates.summary(level).rename_axis("parameter").reset_index()
        yield "bootstrap", table.assign(draws=len(replicates.draws), failed=replicates.failed)
    yield from over_time.tables(finding.over_time, finding.readings, level)
    first = first_fit(fit)
    yield from first._tables().items()
    diagnostics = first.diagnostics()
    for name in ("weights", "balance", "losses"):
        table = getattr(diagnostics, name)
        yield name, table.assign(arm=table["arm"].map(show)) if "arm" in table else table
    if finding.robustness is not None:
        yield "robustness", finding.robustness.table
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
        criterion = None if finding.posterior_of else criterion  # the margin is for the fit itself
        yield from _posterior(finding.posterior, level, criterion)


def _estimates(
    fit: Fit | Pooled, level: float, truth: Mapping[str, float] | pd.Series | None
) -> pd.DataFrame:
    rows = [{"parameter": name, **row_of(fit, name, level)} for name in fit._bounded]
    rows += fit.summary(level).rename_axis("parameter").reset_index().to_dict("records")
    columns = ["parameter", "estimate", "se", "lower", "upper", "p_value", "remark"]
    table = pd.DataFrame(rows).reindex(columns=columns)
    table = table.assign(remark=table["remark"].astype(object).where(table["remark"].notna(), ""))
    if truth is not None:
        table["truth"] = [float(truth.get(name, np.nan)) for name in table["parameter"]]
    return table


def _verdict(fit: Fit | Pooled, criterion: Criterion) -> dict[str, Any]:
    """The one-sided tests; for bounds, the same verdicts read off their interval.

    A verdict that the margin cannot give is blank.
    """
    name = criterion.parameter
    rule = criterion.rule({**fit._meanings, **fit._reported}[name])
    (low, high), found = rule.margin, {}
    if name in fit._bounded:
        level = 1 - rule.alpha  # either end may take all of alpha
        found = row_of(fit, name, level)
        if rule.two_sided:
            found["equivalent"] = bool(low < found["lower"] and found["upper"] < high)
        if rule.better is not None:
            ends = row_of(fit, name, 1 - rule.alpha_non_inferior)
            inside = ends["lower"] > low if rule.better == "higher" else ends["upper"] < high
            found["non_inferior"] = bool(inside)
    else:
        level = 1 - 2 * rule.alpha
        test = fit.equivalence(rule.margin, name, alpha=criterion.alpha, better=criterion.better)
        keys = ["estimate", "lower", "upper"]
        keys += ["equivalent", "p_value"] if rule.two_sided else []
        keys += ["non_inferior", "p_non_inferior"] if rule.better else []
        found = {key: getattr(test, key) for key in keys}
    row = {key: found.get(key, None if key in VERDICTS else np.nan) for key in TESTED}
    row |= {"level": level, "margin_lower": low, "margin_upper": high, "alpha": rule.alpha}
    row |= {"better": rule.better, "alpha_non_inferior": rule.alpha_non_inferior}
    return {"parameter": name, **row, "remark": rule.lacking}


def _tipping(tipping: TippingPoints, number: int) -> pd.DataFrame:
    """A row for each crossing, or one without a `value` if there is none."""
    table, along = tipping.table, tipping.along
    others = [x for x in table.columns if x not in (along, "limit", "threshold")]
    rows = [
        {
            "value": row[along],
            "limit": row["limit"],
            "threshold": row["threshold"],
            "given": ", ".join(f"{name} = {row[name]:g}" for name in others),
        }
        for row in table.to_dict("records")
    ] or [{"value": np.nan, "limit": "", "threshold": np.nan, "given": ""}]
    shared = {
        "analysis": number,
        "parameter": tipping.parameter,
        "conclusion": tipping.conclusion,
        "along": along,
        "searched_from": tipping.searched[0],
        "searched_to": tipping.searched[1],
    }
    return pd.DataFrame([shared | row for row in rows])


def _posterior(posterior: Posterior, level: float, criterion: Criterion | None) -> Named:
    table, sizes = posterior_summary(posterior, level), posterior.posterior.sizes
    method = posterior.posterior.attrs.get("method", "")
    yield (
        "posterior",
        table.reset_index().assign(draws=sizes["chain"] * sizes["draw"], method=method),
    )
    if criterion is not None and criterion.parameter in table.index:
        chances = posterior_probabilities(
            posterior, criterion.margin, criterion.parameter, better=criterion.better
        )
        yield "probabilities", pd.DataFrame([{"parameter": criterion.parameter, **chances}])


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
