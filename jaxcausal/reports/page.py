"""The report as one HTML page, with no script and nothing to fetch."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxcausal.reports import baseline, flow, over_time, sentences
from jaxcausal.reports.contents import Contents
from jaxcausal.reports.estimand import ATTRIBUTES
from jaxcausal.reports.findings import SensitivityFinding, first_fit
from jaxcausal.reports.readings import ratio_in
from jaxcausal.reports.rounding import number
from jaxcausal.reports.saved import FORMAT, Results
from jaxcausal.results.comparison.comparison import controls_in, meanings_in
from jaxcausal.results.fit import Fit
from jaxcausal.results.pooling.pooled import Pooled
from jaxcausal.results.population import population

FLOW = {
    "left_protocol": "left the protocol",
    "ever_treated": "were ever treated",
    "change_treatment": "changed treatment",
    "lost": "were lost to follow-up",
    "censored": "were censored before the last period",
    "competing_events": "had a competing event",
}
ENDINGS_IN_A_COHORT = {"completed_on_protocol": "have an outcome and were never treated"}
IN_A_COHORT = {"left_protocol": "were ever treated"}
ENDINGS = {
    "with_events": "had an event",
    "events": "had the event",
    "with_outcome": "have an outcome",
    "completed_on_protocol": "have an outcome and never left the protocol",
}


def _scale(row: Mapping[str, Any]) -> float:
    spreads = (row.get("se"), row.get("sd"), (row["upper"] - row["lower"]) / 4)
    scale = next((x for x in spreads if x is not None and math.isfinite(x)), math.nan)
    if ratio_in(row.get("parameter")) and row["lower"] > 0:  # a wide one keeps its lower limit
        return min(scale, 0.1, row["lower"])
    return scale


def _figure(row: Mapping[str, Any], key: str) -> str:
    return number(row.get(key), _scale(row))


def _interval(row: Mapping[str, Any]) -> str:
    if pd.isna(row["lower"]) and pd.isna(row["upper"]):
        return "none"
    return f"{_figure(row, 'lower')} to {_figure(row, 'upper')}"


def _chance(value: float) -> str:
    if pd.isna(value):
        return ""
    return "<0.001" if value < 0.001 else ">0.999" if value > 0.999 else f"{value:.3f}"


def _equals(p_value: float) -> str:
    """What follows "p" in a sentence."""
    text = _chance(p_value)
    sign, digits = (text[0], text[1:]) if text.startswith(("<", ">")) else ("=", text)
    return f"{sign}\N{NO-BREAK SPACE}{digits}"


def _strategies(results: Results) -> dict[str, list[str]]:
    """The estimators that take each strategy for intercurrent events."""
    found: dict[str, list[str]] = {}
    for name, estimator in results.estimators.items():
        for strategy in estimator["sections"].get("Estimand", ()):
            found.setdefault(strategy, []).append(name)
    return found


def _populations(contents: Contents) -> dict[str, list[str]]:
    """The estimators that are for each population other than everyone."""
    found: dict[str, list[str]] = {}
    for name, fit in contents.fits.items():
        if (words := population(first_fit(fit)._state)) is not None:
            found.setdefault(words, []).append(name)
    return found


def _recurs(results: Results) -> bool:
    return "with_events" in results.tables.get("subjects", ())


def _glossary(results: Results, grids: list[dict[str, Any]]) -> dict[str, str]:
    tables = (
        results.tables[x]
        for x in ("estimates", "over_time", "multiplicity", "subgroups")
        if x in results.tables
    )
    texts = [key for grid in grids for key in grid["ranges"]]
    texts += list(results["robustness"]["name"].dropna()) if "robustness" in results.tables else []
    for estimator in results.estimators.values():
        texts += [*estimator["priors"], *itertools.chain(*estimator["sections"].values())]
    has_event = "event" in results.provenance["data"].get("roles", ())
    labels = (label for table in tables for label in table["parameter"])
    return sentences.symbols(labels) | sentences.terms(
        texts, has_event=has_event, has_count=_recurs(results)
    )


def _weights(results: Results) -> list[dict[str, Any]]:
    """For each model of each estimator and arm, its extremes over the periods."""
    if "weights" not in results.tables:
        return []
    table, balance = results["weights"], results.tables.get("balance")
    keys = [key for key in ("estimator", "arm", "regime", "model") if key in table]
    worst = {}
    if balance is not None:
        balance = balance.reindex(columns=[*keys, "before", "after"]).fillna(
            dict.fromkeys(keys, "")
        )
        for key, rows in pd.concat([balance, balance.assign(model="all")]).groupby(keys):
            worst[key] = rows[["before", "after"]].abs().max().to_dict()
    found = []
    for key, rows in table.fillna(dict.fromkeys(keys, "")).groupby(keys, sort=False):
        last = rows[rows["weighted"] > 0].tail(1)
        found.append(
            {
                "estimator": key[0],
                "group": ", ".join(filter(None, key[1:])),
                "min_probability": rows["min_probability"].min(),
                "max_weight": rows["max_weight"].max(),
                "mean_weight": rows["mean_weight"].iloc[-1],
                "weighted": last["weighted"].sum(),
                "effective_size": last["effective_size"].sum(),
                **worst.get(key, {"before": math.nan, "after": math.nan}),
            }
        )
    return found


def _subject(parameter: str, reading: str) -> str:
    """What a sensitivity analysis is of, given the title of its reading if it has one."""
    reading, name = reading[:1].lower() + reading[1:], sentences.spoken(parameter)
    if f"the {reading}".startswith(name):
        return f"the {reading}"
    return f"{name} ({reading})" if reading else name


def _grids(
    results: Results, curves: Mapping[tuple[str, int], SensitivityFinding]
) -> list[dict[str, Any]]:
    """For each sensitivity analysis, its grid and the estimates of the parameter that it draws."""
    found = []
    for (name, analysis), curve in curves.items():
        table, parameter = results["sensitivity"], curve.parameter
        table = table[(table["estimator"] == name) & (table["analysis"] == analysis)]
        table = table[table["parameter"] == parameter]
        grid = table.iloc[:, 2 : table.columns.get_loc("parameter")].dropna(axis=1, how="all")
        found.append(
            {
                "estimator": name,
                "analysis": analysis,
                "parameter": parameter,
                "subject": _subject(parameter, curve.reading),
                "ranges": {key: (x.min(), x.max()) for key, x in grid.items()},
                "differs": [x.conclusion for x in curve.tipping if x.differs],
                "tried": {x.conclusion: x._solved for x in curve.tipping},
                "notes": curve.sensitivity.notes,
                "points": len(table),
                "unsolved": int(table["se"].isna().sum()),
                "least": table["estimate"].min(),
                "most": table["estimate"].max(),
                "scale": table["se"].median(),
            }
        )
    return found


def render(
    contents: Contents,
    results: Results,
    images: Mapping[tuple[Any, ...], str],
    curves: Mapping[tuple[str, int], SensitivityFinding],
) -> str:
    """`curves` are by estimator and number of the sensitivity analysis."""
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        extensions=["jinja2.ext.do"],
        undefined=jinja2.StrictUndefined,
    )
    environment.filters.update(
        number=number,
        spoken=sentences.spoken,
        figure=_figure,
        interval=_interval,
        chance=_chance,
        equals=_equals,
        count="{:,.0f}".format,
        percent=lambda share: f"{100 * share:g}%",
    )
    records = {name: table.to_dict("records") for name, table in results.tables.items()}

    def rows(name: str, **keys: Any) -> list[dict[str, Any]]:
        return [row for row in records.get(name, []) if all(row[k] == x for k, x in keys.items())]

    def analyses(name: str, key: str = "analysis") -> list[list[dict[str, Any]]]:
        """The rows of a table, grouped by estimator and by this key."""
        groups = itertools.groupby(rows(name), operator.itemgetter("estimator", key))
        return [list(group) for _, group in groups]

    def control(parameter: str, estimator: str | None = None) -> str:
        """What a parameter compares with what, in one estimator or in all that have it."""
        fits = contents.having(parameter)
        fits = {name: fit for name, fit in fits.items() if estimator in (None, name)}
        return " ".join(controls_in(fits, parameter, sentences.spoken(parameter, "The")))

    def in_words(row: Mapping[str, Any]) -> str:
        result = contents.having(row["parameter"])[row["estimator"]]
        return sentences.in_words(result, row, results.level, contents.fits[row["estimator"]])

    def against(parameter: str) -> int:
        """The value that its p-values test."""
        own = meanings_in(contents.having(parameter), parameter).values()
        return int(any(meaning.scale == "log" for meaning in own))

    def flagged(estimator: str, parameter: str = "") -> bool:
        """Whether it has messages. A headline need not take on those about the fit's own risks."""
        messages = {row["message"] for row in rows("messages", estimator=estimator)}
        finding = next(x for x in contents.findings if x.name == estimator)
        result = finding.result(parameter)
        if finding.fit is not None and isinstance(result, Fit | Pooled):
            messages -= set(map(str, finding.fit.warnings)) - set(map(str, result.warnings))
        return bool(messages)

    def by_time(estimator: str) -> over_time.VisitTable | None:
        fit = first_fit(contents.fits[estimator])
        return over_time.by_visit(fit, rows("curves", estimator=estimator))

    is_cohort = flow.is_cohort(results.provenance["data"].get("roles", {}))
    grids, judged = _grids(results, curves), {k: x.result for k, x in contents.verdicts.items()}
    judged_label = contents.criterion.parameter if contents.criterion else ""
    page = environment.get_template("report.html").render(
        results=results,
        rows=rows,
        analyses=analyses,
        verdict_control=controls_in(judged, judged_label, sentences.spoken(judged_label, "The")),
        control=control,
        in_words=in_words,
        against=against,
        flagged=flagged,
        symbols=sentences.symbols,
        images=images,
        weights=_weights(results),
        baseline=baseline.shown(results),
        populations=_populations(contents),
        grids=grids,
        robustness={x.name: x.robustness._paragraphs() for x in contents.findings if x.robustness},
        glossary=_glossary(results, grids),
        strategies=_strategies(results),
        by_time=by_time,
        attributes=ATTRIBUTES,
        flow=FLOW | (IN_A_COHORT if is_cohort else {}),
        is_cohort=is_cohort,
        endings=ENDINGS | (ENDINGS_IN_A_COHORT if is_cohort else {}),
        recurs=_recurs(results),
        format=FORMAT,
    )
    return page.lstrip()
