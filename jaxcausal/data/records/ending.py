"""When and how each subject's follow-up ends."""

from __future__ import annotations

import datetime
from collections.abc import Mapping

import numpy as np

from jaxcausal import columns
from jaxcausal.columns import first, show
from jaxcausal.data import conditions
from jaxcausal.data.records.first import First
from jaxcausal.data.records.linkage import Linkage
from jaxcausal.data.records.table import Found
from jaxcausal.data.records.times import as_dates, is_written_date, tidy
from jaxcausal.errors import DataError, SpecificationError
from jaxcausal.wording import agreeing, counted

WORDS = {"event": "event", "competing": "competing event"}


class Departures:
    """The arrays are by subject, and their times count from time zero."""

    def __init__(
        self,
        linkage: Linkage,
        stop: str | float | datetime.date | None,
        end: str | float | datetime.date | None,
        ways: Mapping[str, str | First | None],
    ) -> None:
        """`ways` has the keywords `event`, `competing` and `lost`, in their order of precedence."""
        if stop is None and end is None:
            raise SpecificationError("Records needs stop= or end=, to know when follow-up ends.")
        self._linkage, self._ways = linkage, {k: x for k, x in ways.items() if x is not None}
        self.found: list[Found] = []
        self.hindsight: set[str] = set()  # the subjects' columns that tell how follow-up ends
        blank = np.full(len(linkage.ids), np.nan)
        self._stop = blank if stop is None else linkage.since_origin(stop, "stop")
        self.end = None if end is None else linkage.since_origin(end, "end")
        if stop != end:
            self._note(stop)
        self.seen_until = np.fmin(self._stop, blank if self.end is None else self.end)
        self._flags: dict[str, np.ndarray] = {}
        self.times = {key: self._time(key, way) for key, way in self._ways.items()}
        self.exit = np.fmin.reduce([self.seen_until, *self.times.values()])

    def at_risk(self) -> dict[str, np.ndarray]:
        """Who has not had each event by time zero, under its step of the flow chart."""
        dated = (key for key, way in self._ways.items() if isinstance(way, First))
        return {f"No {WORDS[key]} by time zero": ~(self.times[key] <= 0) for key in dated}

    def marks(self, in_cohort: np.ndarray) -> tuple[dict[str, np.ndarray], list[str]]:
        """Who ends in each way, and remarks on events that do not count."""
        self._require_known(in_cohort)
        marks, remarks, taken = {}, [], ~in_cohort
        for key, time in self.times.items():
            marks[key] = (time == self.exit) & ~taken
            if key == "competing" and (both := np.sum((time == self.exit) & taken & in_cohort)):
                have = counted(both, "subject has", "subjects have")
                remarks.append(f"{have} both events at one time, which counts as the event.")
            if key in WORDS and (late := np.sum((time > self.seen_until) & in_cohort)):
                come = f"{counted(late, WORDS[key])} {agreeing(late, 'comes', 'come')}"
                remarks.append(f"{come} after follow-up has ended.")
            taken = taken | marks[key]
        return marks, remarks

    def _note(self, text: object) -> None:
        if isinstance(text, str) and not is_written_date(text):
            self.hindsight |= conditions.sources(text, self._linkage.subjects)

    def _time(self, key: str, way: str | First) -> np.ndarray:
        linkage = self._linkage
        if not isinstance(way, First):
            return self._flagged(key, way)
        if key not in WORDS:
            raise SpecificationError(f"{key}= takes a column of the subjects' table, of 0s and 1s.")
        if way.table not in linkage.tables and way.table in linkage.subjects:
            if way.where is not None or way.after_origin:
                raise SpecificationError(
                    f"{way.table!r} is a column, so First takes no where= or after_origin=."
                )
            self._note(way.table)
            return linkage.since_origin(way.table, key)
        self.found.append(found := linkage.timed(way))
        time = tidy(linkage.age(found))
        counts = time > (0 if way.after_origin else -np.inf)
        return linkage.earliest(found.subject[counts], time[counts])

    def _flagged(self, key: str, text: str) -> np.ndarray:
        series = conditions.column(self._linkage.subjects, text, key)
        if columns.is_dated(as_dates(series, self._linkage.where)):
            raise SpecificationError(f"{text!r} holds dates, so write {key}=jc.First({text!r}).")
        self._note(text)
        self._flags[key] = columns.numbers(series, self._linkage.where)
        return np.where(self._flags[key] == 1, self._stop, np.nan)

    def _require_known(self, in_cohort: np.ndarray) -> None:
        def refuse(bad: np.ndarray, problem: str, remedy: str) -> None:
            if np.any(bad := bad & in_cohort):
                who = f"{counted(bad.sum(), 'subject')}, such as {show(ids[first(bad)])}"
                raise DataError(f"{problem} for {who}. {remedy}")

        ids = self._linkage.ids
        for key, flags in self._flags.items():
            named = f"{key}={self._ways[key]!r}"
            recode = 'Give a condition, such as "status == 2", or a time as jc.First(column).'
            refuse(~np.isin(flags, (0, 1)), f"{named} is neither 0 nor 1", recode)
            undated = (flags == 1) & np.isnan(self._stop)
            refuse(undated, f"{named} is 1, but stop= gives no time", "Fill it in.")
        if len(self._flags) > 1:
            twice = np.sum(list(self._flags.values()), axis=0) > 1
            refuse(twice, "Follow-up ends in two ways", "Keep the one that came first.")
        if self.end is not None:
            refuse(np.isnan(self.end), "end= is blank", "Fill it in.")
        advice = "Fill it in, or give end=, to which those with no stop are followed."
        refuse(~np.isfinite(self.exit), "stop= is blank or infinite", advice)
