"""From the Python in a formula to nodes, wherever JAX gives just what pandas would."""

from __future__ import annotations

import ast
import dataclasses
import functools
import itertools
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal import columns
from jaxcausal.errors import JaxCausalError
from jaxcausal.estimators.regimes.gformula.terms import nodes
from jaxcausal.estimators.regimes.gformula.terms.codebook import (
    Codebook,
    Translated,
    decoded,
    encoded,
)
from jaxcausal.estimators.regimes.gformula.terms.nodes import ONE, Constants, Node
from jaxcausal.formulas import syntax
from jaxcausal.formulas.expression import PLACEHOLDER, Expression

MOST_COMBINATIONS = 10_000  # of labels, in a table
STATEFUL = re.compile(r"\b(bs|cr|cs|cc|poly|center|scale|standardize|C|hashed)\(")
OPERATORS: dict[type, str] = {
    **{ast.Add: "add", ast.Sub: "subtract", ast.Mult: "multiply", ast.Div: "divide"},
    **{ast.FloorDiv: "floor_divide", ast.Mod: "mod", ast.Pow: "power", ast.USub: "negative"},
    **{ast.Lt: "less", ast.LtE: "less_equal", ast.Gt: "greater", ast.GtE: "greater_equal"},
    **{ast.Eq: "equal", ast.NotEq: "not_equal", ast.BitAnd: "logical_and", ast.BitOr: "logical_or"},
    **{ast.BitXor: "logical_xor", ast.Invert: "logical_not"},
}
METHODS = ("abs", "clip", "between", "isin", "round")  # of a Series
# Between conditions. NumPy adds two of them as "or".
LOGIC = {
    **dict.fromkeys(("logical_and", "multiply", "minimum"), "minimum"),
    **dict.fromkeys(("logical_or", "add", "maximum"), "maximum"),
    "logical_xor": "not_equal",
}


class UntraceableError(Exception):
    """Only pandas can evaluate this."""


class Pool:
    """Gathers the constants that nodes refer to."""

    def __init__(self) -> None:
        self._numbers: list[float] = []
        self._tables: list[np.ndarray] = []

    @property
    def constants(self) -> Constants:
        return Constants(numbers=np.array(self._numbers, float), tables=tuple(self._tables))

    def number(self, value: Any) -> Node:
        self._numbers.append(float(value))
        return ("number", len(self._numbers) - 1)

    def table(self, values: Any) -> int:
        self._tables.append(np.ascontiguousarray(values, float))
        return len(self._tables) - 1

    def lookup(self, values: np.ndarray, code: Node) -> Node:
        """`values[..., code]`, and NaN if the code is missing or negative."""
        blank = np.full((*values.shape[:-1], 1), np.nan)
        return ("lookup", self.table(np.concatenate([values, blank], axis=-1)), code)


def parsed(code: str) -> ast.expr:
    return ast.parse(code.strip(), mode="eval").body


def literal(tree: ast.expr) -> Any:
    try:
        return ast.literal_eval(tree)
    except ValueError:
        raise UntraceableError from None


@dataclasses.dataclass(frozen=True)
class Arithmetic:
    """Translates code over an expression's placeholders. `state` is that of fitted transforms."""

    pool: Pool
    expression: Expression
    inputs: Mapping[str, Translated]
    state: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def value(self, tree: ast.expr) -> Translated:
        """It is missing wherever one of its inputs is."""
        found, read = self._translated(tree), [self.inputs[key].node for key in self.keys(tree)]
        if not read or found.node in read:
            return found
        return found._replace(node=("unless_missing", found.node, *read))

    def keys(self, tree: ast.expr) -> list[str]:
        return list(dict.fromkeys(PLACEHOLDER.findall(ast.unparse(tree))))

    def _translated(self, tree: ast.expr) -> Translated:
        try:
            return self._by_parts(tree)
        except UntraceableError:
            return self._tabulated(tree)

    def _by_parts(self, tree: ast.expr) -> Translated:
        match tree:
            case ast.Name(id=key) if key in self.inputs:
                return self.inputs[key]
            case ast.Constant(value=str() as label):
                return Translated(("literal", 0.0), Codebook([label]))
            case ast.Constant(value=int() | float() as number):
                return Translated(self.pool.number(number), is_condition=isinstance(number, bool))
            case ast.BinOp(base, ast.Pow(), ast.Constant(value=int() as power)):
                return Translated(("whole_power", int(power), self._number(base)))
            case ast.BinOp(left, operator, right) | ast.Compare(left, [operator], [right]):
                return self._applied(OPERATORS.get(type(operator), ""), left, right)
            case ast.UnaryOp(sign, operand):
                return self._applied(OPERATORS.get(type(sign), ""), operand)
            case ast.Call():
                return self._called(tree)
        raise UntraceableError

    def _called(self, call: ast.Call) -> Translated:
        name, arguments = ast.unparse(call.func).removeprefix("np."), call.args
        if name in ("center", "scale", "standardize") and arguments:
            return self._rescaled(self._number(arguments[0]), self.state.get(ast.unparse(call)))
        if isinstance(call.func, ast.Attribute) and self.keys(call.func):
            name, arguments = f".{call.func.attr}", [call.func.value, *arguments]
        if call.keywords or (name.startswith(".") and name[1:] not in METHODS):
            raise UntraceableError
        match name.lstrip("."), arguments:
            case "I", [inner]:
                return self._translated(inner)
            case "where", [condition, yes, no]:
                return self._chosen(self._number(condition), *map(self._translated, (yes, no)))
            case "clip", [x, low, high]:
                raised = ("maximum", self._number(x), self._number(low))
                return Translated(("minimum", raised, self._number(high)))
            case "between", [x, low, high]:
                sides = self._applied("less_equal", low, x), self._applied("less_equal", x, high)
                return Translated(("minimum", *(side.node for side in sides)), is_condition=True)
            case "isin", [x, ast.List(elts=levels) | ast.Tuple(elts=levels)] if levels:
                each = (self._applied("equal", x, level).node for level in levels)
                return Translated(
                    functools.reduce(lambda *x: ("maximum", *x), each), is_condition=True
                )
            case "round", [x]:
                return self._applied("rint", x)
        return self._applied(name.lstrip("."), *arguments)

    def _applied(self, name: str, *arguments: ast.expr) -> Translated:
        values = list(map(self._translated, arguments))
        each, conditions = [x.node for x in values], all(x.is_condition for x in values)
        if any(x.book is not None for x in values):
            raise UntraceableError
        if name in nodes.COMPARISONS and len(each) == 2:
            return Translated((name, *each), is_condition=True)
        if conditions and name in LOGIC and len(each) == 2:
            return Translated((LOGIC[name], *each), is_condition=True)
        if conditions and name == "logical_not" and len(each) == 1:
            return Translated(("subtract", ONE, *each), is_condition=True)
        if not conditions and name in {1: nodes.UNARY, 2: nodes.BINARY}.get(len(each), ()):
            return Translated((name, *each))
        raise UntraceableError

    def _number(self, tree: ast.expr) -> Node:
        if (found := self._translated(tree)).book is not None:
            raise UntraceableError
        return found.node

    def _rescaled(self, node: Node, state: Mapping[str, Any] | None) -> Translated:
        if not state:
            raise UntraceableError
        for operation, key in (("subtract", "center"), ("divide", "scale")):
            if np.ndim(state[key]):
                raise UntraceableError
            if state[key] is not None:
                node = (operation, node, self.pool.number(state[key]))
        return Translated(node)

    def _chosen(self, condition: Node, yes: Translated, no: Translated) -> Translated:
        if yes.book is None and no.book is None:
            both = yes.is_condition and no.is_condition
            return Translated(("where", condition, yes.node, no.node), is_condition=both)
        if yes.book is None or no.book is None or yes.book.is_open or no.book.is_open:
            raise UntraceableError
        labels = {*yes.book.labels, *no.book.labels}
        if not all(isinstance(label, str) for label in labels):
            raise UntraceableError
        book = Codebook(sorted(labels))
        first = self.pool.lookup(yes.book.positions_in(book.labels), yes.node)
        second = self.pool.lookup(no.book.positions_in(book.labels), no.node)
        return Translated(("where", condition, first, second), book)

    def _tabulated(self, tree: ast.expr) -> Translated:
        """Code that reads only labels is evaluated here, once for each combination of them."""
        code, inputs = ast.unparse(tree), {key: self.inputs[key] for key in self.keys(tree)}
        books = [x.book for x in inputs.values() if x.book is not None and not x.book.is_open]
        sizes = [len(book.labels) for book in books]
        if len(books) < len(inputs) or STATEFUL.search(code):
            raise UntraceableError
        if not 0 < math.prod(sizes) <= MOST_COMBINATIONS:
            raise UntraceableError
        grid = np.array(list(itertools.product(*map(range, sizes))), float)
        given = {key: pd.Series(decoded(grid[:, i], books[i])) for i, key in enumerate(inputs)}
        try:
            result = syntax.compute(dataclasses.replace(self.expression, code=code), given)
            result = pd.Series(np.broadcast_to(np.asarray(result), len(grid)))
            values = columns.values(result, str, labels=True)
        except (JaxCausalError, TypeError, ValueError):
            raise UntraceableError from None
        index: Node = ("literal", 0.0)
        for size, value in zip(sizes, inputs.values(), strict=True):
            index = ("add", ("multiply", index, ("literal", float(size))), value.node)
        book = Codebook.of(values)
        return Translated(
            self.pool.lookup(encoded(values, book), index), book, result.dtype == bool
        )
