"""A column as a step function of time, for every subject."""

from __future__ import annotations

import dataclasses

import numpy as np
import pandas as pd

from jaxcausal.columns import Where, first
from jaxcausal.errors import DataError

DISPUTED = -2.0  # in place of a label's code, where records of one time give different labels


@dataclasses.dataclass(frozen=True)
class StepFunction:
    """Each value holds from its time, inclusive, to the subject's next. They are in that order."""

    subject: np.ndarray
    time: np.ndarray  # since time zero
    value: np.ndarray
    before: float  # the value until a subject's first change
    labels: pd.Index | None = None  # if the values are codes into these
    default: float = np.nan  # what is to stand where there is no value
    remarks: tuple[str, ...] = ()  # each follows the column's name

    @classmethod
    def of_spells(
        cls,
        subject: np.ndarray,
        start: np.ndarray,
        stop: np.ndarray,
        value: np.ndarray | float,
        otherwise: float,
    ) -> StepFunction:
        """Each value holds from its start until its stop, or until the next one starts."""
        lapses = stop < np.where(lasts(subject), np.inf, np.roll(start, -1))
        source = np.repeat(np.arange(len(subject)), 1 + lapses)
        ends = (np.cumsum(1 + lapses) - 1)[lapses]
        time, values = start[source], np.broadcast_to(value, len(subject))[source]
        time[ends], values[ends] = stop[lapses], otherwise
        return cls(subject[source], time, values, otherwise)

    def at_zero(self, count: int) -> np.ndarray:
        """The value of each of this many subjects at time zero."""
        values, known = np.full(count, self.before), self.time <= 0
        latest = known & (lasts(self.subject) | ~np.roll(known, -1))
        values[self.subject[latest]] = self.value[latest]
        return values

    def filled(self) -> StepFunction:
        """With its default in place of each blank."""
        if np.isnan(self.default):
            return self
        value = np.where(np.isnan(self.value), self.default, self.value)
        return dataclasses.replace(self, value=value, before=self.default)

    def changes(self, exit: np.ndarray) -> StepFunction:
        """Those that alter the value, after time zero and before each subject's exit."""
        course = self._only(lasts(self.subject) | (self.time != np.roll(self.time, -1)))
        value, opens = course.value, np.roll(lasts(course.subject), 1)
        earlier = np.where(opens, self.before, np.roll(value, 1))
        alters = (value != earlier) & ~(np.isnan(value) & np.isnan(earlier))
        return course._only(alters & (course.time > 0) & (course.time < exit[course.subject]))

    def shown(self, values: np.ndarray, name: str, where: Where) -> np.ndarray | pd.Categorical:
        """Some of its values, as the user's numbers or labels."""
        if self.labels is None:
            return values
        if np.any(disputed := values == DISPUTED):
            raise DataError(
                f"Records of the same time give {name!r} different labels for "
                f'{where(first(disputed))}, and labels have no mean. Give Latest ties="last" for '
                'the one that is lowest in the table, or "min" or "max".'
            )
        return pd.Categorical.from_codes(np.nan_to_num(values, nan=-1).astype(int), self.labels)

    def _only(self, kept: np.ndarray) -> StepFunction:
        if kept.all():
            return self
        i = np.flatnonzero(kept)
        return dataclasses.replace(
            self, subject=self.subject[i], time=self.time[i], value=self.value[i]
        )


def lasts(subject: np.ndarray) -> np.ndarray:
    """Marks each subject's last entry."""
    marks = np.ones(len(subject), bool)
    marks[:-1] = subject[1:] != subject[:-1]
    return marks


def merging(subject: np.ndarray, time: np.ndarray) -> np.ndarray:
    """The positions that merge a few runs, each of which is in order of subject and time."""
    key = np.empty(len(subject), complex)  # these sort by their real part first
    key.real, key.imag = subject, time
    return np.argsort(key, kind="stable")
