"""Cautions about risks when subjects enter after the origin."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.analysis.timeline import Timeline
from jaxcausal.columns import first, show
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.errors import DataError, DataWarning, JaxCausalWarning, PositivityWarning
from jaxcausal.wording import agreeing, counted

FEW_AT_RISK = 5


def check_late_entry(cohort: Histories, setup: Setup, timeline: Timeline) -> None:
    late = cohort.entry > cohort.clock.times[0]
    if not late.any():
        return
    if cohort.roles.id is None and _continue_other_rows(cohort, late):
        raise DataError(
            f"Without id=, each row is a subject, but every late row{cohort.place} starts just "
            "where another stops. Give Episodes id=, the column that says whose each row is."
        )
    setup.account.counts["enter late"] = cohort.count(late)
    setup.account.notes.append(
        f"Time runs on the clock of {timeline.name!r}, from {show(timeline.origin)}. Those who "
        "enter later join the risk sets then (left truncation)."
    )
    setup.account.assumptions.append("The time of entry is unrelated to prognosis.")
    setup.account.warnings += _warnings(cohort, timeline, late)


def _warnings(
    cohort: Histories, timeline: Timeline, late: np.ndarray
) -> Iterator[JaxCausalWarning]:
    roles = cohort.roles
    if roles.arm is not None:
        yield DataWarning(
            f"Entry is staggered{cohort.place}, and {timeline.noun}s are on the clock as given, "
            f"with late entry. For the time since randomisation, subtract each subject's first "
            f"{roles.start!r} from all their times."
        )
    at_risk = timeline.at_risk
    to_come = np.maximum.accumulate(at_risk[::-1])[::-1]
    thin = (at_risk < FEW_AT_RISK) & (to_come >= 4 * FEW_AT_RISK)
    thin &= (timeline.events > 0) | (np.arange(len(thin)) == timeline.reach + 1)
    if thin.any():
        few = at_risk[first(thin)]
        yield PositivityWarning(
            f"At {timeline.when(first(thin))} only {counted(few, 'subject')}{cohort.place} "
            f"{agreeing(few, 'is', 'are')} at risk, before most have entered, and every later "
            f"{timeline.noun} rests on them. Start the clock later, by raising the earliest values "
            f"of {roles.start!r}."
        )


def _continue_other_rows(cohort: Histories, late: np.ndarray) -> bool:
    times, starting = np.unique(cohort.entry[late], return_counts=True)
    stops = np.sort(cohort.exit[~cohort.event & ~cohort.competing])
    stopping = np.searchsorted(stops, times, "right") - np.searchsorted(stops, times, "left")
    return bool(late.sum() >= FEW_AT_RISK and np.all(starting <= stopping))
