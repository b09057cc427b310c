"""A report's results in plain words, and what their labels mean."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from jaxcausal.analysis import settings
from jaxcausal.reports.estimate import Estimate
from jaxcausal.reports.findings import first_fit
from jaxcausal.reports.rounding import equals, figure, interval, number
from jaxcausal.results.meanings import RATIOS
from jaxcausal.sensitivity_parameters import PARAMETERS

SYMBOLS = {
    "mean": "the average outcome in the arm, or under the regime, that is named in brackets",
    "risk": "the share who have had the event by the stated time",
    "rmst": "the average time without the event, up to the stated time",
    "count": "the average number of events for each subject, up to the stated time",
    "rate": "the number of events for each unit of time at risk",
    "difference": "one arm or regime minus the one with which it is compared",
    "ratio": "one arm or regime divided by the one with which it is compared",
    "odds_ratio": "the odds in one arm or regime, over those in the one with which it is compared",
    "hazard_ratio": "one rate of the event over another; below 1, events come later",
    "rate_ratio": "one rate of events over another, averaged over the follow-up of the living",
    "psi": (
        "the effect of a period of treatment, in the model of that effect. For a time to an event, "
        "treatment multiplies the time that is lived on it by exp(\N{MINUS SIGN}psi)"
    ),
    "beta": "a coefficient of the structural model, for the term that is named in brackets",
}
TERMS = {
    "Y(d)": "the outcome that a subject would have had on the protocol",
    "blip": "the model for the effect of one more period of treatment",
    "propensity": "the model for the chance of treatment, or of staying on it, given the past",
}
Row = Mapping[str, Any]  # of the table of estimates


def symbols(labels: Iterable[str]) -> dict[str, str]:
    kinds = {label.partition("[")[0] for label in labels}
    return {kind: meaning for kind, meaning in SYMBOLS.items() if kind in kinds}


def terms(texts: Iterable[str], *, has_event: bool, has_count: bool = False) -> dict[str, str]:
    """The meaning of each of our own terms that occurs in the texts."""
    parameters = {
        name: x.explained(for_event=has_event, for_count=has_count)
        for name, x in PARAMETERS.items()
    }
    text, meanings = " ".join(texts), TERMS | parameters
    return {
        x: words for x, words in meanings.items() if re.search(rf"\b{re.escape(x)}(?!\w)", text)
    }


def spoken(label: str, article: str = "the") -> str:
    """A label as it reads in a sentence."""
    is_word = label in SYMBOLS.keys() - {"psi", "beta"}
    return f"{article} {label.replace('_', ' ')}" if is_word else label


def in_words(estimate: Estimate, row: Row, level: float) -> str:
    """An estimate as a sentence, with its interval and any p-value."""
    name, meaning, kind = estimate.name, estimate.meaning, estimate.label.name
    tested = meaning.has_null and math.isfinite(row.get("p_value", math.nan))
    p = f"; p\N{NO-BREAK SPACE}{equals(row['p_value'])}" if tested else ""

    def limits(text: str) -> str:
        return f"({100 * level:g}% interval {text}{p})"

    if name not in estimate.result._meanings or name in estimate.result._bounded:
        return f"For {spoken(name)}, the data give {row['remark']} {limits(interval(row))}."
    said = None
    if math.isfinite(row["lower"] + row["upper"]):
        write = _ratio if kind in RATIOS else _time_ratio if kind == "psi" else _amount
        said = write(estimate, row, limits)
    called = spoken(name) if estimate.sides is None else f"the {estimate.called},"
    plain = f"The estimate of {called} is {figure(row, 'estimate')} {limits(interval(row))}."
    method = "" if estimate.result is estimate.whole else f" These are {estimate.result._title}."
    return (said or plain) + method


def _ratio(estimate: Estimate, row: Row, limits: Callable[[str], str]) -> str | None:
    if estimate.meaning.role != "difference":
        return None
    ratio, lower, upper = (
        number(row[x], min(0.1, row["lower"] or 0.1)) for x in ("estimate", "lower", "upper")
    )
    words, kind = estimate.words, estimate.label.name
    opening = {
        "hazard_ratio": f"The hazard ratio for {words.event}",
        "rate_ratio": f"The rate ratio for {words.events}",
        "odds_ratio": f"The odds ratio for {words.labelled('outcome') or words.event}",
    }.get("rate_ratio" if estimate.quantity == "rate" else kind)
    if opening is None:
        of = subject(estimate)
        opening = "The ratio" if of is None else f"The ratio of t{of[1:]}"
    opening = opening.removesuffix(" for the event").removesuffix(" for events")
    given = estimate.given and f"{estimate.given},"
    between = words.among(estimate.label)
    if estimate.sides is not None:
        one, other = map(words.among, estimate.sides)
        between = f"{one} against{other.removeprefix(' in').removeprefix(' under')}"
    return f"{opening}{estimate.when}{given} is {ratio}{between} {limits(f'{lower} to {upper}')}."


def _time_ratio(estimate: Estimate, row: Row, limits: Callable[[str], str]) -> str | None:
    if not estimate.stretches_time:
        return None
    task = first_fit(estimate.whole)._task
    alike = not any(PARAMETERS[x].scales_effect for x in settings.active(task.estimator))
    low, middle, high = (math.exp(-row[key]) for key in ("upper", "estimate", "lower"))
    return (
        f"{'Time' if alike else 'In the experimental arm, time'} on treatment lasts "
        f"{middle:.2f} times as long as it would have without it "
        f"{limits(f'{low:.2f} to {high:.2f}')}, since psi is {figure(row, 'estimate')}."
    )


def _amount(estimate: Estimate, row: Row, limits: Callable[[str], str]) -> str | None:
    """A mean, a risk or a count, or the difference of two."""
    meaning, words, fit = estimate.meaning, estimate.words, first_fit(estimate.whole)
    sides = estimate.sides if meaning.minuend else (estimate.label,)
    if sides is None or (opening := subject(estimate)) is None:
        return None
    is_share = estimate.quantity == "risk" or meaning.of_proportions
    unit = words.unit({"mean": "outcome", "rmst": "time"}.get(estimate.quantity, ""))
    factor, unit = (100, "%") if is_share else (1, unit and f" {unit}")

    def shown(value: float) -> str:
        return number(factor * value, factor * (row["upper"] - row["lower"]) / 4)

    line = None if fit._curves is None else fit._curves.timeline
    start = f" {line.late_start}" if line is not None and line.late_start else ""
    values = [f"{shown(estimate.whole.params[str(x)])}{unit}{words.among(x)}" for x in sides]
    span = limits(f"{shown(row['lower'])} to {shown(row['upper'])}")
    if len(sides) == 1:
        return f"{opening}{estimate.when} is {values[0]} {span}.{start}"
    return (
        f"{opening}{estimate.when} is {values[0]}, against {values[1]}: a difference of "
        f"{shown(row['estimate'])}{' percentage points' if is_share else unit} {span}.{start}"
    )


def subject(estimate: Estimate) -> str | None:
    """What its quantity is, to start a sentence. None if it has no such words."""
    words, fit, kind = estimate.words, first_fit(estimate.whole), estimate.quantity
    if kind == "mean" and "outcome" in words.roles:
        if estimate.meaning.of_proportions:
            return f"The share with {words.outcome}"
        return f"The mean {words.labelled('outcome') or f'of {words.outcome}'}"
    if kind in ("hazard_ratio", "rate_ratio"):
        return (
            f"The hazard of {words.event}"
            if kind == "hazard_ratio"
            else f"The rate of {words.events}"
        )
    if kind == "rate":
        unit = words.unit_at_risk(fit._task.keyword("exposure"))
        return f"The number of {words.events} for each {unit} at risk"
    if kind not in ("rmst", fit._task.outcome.quantity):
        return None
    return {
        "rmst": f"The mean time without {words.event}",
        "count": f"The mean number of {words.events}",
        "risk": f"The risk of {words.event}",
    }.get(kind)
