"""What a report says of how far each result can bear a failure of its assumptions."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from jaxcausal.reports.contents import Contents
from jaxcausal.reports.findings import Finding, SensitivityFinding
from jaxcausal.reports.rounding import number
from jaxcausal.reports.sentences import spoken
from jaxcausal.reports.vocabulary import QUANTITIES
from jaxcausal.results.sensitivity import statements
from jaxcausal.wording import uncapitalised


class Statement(NamedTuple):
    """What it would take for one assumption's failure to change one conclusion."""

    about: str  # the estimate
    lead: str
    whole: str  # which begins with the `lead`
    was_varied: bool
    unexplained: str  # the sensitivity parameter, if the lead does not put it in plain words


class Grid(NamedTuple):
    """One sensitivity analysis of one estimate."""

    analysis: int  # its number in the saved tables
    parameter: str
    about: str
    changes: list[str]  # in sentences
    ranges: Mapping[str, tuple[float, float]]
    notes: list[str]
    points: int
    unsolved: int
    least: str
    most: str


def _about(contents: Contents, finding: Finding, name: str, title: str) -> str:
    """As in "the difference, drug minus placebo (at week 8)"."""
    derived = (x.result for x in finding.readings if name in x.result._names)
    result = finding.result(name) or next(derived, None)
    called = spoken(name)
    if result is not None:
        estimate = contents.estimate(finding, name, result)
        called = f"the {estimate.called}" if estimate.label.name in QUANTITIES else name
    title = uncapitalised(contents.words.title(title))
    title = title.removeprefix(name.partition("[")[0].replace("_", " ")).lstrip(", ")
    return f"{called} ({title})" if title else called


def grid_called(contents: Contents, finding: Finding, curve: SensitivityFinding) -> str:
    return _about(contents, finding, curve.parameter, "").removeprefix("the ")


def statements_of(contents: Contents, finding: Finding) -> Iterator[Statement]:
    if (robustness := finding.robustness) is None:
        return
    words = contents.words
    outcome = words.with_unit(words.roles["outcome"]) if "outcome" in words.roles else words.outcome
    for found in robustness._about(outcome):
        name = found.conclusion.parameter
        meaning = robustness._meanings[name]
        yield Statement(
            _about(contents, finding, name, finding.robustness_of),
            words.relabelled(statements.lead(found, meaning)),
            words.relabelled(statements.statement(found, meaning)),
            found.violation is not None,
            str(found.varied) if found.violation and math.isnan(found.violation.tipping) else "",
        )


def grids_of(contents: Contents, finding: Finding) -> Iterator[Grid]:
    for analysis, curve in enumerate(finding.curves, 1):
        table = curve.sensitivity.table
        table = table[table["parameter"] == curve.parameter]
        scale = table["se"].median()
        said = [x for tipping in curve.tipping for x in tipping._sentences(_rounded)]
        yield Grid(
            analysis=analysis,
            parameter=curve.parameter,
            about=_about(contents, finding, curve.parameter, curve.reading),
            changes=list(dict.fromkeys(said)),
            ranges={x: (table[x].min(), table[x].max()) for x in curve.sensitivity._columns},
            notes=curve.sensitivity.notes,
            points=len(table),
            unsolved=int(table["se"].isna().sum()),
            least=number(table["estimate"].min(), scale),
            most=number(table["estimate"].max(), scale),
        )


def _rounded(value: float) -> str:
    return number(float(f"{value:.3g}"))
