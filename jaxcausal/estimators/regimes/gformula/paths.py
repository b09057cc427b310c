"""A batch of simulated subjects, a period at a time, with a running state for each history call."""

from __future__ import annotations

import collections
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.columns import widened
from jaxcausal.data.panel.treatment_coding import TreatmentCoding
from jaxcausal.formulas.expression import Column, Expression, History, Variable
from jaxcausal.formulas.missing import within_row
from jaxcausal.formulas.rows import Values, computed, shifted
from jaxcausal.processes.covariates.baseline import BaselineData


class Paths:
    """Each path starts from the first row of one of the `subjects`.

    `now` holds the current period's columns. Nothing older is kept beyond what the `histories`
    need, unless the paths `remember` their rows for a regime's function.
    """

    def __init__(
        self,
        baseline: BaselineData,
        histories: Sequence[History],
        subjects: np.ndarray,
        *,
        remember: bool = False,
    ) -> None:
        self.baseline, self.subjects, self.size, self.period = baseline, subjects, len(subjects), 0
        self.now: dict[str, Values] = {k: v[subjects] for k, v in baseline.first.items()}
        self._histories, self._remember = histories, remember
        self._state: dict[History, Any] = {
            call: collections.deque(maxlen=call.k) if call.kind == "lag" else 0.0
            for call in histories
        }
        # By column and coded: the treatment in this period, and in the one before.
        self.treatment: dict[str | None, np.ndarray] = {}
        self.last_treatment: dict[str | None, np.ndarray] = {}
        # By column, under a grace period: the periods since its condition first held, and who has
        # started.
        self.grace: dict[str | None, tuple[np.ndarray, np.ndarray]] = {}
        self._past: list[dict[str, Values]] = []

    def advance(self) -> None:
        """Close the period, whose covariates and treatment are all set, and open the next."""
        closing = {
            call: self.evaluate(call.inner) if call.kind == "lag" else self.value(call)
            for call in self._histories
        }
        for call, values in closing.items():
            if call.kind == "lag":
                self._state[call].append(values)
            else:
                self._state[call] = values
        if self._remember:
            self._past.append(self.now)
        self.now = {name: v for name, v in self.now.items() if name in self.baseline.constant}
        self.period, self.last_treatment, self.treatment = self.period + 1, self.treatment, {}

    def treat(self, coding: TreatmentCoding, coded: np.ndarray | float) -> None:
        """Set this period's treatment."""
        self.treatment[coding.column] = coded = np.broadcast_to(coded, self.size)
        for part, own in coding.apart(coded):
            self.treatment[part.column] = own
            if part.column is not None:
                self.now[part.column] = part.recorded(own)

    def value(self, variable: Variable, *, labels: bool = False) -> Values:
        if isinstance(variable, Column):
            return self._column(variable.name, labels)
        if variable.kind == "first":
            return np.full(self.size, float(self.period < variable.k))
        state = self._state[variable]
        if variable.stands_in:  # for a column that does not change; see `check_formulas`
            return within_row(variable, self.evaluate(variable.inner))
        if variable.kind == "baseline":
            return state if self.period else self.evaluate(variable.inner)
        if variable.kind == "cum":
            return state + np.asarray(self.evaluate(variable.inner), float)
        if len(state) == variable.k:
            return state[0]
        first, nowhere = np.zeros(self.size, int), np.zeros(self.size, bool)
        template = pd.Categorical([None]) if isinstance(variable.fill, str) else np.zeros(1)
        return shifted(state[0] if state else template, first, nowhere, variable.fill)

    def evaluate(self, expression: Expression) -> Values:
        inputs = {key: self.value(variable) for key, variable in expression.named.items()}
        return computed(expression, inputs, self.size)

    def where(self, i: int) -> str:
        return self.baseline.where(self.subjects[i], self.period)

    def table(self, columns: Sequence[str], periods: int) -> pd.DataFrame:
        """The last few periods as rows, a path at a time, with a number for each path as its id."""
        baseline, recent = self.baseline, [*self._past, self.now][-periods:]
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

    def _column(self, name: str, labels: bool) -> Values:
        if name in self.now:
            return self.now[name]
        timed = self.baseline.timed[name]
        if labels and name == self.baseline.roles.time and self.baseline.time_labels is not None:
            timed = self.baseline.time_labels
        return timed[np.full(self.size, self.period)]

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
        is_level = name in self.treatment and pd.api.types.is_integer_dtype(dtype)
        if is_level and np.all(values % 1 == 0):  # as the rule saw it on the observed rows
            return values.ravel().astype(np.int64)
        return values.ravel()
