"""How each subject's follow-up ends, in a Panel whose outcome is an event."""

from __future__ import annotations

import dataclasses
import enum
import functools

import numpy as np
import pandas as pd

from jaxcausal import columns
from jaxcausal.columns import Where, first, show
from jaxcausal.engine.devices import Hosts
from jaxcausal.errors import DataError
from jaxcausal.models.periods import from_first
from jaxcausal.wording import agreeing, counted

SURE = 5  # subjects, for a pattern among them not to be chance


class Ending(enum.IntEnum):
    """What happened in the period of a subject's last row."""

    EVENT_FREE = 0
    EVENT = 1
    COMPETING = 2
    UNSEEN = 3  # lost before the event could be seen


class Reason(enum.IntEnum):
    """Why follow-up ends without the event, in a Panel that was cut from times of exit."""

    LOST = 0
    PLANNED = 1  # the study ended
    COMPETING = 2  # a competing event came so late that the subject was at risk through its period


def final_status(
    endings: np.ndarray, reaches_end: np.ndarray, counts: np.ndarray | None = None
) -> np.ndarray:
    """The number of events by the last period, and NaN for those who are censored.

    Without `counts`, which are subjects by periods, it is 1 or 0.
    """
    total = 0.0 if counts is None else np.nansum(counts, axis=1)
    spared = (endings == Ending.COMPETING) | ((endings == Ending.EVENT_FREE) & reaches_end)
    return np.where(endings == Ending.EVENT, 1.0, np.where(spared, total, np.nan))


@dataclasses.dataclass(frozen=True)
class EventColumns:
    """Reads the event and the competing event.

    An `index` is subjects by periods. It has the position of each row in the frame, or -1.
    """

    frame: pd.DataFrame
    event: str
    competing: str | None
    treatment: str | None
    where: Where
    hosts: Hosts
    censors_at_blank: bool = False  # whatever later rows record

    def at_risk(self, index: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """The index without the rows that come after follow-up has ended, and notes on those."""
        present, status = index >= 0, self._status[index]
        ended = (status == Ending.EVENT) | (status == Ending.COMPETING)
        after = present & from_first(ended, skip=1)
        self._check_ends(index, ended, after)
        blank = (status == Ending.UNSEEN) & ~after
        filler = present & ~after & from_first(blank, skip=1)
        resumed = filler & ~blank
        if resumed.any() and not self.censors_at_blank:
            subject = first(resumed.any(axis=1))
            raise self._resumed(self.where(index[subject, first(blank[subject])]))
        if self.hosts.any(blank):
            filler[:, 1:] |= (blank & self._empty(index, present & ~after & ~blank))[:, 1:]
        notes = []
        if count := self.hosts.total(np.count_nonzero(after)):
            remark = self._remark_on_later_rows(index, after)
            notes.append(_not_used(count, "row", self._end) + remark)
        if count := self.hosts.total(np.count_nonzero(resumed)):
            notes.append(_not_used(count, "row", "a period that was not seen"))
        if count := self.hosts.total(np.count_nonzero(filler & ~resumed)):
            notes.append(_not_used(count, "blank row", "follow-up ended"))
        unused = after | filler
        return np.where(unused, -1, index) if unused.any() else index, notes

    def endings(self, index: np.ndarray) -> np.ndarray:
        """Each subject's `Ending`."""
        last = np.maximum(np.einsum("it->i", index >= 0, dtype=np.int32) - 1, 0)
        return self._status[index[np.arange(len(index)), last]]

    @functools.cached_property
    def _status(self) -> np.ndarray:
        """The `Ending` of each row, and then that of a cell with no row."""
        status = self._own_status()
        if self.competing is not None:
            status[self._flags(self.competing) == 1] = Ending.COMPETING
        return np.append(status, np.int8(Ending.EVENT_FREE))

    def _own_status(self) -> np.ndarray:
        """The `Ending` of each row, were there no competing event."""
        event = self._flags(self.event)
        return (event == 1) + np.isnan(event) * np.int8(Ending.UNSEEN)

    @property
    def _end(self) -> str:
        return "a subject's first event"

    def _check_ends(self, index: np.ndarray, ended: np.ndarray, after: np.ndarray) -> None:
        """Refuse what is recorded as follow-up ends, or `after` that, if it cannot be right."""
        for name, ending in ((self.event, Ending.EVENT), (self.competing, Ending.COMPETING)):
            self._refuse_final_status(name, (self._status[index] == ending) & ~after, after)
        self._refuse_both(index[ended & ~after])

    def _resumed(self, where: str) -> DataError:
        return DataError(
            f"The event {self.event!r} is blank for {where}, but known on a later row. A blank "
            "means lost to follow-up. Write 0 if the subject was event-free."
        )

    def _remark_on_later_rows(self, index: np.ndarray, after: np.ndarray) -> str:
        """A column that is filled with 1s stays so. One that goes back to 0 records recurrences."""
        event = np.append(self._flags(self.event), np.nan)[index]
        if not self.hosts.any(from_first(after & (event == 0)) & (event == 1)):
            return ""
        return f" Some hold further events. To count those, give count={self.event!r} for event=."

    def _flags(self, name: str) -> np.ndarray:
        values = columns.numbers(self.frame[name], self.where)
        if np.any(bad := (values != 0) & (values != 1) & ~np.isnan(values)):
            counts = name != self.competing and values[first(bad)] > 1
            raise DataError(
                f"Column {name!r} must be 0, 1 or blank, but is {show(values[first(bad)])} for "
                f"{self.where(first(bad))}. Recode it; a competing event goes in a column of its "
                "own, named by competing=."
                + f" If it is the number of events in the period, give count={name!r}."
                * int(counts)
            )
        return values

    def _empty(self, index: np.ndarray, complete: np.ndarray) -> np.ndarray:
        """The cells that only fill out the table: they lack what every `complete` row has."""
        empty = np.zeros(index.shape, bool)
        if self.treatment is not None:
            missing = self.frame[self.treatment].isna().to_numpy()
            return missing[index] if missing.any() else empty
        for name, series in self.frame.items():
            missing = series.isna().to_numpy()[index]
            if name not in (self.event, self.competing) and not self.hosts.any(missing & complete):
                empty |= missing
        return empty

    def _refuse_both(self, rows: np.ndarray) -> None:
        if self.competing is None:
            return
        both = (self._flags(self.event)[rows] == 1) & (self._flags(self.competing)[rows] == 1)
        if both.any():
            raise DataError(
                f"Columns {self.event!r} and {self.competing!r} are both 1 for "
                f"{self.where(rows[first(both)])}. Keep the one that came first."
            )

    def _refuse_final_status(self, name: str | None, ends: np.ndarray, after: np.ndarray) -> None:
        """A status that is repeated on all of a subject's rows would put every event first."""
        followed_on = self.hosts.total(after[ends[:, 0]].any(axis=1).sum())
        if followed_on >= SURE and not self.hosts.any(ends[:, 1:]):
            raise DataError(
                f"{followed_on} subjects have an event (column {name!r}) on their first row "
                "and more rows after it, so the column seems to repeat each subject's final "
                "status. It must be 0 until the period in which the event happens."
            )


def _not_used(count: int, row: str, end: str) -> str:
    come, are = agreeing(count, "comes", "come"), agreeing(count, "is", "are")
    return f"{counted(count, row)} {come} after {end}, and {are} not used."
