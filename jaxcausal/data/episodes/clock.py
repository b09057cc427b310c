"""The times at which risks are estimated from start-stop data."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np
import pandas as pd


@dataclasses.dataclass(frozen=True)
class Clock:
    """Of the whole study, so that all its arms share them."""

    times: np.ndarray  # the origin, and then each time at which follow-up ends or an event recurs
    event_times: np.ndarray  # those of an event, or of a competing one
    zero: float = 0.0  # the time that the user calls 0
    from_entry: bool = False  # each subject's dates were made days since their entry
    since: float | None = None  # risks run from it, if some group has nobody at risk before

    @classmethod
    def of(cls, entry: np.ndarray, exit: np.ndarray, events: np.ndarray, *, dated: bool) -> Clock:
        """From the subjects' entries and exits, and the times of their events of either kind."""
        origin, events = float(entry.min()), np.unique(events)
        return cls(np.unique(np.concatenate([exit, events, [origin]])), events, origin * dated)

    @functools.cached_property
    def index(self) -> pd.Index:
        """The times as the user reads them."""
        return pd.Index(self.times - self.zero)

    def after(self, times: np.ndarray) -> np.ndarray:
        """The position of the first of the clock's times that is later than each of these."""
        order = np.argsort(times)  # a search in order stays in the cache
        positions = np.empty(len(times), np.int32)
        positions[order] = np.searchsorted(self.times, times[order], "right")
        return positions

    def entering(self, start: np.ndarray) -> np.ndarray:
        """The first position at risk for rows that start at these times. The origin counts."""
        return self.after(start) * (start > self.times[0])
