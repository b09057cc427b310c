"""A batch of simulated subjects in pandas's terms, for a regime's function and for messages."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.columns import widened
from jaxcausal.formulas.rows import Values
from jaxcausal.processes.covariates.baseline import BaselineData


class Paths:
    """Each path starts from the first row of one of the `subjects`.

    `now` holds the current period's simulated columns, and `past` those of the earlier ones. A
    function is shown the last `window` periods, or all of them.
    """

    def __init__(self, baseline: BaselineData, subjects: np.ndarray, window: int | None) -> None:
        self.baseline, self.subjects, self.size, self.period = baseline, subjects, len(subjects), 0
        self.window = window
        self.now: dict[str, Values] = {}
        self.past: list[dict[str, Values]] = []
        self.answers: dict[Any, list[Any]] = {}  # of each function so far

    def where(self, i: int) -> str:
        return self.baseline.where(self.subjects[i], self.period)

    def table(self, columns: Sequence[str], periods: int) -> pd.DataFrame:
        """The last few periods as rows, a path at a time, with a number for each path as its id."""
        baseline, recent = self.baseline, [*self.past, self.now][-periods:]
        table = {
            name: baseline.frame[name].array.take(np.repeat(self.subjects, periods))
            for name in baseline.frame
        }
        when = np.tile(np.arange(self.period + 1 - periods, self.period + 1), self.size)
        table |= {name: baseline.schedule[name].array.take(when) for name in baseline.schedule}
        table |= {name: self._rows(name, [now.get(name) for now in recent]) for name in columns}
        if baseline.roles.id is not None:
            table[baseline.roles.id] = np.repeat(np.arange(self.size), periods)
        return widened(pd.DataFrame(table, pd.RangeIndex(self.size * periods), copy=False))

    def _rows(self, name: str, periods: list[Any]) -> Any:
        """One column of `table`, missing where it has no value yet."""
        dtype = self.baseline.dtypes[name]
        labelled = next((v for v in periods if isinstance(v, pd.Categorical)), None)
        blank = np.full(self.size, np.nan if labelled is None else -1)
        values = np.column_stack([blank if v is None else getattr(v, "codes", v) for v in periods])
        if labelled is not None:
            column = pd.Categorical.from_codes(values.ravel(), dtype=labelled.dtype)
            return column if isinstance(dtype, pd.CategoricalDtype) else np.asarray(column, object)
        if pd.api.types.is_bool_dtype(dtype) and not np.isnan(values).any():
            return values.ravel().astype(bool)
        is_level = name in self.baseline.roles.treatments and pd.api.types.is_integer_dtype(dtype)
        if is_level and np.all(values % 1 == 0):  # as the rule saw it on the observed rows
            return values.ravel().astype(np.int64)
        return values.ravel()
