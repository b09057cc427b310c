"""Columns, history calls and expressions as nodes, with the memory that they need."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcausal.columns import show
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.data.panel.treatment_coding import TreatmentCoding
from jaxcausal.estimators.regimes.gformula.terms.arithmetic import (
    Arithmetic,
    Pool,
    UntraceableError,
    parsed,
)
from jaxcausal.estimators.regimes.gformula.terms.codebook import Codebook, Translated, encoded
from jaxcausal.estimators.regimes.gformula.terms.nodes import ONE, PERIOD, Node, read
from jaxcausal.estimators.regimes.gformula.terms.questions import ExpressionQuestion, Question
from jaxcausal.formulas.expression import STRING, Column, Expression, History, Variable
from jaxcausal.processes.covariates.baseline import BaselineData


class Memory(NamedTuple):
    """A value that is kept from the end of a period, and read `delay` periods later."""

    kept: Node
    delay: int


def giving_labels(cohort: Cohort, expressions: Iterable[Expression]) -> frozenset[Expression]:
    """Those that give labels, as the observed rows show."""

    def gives_labels(expression: Expression) -> bool:
        kinds = (cohort.rows.frame[name].dtype for name in expression.columns())
        has_text = re.search(STRING, expression.restore(expression.code))
        if not has_text and all(map(pd.api.types.is_numeric_dtype, kinds)):
            return False
        return cohort.any(np.array(isinstance(cohort.rows.evaluate(expression), pd.Categorical)))

    return frozenset(filter(gives_labels, (x for x in expressions if x.sole_variable is None)))


class Translator:
    """Its methods are called in the order in which things happen in a period.

    `treatments` has the coded value that each treatment's column then reads.
    """

    def __init__(
        self,
        baseline: BaselineData,
        codings: Sequence[TreatmentCoding],
        labelled: Collection[Expression],
    ) -> None:
        self.baseline, self.pool = baseline, Pool()
        self._open_books = {expression: Codebook([], is_open=True) for expression in labelled}
        self.codings = {str(coding.column): coding for coding in codings}
        self.given = {name: read(f"given {name}") for name in self.codings}
        self.treatments: Mapping[str, Node] = self.given
        self.first: dict[str, np.ndarray] = {}  # by subject, under the key that reads it
        self.memories: list[Memory] = []
        self.starts: list[float] = []  # of the memories
        self.questions: list[Question] = []
        self.closing: set[int] = set()  # the questions that come at the end of the period
        self._drawn: dict[str, Translated] = {}
        self._found: dict[Any, Translated] = {}
        self._held: dict[Any, Node] = {}
        self._is_closing = False

    def draws(self, name: str, levels: Any) -> Translated:
        """Declare a covariate, with its levels if it has any."""
        first = self.baseline.first[name]
        book = Codebook.of(first, () if levels is None else levels)
        self.first[f"first {name}"] = encoded(first, book)
        self._drawn[name] = Translated(read(f"drawn {name}"), book)
        return self._drawn[name]

    def draws_last(self, name: str) -> None:
        """Declare a number that is drawn at the end of every period, the first one too."""
        self._drawn[name] = Translated(read(f"drawn {name}"))

    def ask(self, question: Question) -> int:
        """Its number, under which its answer is read."""
        self.questions.append(question)
        if self._is_closing:
            self.closing.add(len(self.questions) - 1)
        return len(self.questions) - 1

    def by_period(self, values: np.ndarray) -> Node:
        return ("by_period", self.pool.table(values))

    def variable(self, variable: Variable, labels: bool = False) -> Translated:
        current = Expression("", (variable,)).columns(current=True)
        treatments = tuple(node for name, node in self.treatments.items() if name in current)
        labels = labels and self.baseline.roles.time in Expression("", (variable,)).columns()
        is_lag = isinstance(variable, History) and variable.kind == "lag"
        closing = self._is_closing and isinstance(variable, History) and not is_lag
        if (key := (variable, labels, treatments, closing)) not in self._found:
            if isinstance(variable, Column):
                self._found[key] = self._column(variable.name, labels)
            else:
                self._found[key] = self._history(variable, labels)
        return self._found[key]

    def expression(self, expression: Expression, labels: bool = False) -> Translated:
        inputs = {key: self.variable(x, labels) for key, x in expression.named.items()}
        try:
            return Arithmetic(self.pool, expression, inputs).value(parsed(expression.code))
        except UntraceableError:
            return self.by_pandas(expression, inputs, self._open_books.get(expression))

    def by_pandas(
        self, expression: Expression, inputs: dict[str, Translated], book: Codebook | None = None
    ) -> Translated:
        question = ExpressionQuestion(inputs=inputs, shape=(), expression=expression, book=book)
        return Translated(read(f"answer {self.ask(question)}"), book)

    def _column(self, name: str, labels: bool) -> Translated:
        baseline = self.baseline
        if name in self._drawn:
            return self._drawn[name]
        if (coding := self.codings.get(name)) is not None:
            coded = self.treatments[name]
            if coding.labels is not None:
                return Translated(coded, Codebook(list(coding.labels)))
            return Translated(("subtract", ONE, coded) if coding.is_adherence else coded)
        if name in baseline.first:
            book = Codebook.of(baseline.first[name])
            self.first[f"first {name}"] = encoded(baseline.first[name], book)
            return Translated(read(f"first {name}"), book)
        timed = baseline.timed[name]
        if labels and name == baseline.roles.time and baseline.time_labels is not None:
            timed = baseline.time_labels
        book = Codebook.of(timed)
        return Translated(self.by_period(encoded(timed, book)), book)

    def _history(self, call: History, labels: bool) -> Translated:
        if call.kind == "first":
            return Translated(("less", PERIOD, ("literal", float(call.k))))
        if call.kind == "lag":
            with self._at_end_of_period():
                inner = self.expression(call.inner, labels)
            book, fill = _with_fill(inner.book, call.fill)
            delay = min(call.k, len(self.baseline.periods))
            return Translated(self._remember(Memory(inner.node, delay), fill), book)
        inner = self.expression(call.inner, labels)._replace(is_condition=False)
        if call.stands_in:  # for a column that does not change; see `check_formulas`
            return self._stand_in(call, inner)
        if call.kind == "cum":
            inner = self._as_numbers(inner)
        if (key := (call, labels)) not in self._held:
            place = len(self.memories)
            self._held[key] = self._remember(Memory(ONE, 1), 0.0)
            with self._at_end_of_period():
                self.memories[place] = Memory(self.variable(call, labels).node, 1)
        if call.kind == "cum":
            return Translated(("add", self._held[key], inner.node))
        return Translated(("where", PERIOD, self._held[key], inner.node), inner.book)

    def _stand_in(self, call: History, inner: Translated) -> Translated:
        missing: Node = ("missing", inner.node)
        if call.kind != "fill":
            return Translated(missing) if call.kind == "missing" else inner
        as_text = inner.book is not None and show(call.fill) in inner.book.labels
        book, fill = _with_fill(inner.book, show(call.fill) if as_text else call.fill)
        return Translated(("where", missing, self.pool.number(fill), inner.node), book)

    def _as_numbers(self, value: Translated) -> Translated:
        if value.book is None:
            return value
        if value.book.is_open:
            return self.by_pandas(Expression("_v0_", (Column(""),)), {"_v0_": value})
        numbers = pd.to_numeric(np.array(value.book.labels, object), errors="coerce")
        return Translated(self.pool.lookup(np.asarray(numbers, float), value.node))

    def _remember(self, memory: Memory, start: float) -> Node:
        self.memories.append(memory)
        self.starts.append(start)
        return read(f"memory {len(self.memories) - 1}")

    @contextlib.contextmanager
    def _at_end_of_period(self) -> Iterator[None]:
        before = self.treatments, self._is_closing
        self.treatments, self._is_closing = self.given, True
        yield
        self.treatments, self._is_closing = before


def _with_fill(book: Codebook | None, fill: Any) -> tuple[Codebook | None, float]:
    """The book that has the fill too, and the fill's code."""
    if fill is None:
        return book, np.nan
    if book is None:
        return None, float(fill)
    book = book.having([fill])
    return book, float(book.labels.index(fill))
