"""Reading events that recur from start-stop rows."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxcausal import columns
from jaxcausal.columns import Where, first, show
from jaxcausal.data.roles import made_from
from jaxcausal.errors import DataError
from jaxcausal.formulas.syntax import quoted
from jaxcausal.wording import agreeing, counted

BY_CHANCE = 1e-3  # a pattern that is less likely than this is no accident


def event_counts(series: pd.Series, where: Where) -> np.ndarray:
    """The number of events at each row's stop."""
    values = columns.numbers(series, where)
    if np.any(bad := ~np.isfinite(values) | (values < 0) | (values != np.round(values))):
        found = "missing" if np.isnan(values[first(bad)]) else show(values[first(bad)])
        raise DataError(
            f"Column {series.name!r} counts the events as each row stops, so it must be a whole "
            f"number from 0 up, but is {found} for {where(first(bad))}. Correct it; a row with no "
            "event has 0."
        )
    return values * 1.0


def refuse_status_codes(name: str, counts: np.ndarray, closes: np.ndarray, where: Where) -> None:
    """Values above 1 that come only on last rows are codes for death, and not numbers of events."""
    high, single = counts > 1, counts == 1
    if not high.any() or (high & ~closes).any() or re.search(r"[=<>*]", name):
        return
    usually_last = (np.sum(single & closes) + 1) / (single.sum() + 2)
    if usually_last ** high.sum() < BY_CHANCE:
        column = quoted(name)
        raise DataError(
            f"Column {name!r} is above 1 only on the last rows of {counted(high.sum(), 'subject')} "
            f"(such as {where(first(high))}), as a code for death would be. If so, give "
            f"event={f'{column} == 1'!r} and competing={f'{column} > 1'!r}. If those are numbers "
            f"of events, say so with event={f'1 * {column}'!r}."
        )


def without_sources(frame: pd.DataFrame, event: str, roles: Iterable[str | None]) -> pd.DataFrame:
    """For rows that were split or joined: without what an `event` expression was made from.

    Those columns no longer count the events, so a formula must not read its history in them.
    """
    return frame.drop(columns=list(made_from(event, list(map(str, frame.columns))) - set(roles)))


def joined_to_earlier(
    frame: pd.DataFrame, order: np.ndarray, instant: np.ndarray, values: dict[str, np.ndarray]
) -> tuple[pd.DataFrame, str]:
    """The frame without the `instant` rows, whose `values` go to the rows before; and a note.

    The arrays follow the `order` of the frame's rows.
    """
    kept = np.flatnonzero(~instant)
    joined = frame.take(order[kept]).reset_index(drop=True)
    for name, column in values.items():
        joined[name] = np.add.reduceat(column * 1.0, kept)
    count = instant.sum()
    note = (
        f"{counted(count, 'row has', 'rows have')} no length, so what "
        f"{agreeing(count, 'it records', 'they record')} counts at the stop of the row before."
    )
    return joined, note
