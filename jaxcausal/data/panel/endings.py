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


def final_status(endings: np.ndarray, reaches_end: np.ndarray) -> np.ndarray:
    """1 for an event by the last period, 0 for none, and NaN for those who are censored."""
    spared = (endings == Ending.COMPETING) | ((endings == Ending.EVENT_FREE) & reaches_end)
    return np.where(endings == Ending.EVENT, 1.0, np.where(spared, 0.0, np.nan))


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

    def at_risk(self, index: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """The index without the rows that come after follow-up has ended, and notes on those."""
        present, status = index >= 0, self._status[index]
        ended = (status == Ending.EVENT) | (status == Ending.COMPETING)
        after = present & from_first(ended, skip=1)
        for name, ending in ((self.event, Ending.EVENT), (self.competing, Ending.COMPETING)):
            self._refuse_final_status(name, (status == ending) & ~after, after)
        self._refuse_both(index[ended & ~after])
        blank = (status == Ending.UNSEEN) & ~after
        if np.any(resumed := from_first(blank, skip=1) & present & ~after & ~blank):
            subject = first(resumed.any(axis=1))
            raise DataError(
                f"The event {self.event!r} is blank for "
                f"{self.where(index[subject, first(blank[subject])])}, but known on a later row. "
                "A blank means lost to follow-up. Write 0 if the subject was event-free."
            )
        filler = present & ~after & from_first(blank, skip=1)
        if self.hosts.any(blank):
            filler[:, 1:] |= (blank & self._empty(index, present & ~after & ~blank))[:, 1:]
        notes = []
        if count := self.hosts.total(np.count_nonzero(after)):
            notes.append(_not_used(count, "row", "a subject's first event"))
        if count := self.hosts.total(np.count_nonzero(filler)):
            notes.append(_not_used(count, "blank row", "follow-up ended"))
        return np.where(after | filler, -1, index), notes

    def endings(self, index: np.ndarray) -> np.ndarray:
        """Each subject's `Ending`."""
        last = np.maximum((index >= 0).sum(axis=1) - 1, 0)
        return self._status[index[np.arange(len(index)), last]]

    @functools.cached_property
    def _status(self) -> np.ndarray:
        """The `Ending` of each row, and then that of a cell with no row."""
        event = self._flags(self.event)
        status = (event == 1) + np.isnan(event) * np.int8(Ending.UNSEEN)
        if self.competing is not None:
            status[self._flags(self.competing) == 1] = Ending.COMPETING
        return np.append(status, np.int8(Ending.EVENT_FREE))

    def _flags(self, name: str) -> np.ndarray:
        values = columns.numbers(self.frame[name], self.where)
        if np.any(bad := (values != 0) & (values != 1) & ~np.isnan(values)):
            raise DataError(
                f"Column {name!r} must be 0, 1 or blank, but is {show(values[first(bad)])} for "
                f"{self.where(first(bad))}. Recode it; a competing event goes in a column of its "
                "own, named by competing=."
            )
        return values

    def _empty(self, index: np.ndarray, complete: np.ndarray) -> np.ndarray:
        """The cells that only fill out the table: they lack what every `complete` row has."""
        if self.treatment is not None:
            return self.frame[self.treatment].isna().to_numpy()[index]
        empty = np.zeros(index.shape, bool)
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
        followed_on = self.hosts.total((ends[:, 0] & after.any(axis=1)).sum())
        if followed_on >= SURE and not self.hosts.any(ends[:, 1:]):
            raise DataError(
                f"{followed_on} subjects have an event (column {name!r}) on their first row "
                "and more rows after it, so the column seems to repeat each subject's final "
                "status. It must be 0 until the period in which the event happens."
            )


def _not_used(count: int, row: str, end: str) -> str:
    come, are = agreeing(count, "comes", "come"), agreeing(count, "is", "are")
    return f"{counted(count, row)} {come} after {end}, and {are} not used."
