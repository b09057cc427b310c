"""The conclusion of a report, which is that of its primary analysis alone."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from jaxcausal.reports.contents import Contents
from jaxcausal.reports.criterion import Verdict
from jaxcausal.reports.decisions import Family
from jaxcausal.reports.estimate import Estimate
from jaxcausal.reports.findings import Finding
from jaxcausal.reports.rounding import equals, interval, number
from jaxcausal.reports.sentences import spoken, subject
from jaxcausal.results.meanings import Directions
from jaxcausal.wording import capitalised, uncapitalised

NO_PRIMARY = (
    "No primary analysis was named, so this report draws no conclusion. Each analysis stands by "
    "itself, under its own assumptions."
)
NO_DIRECTION = "It was not stated which direction is a benefit."
NOT_ABSENT = "A failure to show a difference is not evidence that there is none."
PROCEDURES = {
    "dunnett": "Dunnett\u2019s test",
    "holm": "Holm\u2019s procedure",
    "fixed_sequence": "a fixed sequence",
}


def conclusion(contents: Contents, estimates: pd.DataFrame) -> str:
    if (primary := contents.primary_finding) is None:
        return NO_PRIMARY
    lacking = None
    if primary.fit is None:
        lacking = "could not be fitted"
    elif len(primary.families) < primary.planned_families:
        lacking = "could not be adjusted for multiplicity"
    elif contents.criterion is not None and primary.verdict is None:
        lacking = "gives no verdict on the margin"
    elif contents.parameter is not None and not contents.named_in(primary):
        lacking = f"gives no estimate of {spoken(contents.parameter)}"
    if lacking is not None:
        others = " No supportive analysis takes its place." * (len(contents.findings) > 1)
        return f"The primary analysis {lacking}, so there is no conclusion.{others}"
    rows = estimates[estimates["estimator"] == primary.name].set_index("parameter")
    said = list(dict.fromkeys(_claims(contents, primary, rows)))
    said.sort(key=lambda x: x in (NO_DIRECTION, NOT_ABSENT))
    return " ".join(said) or "The primary analysis gives estimates, and tests no single effect."


def _claims(contents: Contents, primary: Finding, rows: pd.DataFrame) -> Iterator[str]:
    """By the margin, and by any adjustment for multiplicity. Without either, by the intervals."""
    against_margin = [x for own in primary.families if _has_margin(own) for x in own.meanings]
    if (verdict := primary.verdict) is not None and verdict.row["parameter"] not in against_margin:
        name = verdict.row["parameter"]
        yield from _of_margin(verdict, contents.estimate(primary, name, verdict.result))
    for family in primary.families:
        yield from _of_family(contents, primary, family)
    if primary.verdict is not None or primary.families:
        return
    tested = [contents.estimate(primary, name) for name in contents.headline(primary)]
    tested = [
        x for x in tested if x.meaning.role in ("difference", "effect") and x.meaning.has_null
    ]
    for estimate in tested:
        lower, upper = rows.loc[estimate.name, ["lower", "upper"]]
        if math.isnan(lower) or math.isnan(upper):
            yield f"There is no interval for {spoken(estimate.name)}, and so no conclusion on it."
            continue
        side = int(lower > estimate.meaning.null) - int(upper < estimate.meaning.null)
        start = "The primary analysis" if estimate is tested[0] else "It"
        yield f"{start} {_finding(estimate, side)}."
        yield from _cautions(estimate, side)
    if len(tested) > 1:
        yield f"These {len(tested)} comparisons make no allowance for multiplicity."


def _has_margin(family: Family) -> bool:
    return bool((family.table["sides"] == 1).all())


def _groups(estimate: Estimate) -> list[str]:
    """As in "the drug arm" and "the placebo arm"."""
    each = (estimate.words.among(side) for side in estimate.sides or ())
    return [
        x.removeprefix(" in ").replace(" under ", "the regime ", x.startswith(" under"))
        for x in each
    ]


def _finding(estimate: Estimate, side: int) -> str:
    """What an interval shows that lies below no effect (-1), holds it (0), or lies above it (1)."""
    meaning, name = estimate.meaning, spoken(estimate.name)
    if estimate.stretches_time:
        effect = ("lengthens", "changes", "shortens")[side + 1]
        shows = "shows" if side else "does not show"
        return f"{shows} that treatment {effect} the time to {estimate.words.event}"
    if not (groups := _groups(estimate)):
        if not side:
            return f"does not show that {name} differs from {meaning.null:g}"
        return f"shows that {name} is {'above' if side > 0 else 'below'} {meaning.null:g}"
    topic = subject(estimate)
    topic = "" if topic is None else f"t{topic[1:]}{estimate.when}"
    if not side:
        return (
            f"does not show a difference between {' and '.join(groups)}{topic and f' in {topic}'}"
        )
    shown = Directions.of(meaning, meaning.null)[side > 0]
    if shown in ("benefit", "harm"):
        return f"shows {shown} for {', compared with '.join(groups)}{topic and f', in {topic}'}"
    size = "higher" if side > 0 else "lower"
    return f"shows that {topic or 'the estimate'} is {size} for {' than for '.join(groups)}"


def _cautions(estimate: Estimate, side: int) -> Iterator[str]:
    if not side:
        yield NOT_ABSENT
    elif estimate.meaning.better is None and estimate.sides is not None:
        yield NO_DIRECTION


def _of_family(contents: Contents, primary: Finding, family: Family) -> Iterator[str]:
    rows, stopped = family.table.to_dict("records"), False
    title = contents.words.title(rows[0]["result"])
    about = title and f" ({uncapitalised(title)})"
    start = f"By {PROCEDURES[rows[0]['method']]}{about}, the primary analysis"
    for row in rows:
        estimate = contents.estimate(primary, row["parameter"], family.result)
        which = " against ".join(_groups(estimate)) or estimate.name
        p = f"(adjusted p {equals(row['p_value'])})"
        if stopped:
            yield f"The sequence stops before {which}, which is not tested."
        elif _has_margin(family):
            shows = "shows" if row["rejected"] else "does not show"
            yield f"{start} {shows} non-inferiority of {which} {p}."
        else:
            side = row["rejected"] * (1 if row["estimate"] > row["null"] else -1)
            yield f"{start} {_finding(estimate, side)} {p}."
            yield from _cautions(estimate, side)
        start = "It"
        stopped |= row["method"] == "fixed_sequence" and not row["rejected"]


def is_shown(row: Mapping[str, Any]) -> bool:
    """The verdict that a margin is for: on equivalence if it has two limits."""
    return bool(row["non_inferior"] if pd.isna(row.get("equivalent")) else row["equivalent"])


def _of_margin(verdict: Verdict, estimate: Estimate) -> Iterator[str]:
    row, rule, shown = verdict.row, verdict.rule, is_shown(verdict.row)
    low, high = rule.margin
    factor, unit = (100, " percentage points") if estimate.meaning.of_proportions else (1, "")
    limits = interval({key: factor * row[key] for key in ("lower", "upper")} if unit else row)
    least, most = number(factor * low), number(factor * high)
    region = f"between the margins {least} and {most}"
    if not rule.two_sided:
        is_higher = rule.better == "higher"
        region = f"above the margin {least}" if is_higher else f"below the margin {most}"
    is_beyond = row["lower"] > high or row["upper"] < low
    called = estimate.called if estimate.name != estimate.called else spoken(estimate.name)
    kind, _, groups = called.partition(", ") if estimate.sides else (called, "", "")
    title = estimate.words.title(row["result"])
    about = "; ".join(filter(None, [groups, uncapitalised(title)]))
    what = f"the {kind}" if estimate.sides else kind
    yield f"{capitalised(rule.verdict)} is {'' if shown else 'not '}shown."
    yield (
        f"The {100 * row['level']:g}% confidence interval for {what}{about and f' ({about})'} "
        f"is {limits}{unit}, which {'lies' if shown else 'does not lie'} wholly {region}{unit}."
    )
    null = estimate.meaning.null if estimate.meaning.has_null else math.nan
    is_harm = {"higher": row["upper"] < null, "lower": row["lower"] > null}.get(str(rule.better))
    if is_beyond:
        yield "The whole interval lies beyond the margin."
    elif is_harm:
        size = "is within the margin" if shown else "may or may not exceed the margin"
        yield f"The whole interval is on the side of harm, whose size {size}."
    elif not shown and rule.two_sided and (row["lower"] > null or row["upper"] < null):
        yield "The interval shows an effect, whose size may or may not exceed the margin."
    elif not shown:
        other = "a difference" if rule.two_sided else "inferiority"
        yield f"A failure to show {rule.verdict} is not evidence of {other}."
