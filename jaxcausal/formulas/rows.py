"""A table's rows in order of subject and time, and the values of formulas' variables on them."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal import columns
from jaxcausal.columns import first, show
from jaxcausal.engine.devices import Hosts
from jaxcausal.errors import DataError, JaxCausalWarning, SpecificationError
from jaxcausal.formulas import syntax
from jaxcausal.formulas.expression import Column, Expression, History, Variable
from jaxcausal.formulas.missing import Values, carried_forward, described, within_row
from jaxcausal.formulas.syntax import SUMMARY, Formula, unrepeatable
from jaxcausal.wording import agreeing

Override = Mapping[str, Any]  # columns whose value in the current row is replaced


def shifted(values: Values, index: np.ndarray, valid: np.ndarray, fill: Any) -> Values:
    """`values[index]` where valid, and `fill` elsewhere."""
    taken = values[index]
    if isinstance(taken, pd.Categorical):
        if fill not in taken.categories:
            taken = taken.add_categories([fill])
        taken[~valid] = fill
        return taken
    if isinstance(fill, str):
        raise SpecificationError(f"lag() cannot fill a numeric column with the text {fill!r}.")
    return np.where(valid, taken, np.nan if fill is None else fill)


def _lagged(values: Values, rows: int, valid: np.ndarray, fill: Any) -> Values:
    """The values of so many `rows` earlier. Numbers are moved as a whole, which is faster."""
    if isinstance(values, pd.Categorical) or isinstance(fill, str):
        return shifted(values, np.maximum(np.arange(len(values)) - rows, 0), valid, fill)
    moved = np.roll(np.asarray(values, float), rows)
    moved[~valid] = np.nan if fill is None else fill
    return moved


def computed(expression: Expression, inputs: Mapping[str, Values], length: int) -> Values:
    """An expression's value, missing wherever one of its inputs is."""
    if expression.code.strip() in inputs:
        return inputs[expression.code.strip()]
    result = syntax.compute(expression, {key: pd.Series(value) for key, value in inputs.items()})
    result = np.asarray(getattr(result, "__wrapped__", result))
    if result.shape not in ((), (length,)):
        raise SpecificationError(f"{expression.restore(expression.code)!r} must give one column.")
    series = pd.Series(np.broadcast_to(result, length))
    missing = np.any([pd.isna(value) for value in inputs.values()] or [[False] * length], axis=0)
    return columns.values(series.mask(missing) if missing.any() else series, str, labels=True)


def per_row(values: Any, table: pd.DataFrame, what: str, kind: str) -> np.ndarray:
    """What a user's function gave for a copy of `table`, as one value for each row in order.

    A Series may have been sorted or grouped on the way. Its index then tells the rows, by the
    columns that it was made from or by their numbers.
    """
    if np.shape(values) not in ((), (len(table),)):
        rows = agreeing(len(table), "the one row", f"each of the {len(table)} rows")
        raise SpecificationError(
            f"{what} has shape {np.shape(values)}; it must give one {kind} for {rows}."
        )
    if isinstance(values, pd.Series) and values.index.is_unique:
        index = values.index
        if all(name in table for name in index.names):
            order = index.get_indexer(table.set_index(list(index.names)).index)
        elif (numbers := index.get_level_values(-1)).is_unique:
            order = numbers.get_indexer(table.index)
        else:
            order = index.argsort()
        if order.min() >= 0:
            values = values.iloc[order]
    return np.broadcast_to(np.asarray(values), len(table))


@dataclasses.dataclass(frozen=True)
class Rows:
    """Rows of `frame`, a subject at a time and in time order, with no period skipped."""

    frame: pd.DataFrame
    index: np.ndarray  # positions in `frame`
    subject: np.ndarray  # from 0, never decreasing
    position: np.ndarray  # from 0 within each subject
    ids: pd.Index  # of the subjects
    time: str | None = None  # the column that says when a row is
    times: pd.Index | None = None  # its value at each position, if all subjects share them
    hosts: Hosts = dataclasses.field(default_factory=Hosts)
    # What reading formulas on these rows gave cause to warn of. The estimator collects them.
    cautions: list[JaxCausalWarning] = dataclasses.field(default_factory=list)

    stand_ins: dict[History, None] = dataclasses.field(default_factory=dict)  # the calls, in order
    entries: np.ndarray | None = None  # where among `times` each subject starts, if not at 0

    def __len__(self) -> int:
        return len(self.index)

    @functools.cached_property
    def names(self) -> list[str]:
        return [name for name in self.frame.columns if isinstance(name, str)]

    @property
    def period(self) -> np.ndarray:
        """Where each row stands among `times`."""
        return self.position if self.entries is None else self.position + self.entries[self.subject]

    def who(self, subjects: np.ndarray) -> str:
        """Describe the first marked subject, for a message."""
        if not subjects.any():
            return "a subject on another host"
        return f"subject {show(self.ids[first(subjects)])}"

    def where(self, i: int) -> str:
        subject = f"subject {show(self.ids[self.subject[i]])}"
        if self.time is None:
            return subject
        one = {name: getattr(self, name)[[i]] for name in ("index", "subject", "position")}
        when = dataclasses.replace(self, **one).series(self.time).iloc[0]
        return f"{subject}, {self.time} {show(when)}"

    def series(self, name: str) -> pd.Series:
        if name == self.time and self.times is not None:
            return pd.Series(self.times.take(self.period), name=name)
        values = self.frame[name].array
        own = values.copy() if self._is_whole_frame else values.take(self.index)
        return pd.Series(own, name=name, copy=False)

    @functools.cached_property
    def _is_whole_frame(self) -> bool:
        return len(self) == len(self.frame) and bool(np.all(self.index[1:] > self.index[:-1]))

    def codes(self, name: str) -> np.ndarray:
        """The rank of each row's value among the column's distinct values in the whole study."""
        return columns.encode(self.series(name), self.where, self.hosts)[0]

    def table(self) -> pd.DataFrame:
        """A copy of the rows, for a user's function to read."""
        table = self.frame.take(self.index).reset_index(drop=True)
        if self.time is not None:
            table[self.time] = self.series(self.time)
        return columns.widened(table)

    def column(self, name: str, *, labels: bool = False) -> Values:
        series = self.series(name)
        if name == self.time and self.times is not None:
            times = columns.values(pd.Series(self.times, name=name), str, labels=True)
            if isinstance(times, pd.Categorical):
                digits = pd.to_numeric(self.times, errors="coerce")
                if labels or digits.isna().any():
                    return pd.Categorical.from_codes(self.period, self.times, ordered=True)
                times = digits.to_numpy(float)
            elif not pd.api.types.is_numeric_dtype(self.times):
                times = times - times[0]  # dates count in days from the first period
            return times[self.period]
        return columns.values(series, self.where, labels=labels)

    def value(
        self, variable: Variable, override: Override | None = None, *, labels: bool = False
    ) -> Values:
        """A variable on every row. An override changes each row alone, and never its past."""
        override = override or {}
        if isinstance(variable, Column):
            values = self.column(variable.name, labels=labels)
            if variable.name not in override:
                return values
            replaced = np.broadcast_to(override[variable.name], len(self))
            if isinstance(values, pd.Categorical):
                if replaced.dtype.kind == "f":  # the column may hold its numbers as text
                    numbers = pd.Index(pd.to_numeric(values.categories, errors="coerce"))
                    if numbers.notna().all() and numbers.is_unique:
                        codes = numbers.astype(float).get_indexer(replaced)
                        return pd.Categorical.from_codes(codes, dtype=values.dtype)
                return pd.Categorical(replaced, dtype=values.dtype)
            return replaced.astype(float)
        return self._history(variable, override, labels)

    def evaluate(
        self, expression: Expression, override: Override | None = None, *, labels: bool = False
    ) -> Values:
        inputs = {k: self.value(v, override, labels=labels) for k, v in expression.named.items()}
        self._check_dates(expression, inputs)
        values = computed(expression, inputs, len(self))
        self._check_equalities(expression, inputs)
        return values

    def _history(self, call: History, override: Override, labels: bool) -> Values:
        if call.kind == "first":
            return (self.position < call.k) * 1.0
        past = self.evaluate(call.inner, labels=labels)
        if call.kind == "lag":
            return _lagged(past, call.k, self.position >= call.k, call.fill)
        changed = bool(call.inner.columns(current=True) & set(override))
        summary = "axis" not in call.inner.code and SUMMARY.search(call.inner.code)
        if changed and summary:
            raise unrepeatable(summary[1], "outcome")
        now = self.evaluate(call.inner, override, labels=labels) if changed else past
        if call.stands_in:
            self.stand_ins[call] = None
            if call.kind != "locf" or changed:
                return within_row(call, now)
            return carried_forward(past, self.position)
        if call.kind == "baseline":
            result = past[np.arange(len(self)) - self.position]
            result[self.position == 0] = now[self.position == 0]
            return result
        if isinstance(past, pd.Categorical):
            try:
                past, now = np.asarray(past, float), np.asarray(now, float)
            except ValueError:
                raise SpecificationError(f"{call.text} needs numbers, not labels.") from None
        total = pd.Series(past).groupby(self.subject).cumsum(skipna=False).to_numpy()
        return _lagged(total, 1, self.position > 0, 0.0) + now if changed else total

    def notes_on_missing_values(self) -> list[str]:
        """How many rows each locf(), missing() and fill() that was read has acted on."""
        notes, rows = [], int(self.hosts.total(len(self)))
        for call in list(self.stand_ins):
            acted = pd.isna(self.evaluate(call.inner, labels=True))
            if call.kind == "locf":
                acted &= ~pd.isna(self.value(call, labels=True))
            notes.append(described(call, int(self.hosts.total(acted.sum())), rows))
        return notes

    def inputs(
        self, formula: Formula, chosen: np.ndarray, override: Override | None = None
    ) -> pd.DataFrame:
        """The formula's variables on the chosen rows, none of them missing."""
        named, inputs, count = formula.expression.named, {}, np.count_nonzero(chosen)
        for key, labels in formula.inputs.items():
            if not override and (numbers := self._finite_numbers(named[key], chosen)) is not None:
                inputs[key] = numbers
                continue
            values = self.value(named[key], override, labels=labels)
            self.require(values, chosen, named[key], f"The {formula.model} model")
            inputs[key] = values if count == len(self) else values[chosen]
        self._check_dates(formula.expression, inputs)
        self._check_equalities(formula.expression, inputs)
        return pd.DataFrame(inputs, index=pd.RangeIndex(count), copy=False)

    def _finite_numbers(self, variable: Variable, chosen: np.ndarray) -> np.ndarray | None:
        """A column on the chosen rows, if it holds only such. The other rows are never read."""
        if not isinstance(variable, Column) or variable.name == self.time:
            return None
        series = self.frame[variable.name]
        if not (isinstance(series.dtype, np.dtype) and series.dtype.kind in "biuf"):
            return None
        values = series.to_numpy()[chosen if self._is_whole_frame else self.index[chosen]]
        return values.astype(float, copy=False) if np.isfinite(values).all() else None

    def _check_dates(self, expression: Expression, inputs: Mapping[str, Values]) -> None:
        """Dates are read as days, so every one of them would be later than the number 2012."""
        for key, constant in expression.comparisons():
            variable = expression.named[key]
            if key not in inputs or not isinstance(variable, Column) or variable.name == self.time:
                continue
            if not pd.api.types.is_datetime64_any_dtype(self.frame[variable.name]):
                continue
            if isinstance(constant, str) or not np.any(np.asarray(inputs[key]) <= constant):
                day = pd.to_datetime(str(constant), format="ISO8601", errors="coerce", utc=True)
                if day is not pd.NaT:
                    raise DataError(
                        f"{variable.text!r} is compared with {constant!r}, but a formula reads its "
                        f"dates as days from the start of 1970. For {day:%Y-%m-%d}, write "
                        f"{day.timestamp() / 86400:.10g}."
                    )

    def _check_equalities(self, expression: Expression, inputs: Mapping[str, Values]) -> None:
        """A comparison that can never hold would quietly empty a term, or decide a whole rule."""
        for key, constant in expression.equalities():
            if key not in inputs:
                continue
            variable, values = expression.named[key], inputs[key]
            levels = list(getattr(values, "categories", [0.0]))
            if constant in levels or constant == getattr(variable, "fill", None):
                continue
            text = any(isinstance(level, str) for level in levels)
            if text != isinstance(constant, str):
                held = (
                    f"text such as {levels[0]!r}" if text else f"numbers ({columns.FLAGS_AS_READ})"
                )
                flag = {"y": 1, "yes": 1, "n": 0, "no": 0}.get(str(constant).lower())
                exact = "" if flag is None else f": {flag} in place of {constant!r}"
                raise DataError(
                    f"{variable.text!r} is compared with {constant!r}, which it can never equal: "
                    f"it holds {held}. Write the value as the column has it{exact}."
                )

    def require(self, values: Values, chosen: np.ndarray, variable: Variable, user: str) -> None:
        """Refuse a missing or infinite value on the chosen rows, naming the cell that caused it."""
        if not np.any(bad := _unusable(values) & chosen):
            return
        i = first(bad)
        names = {variable.name} if isinstance(variable, Column) else variable.inner.columns()
        own = np.arange(i, i - self.position[i] - 1, -1)
        if isinstance(variable, History) and variable.kind in ("lag", "baseline"):
            own = own[variable.k :] if variable.kind == "lag" else own[-1:]
        for name in sorted(names):
            source = self.column(name, labels=True)[own]
            if np.any(unusable := _unusable(source)):
                kind = "missing" if pd.isna(source[first(unusable)]) else "infinite"
                remedy = _remedy(name, variable, kind)
                final = chosen & (self.position == self.position.max())
                if final[i] and self.position[i] and bad[final].all():
                    remedy = "If last rows only carry the outcome, move it to the row before."
                raise DataError(
                    f"{user} needs column {name!r}, which is {kind} for "
                    f"{self.where(own[first(unusable)])} ({bad.sum()} of the rows it needs "
                    f"{agreeing(bad.sum(), 'is', 'are')} affected). {remedy} No row is dropped for "
                    "you."
                )
        raise DataError(f"{user} needs {variable.text}, which is not finite for {self.where(i)}.")


def _remedy(name: str, variable: Variable, kind: str) -> str:
    if kind == "infinite":
        return "Correct the values."
    x, calls = syntax.quoted(name), Expression("", (variable,)).histories()
    if any(call.kind == "locf" for call in calls):
        return (
            f"There is no earlier value to carry forward. Write fill(locf({x}), value) with "
            f"missing(locf({x})) beside it, or use multiple imputation and jc.pool."
        )
    return (
        f"In a formula, locf({x}) carries the last value forward, fill({x}, value) puts one in, "
        f"and missing({x}) marks the rows. Or use multiple imputation and jc.pool, or remove the "
        "rows of visits that never took place, and give gaps='carry' or 'censor'."
    )


def _unusable(values: Values) -> np.ndarray:
    return pd.isna(values) if isinstance(values, pd.Categorical) else ~np.isfinite(values)
