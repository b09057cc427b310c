"""A table with a row for each visit, on any day: its times, and its table of subjects."""

from __future__ import annotations

import dataclasses
import datetime
import functools
import numbers
from collections.abc import Collection, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from jaxcausal import columns
from jaxcausal.columns import first, show
from jaxcausal.data.ordering import by_subject_and_time
from jaxcausal.data.panel.joint_treatment import treatment_roles
from jaxcausal.data.roles import with_expressions
from jaxcausal.data.visits.joins import with_subjects
from jaxcausal.data.visits.merged_rows import with_earlier_values
from jaxcausal.engine.devices import Hosts
from jaxcausal.errors import DataError, SpecificationError
from jaxcausal.keywords import Frame

# A column with each subject's time of entry, or one time for all.
Origin: TypeAlias = str | float | datetime.date | None

NOT_COLUMNS = ("control", "better", "gaps")


@dataclasses.dataclass(frozen=True)
class Visits:
    """The arrays are by visit, in order of subject and time."""

    frame: pd.DataFrame
    id: str
    time_name: str
    origin: Origin
    order: np.ndarray  # positions in `frame`
    subject: np.ndarray  # codes into `ids`
    ids: pd.Index
    time: np.ndarray  # since the origin
    repeats: int  # rows that were left out because they repeat another exactly

    @classmethod
    def read(
        cls,
        df: Frame,
        id: str,
        time: str,
        origin: Origin,
        subjects: Frame | None,
        roles: Mapping[str, object],
    ) -> Visits:
        frame = columns.as_frame(df)
        columns.require_columns(frame, {"id": id})
        if id is None or time is None:
            raise SpecificationError("from_visits needs id= and time=, the names of columns.")
        if subjects is not None:
            frame = with_subjects(frame, columns.as_frame(subjects), id)
        named = {"time": time, "origin": origin, **roles}
        named = {k: x for k, x in named.items() if k not in NOT_COLUMNS and not is_moment(x)}
        treatment, joint = treatment_roles(named.get("treatment"))  # type: ignore[arg-type]
        for name in joint or [treatment]:
            frame = with_expressions(frame, named | {"treatment": name}, id, time)
            columns.require_columns(frame, named | {"treatment": name})
        codes, ids = columns.encode(frame[id], lambda i: f"row {i}", Hosts())
        rows = np.arange(len(frame))
        unsorted = cls(frame, id, time, origin, rows, codes, ids, np.zeros(0), 0)
        moments = unsorted.since_origin(time)
        order = by_subject_and_time(codes, moments)
        visits = dataclasses.replace(
            unsorted, order=order, subject=codes[order], time=moments[order]
        )
        return visits._without_repeats()

    def where(self, i: int) -> str:
        return f"subject {show(self.ids[self.subject[i]])}"

    @functools.cached_property
    def closes(self) -> np.ndarray:
        """Marks each subject's last visit."""
        return np.append(self.subject[1:] != self.subject[:-1], True)

    def only(self, kept: np.ndarray) -> Visits:
        """These visits, among which every subject must have one."""
        if kept.all():
            return self
        return dataclasses.replace(
            self, order=self.order[kept], subject=self.subject[kept], time=self.time[kept]
        )

    def merged(self, used: np.ndarray, exempt: Collection[object]) -> Visits:
        """With each blank of a `used` visit filled from the visits since the last such one."""
        if used.all() or not any(x.hasnans for name, x in self.frame.items() if name not in exempt):
            return self
        table = with_earlier_values(self.table(), self.subject, used, exempt)
        return dataclasses.replace(self, frame=table, order=np.arange(len(table)))

    def subjects_without(self, marked: np.ndarray) -> np.ndarray:
        return np.bincount(self.subject[marked], minlength=len(self.ids)) == 0

    def table(self) -> pd.DataFrame:
        return self.frame.take(self.order).reset_index(drop=True)

    def of_subject(self, values: np.ndarray, name: object) -> np.ndarray:
        """Each subject's one value, from values by visit. It may be blank on some of them."""
        result, known = np.full(len(self.ids), np.nan), ~np.isnan(values)
        result[self.subject[known]] = values[known]
        if np.any(differs := known & (result[self.subject] != values)):
            raise DataError(
                f"Column {name!r} changes within {self.where(first(differs))}. In from_visits it "
                "must have one value for each subject."
            )
        return result

    def since_origin(self, given: str | float | datetime.date, *, once: bool = False) -> np.ndarray:
        """A column, or one time, on the clock of the visits. With `once` it is by subject."""
        values, dated = self._moments(given)
        values = self.of_subject(values, given) if once else values
        if self.origin is not None:
            origin, origin_is_dated = self._moments(self.origin)
            if dated == origin_is_dated:
                origin = self._known(self.of_subject(origin, self.origin), self.origin, True)
                values, dated = values - (origin if once else origin[self.subject]), False
            elif dated:
                raise SpecificationError(
                    f"{given!r} holds dates, but origin={self.origin!r} holds numbers. Give both "
                    "as dates, or both as numbers."
                )
            elif not once:
                raise SpecificationError(
                    f"origin={self.origin!r} is a date, but the time {given!r} holds numbers. If "
                    "they already count from entry, leave origin= out."
                )
        if dated:
            raise SpecificationError(
                f"{given!r} holds dates, so from_visits needs origin=: the column with each "
                "subject's date of entry, or one date for all."
            )
        return self._known(values, given, once)

    def _known(self, values: np.ndarray, name: object, once: bool) -> np.ndarray:
        if np.any(bad := ~np.isfinite(values)):
            who = f"subject {show(self.ids[first(bad)])}" if once else self.where(first(bad))
            raise DataError(
                f"The time {name!r} is missing or infinite for {who} ({bad.sum()} in all). Fill it "
                "in, or remove those rows."
            )
        return values

    def _moments(self, given: str | float | datetime.date) -> tuple[np.ndarray, bool]:
        """Numbers or days, by visit, and whether they were dates."""
        series = pd.Series([given]) if is_moment(given) else self.frame[given]
        dated = columns.is_dated(series)
        read = columns.values if dated or types.is_timedelta64_dtype(series) else columns.numbers
        values = np.asarray(read(series, self._row), float)
        return np.broadcast_to(values, len(self.frame))[self.order], dated

    def _row(self, i: int) -> str:
        return f"subject {show(self.frame[self.id].iloc[i])}"

    def _without_repeats(self) -> Visits:
        again = np.append(False, (self.time[1:] == self.time[:-1]) & ~self.closes[:-1])
        if not again.any():
            return self
        later, earlier = (self.frame.take(self.order[np.roll(again, k)]) for k in (0, -1))
        for name in self.frame.columns:
            one, other = (x[name].reset_index(drop=True) for x in (later, earlier))
            differs = ~((one == other).fillna(False).astype(bool) | (one.isna() & other.isna()))
            if differs.any():
                i = first(differs)
                raise DataError(
                    f"Subject {show(later[self.id].iloc[i])} has two rows at {self.time_name} "
                    f"{show(later[self.time_name].iloc[i])}, which differ in column {name!r}. Keep "
                    "one row for each subject and time: if each row is one kind of measurement, "
                    "keep one kind, or give each a column."
                )
        return dataclasses.replace(self.only(~again), repeats=int(again.sum()))

    def endings(self, name: str) -> np.ndarray:
        """By subject, a flag for how follow-up ended: on all their rows, or on the last alone."""
        values = columns.numbers(self.frame[name], self._row)[self.order]
        marked_last = np.zeros(len(self.ids), bool)
        marked_last[self.subject[self.closes & (values == 1)]] = True
        earlier = ~self.closes & marked_last[self.subject] & (values == 0)
        return self.of_subject(np.where(earlier, np.nan, values), name)


def is_moment(value: object) -> bool:
    """One time, as against the name of a column of them."""
    return isinstance(value, numbers.Real | datetime.date) and not isinstance(value, bool)
