"""Counts that were recorded on any day, totalled from one planned visit to the next."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal import columns
from jaxcausal.columns import first
from jaxcausal.data.conversion import Converted
from jaxcausal.data.panel.counts import checked_counts
from jaxcausal.data.visits.visits import Visits
from jaxcausal.data.visits.windows import Windows, planned_visits
from jaxcausal.errors import DataError
from jaxcausal.wording import agreeing, counted

TOTALLED = "Each visit has the events of all the rows since the visit before."
DIARY = 3  # rows for each visit, from which they are a diary and not the visits themselves


def counted_visits(
    visits: Visits, planned: np.ndarray, window: float | None, roles: Mapping[str, Any]
) -> Converted:
    """As `planned_visits`, but the events of a row that is passed over go to the next visit."""
    name, competing = roles["count"], roles.get("competing")
    counts, dies = _checked_counts(visits, name), np.zeros(len(visits.order), bool)
    if competing is not None:
        dies = columns.numbers(visits.frame[competing], str)[visits.order] == 1
        dead = pd.Series(dies).groupby(visits.subject).cumsum().to_numpy() > dies
        if np.any(late := (counts > 0) & dead):
            raise DataError(
                f"The count {name!r} has events for {visits.where(first(late))} after the row on "
                f"which {competing!r} is 1. Correct one of the two columns."
            )
        visits, counts, dies = visits.only(~dead), counts[~dead], dies[~dead]
        visits = _with_deaths_at_visits(visits, dies, planned, window)
    if np.any(early := (counts > 0) & (visits.time <= 0) & (planned[0] > 0)):
        raise DataError(
            f"The count {name!r} has events for {visits.where(first(early))} at or before time 0, "
            "when follow-up starts. Move a baseline count to a column of its own."
        )
    converted = planned_visits(visits, planned, window, roles)
    chosen = Windows.of(visits, planned, window).chosen(visits, planned)
    rows = np.flatnonzero(chosen)
    visit = np.cumsum(chosen) - chosen  # among those rows, the next one
    used = np.append(visits.subject[rows], -1)[visit] == visits.subject
    totals = pd.Series(counts[used]).groupby(visit[used]).sum(min_count=1).to_numpy(copy=True)
    if used.sum() >= DIARY * len(rows):  # one that stops early leaves part of a period unseen
        early = visits.time[rows] < converted.table[visits.time_name].to_numpy()
        totals[early & visits.closes[rows] & ~dies[rows]] = np.nan
    converted.table[name] = totals
    remarks = [TOTALLED] * bool(used.sum() > len(rows))
    if unused := int(np.nansum(counts) - np.nansum(totals)):
        remarks.append(
            f"{counted(unused, 'event')} after a subject's last whole period "
            f"{agreeing(unused, 'is', 'are')} not counted."
        )
    done = dataclasses.replace(converted.conversion, remarks=tuple(remarks))
    return converted._replace(conversion=done)


def _checked_counts(visits: Visits, name: str) -> np.ndarray:
    ids = visits.frame[visits.id]
    every = checked_counts(visits.frame[name], lambda i: f"subject {columns.show(ids.iloc[i])}")
    repeated = np.nan_to_num(every) > 0
    repeated[visits.order] = False
    if repeated.any():
        raise DataError(
            f"Subject {columns.show(ids.iloc[first(repeated)])} has two rows that are the same, "
            f"with events in {name!r}. If both are real, add them up in one row. If not, drop one."
        )
    return every[visits.order]


def _with_deaths_at_visits(
    visits: Visits, dies: np.ndarray, planned: np.ndarray, window: float | None
) -> Visits:
    """A row of death that would be passed over stands for the next planned visit."""
    windows = Windows.of(visits, planned, window)
    chosen = windows.chosen(visits, planned)
    attended = pd.Series(np.where(chosen, windows.period, -1)).groupby(visits.subject).cummax()
    period = np.maximum(np.searchsorted(planned, visits.time), attended.to_numpy() + 1)
    moved = dies & ~chosen & (period < len(planned))
    time = visits.time.astype(float)
    time[moved] = planned[period[moved]]
    return dataclasses.replace(visits, time=time)
