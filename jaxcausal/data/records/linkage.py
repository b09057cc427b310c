"""The table of subjects with the tables that are linked to it, and each subject's time zero."""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from typing import cast

import numpy as np
import pandas as pd

from jaxcausal import columns
from jaxcausal.columns import first, show
from jaxcausal.data import conditions
from jaxcausal.data.records.first import First
from jaxcausal.data.records.query import RecordQuery
from jaxcausal.data.records.step_function import lasts
from jaxcausal.data.records.table import Found, LinkedTable
from jaxcausal.data.records.times import Calendar, as_dates, days, is_written_date, tidy
from jaxcausal.data.visits.visits import Origin, is_moment
from jaxcausal.engine.devices import Hosts
from jaxcausal.errors import DataError, SpecificationError, nearest
from jaxcausal.keywords import Frame


class Linkage:
    """The subjects are in order of their ids. A time zero is NaN for whoever has none."""

    def __init__(
        self,
        subjects: Frame,
        tables: Mapping[str, Frame],
        id: str,
        time: str | Mapping[str, str],
        origin: Origin | First,
    ) -> None:
        self.subjects, self.id = _in_order(columns.as_frame(subjects), id), id
        self.ids, self.calendar = pd.Index(np.asarray(self.subjects[id]), name=id), Calendar()
        self.tables: dict[str, LinkedTable] = {}
        for name, given in tables.items():
            if isinstance(time, Mapping) and name not in time:
                raise SpecificationError(f"time= names no column for the table {name!r}.")
            column = time[name] if isinstance(time, Mapping) else time
            try:
                frame = columns.as_frame(given)
            except DataError as error:
                raise DataError(f"The table {name!r}: {error}") from error
            self.tables[name] = LinkedTable(name, frame, self.ids, column, self.calendar)
        self.openers: Found | None = None  # the records among which time zero was found
        self.origin = self._origin(origin)

    def where(self, i: int) -> str:
        return f"subject {show(self.ids[i])}"

    def find(self, query: RecordQuery) -> Found:
        if query.table not in self.tables:
            raise SpecificationError(
                f"There is no table {query.table!r}. {nearest(query.table, self.tables)}"
            )
        return self.tables[query.table].find(query.where)

    def timed(self, query: RecordQuery) -> Found:
        """The records of those subjects who have a time zero."""
        found = self.find(query)
        return found.only(~np.isnan(self.origin)[found.subject], "not_eligible")

    def age(self, found: Found) -> np.ndarray:
        """The records' times since their subjects' time zero."""
        return found.time - self.origin[found.subject]

    def earliest(self, subject: np.ndarray, time: np.ndarray) -> np.ndarray:
        """By subject, the first of some times that are in order, or NaN."""
        times, opens = np.full(len(self.ids), np.nan), np.roll(lasts(subject), 1)
        times[subject[opens]] = time[opens]
        return times

    def since_origin(self, given: str | float | datetime.date, key: str) -> np.ndarray:
        """A column of the subjects' table, or one time for all, since each time zero.

        A length of time may go with dates, but a column cannot know of a time zero that was found.
        """
        series = self._series(given, key)
        is_length = self.calendar.dated and not columns.is_dated(series)
        if is_length and (self.openers is None or is_moment(given)):
            return tidy(days(series, self.where))
        return tidy(self.calendar.read(series, self.where, f"{key}={given!r}") - self.origin)

    def _series(self, given: str | float | datetime.date, key: str) -> pd.Series:
        if is_moment(given) or is_written_date(given):
            one = as_dates(pd.Series([given], name=key), lambda _: "for all")
            return one.repeat(len(self.ids)).reset_index(drop=True)
        series = conditions.column(self.subjects, cast(str, given), key)
        if self.calendar.dated and given not in self.subjects:
            raise SpecificationError(
                f"With dates, {key}= takes a column or one date, and not the expression {given!r}. "
                "Follow-up ends at the earliest of stop=, end= and the events."
            )
        return as_dates(series, self.where)

    def _origin(self, given: Origin | First) -> np.ndarray:
        if given is None:
            if self.calendar.dated:
                raise SpecificationError(
                    f"{self.calendar.shown_by} holds dates, so Records needs origin=: a column "
                    "with each subject's time zero, one date for all, or jc.First(table)."
                )
            self.calendar.dated, self.calendar.shown_by = False, "time zero (there is no origin=)"
            return np.zeros(len(self.ids))
        if not isinstance(given, First):
            series = self._series(given, "origin")
            times = self.calendar.read(series, self.where, f"origin={given!r}")
            return np.where(np.isfinite(times), times, np.nan)
        if given.after_origin:
            raise SpecificationError("after_origin= is for an event, and not for origin= itself.")
        found = self.openers = self.find(given)
        times = self.earliest(found.subject, found.time)
        shown = pd.to_datetime(times, unit="D") if self.calendar.dated else times
        self.subjects[columns.unused("origin", self.subjects)] = shown
        return times


def _in_order(frame: pd.DataFrame, id: str) -> pd.DataFrame:
    columns.require_columns(frame, {"id": id})
    codes, ids = columns.encode(frame[id], lambda i: f"row {i}", Hosts())
    if len(ids) < len(frame):
        raise DataError(
            f"Subject {show(frame[id].iloc[first(frame[id].duplicated())])} (column {id!r}) has "
            "more than one row in the table of subjects. Keep one."
        )
    return frame.take(np.argsort(codes)).reset_index(drop=True)
