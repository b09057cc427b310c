"""Counts that were recorded on any day, totalled in the window of each planned visit."""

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

TOTALLED = "Each visit has the events of all the rows in its window."
IN_TIME = "or use jc.Episodes(..., recurrent=True), which keeps each row's own time."


def counted_visits(
    visits: Visits, planned: np.ndarray, window: float | None, roles: Mapping[str, Any]
) -> Converted:
    """As `planned_visits`, but no event is lost with a row that is set aside."""
    period, inside = Windows.of(visits, planned, window)
    name, competing = roles["count"], roles.get("competing")
    ids = visits.frame[visits.id]
    every = checked_counts(visits.frame[name], lambda i: f"subject {columns.show(ids.iloc[i])}")
    repeated = np.nan_to_num(every) > 0
    repeated[visits.order] = False
    if repeated.any():
        raise DataError(
            f"Subject {columns.show(ids.iloc[first(repeated)])} has two rows that are the same, "
            f"with events in {name!r}. If both are real, add them up in one row. If not, drop one."
        )
    events = {name: every[visits.order]}
    if competing is not None:
        events[competing] = columns.numbers(visits.frame[competing], str)[visits.order]
        dead = pd.Series(events[competing] == 1).groupby(visits.subject).cumsum().to_numpy()
        if np.any(late := (events[name] > 0) & (dead > (events[competing] == 1))):
            raise DataError(
                f"The count {name!r} has events for {visits.where(first(late))} after the row on "
                f"which {competing!r} is 1. Correct one of the two columns."
            )
    for column, values in events.items():
        if np.any(outside := ~inside & (values > 0)):
            raise DataError(
                f"Column {column!r} has an event for {visits.where(first(outside))} on a row "
                f"outside every window. Widen window=, add a planned visit, {IN_TIME}"
            )
    converted = planned_visits(visits, planned, window, roles)
    by_window = pd.DataFrame(events)[inside].groupby([visits.subject[inside], period[inside]])
    converted.table[name] = by_window[name].sum(min_count=1).to_numpy()
    if competing is not None:
        converted.table[competing] = by_window[competing].max().to_numpy()
    remarks = (TOTALLED,) if len(converted.table) < inside.sum() else ()
    return converted._replace(conversion=dataclasses.replace(converted.conversion, remarks=remarks))
