"""Whether a subject has had a record."""

from __future__ import annotations

import dataclasses

import numpy as np

from jaxcausal.data.records.query import LookBack, with_checked_keywords
from jaxcausal.data.records.step_function import StepFunction
from jaxcausal.data.records.table import Found
from jaxcausal.data.records.times import tidy


@with_checked_keywords
@dataclasses.dataclass(frozen=True, kw_only=True)
class Ever(LookBack):
    """A column of `Records` that is 1 if the subject has had such a record, and otherwise 0.

    Args:
        table: The name of one of the `tables`.
        where: The records that count. It is a condition, as in `"test == 'hdl'"`, or the codes
            that columns must hold, as in `{"code": ["I21*", "I22*"]}`, where `*` is any ending.
        within: The length of the look-back window. A record of exactly this age is too old, so
            365 days are today and the 364 before it. By default there is no limit.
        lag: A record starts to count this long after its time, which moves the window back. With
            `lag=1`, one on the day on which a row starts does not count for that row.

    Example:
        >>> import pandas as pd
        >>> subjects = pd.DataFrame({"id": [1, 2], "exit": [90, 90]})
        >>> tables = {"dx": pd.DataFrame({"id": [1, 2], "day": [-5, 30], "code": ["E11.9", "E11"]})}
        >>> fixed = {"diabetes": jc.Ever("dx", where={"code": "E11*"})}
        >>> records = jc.Records(subjects, tables, id="id", time="day", stop="exit", baseline=fixed)
        >>> records.to_frame()["diabetes"].tolist()
        [1.0, 0.0]
    """

    def _course(self, found: Found, known: np.ndarray) -> StepFunction:
        return StepFunction.of_spells(found.subject, tidy(known), self._expiry(known), 1.0, 0.0)
