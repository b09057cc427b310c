"""From visits on any day, and a time to an event, to the periods between planned visits."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.columns import first, show
from jaxcausal.data.conversion import Conversion, Converted, SetAside, changes_inside_periods
from jaxcausal.data.panel.joint_treatment import treatment_roles
from jaxcausal.data.panel.partial_periods import Exits, require_size
from jaxcausal.data.subjects import Subjects
from jaxcausal.data.visits.merged_rows import before_each_decision, marked
from jaxcausal.data.visits.visits import Visits
from jaxcausal.data.visits.windows import FEWER_VISITS, Windows, actual_name, require_first_visit
from jaxcausal.engine.devices import Hosts
from jaxcausal.errors import DataError, SpecificationError
from jaxcausal.wording import counted

# The events that late first visits may hide: a number, and a share of all.
MOST_HIDDEN, MOST_HIDDEN_SHARE = 3, 0.02


def event_periods(
    visits: Visits, planned: np.ndarray, window: float | None, stop: str, roles: Mapping[str, Any]
) -> Converted:
    """A row for each period that a subject starts, from the latest visit up to that start."""
    if roles["gaps"] != "carry":
        raise SpecificationError(
            "With event=, follow-up runs until stop= whatever visits were skipped, so the last row "
            "is always carried forward. Leave gaps= out."
        )
    exit = visits.since_origin(stop, once=True)
    if np.any(never := exit <= planned[0]):
        raise DataError(
            f"Subject {show(visits.ids[first(never)])} has no follow-up: {stop!r} is not after the "
            f"first planned visit, at {show(planned[0])}. For an event on the day of entry, add "
            "half a day."
        )
    require_size(int(np.sum(planned[:-1] < exit.max())), len(exit), FEWER_VISITS)
    late = visits.time >= exit[visits.subject]  # nothing measured then can precede the event
    nearest, inside = Windows.of(visits, planned, window)
    require_first_visit(visits, planned, ~late & inside & (nearest == 0))
    usable = inside & ~late
    kept, treatment = visits.only(usable), _treatments(visits, roles)[usable]
    exits = _exits(visits, exit, treatment[kept.closes], roles)
    opens = np.roll(kept.closes, 1)
    _require_timely_entry(
        kept, exits, np.where(kept.time[opens] > planned[0], kept.time[opens], -np.inf)
    )
    ends = exits.in_periods(planned)

    # A row is in force from the first period that starts at or after it, until the next row is.
    begins = np.minimum(np.searchsorted(planned, kept.time) * ~opens, ends.rows[kept.subject])
    until = np.where(kept.closes, ends.rows[kept.subject], np.roll(begins, -1))
    row = np.repeat(np.arange(len(begins)), until - begins)
    subject = kept.subject[row]
    period = np.arange(len(row)) - (np.cumsum(ends.rows) - ends.rows)[subject]
    changes = (treatment != np.roll(treatment, 1)) & ~opens
    source = np.flatnonzero(usable)[before_each_decision(changes, row, period)]
    used, last = marked(source, len(usable)), period + 1 == ends.rows[subject]

    merged = visits.merged(used, ())
    table = merged.frame.take(merged.order[source]).reset_index(drop=True)
    table[actual_name(visits)] = visits.time[source]
    table[visits.time_name] = planned[period + 1]
    table[roles["event"]] = np.where(last, ends.event[subject], 0.0)
    if roles.get("competing") is not None:
        table[roles["competing"]] = (last & ends.competing[subject]) * 1.0
    set_aside = {
        SetAside.REPEAT: visits.repeats,
        SetAside.OUTSIDE_WINDOWS: int(np.sum(~inside & ~late)),
        SetAside.AFTER_EXIT: int(late.sum()),
        SetAside.NOT_IN_FORCE: int(np.sum(usable & ~used)),
    }
    remarks = list(ends.remarks)
    if count := np.count_nonzero(changes & ~np.isin(kept.time, planned) & (kept.time > planned[0])):
        remarks.append(changes_inside_periods(count))
    carried = len(table) - int(used.sum())
    done = Conversion("from_visits", len(visits.frame), set_aside, len(table), carried, (*remarks,))
    given = {**roles, "id": visits.id, "time": visits.time_name}
    return Converted(table, given, done, planned[0], ends.reason[subject], ends.spread)


def _treatments(visits: Visits, roles: Mapping[str, Any]) -> np.ndarray:
    """By visit, a number for the treatment, or for the last one that was recorded."""
    treatment, joint = treatment_roles(roles.get("treatment"))
    names = list(joint or filter(None, [treatment or roles.get("adherence")]))
    if not names:
        return np.zeros(len(visits.order), int)
    recorded = visits.frame[names].take(visits.order).groupby(visits.subject).ffill()
    return recorded.groupby(names, dropna=False, observed=True).ngroup().to_numpy()


def _exits(
    visits: Visits, exit: np.ndarray, treatment: np.ndarray, roles: Mapping[str, Any]
) -> Exits:
    event, competing = (_flags(visits, roles.get(name)) for name in ("event", "competing"))
    if np.any(both := event & competing):
        raise DataError(
            f"Columns {roles['event']!r} and {roles['competing']!r} are both 1 for subject "
            f"{show(visits.ids[first(both)])}. Keep the one that came first."
        )
    subjects, _ = Subjects.read(
        visits.frame, Hosts(), id=visits.id, arm=roles.get("arm"), weights=roles.get("weights")
    )
    planned = np.zeros(len(exit), bool)  # nobody's reason for stopping is known
    return Exits(exit, event, competing, planned, subjects.arm, subjects.weights, treatment)


def _flags(visits: Visits, name: str | None) -> np.ndarray:
    """By subject. A blank means that follow-up ended in some other way."""
    values = np.zeros(len(visits.ids)) if name is None else visits.endings(name)
    if np.any(bad := pd.notna(values) & ~np.isin(values, (0, 1))):
        raise DataError(
            f"Column {name!r} must be 0, 1 or blank, but is {show(values[first(bad)])} for subject "
            f"{show(visits.ids[first(bad)])}. Recode it; a competing event goes in a column of its "
            "own, named by competing=."
        )
    return values == 1


def _require_timely_entry(visits: Visits, exits: Exits, entry: np.ndarray) -> None:
    """A first visit that is late serves as the baseline, unless only survivors could have it."""
    failures = np.sort(exits.time[exits.event | exits.competing])
    if not len(failures):
        return
    before = np.searchsorted(failures, entry, side="right")
    at_risk = np.searchsorted(np.sort(entry), failures) - np.searchsorted(
        np.sort(exits.time), failures
    )
    hidden = np.append(0, np.cumsum(1 / at_risk))[before].sum()
    if hidden > max(MOST_HIDDEN, MOST_HIDDEN_SHARE * len(failures)):
        i, who = entry.argmax(), counted(np.count_nonzero(before), "subject has", "subjects have")
        raise DataError(
            f"{who} their first visit after others have had "
            f"the event, such as subject {show(visits.ids[i])} at {visits.time_name} "
            f"{show(entry[i])}. They had to survive to be seen, so the first period cannot count "
            "them from its start. Count time from each subject's first visit with origin=, or use "
            "Episodes.from_visits, in which they enter late."
        )
