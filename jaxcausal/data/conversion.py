"""The record of what became of the rows, when data are laid out anew."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


@dataclasses.dataclass(frozen=True)
class Conversion:
    """What one constructor did. Each count is of rows, and its key ends a sentence about them."""

    step: str
    read: int
    set_aside: Mapping[str, int]
    made: int
    carried: int = 0  # rows made by repeating an earlier one
    remarks: tuple[str, ...] = ()

    @property
    def used(self) -> int:
        return self.read - sum(self.set_aside.values())

    def with_gaps(self, index: np.ndarray) -> Conversion:
        """Once a Panel has dealt with skipped visits. `index` is as in `EventColumns`."""
        carried = int(np.sum((index[:, 1:] == index[:, :-1]) & (index[:, 1:] >= 0)))
        made = int(np.sum(index >= 0))
        aside = {**self.set_aside, "after a skipped visit": self.made - (made - carried)}
        return dataclasses.replace(self, set_aside=aside, made=made, carried=carried)

    def sentences(self) -> list[str]:
        aside = [f"{count:,} {why}" for why, count in self.set_aside.items() if count]
        text = f"{self.step} used {self.used:,} of {self.read:,} rows, and made {self.made:,}"
        text += (
            f", of which {self.carried:,} carry an earlier row forward." if self.carried else "."
        )
        return [text + (f" It set aside {'; '.join(aside)}." if aside else ""), *self.remarks]


class Converted(NamedTuple):
    """What a Panel is made from."""

    table: pd.DataFrame
    roles: dict[str, Any]
    conversion: Conversion
    origin: float | None = None  # when the first period starts, if each is named by its end
    reasons: np.ndarray | None = None  # by row, the subject's `Reason`
    spread: bool = False  # events fall anywhere in their periods


def as_table(conversions: tuple[Conversion, ...]) -> pd.DataFrame:
    columns = ["read", "used", "set_aside", "carried", "made"]
    rows = [(x.read, x.used, x.read - x.used, x.carried, x.made) for x in conversions]
    return pd.DataFrame(rows, pd.Index([x.step for x in conversions], name="step"), columns)


def sentences(conversions: tuple[Conversion, ...]) -> list[str]:
    return [sentence for conversion in conversions for sentence in conversion.sentences()]
