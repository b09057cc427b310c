"""A report's results in plain words, and what their labels mean."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

from jaxcausal.analysis.labels import Label
from jaxcausal.columns import show, show_time
from jaxcausal.reports.contents import first_fit
from jaxcausal.reports.over_time import time_name
from jaxcausal.reports.rounding import number
from jaxcausal.results.fit import Fit
from jaxcausal.results.over_time.fit_over_time import FitOverTime
from jaxcausal.results.pooling.pooled import Pooled
from jaxcausal.sensitivity_parameters import ALPHA3, DELTA, EFFECT_RATIO, ETA, PHI3

SYMBOLS = {
    "mean": "the average outcome in the arm, or under the regime, that is named in brackets",
    "risk": "the share who have had the event by the stated time",
    "rmst": "the average time without the event, up to the stated time",
    "difference": "one arm or regime minus the one with which it is compared",
    "ratio": "one arm or regime divided by the one with which it is compared",
    "hazard_ratio": "one rate of the event over another; below 1, events come later",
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
    ALPHA3: "the slope, in the on-protocol outcome, of the log odds of staying on protocol",
    PHI3: "the slope, in the outcome, of the log odds of staying in follow-up",
    ETA: (
        "how much higher the treated would have ended, had they not been treated, than the "
        "untreated with the same past"
    ),
    DELTA: (
        "added to each outcome that is imputed after an intercurrent event, in the outcome's own "
        "units"
    ),
    EFFECT_RATIO: (
        "the effect of treatment in controls who switch, as a multiple of its effect in the "
        "experimental arm: 1 is a common effect, and 0 is none"
    ),
}
FOR_AN_EVENT = {
    ALPHA3: (
        "the rise in the log odds of staying on protocol (or the fall in the log hazard of "
        "leaving), for subjects who would have the event on it by the time in question"
    ),
    PHI3: (
        "the rise in the log odds of staying in follow-up (or the fall in the log hazard of "
        "loss), for subjects who have the event by the time in question"
    ),
    ETA: (
        "the log of the factor by which those who switch would have lived longer after "
        "progression anyway, beside similar patients who do not"
    ),
}
Row = Mapping[str, Any]  # of the table of estimates


def symbols(labels: Iterable[str]) -> dict[str, str]:
    kinds = {label.partition("[")[0] for label in labels}
    return {kind: meaning for kind, meaning in SYMBOLS.items() if kind in kinds}


def terms(texts: Iterable[str], *, has_event: bool) -> dict[str, str]:
    """The meaning of each of our own terms that occurs in the texts."""
    text, meanings = " ".join(texts), TERMS | (FOR_AN_EVENT if has_event else {})
    return {
        x: words for x, words in meanings.items() if re.search(rf"\b{re.escape(x)}(?!\w)", text)
    }


def spoken(label: str) -> str:
    """A label as it reads in a sentence."""
    return f"the {label.replace('_', ' ')}" if label in SYMBOLS.keys() - {"psi", "beta"} else label


def in_words(fit: Fit | Pooled, row: Row, level: float) -> str:
    """One of a fit's estimates as a sentence, or "" if it has no simple reading."""
    name, source = row["parameter"], first_fit(fit)
    if name not in fit._meanings or not math.isfinite(row["lower"] + row["upper"]):
        return ""
    roles, meaning, interval = (
        source._data._roles,
        fit._meanings[name],
        f"{100 * level:g}% interval",
    )
    event = getattr(roles, "event", None)
    labels = dict(zip(fit._names, fit._labels, strict=True))
    if labels[name].name == "hazard_ratio" and meaning.role == "difference":
        size = "lower" if row["estimate"] < 1 else "higher"
        about = _among(labels[name]) + meaning.through + (meaning.given and f"{meaning.given},")
        other = "the control"
        if meaning.control_in_doubt:
            other = f"arm {show(source._data._subjects.control)}"
        return (
            f"The hazard ratio{about} is {row['estimate']:.2f} ({interval} {row['lower']:.2f} to "
            f"{row['upper']:.2f}): the rate of the event is {abs(1 - row['estimate']):.0%} {size} "
            f"than in {other}."
        )
    if event is not None and name == "psi[Intercept]" and len(labels) == 1:
        if getattr(source.estimator, "modifier", None) is not None:
            return ""  # each subject has an effect of their own
        alike = getattr(source.estimator, EFFECT_RATIO, 1) == 1
        low, middle, high = (math.exp(-row[key]) for key in ("upper", "estimate", "lower"))
        return (
            f"{'Time' if alike else 'In the experimental arm, time'} on treatment lasts "
            f"{middle:.2f} times as long as it would have without it "
            f"({interval} {low:.2f} to {high:.2f})."
        )
    sides = [meaning.minuend, meaning.subtrahend] if meaning.minuend else [name]
    kind = labels[str(sides[0])].name
    if kind not in ("mean", "risk", "rmst") or (kind != "mean" and not hasattr(source, "_time")):
        return ""
    factor, unit = (100, "%") if kind == "risk" else (1, "")

    def shown(value: float) -> str:
        return number(factor * value, factor * (row["upper"] - row["lower"]) / 4)

    subject, start = f"The mean of {roles.outcome}", ""
    if kind == "risk":
        subject = f"The risk of the event by {time_name(source)} {show_time(source._time)}"
    elif kind == "rmst":
        limit = f"{time_name(source)} {show_time(source._read_at)}"
        subject = f"The mean time without the event up to {limit}"
    if kind != "mean" and isinstance(source, FitOverTime) and source._timelines[0].late_start:
        start = f" {source._timelines[0].late_start}"
    values = [f"{shown(fit.params[x])}{unit}{_among(labels[str(x)])}" for x in sides]
    limits = f"({interval} {shown(row['lower'])} to {shown(row['upper'])})"
    if len(sides) == 1:
        return f"{subject} is {values[0]} {limits}.{start}"
    points = " percentage points" if kind == "risk" else ""
    return (
        f"{subject} is {values[0]}, against {values[1]}: a difference of "
        f"{shown(row['estimate'])}{points} {limits}.{start}"
    )


def _among(label: Label) -> str:
    arm = "" if label.arm is None else f" in arm {show(label.arm)}"
    return arm + ("" if label.regime is None else f" under \u201c{label.regime}\u201d")
