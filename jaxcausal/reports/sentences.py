"""A report's results in plain words, and what their labels mean."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

from jaxcausal.analysis import settings
from jaxcausal.analysis.labels import Label
from jaxcausal.columns import show, show_time
from jaxcausal.reports.findings import first_fit
from jaxcausal.reports.rounding import number
from jaxcausal.results.estimates import Estimates
from jaxcausal.results.fit import Fit
from jaxcausal.results.pooling.pooled import Pooled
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


def in_words(fit: Estimates, row: Row, level: float, origin: Fit | Pooled | None = None) -> str:
    """One of a result's estimates as a sentence, or "" if it has no simple reading.

    A result that is not a fit, such as score limits, needs the fit that is its `origin`.
    """
    name, whole = row["parameter"], fit if isinstance(fit, Fit | Pooled) else origin
    assert whole is not None
    source = first_fit(whole)
    if name not in fit._meanings or not math.isfinite(row["lower"] + row["upper"]):
        return ""
    task, meaning, interval = source._task, fit._meanings[name], f"{100 * level:g}% interval"
    method = "" if fit is whole else f" These are {fit._title}."
    labels = {str(label): label for label in (*whole._labels, *fit._labels)}
    if labels[name].name in ("ratio", "odds_ratio", "rate_ratio") and meaning.role == "difference":
        ratio, lower, upper = (
            number(row[x], min(0.1, row["lower"] or 0.1)) for x in ("estimate", "lower", "upper")
        )
        called = f"{spoken(labels[name].name, 'The')}{_among(labels[name])}"
        return f"{called} is {ratio} ({interval} {lower} to {upper}).{method}"
    if labels[name].name == "hazard_ratio" and meaning.role == "difference":
        size = "lower" if row["estimate"] < 1 else "higher"
        about = _among(labels[name]) + meaning.through + (meaning.given and f"{meaning.given},")
        other = "the control"
        if meaning.control_in_doubt:
            other = f"arm {show(task.data._subjects.control)}"
        return (
            f"The hazard ratio{about} is {row['estimate']:.2f} ({interval} {row['lower']:.2f} to "
            f"{row['upper']:.2f}): the rate of the event is {abs(1 - row['estimate']):.0%} {size} "
            f"than in {other}."
        )
    if task.outcome.cumulative and name == "psi[Intercept]" and len(labels) == 1:
        if task.keyword("modifier") is not None:
            return ""  # each subject has an effect of their own
        alike = not any(PARAMETERS[x].scales_effect for x in settings.active(task.estimator))
        low, middle, high = (math.exp(-row[key]) for key in ("upper", "estimate", "lower"))
        return (
            f"{'Time' if alike else 'In the experimental arm, time'} on treatment lasts "
            f"{middle:.2f} times as long as it would have without it "
            f"({interval} {low:.2f} to {high:.2f})."
        )
    sides = [meaning.minuend, meaning.subtrahend] if meaning.minuend else [name]
    kind = labels[str(sides[0])].name
    if (subject := _subject(source, kind)) is None:
        return ""
    is_share = kind == "risk" or meaning.of_proportions
    factor, unit = (100, "%") if is_share else (1, "")
    if is_share and kind == "mean":
        subject = f"The share with {task.data._roles.outcome}"

    def shown(value: float) -> str:
        return number(factor * value, factor * (row["upper"] - row["lower"]) / 4)

    line = None if source._curves is None else source._curves.timeline
    start = f" {line.late_start}" if line is not None and line.late_start else ""
    values = [f"{shown(whole.params[x])}{unit}{_among(labels[str(x)])}" for x in sides]
    limits = f"({interval} {shown(row['lower'])} to {shown(row['upper'])})"
    if len(sides) == 1:
        return f"{subject} is {values[0]} {limits}.{start}"
    points = " percentage points" if is_share else ""
    return (
        f"{subject} is {values[0]}, against {values[1]}: a difference of "
        f"{shown(row['estimate'])}{points} {limits}.{start}{method}"
    )


def _subject(fit: Fit, kind: str) -> str | None:
    """What a quantity of this kind is, to start a sentence. None if it has no such words."""
    if kind == "mean":
        return f"The mean of {fit._task.data._roles.outcome}"
    if kind == "rate":
        return "The number of events for each unit of time at risk"
    if (curves := fit._curves) is None:
        return None
    if kind == "rmst":
        limit = f"{curves.time_name} {show_time(curves.read_at)}"
        return f"The mean time without the event up to {limit}"
    if kind == fit._task.outcome.quantity:
        what = "mean number of events" if kind == "count" else f"{kind} of the event"
        return f"The {what} by {curves.time_name} {show_time(curves.horizon)}"
    return None


def _among(label: Label) -> str:
    arm = "" if label.arm is None else f" in arm {show(label.arm)}"
    return arm + ("" if label.regime is None else f" under \u201c{label.regime}\u201d")
