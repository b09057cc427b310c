"""A table of dated records: finding those that a column asks for, and accounting for them all."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Collection, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from jaxcausal import columns
from jaxcausal.columns import first, show
from jaxcausal.data import conditions
from jaxcausal.data.conversion import SetAside
from jaxcausal.data.ordering import by_subject_and_time
from jaxcausal.data.records.times import Calendar
from jaxcausal.errors import DataError, nearest
from jaxcausal.formulas.syntax import quoted
from jaxcausal.keywords import Level
from jaxcausal.wording import counted

# A condition, or the codes that each of some columns must hold.
RecordFilter: TypeAlias = str | Mapping[str, Level | Collection[Level]] | None

# What can become of a record. If columns differ on that, the last of these applies. None is use.
FATES = {
    "not_selected": SetAside.NOT_SELECTED,
    "unknown_id": SetAside.UNKNOWN_ID,
    "repeated": SetAside.REPEAT,
    "not_eligible": SetAside.NOT_ELIGIBLE,
    "no_value": SetAside.NO_VALUE,
    "too_late": SetAside.TOO_LATE,
    "used": None,
}
RANK = {fate: rank for rank, fate in enumerate(FATES)}


@dataclasses.dataclass(frozen=True)
class Found:
    """Some of a table's records, in order of subject and time."""

    table: LinkedTable
    position: np.ndarray  # in the table
    subject: np.ndarray
    time: np.ndarray

    def only(self, kept: np.ndarray, fate: str) -> Found:
        """These records. The others meet this fate."""
        if kept.all():
            return self
        self.table.mark(self.position[~kept], RANK[fate])
        return Found(self.table, self.position[kept], self.subject[kept], self.time[kept])

    def column(self, text: str, key: str) -> pd.Series:
        """A column of the table, or an expression."""
        return conditions.column(self.table.frame, text, key).take(self.position)

    def where(self, i: int) -> str:
        return self.table.where(self.position[i])

    def account(self, in_cohort: np.ndarray, in_time: np.ndarray) -> None:
        """Say which were used, given a mark for each subject and one for each record."""
        fates = np.where(in_time, np.int8(RANK["used"]), np.int8(RANK["too_late"]))
        fates[~in_cohort[self.subject]] = RANK["not_eligible"]
        self.table.mark(self.position, fates)


class LinkedTable:
    """Records that each have a subject's id and a time."""

    def __init__(
        self, name: str, frame: pd.DataFrame, ids: pd.Index, time: str, calendar: Calendar
    ) -> None:
        self.name, self.frame, self.id, self.time_name = name, frame, str(ids.name), time
        for key, column in (("id", self.id), ("time", time)):
            if column not in frame:
                raise DataError(
                    f"The table {name!r} has no column {column!r} for {key}=. "
                    f"{nearest(column, frame.columns)}"
                )
        self.subject = ids.get_indexer(np.asarray(frame[self.id])).astype(np.int32)
        if self.subject.max() < 0:
            own, theirs = frame[self.id][:1].tolist()[0], ids[:1].tolist()[0]
            raise DataError(
                f"No id in the table {name!r} is a subject's. Its ids are like {own!r}, and theirs "
                f"like {theirs!r}. Write them in the same way."
            )
        self.time = calendar.read(frame[time], self.where, f"{time!r} of the table {name!r}")
        self._fates = np.where(self.subject < 0, RANK["unknown_id"], 0).astype(np.int8)
        self._coded = functools.cache(lambda column: pd.factorize(frame[column]))
        self._found: dict[str, Found] = {}

    def where(self, i: int) -> str:
        return f"subject {show(self.frame[self.id].iloc[i])}"

    def mark(self, positions: np.ndarray, rank: np.ndarray | int) -> None:
        self._fates[positions] = np.maximum(self._fates[positions], rank)

    def usage(self) -> dict[str, int]:
        """The number of records that met each fate."""
        counts = np.bincount(self._fates, minlength=len(FATES)).tolist()
        return dict(zip(FATES, counts, strict=True))

    def find(self, where: RecordFilter) -> Found:
        """The subjects' records that meet a condition, less those that repeat another exactly."""
        if (key := repr(where)) not in self._found:
            position = np.flatnonzero(self._meeting(where) & (self.subject >= 0))
            subject, time = self.subject[position], self.time[position]
            if np.any(blank := ~np.isfinite(time)):
                raise DataError(
                    f"{counted(blank.sum(), 'record')} in the table {self.name!r}, such as one of "
                    f"{self.where(position[first(blank)])}, cannot be placed: {self.time_name!r} "
                    "is blank or infinite. Fill it in, or leave them out with "
                    f'where="missing({quoted(self.time_name)}) == 0".'
                )
            order = by_subject_and_time(subject, time)
            found = Found(self, position[order], subject[order], time[order])
            self._found[key] = found.only(~self._repeats(found), "repeated")
        return self._found[key]

    def _repeats(self, found: Found) -> np.ndarray:
        again = np.zeros(len(found.time), bool)
        again[1:] = (found.time[1:] == found.time[:-1]) & (found.subject[1:] == found.subject[:-1])
        tied = np.flatnonzero(again | np.roll(again, -1))
        tied = tied[np.argsort(-found.position[tied])]  # the last of its copies stays
        rest = self.frame.take(found.position[tied]).drop(columns=[self.id, self.time_name])
        moment = {columns.unused("moment", rest): np.cumsum(~again)[tied]}
        again[tied] = rest.assign(**moment).duplicated().to_numpy()
        return again

    def _meeting(self, where: RecordFilter) -> np.ndarray:
        met = np.ones(len(self.frame), bool)
        if isinstance(where, str):
            return self._holds(where)
        for column, codes in (where or {}).items():
            met &= self._among(column, codes)
        return met

    def _holds(self, condition: str) -> np.ndarray:
        frame = self.frame.copy(deep=False)
        for name in conditions.columns_read(condition, frame):
            if frame[name].dtype == object or isinstance(frame[name].dtype, pd.StringDtype):
                codes, levels = self._coded(name)  # once, however many conditions read it
                if levels.inferred_type == "string":
                    frame[name] = pd.Categorical.from_codes(codes, levels)
        return conditions.holds(frame, condition, "where", self.id, None, removal=None)[0]

    def _among(self, column: str, given: Level | Collection[Level]) -> np.ndarray:
        if column not in self.frame:
            raise DataError(
                f"The table {self.name!r} has no column {column!r}. "
                f"{nearest(column, self.frame.columns)}"
            )
        is_list = isinstance(given, Collection) and not isinstance(given, str)
        wanted = {show(x) for x in (given if is_list else [given])}  # type: ignore[union-attr]
        stems = tuple(x[:-1] for x in wanted if x.endswith("*"))
        codes, levels = self._coded(column)
        held = [show(x) for x in levels]
        met = np.array([x in wanted or x.startswith(stems) for x in held] + [False])
        if not met.any():
            raise DataError(
                f"Column {column!r} of the table {self.name!r} never holds {given!r}. "
                f"{nearest(min(wanted, default=''), held)}"
            )
        return met[codes]
