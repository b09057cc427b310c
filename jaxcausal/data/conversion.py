"""The record of what became of the rows, when data are laid out anew."""

from __future__ import annotations

import dataclasses
import enum
from collections.abc import Mapping
from typing import Any, NamedTuple, SupportsInt

import numpy as np
import pandas as pd

from jaxcausal.wording import agreeing, counted


class SetAside(enum.Enum):
    """Why rows were not used, in the words that follow a count of one and of several."""

    REPEAT = "that repeats another row", "that repeat another row"
    OUTSIDE_WINDOWS = "outside every window"
    NOT_NEAREST = "that shares a window with a nearer row", "that share a window with a nearer row"
    BEFORE_ENTRY = "before the last visit at or before time 0"
    AFTER_EXIT = "at or after the end of follow-up"
    AFTER_GAP = "after a skipped visit"
    NOT_IN_FORCE = (
        "that is not in force as any period starts",
        "that are not in force as any period starts",
    )
    NOT_SELECTED = "that no column asks for"
    UNKNOWN_ID = "whose id is not among the subjects"
    NOT_ELIGIBLE = "of a subject who is not in the cohort", "of subjects who are not in the cohort"
    NO_VALUE = "with no value"
    TOO_LATE = "that comes too late for any row", "that come too late for any row"

    def __init__(self, singular: str, plural: str | None = None) -> None:
        self.singular, self.plural = singular, plural or singular


class Hurdle(NamedTuple):
    """One step in the choice of a cohort: the subjects who pass it, and those who do not."""

    step: str
    subjects: int
    excluded: int


@dataclasses.dataclass(frozen=True)
class Conversion:
    """What one constructor did. Each count is of rows."""

    step: str
    read: int
    set_aside: Mapping[SetAside, int]
    made: int
    carried: int = 0  # rows made by repeating an earlier one
    remarks: tuple[str, ...] = ()
    hurdles: tuple[Hurdle, ...] = ()  # by which it chose its subjects
    settled: tuple[str, ...] = ()  # columns whose blanks no earlier value may fill

    @property
    def used(self) -> int:
        return self.read - sum(self.set_aside.values())

    def with_gaps(self, index: np.ndarray) -> Conversion:
        """Once a Panel has dealt with skipped visits. `index` is as in `EventColumns`."""
        carried = int(np.sum((index[:, 1:] == index[:, :-1]) & (index[:, 1:] >= 0)))
        made = int(np.sum(index >= 0))
        aside = {**self.set_aside, SetAside.AFTER_GAP: self.made - (made - carried)}
        return dataclasses.replace(self, set_aside=aside, made=made, carried=carried)

    def sentences(self) -> list[str]:
        aside = [counted(n, why.singular, why.plural) for why, n in self.set_aside.items() if n]
        read, carried = counted(self.read, "row"), counted(self.carried, "carries", "carry")
        text = f"{self.step} used {self.used:,} of {read}, and made {self.made:,}"
        text += f", of which {carried} an earlier row forward." if self.carried else "."
        return [text + (f" It set aside {'; '.join(aside)}." if aside else ""), *self.remarks]


class Converted(NamedTuple):
    """What a Panel is made from."""

    table: pd.DataFrame
    roles: dict[str, Any]
    conversion: Conversion
    origin: float | None = None  # when the first period starts, if each is named by its end
    reasons: np.ndarray | None = None  # by row, the subject's `Reason`
    spread: bool = False  # events fall anywhere in their periods


def changes_inside_periods(count: SupportsInt) -> str:
    """The remark on changes of treatment that do not come as a period starts."""
    changes = counted(count, "change of treatment falls", "changes of treatment fall")
    return f"{changes} inside a period, and {agreeing(count, 'counts', 'count')} from the next."


def as_table(conversions: tuple[Conversion, ...]) -> pd.DataFrame:
    columns = ["read", "used", "set_aside", "carried", "made"]
    rows = [(x.read, x.used, x.read - x.used, x.carried, x.made) for x in conversions]
    return pd.DataFrame(rows, pd.Index([x.step for x in conversions], name="step"), columns)


def sentences(conversions: tuple[Conversion, ...]) -> list[str]:
    return [sentence for conversion in conversions for sentence in conversion.sentences()]
