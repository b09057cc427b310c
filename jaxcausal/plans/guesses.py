"""Guessing the roles of a table's columns, from their names and values."""

from __future__ import annotations

import re
from typing import Any

import pandas as pd

from jaxcausal import columns
from jaxcausal.columns import show
from jaxcausal.formulas.syntax import quoted
from jaxcausal.plans.draft import Draft, equals, listed

# In order of preference. Letter case, spaces and punctuation are ignored.
IDS = "usubjid subjid id subjectid subject patientid patient participantid participant pid seqn"
ARMS = "trt01p trtp arm randomisedarm randomizedarm allocation assigned group"
VISITS = "avisitn time visit period week month wave visitnum day year"
DURATIONS = "stop tstop futime time survtime days months"
EVENTS = "event status death died dead"
OUTCOMES = "outcome y response score"
REASONS = "dcsreas dcreascd dctreas dropoutreason withdrawalreason discontinuationreason reason"
TREATMENTS = "treatment treated a trt exposure dose"
ASSIGNED = "trt treat rx treatment"  # the arm, if a subject has only one of a few values
MOST_ARMS = 6


def named(frame: pd.DataFrame, words: str) -> str | None:
    """The column that has the first of these names."""
    plain = {re.sub(r"[\W_]+", "", name).casefold(): name for name in reversed(frame.columns)}
    return next((plain[word] for word in words.split() if word in plain), None)


def is_yes(column: pd.Series) -> pd.Series:
    return column.isin(["Y", "y", 1])


def _role(draft: Draft, key: str, name: str | None, meaning: str) -> None:
    if name is None:
        draft.offer(key, f"No column's name suggests {meaning}.")
    else:
        draft.guess(key, name, f"{meaning}.")


def arm_of(frame: pd.DataFrame) -> str | None:
    """A treatment of 0s and 1s may be one that was received, so it is not taken for the arm."""
    if (arm := named(frame, ARMS)) is not None or (arm := named(frame, ASSIGNED)) is None:
        return arm
    id, values = named(frame, IDS), frame[arm].dropna()
    is_fixed = id is None or frame.groupby(id, observed=True)[arm].nunique().max() == 1
    are_few = 1 < values.nunique() <= MOST_ARMS
    return arm if is_fixed and are_few and not set(values.unique()) <= {0, 1} else None


def arms(draft: Draft, frame: pd.DataFrame) -> None:
    if (arm := arm_of(frame)) is None:
        why = "TO DO: in a trial, name the randomised arm. Until then, no groups are compared."
        draft.offer("arm", why)
        return
    draft.guess("arm", arm, "the randomised arm.")
    if not (levels := sorted(frame[arm].dropna().unique(), key=show)):
        return
    why = "Until then, differences are from the first, and verdicts that need it are withheld."
    draft.offer("control", f"TO DO: name the control, of {listed(levels)}. {why}")


def direction(draft: Draft) -> None:
    draft.offer(
        "better",
        'TO DO: say whether a "higher" or a "lower" outcome, or risk of the event, is a benefit. '
        "Non-inferiority and the probability of benefit need it.",
    )


def roles(draft: Draft, frame: pd.DataFrame, id: str | None, *, may_skip: bool) -> dict[str, Any]:
    """Write the keys of the layout. Gives the keywords of ITT that they call for.

    With `may_skip`, the analysis has a rule of its own for a visit that was missed.
    """
    _role(draft, "id", id, "what identifies a subject")
    repeated = id is not None and frame[id].duplicated().any()
    if id is None and (visit := named(frame, "avisitn visitnum visit period wave")) is not None:
        draft.guess("time", visit, "the visit. TO DO: give id, or else remove this.")
    value, censored = named(frame, "aval"), named(frame, "cnsr")
    if value is not None and censored is not None:
        draft.guess("stop", value, "the time to the event or to censoring, as in ADTTE.")
        draft.guess("event", f"{quoted(censored)} == 0", "ADaM's CNSR is 0 for an event.")
        return {}
    event, start = _event(frame), named(frame, "start tstart")
    stop = named(frame, DURATIONS if start or not repeated else "stop futime survtime")
    time = named(frame, VISITS) if repeated and start is None else None
    if start is not None and stop is not None:
        draft.guess("start", start, "when each interval starts.")
    if time is not None or (repeated and start is None):
        _role(draft, "time", time, "the visit")
    if event is not None and stop is not None:
        draft.guess("stop", stop, "when follow-up stops.")
    outcome = named(frame, f"chg aval {OUTCOMES}")
    if event is not None and (stop or time):
        draft.guess("event", *event)
        is_counted = start and stop and id is not None and event[0] in frame
        if is_counted and frame.groupby(id, observed=True)[event[0]].sum().max() > 1:
            draft.guess("recurrent", True, "some subjects have several events, and all count.")
    elif outcome is None:
        draft.offer(
            "outcome", "TO DO: name the measured outcome. For an event, give event and stop."
        )
    else:
        draft.guess("outcome", outcome, "the outcome, which is read at the last visit.")
    treatment = named(frame.drop(columns=arm_of(frame) or []), TREATMENTS)
    _role(draft, "treatment", treatment, "the treatment received, with 0 for the reference")
    if may_skip:
        draft.guess("gaps", "missing", "a visit that was skipped has a missing outcome.")
    if may_skip or (stop is not None and event is not None):
        return {}
    lost = outcome is not None and frame[outcome].isna().any()
    if time is not None and id is not None:
        visits = frame[time].dropna().rank(method="dense").groupby(frame[id])
        if (visits.max() > visits.nunique()).any():
            why = 'some skip a visit, and their last row then holds. "censor" makes them lost.'
            draft.guess("gaps", "carry", why)
        last = frame[frame[time].rank(method="dense") == frame[time].nunique()]
        seen = last if outcome is None or event is not None else last[last[outcome].notna()]
        lost = seen[id].nunique() < frame[id].nunique()
    return {"censoring": "1"} if lost else {}


def _event(frame: pd.DataFrame) -> tuple[str, str] | None:
    """The role, and why."""
    if (name := named(frame, EVENTS)) is not None and frame[name].notna().any():
        levels = sorted(frame[name].dropna().unique(), key=show)
        if set(levels) <= {0, 1}:
            return name, "1 is the event, and 0 is not."
        died = [x for x in levels if re.fullmatch(r"dead|died|death|event", str(x), re.IGNORECASE)]
        if (condition := equals(name, (died or levels)[-1])) is not None:
            return condition, f"the event, of {listed(levels)}. Check the coding."
    for name in filter(columns.names_censoring, frame.columns):
        if set(frame[name].dropna().unique()) <= {0, 1} and (condition := equals(name, 0)):
            return condition, f"{name} is 1 for those without the event."
    return None
