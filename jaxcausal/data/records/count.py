"""How many records a subject has had."""

from __future__ import annotations

import dataclasses

import numpy as np

from jaxcausal.data.records.query import LookBack, with_checked_keywords
from jaxcausal.data.records.step_function import StepFunction, merging
from jaxcausal.data.records.table import Found
from jaxcausal.data.records.times import tidy


@with_checked_keywords
@dataclasses.dataclass(frozen=True, kw_only=True)
class Count(LookBack):
    """A column of `Records` with the number of such records that the subject has had.

    Records that are the same in every column count once.

    Args:
        table, where, within, lag: As in `Ever`.

    Example:
        >>> import pandas as pd
        >>> subjects = pd.DataFrame({"id": [1], "exit": [90]})
        >>> tables = {"stays": pd.DataFrame({"id": 1, "day": [-10, 20]})}
        >>> recent = {"stays": jc.Count("stays", within=60)}
        >>> records = jc.Records(subjects, tables, id="id", time="day", stop="exit", updated=recent)
        >>> records.to_frame()[["start", "stays"]].to_numpy().tolist()
        [[0.0, 1.0], [20.0, 2.0], [50.0, 1.0], [80.0, 0.0]]
    """

    def _course(self, found: Found, known: np.ndarray) -> StepFunction:
        subject, time = np.tile(found.subject, 2), np.append(tidy(known), self._expiry(known))
        order = merging(subject, time)
        counts = np.cumsum(np.where(order < len(known), 1.0, -1.0))  # each subject ends at 0
        return StepFunction(subject[order], time[order], counts, 0.0)
