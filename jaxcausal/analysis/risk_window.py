"""The stretch of time over which several curves of risk are compared: its start and its horizon."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from jaxcausal.analysis.timeline import Timeline
from jaxcausal.columns import show_time
from jaxcausal.errors import IdentificationError, PositivityWarning
from jaxcausal.keywords import Time
from jaxcausal.wording import counted

Lines = Mapping[str, Timeline]  # by the words that locate each, such as " in arm 'new'"

# Events that are left out before a later start matter if they are this many, with this risk.
FEW_EVENTS, SMALL_RISK = 5, 0.02
A_HANDFUL = 5  # at risk, who cannot show a hazard


def default_horizon(lines: Sequence[Timeline]) -> int:
    """The last position at which every curve is `well_followed`, or else that all reach."""
    positions = np.flatnonzero(np.all([line.well_followed for line in lines], axis=0))
    return int(positions[-1]) if len(positions) else min(line.reach for line in lines)


def require_reached(lines: Lines, time: Time) -> None:
    for where, line in sorted(lines.items(), key=lambda item: item[1].reach):
        if not line.is_reached(time):
            raise IdentificationError(
                f"After {line.when(line.reach)}, {line.ends_because}{where}. Choose a time no "
                "later than that."
            )


def common_start(lines: Lines) -> float | None:
    """With late entry, the time from which every curve has someone at risk. None is the origin.

    A hazard is unknown while nobody is at risk, so no risk can span such a gap. A few early
    entrants whom a gap parts from the rest are passed over.
    """
    stretches = [line.stretches() for line in lines.values()]
    starts = np.unique(np.concatenate([own for own, _ in stretches]))
    stops = np.min(
        [
            np.append(-np.inf, ends)[np.searchsorted(own, starts, "right")]
            for own, ends in stretches
        ],
        axis=0,
    )
    shared = [(start, stop) for start, stop in zip(starts, stops, strict=True) if start < stop]
    if not shared:
        where, last = _last_to_enter(lines, np.inf)
        raise IdentificationError(
            f"Nobody{where} is at risk until {last}, and at no time does every group have someone "
            "at risk, so they cannot be compared. Keep to groups that are followed over the "
            "same times, or count time from each subject's entry."
        )
    filled = (x for x in shared if all(line.fills(*x) for line in lines.values()))
    start = next(filled, shared[0])[0]
    start = _after_a_handful(list(lines.values()), start)
    return float(start) if start > -np.inf else None


def _after_a_handful(lines: Sequence[Timeline], start: float) -> float:
    """When every curve first has a handful at risk, if the others have had many events by then."""
    filled = start
    for line in lines:
        assert line.followed is not None
        entries, exits = line.followed
        at_risk = np.arange(1, len(entries) + 1) - np.searchsorted(exits, entries, "right")
        filled = max(filled, *entries[at_risk >= A_HANDFUL][:1], start)
    for line in lines:
        early = (line.clock > start) & (line.clock <= filled)
        hazard = line.events[early] @ (1 / np.maximum(line.at_risk[early], 1))
        if line.events[early].sum() >= 2 * FEW_EVENTS and hazard >= SMALL_RISK:
            return filled
    return start


def late_start_warnings(lines: Lines, since: float, study: Timeline) -> list[PositivityWarning]:
    """If the `study` has had enough events before `since` for that start to matter.

    Curves that are compared share the start. A lone curve would pass for the whole study's risk.
    """
    before = study.position(since)
    events = int(study.events[: before + 1].sum())
    line = next(iter(lines.values()))
    if events < FEW_EVENTS or (not line.recurs and study.crude_risk(before) < SMALL_RISK):
        return []
    where, last = _last_to_enter(lines, since)
    come = counted(events, "event comes", "events come")
    problem = f"Hardly anyone{where} is at risk just before {last}, and {come} earlier."
    if len(lines) == 1:
        raise IdentificationError(
            f"{problem} The {line.noun} from {study.when(0)} is unknown. For the {line.noun} from "
            f"{last}, keep the rows that stop after that time, and raise any earlier start to it."
        )
    return [
        PositivityWarning(
            f"{problem} Every {line.noun} runs from that time, among {line.survivors}."
        )
    ]


def _last_to_enter(lines: Lines, by: float) -> tuple[str, str]:
    """The curve whose follow-up was the last to begin by that time, and when, in words."""
    begins = {}
    for where, line in lines.items():
        starts = line.stretches()[0]
        begins[where] = starts[starts <= by].max()
    where = max(begins, key=lambda x: begins[x])
    if begins[where] < by < np.inf:  # a few had entered before
        where = min(lines, key=lambda x: lines[x].number_at_risk(by))
        begins[where] = by
    return where, f"{lines[where].name} {show_time(begins[where])}"
