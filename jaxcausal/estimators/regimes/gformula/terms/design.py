"""A fitted formula's columns as a node, laid out as formulaic lays them out."""

from __future__ import annotations

import ast
import dataclasses
import math
from typing import Any

import numpy as np

from jaxcausal.estimators.regimes.gformula.terms.arithmetic import (
    STATEFUL,
    Arithmetic,
    UntraceableError,
    parsed,
)
from jaxcausal.estimators.regimes.gformula.terms.bases import BASES, basis
from jaxcausal.estimators.regimes.gformula.terms.codebook import Translated
from jaxcausal.estimators.regimes.gformula.terms.nodes import ONE, Node
from jaxcausal.estimators.regimes.gformula.terms.translator import Translator
from jaxcausal.formulas.encoder import Encoder


def inputs_of(translator: Translator, encoder: Encoder) -> dict[str, Translated]:
    named, inputs = encoder.formula.expression.named, encoder.formula.inputs
    return {key: translator.variable(named[key], labels) for key, labels in inputs.items()}


def design_of(translator: Translator, encoder: Encoder) -> tuple[Node, ...] | None:
    """Its blocks of columns, after one of 1s if it has no intercept. None if it needs pandas."""
    inputs, state = inputs_of(translator, encoder), encoder.spec.transform_state
    arithmetic = Arithmetic(translator.pool, encoder.formula.expression, inputs, state)
    factors, asked = _Factors(translator, arithmetic, encoder.spec), len(translator.questions)
    blocks = [] if encoder.names[:1] == ("Intercept",) else [ONE]
    try:
        for _, scoped_terms, names in encoder.spec.structure:
            each = [factors.product(term) for term in scoped_terms]
            if sum(width for _, width in each) != len(names):
                raise UntraceableError
            blocks += [node for node, width in each if width]
    except UntraceableError:
        del translator.questions[asked:]
        return None
    return tuple(blocks)


class _Factors:
    """Each is a node with its number of columns."""

    def __init__(self, translator: Translator, arithmetic: Arithmetic, spec: Any) -> None:
        self._translator, self._arithmetic, self._spec = translator, arithmetic, spec
        self._pool = translator.pool
        self._found: dict[tuple[str, bool], tuple[Node, int]] = {}

    def product(self, term: Any) -> tuple[Node, int]:
        keys = [(x.factor.expr, bool(x.reduced)) for x in term.factors]
        self._found |= {key: self._factor(*key) for key in keys if key not in self._found}
        each = [self._found[key] for key in keys]
        if term.scale != 1:
            each.append((self._pool.number(term.scale), 1))
        if len(each) < 2:
            return each[0] if each else (ONE, 1)
        return ("cross", *(node for node, _ in each)), math.prod(width for _, width in each)

    def _factor(self, code: str, reduced: bool) -> tuple[Node, int]:
        tree, (kind, state) = parsed(code), self._spec.encoder_state.get(code, (None, {}))
        call = tree if isinstance(tree, ast.Call) and tree.args else None
        name = call and ast.unparse(call.func)
        if kind is not None and kind.value == "categorical":
            return self._contrasts(call.args[0] if call and name == "C" else tree, state, reduced)
        if call and name in BASES:
            fitted = self._spec.transform_state.get(ast.unparse(call))
            if fitted is None:
                raise UntraceableError
            return basis(self._pool, call, self._number(call.args[0]), fitted, reduced)
        return self._number(tree), 1

    def _contrasts(self, tree: ast.expr, state: Any, reduced: bool) -> tuple[Node, int]:
        if "contrasts" not in state or "hashed(" in ast.unparse(tree):
            raise UntraceableError
        levels = list(state["categories"])
        if all(isinstance(level, int | float | np.number | np.bool_) for level in levels):
            value = self._value(tree)
        else:
            value = self._arithmetic.value(tree)
        if value.book is not None and not value.book.is_open:
            position = self._pool.lookup(value.book.positions_in(levels), value.node)
        elif value.book is None and not any(isinstance(level, str) for level in levels):
            position = ("position", self._pool.table(levels), value.node)
        else:
            raise UntraceableError
        if reduced and len(levels) < 2:
            return ONE, 0
        coding = np.asarray(state["contrasts"].get_coding_matrix(reduced), float)
        return self._pool.lookup(coding.T, position), coding.shape[1]

    def _number(self, tree: ast.expr) -> Node:
        if (value := self._value(tree)).book is not None:
            raise UntraceableError
        return value.node

    def _value(self, tree: ast.expr) -> Translated:
        """If need be from pandas, which must then give one column of numbers."""
        arithmetic, code = self._arithmetic, ast.unparse(tree)
        try:
            return arithmetic.value(tree)
        except UntraceableError:
            if STATEFUL.search(code):
                raise
        inputs = {key: arithmetic.inputs[key] for key in arithmetic.keys(tree)}
        expression = dataclasses.replace(arithmetic.expression, code=code)
        return self._translator.by_pandas(expression, inputs)
