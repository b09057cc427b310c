"""The number of events in each period, in a Panel whose outcome is a count."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np
import pandas as pd

from jaxcausal import columns
from jaxcausal.columns import Where, first, show
from jaxcausal.data.panel.endings import Ending, EventColumns
from jaxcausal.errors import DataError


def checked_counts(series: pd.Series, where: Where) -> np.ndarray:
    """Whole numbers from 0 up, with NaN for a blank."""
    values = columns.numbers(series, where)
    if np.any(bad := (values < 0) | np.isinf(values) | (np.floor(values) < values)):
        raise DataError(
            f"The count {series.name!r} is {show(values[first(bad)])} for {where(first(bad))}. It "
            "must be the number of events in that period: a whole number from 0 up, or blank if "
            "the period was not seen."
        )
    return values


@dataclasses.dataclass(frozen=True)
class CountColumns(EventColumns):
    """Reads a count, which never ends follow-up, and the competing event, which does."""

    def counts(self, index: np.ndarray) -> np.ndarray:
        """Subjects by periods: NaN where the count is blank, and 0 where there is no row."""
        return np.append(self._values, 0.0)[index]

    @functools.cached_property
    def _values(self) -> np.ndarray:
        return checked_counts(self.frame[self.event], self.where)

    def _own_status(self) -> np.ndarray:
        return np.isnan(self._values) * np.int8(Ending.UNSEEN)

    @property
    def _end(self) -> str:
        return "a subject's competing event"

    def _check_ends(self, index: np.ndarray, ended: np.ndarray, after: np.ndarray) -> None:
        self._refuse_final_status(self.competing, ended & ~after, after)
        if np.any(late := after & (self.counts(index) > 0)):
            raise DataError(
                f"The count {self.event!r} has events for {self.where(index[late][0])}, after the "
                f"period in which {self.competing!r} is 1. No event can follow that one, so "
                "correct one of the two columns."
            )

    def _resumed(self, where: str) -> DataError:
        return DataError(
            f"The count {self.event!r} is blank for {where}, but known on a later row. Write 0 if "
            "there was no event, and leave out a baseline row. If the period was not seen, "
            "gaps='censor' counts the subject as lost from then on."
        )

    def _remark_on_later_rows(self, index: np.ndarray, after: np.ndarray) -> str:
        return ""
