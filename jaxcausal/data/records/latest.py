"""A subject's latest measurement."""

from __future__ import annotations

import dataclasses
import numbers
from typing import Literal

import numpy as np
import pandas as pd

from jaxcausal import columns
from jaxcausal.columns import first
from jaxcausal.data.records.query import LookBack, with_checked_keywords
from jaxcausal.data.records.step_function import DISPUTED, StepFunction, lasts
from jaxcausal.data.records.table import Found
from jaxcausal.data.records.times import tidy
from jaxcausal.errors import DataError, SpecificationError, one_of
from jaxcausal.wording import counted

TIES = {"mean": "their mean", "min": "the least", "max": "the greatest", "last": "the last"}


@with_checked_keywords
@dataclasses.dataclass(frozen=True)
class Latest(LookBack):
    """A column of `Records` with the value of the subject's latest record that has one.

    Args:
        table, where, within, lag: As in `Ever`.
        value: The table's column of numbers or labels, or an expression.
        default: What stands while the window holds no value. Without it the column is blank
            there, and the subject stays in the cohort.
        ties: What to take of different values at one time: "mean", "min", "max", or "last", which
            is the one lowest in the table.

    Example:
        >>> import pandas as pd
        >>> subjects = pd.DataFrame({"id": [1, 2], "exit": [90, 90]})
        >>> tables = {"labs": pd.DataFrame({"id": [1, 1, 2], "day": [-9, 5, -400], "x": [4, 5, 6]})}
        >>> fixed = {"x": jc.Latest("labs", "x", within=365)}
        >>> records = jc.Records(subjects, tables, id="id", time="day", stop="exit", baseline=fixed)
        >>> records.to_frame()["x"].tolist()
        [4.0, nan]
    """

    value: str
    _: dataclasses.KW_ONLY
    default: float | str | None = None
    ties: Literal["mean", "min", "max", "last"] = "mean"

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("ties", self.ties, TIES)

    def _usable(self, found: Found) -> Found:
        return found.only(found.column(self.value, "value").notna().to_numpy(), "no_value")

    def _course(self, found: Found, known: np.ndarray) -> StepFunction:
        values, labels, default = self._coded(found)
        start = tidy(known)
        closes = lasts(found.subject) | (start != np.roll(start, -1))
        remarks = []
        if not closes.all():
            opens = np.flatnonzero(np.roll(closes, 1))
            values, differ = self._untied(values, found.position, opens, labels is not None)
            if differ and (labels is None or self.ties != "mean"):
                times = counted(differ, "time")
                remarks.append(f"has different values at {times}, and takes {TIES[self.ties]}.")
        spells = (found.subject[closes], start[closes], self._expiry(known[closes]))
        course = StepFunction.of_spells(*spells, values, np.nan)
        return dataclasses.replace(course, labels=labels, default=default, remarks=tuple(remarks))

    def _coded(self, found: Found) -> tuple[np.ndarray, pd.Index | None, float]:
        """The values as numbers, the labels that those stand for if any, and the default."""
        series, default = found.column(self.value, "value"), self.default
        if series.dtype != "category" and pd.api.types.is_string_dtype(series):
            series = _as_numbers(series, found)
        values = columns.values(series, found.where)
        if isinstance(values, pd.Categorical):
            if default is not None and default not in values.categories:
                values = values.add_categories([default])
            labels = values.categories
            code = np.nan if default is None else float(labels.get_indexer([default])[0])
            return values.codes.astype(float), labels, code
        if not isinstance(default, numbers.Real | None):
            raise SpecificationError(f"default={default!r} must be a number, as {self.value!r} is.")
        if np.any(infinite := np.isinf(values)):
            raise DataError(
                f"{self.value!r} is infinite for {found.where(first(infinite))}. Correct it, or "
                "leave such records out with where=."
            )
        return values, None, np.nan if default is None else float(default)

    def _untied(
        self, values: np.ndarray, position: np.ndarray, opens: np.ndarray, labelled: bool
    ) -> tuple[np.ndarray, int]:
        """One value for each run that `opens` starts, and the number of runs that disagree."""
        least, most = (x.reduceat(values, opens) for x in (np.minimum, np.maximum))
        differ, sizes = least != most, np.diff(opens, append=len(values))
        if self.ties == "mean":
            mean = DISPUTED if labelled else np.add.reduceat(values, opens) / sizes
            chosen = np.where(differ, mean, least)
        elif self.ties == "last":
            chosen = values[position == np.repeat(np.maximum.reduceat(position, opens), sizes)]
        else:
            chosen = least if self.ties == "min" else most
        return chosen, int(differ.sum())


def _as_numbers(text: pd.Series, found: Found) -> pd.Series:
    """One test's results may be numbers, in a column where those of others are words."""
    parsed = pd.to_numeric(text, errors="coerce")
    if (words := parsed.isna().to_numpy()).any() and words.mean() <= 0.5:
        raise DataError(
            f"{text.name!r} is mostly numbers, but is {text.iloc[first(words)]!r} for "
            f"{found.where(first(words))}. Recode it, or leave such records out with where=. If "
            "the values are labels, make the column a pandas Categorical."
        )
    return text if words.any() else parsed
