"""A restricted mode for formulas that came from someone else, such as those of an analysis plan.

Formulas are evaluated as Python. Inside `restricted()`, code is first held against an allow-list of
columns, literals, arithmetic, comparisons and transforms, none of which can reach other objects or
build a value that is much larger than the data.
"""

from __future__ import annotations

import ast
import contextlib
import contextvars
import enum
import itertools
import math
import operator
import re
from collections.abc import Iterable, Iterator
from typing import Any

from formulaic.parser import DefaultFormulaParser

from jaxcausal.errors import SpecificationError
from jaxcausal.formulas.expression import STRING, Column, Expression, Variable
from jaxcausal.formulas.transforms import LARGEST_BASIS
from jaxcausal.wording import counted

MOST_CHARACTERS, MOST_DEPTH, MOST_TERMS, MOST_FACTORS = 5000, 20, 5000, 10
LARGEST = 1e15  # whole numbers up to here are exact as floats, and never grow into big integers
LARGEST_POWER = 100

_BARE = {"log": 1, "log2": 1, "log10": 1, "log1p": 1, "exp": 1, "exp2": 1, "sqrt": 1, "abs": 1}
_BARE |= {"minimum": 2, "maximum": 2, "where": 3}
_NUMPY = {**_BARE, "floor": 1, "ceil": 1, "sign": 1, "sin": 1, "cos": 1, "tanh": 1, "clip": 3}
ELEMENTWISE = {"I": 1, **_BARE, **{f"np.{name}": count for name, count in _NUMPY.items()}}

_SPLINE = ("df", "knots", "lower_bound", "upper_bound", "extrapolation")
SCALINGS = {"center": (), "scale": ("center", "scale", "ddof"), "standardize": ()}
BASES = {
    "C": ("contrasts", "levels"),
    "poly": ("degree", "raw"),
    "bs": (*_SPLINE, "degree", "include_intercept"),
    **dict.fromkeys(("cr", "cs", "cc"), (*_SPLINE, "constraints")),
}
CONTRASTS = {"Treatment", "Sum", "Helmert", "Diff", "Poly"}
CONTRASTS |= {f"contr.{name.lower()}" for name in CONTRASTS}

_ARITHMETIC: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: math.pow,
}
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)
# formulaic pastes a transform's source into further code, where these could end a string.
_UNQUOTABLE = re.compile(r"""['"`\\{}\x00-\x1f]""")

_text_columns: contextvars.ContextVar[frozenset[str] | None] = contextvars.ContextVar(
    "text_columns", default=None
)


class NotAllowed(SpecificationError):
    """Text that the restricted mode refuses."""

    def __init__(self, what: str, why: str = "") -> None:
        shown = what if len(what) <= 80 else f"{what[:77]}..."
        why = why or "use only columns, numbers, arithmetic, comparisons and the listed transforms"
        super().__init__(f"{shown!r} is not allowed in a plan: {why}.")


@contextlib.contextmanager
def restricted(text_columns: Iterable[str] = ()) -> Iterator[None]:
    """Check every formula and expression before it is evaluated."""
    token = _text_columns.set(frozenset(text_columns))
    try:
        yield
    finally:
        _text_columns.reset(token)


def check_text(text: str) -> None:
    """Refuse text that is too long or too deeply nested to be parsed quickly."""
    if _text_columns.get() is None:
        return
    depths = itertools.accumulate((c in "([{") - (c in ")]}") for c in text)
    if len(text) > MOST_CHARACTERS or max(depths, default=0) > MOST_DEPTH:
        limits = f"{MOST_CHARACTERS:,} characters and {MOST_DEPTH} levels of brackets"
        raise NotAllowed(text, f"the limit is {limits}")


def check_expression(expression: Expression) -> None:
    """Refuse an expression that goes beyond the allow-list."""
    if _text_columns.get() is not None:
        _Checker(expression).whole(expression.code)


def check_formula(expression: Expression) -> None:
    """The same for a formula, before it is multiplied out into terms."""
    if _text_columns.get() is None:
        return
    checker = _Checker(expression)
    checker.characters(expression.code)
    tree = DefaultFormulaParser().get_ast(expression.code)

    def size(node: Any) -> tuple[float, float]:
        """Upper bounds on the number of terms, and on the number of factors in one."""
        if not hasattr(node, "operator"):
            checker.whole(node.token, basis=True)
            return 1, 1
        symbol, (counts, orders) = (
            node.operator.symbol,
            zip((0, 0), *map(size, node.args), strict=True),
        )
        count, order = sum(counts), max(orders)
        if symbol in ("**", "^"):
            power = str(node.args[1])
            times = int(power) if re.fullmatch(r"\d\d?", power) else MOST_FACTORS + 1
            count, order = counts[1] ** times, orders[1] * times
        elif symbol not in ("+", "-"):
            count, order = math.prod(counts[1:]) + count * (symbol != ":"), sum(orders)
        if count > MOST_TERMS or order > MOST_FACTORS:
            limits = f"{MOST_TERMS:,} terms, each of at most {MOST_FACTORS} factors"
            raise NotAllowed(expression.restore(expression.code), f"the limit is {limits}")
        return count, order

    if tree is not None:
        size(tree)


class _Kind(enum.Enum):
    """What an expression gives, if it is not a constant (which is a float)."""

    NUMBERS = enum.auto()
    LABELS = enum.auto()  # a column of text, which is categorical and so refuses arithmetic
    TEXT = enum.auto()  # strings, which multiplication would repeat


class _Checker:
    def __init__(self, expression: Expression) -> None:
        self.restore = expression.restore
        self.kinds = {key: self.variable(x) for key, x in expression.named.items()}

    @staticmethod
    def variable(variable: Variable) -> _Kind:
        if isinstance(variable, Column):
            return _Kind.LABELS if variable.name in (_text_columns.get() or ()) else _Kind.NUMBERS
        fill = variable.fill
        plain = isinstance(fill, str | None) or (
            isinstance(fill, int | float) and abs(fill) <= LARGEST
        )
        if not plain or variable.k > 10**6:
            raise NotAllowed(variable.text, "k and fill must be single values of an ordinary size")
        inner = _Checker(variable.inner).whole(variable.inner.code)
        return _Kind.LABELS if inner in (_Kind.LABELS, _Kind.TEXT) else _Kind.NUMBERS

    def refusal(self, node: ast.AST, why: str = "") -> NotAllowed:
        return NotAllowed(self.restore(ast.unparse(node)), why)

    def characters(self, code: str) -> None:
        """Python reads look-alike letters as plain ones, and drops what follows a hash."""
        bare = re.sub(STRING, "", code)
        if not bare.isascii() or "`" in bare or "#" in bare or "\\" in code:
            raise NotAllowed(self.restore(code))

    def whole(self, code: str, *, basis: bool = False) -> _Kind | float:
        """Check a whole expression. With `basis` it is a factor, and may give several columns."""
        self.characters(code)
        try:
            node = ast.parse(code.strip(), mode="eval").body
            if basis and isinstance(node, ast.Call) and (name := ast.unparse(node.func)) in BASES:
                return self.transform(node, name, BASES[name])
            return self.kind(node)
        except (SyntaxError, RecursionError, MemoryError):
            raise NotAllowed(self.restore(code), "it cannot be read as an expression") from None

    def kind(self, node: ast.expr) -> _Kind | float:
        match node:
            case ast.Name(id=name) if name in self.kinds:
                return self.kinds[name]
            case ast.Constant(value=str(text)):
                if _UNQUOTABLE.search(text):
                    raise self.refusal(node, "text must have no quotes, braces or backticks inside")
                return _Kind.TEXT
            case ast.Constant(value=int(value) | float(value)):
                return self.constant(node, float, value)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                inner = self.number(operand)
                return -inner if isinstance(inner, float) and isinstance(sign, ast.USub) else inner
            case ast.UnaryOp(op=ast.Invert(), operand=operand):
                return self.varying(node, [self.number(operand)])
            case ast.BinOp(left=left, op=ast.BitAnd() | ast.BitOr(), right=right):
                return self.varying(node, [self.number(left), self.number(right)])
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
                a, b = self.number(left), self.number(right)
                if isinstance(op, ast.Pow) and isinstance(b, float) and abs(b) > LARGEST_POWER:
                    raise self.refusal(node, f"the largest power is {LARGEST_POWER}")
                if isinstance(a, float) and isinstance(b, float):
                    return self.constant(node, _ARITHMETIC[type(op)], a, b)
                return _Kind.NUMBERS
            case ast.Compare(left=left, ops=[op], comparators=[right]) if isinstance(
                op, _COMPARISONS
            ):
                return self.varying(node, [self.kind(left), self.kind(right)])
            case ast.BoolOp() | ast.UnaryOp(op=ast.Not()) | ast.Compare() | ast.IfExp():
                raise self.refusal(node, "write conditions as (x > 0) & (x < 5), with &, | and ~")
            case ast.Call():
                return self.call(node)
        raise self.refusal(node)

    def number(self, node: ast.expr) -> _Kind | float:
        if (kind := self.kind(node)) is _Kind.TEXT:
            raise self.refusal(node, "text can be compared, but not computed with")
        return kind

    def varying(self, node: ast.expr, operands: list[_Kind | float]) -> _Kind:
        if not any(kind in (_Kind.NUMBERS, _Kind.LABELS) for kind in operands):
            raise self.refusal(node, "a condition must be about a column")
        return _Kind.NUMBERS

    def constant(self, node: ast.expr, function: Any, *operands: float) -> float:
        try:
            value = function(*operands)
        except (ArithmeticError, ValueError):
            value = math.inf
        if not abs(value) <= LARGEST:
            raise self.refusal(node, f"a number must be finite, and at most {LARGEST:g} in size")
        return value

    def call(self, node: ast.Call) -> _Kind | float:
        name = ast.unparse(node.func)
        if name in SCALINGS:
            return self.transform(node, name, SCALINGS[name])
        if name in BASES:
            raise self.refusal(node, f"{name}() can only be a whole factor of a formula")
        if name not in ELEMENTWISE:
            raise self.refusal(node)
        if node.keywords or len(node.args) != ELEMENTWISE[name]:
            arguments = counted(ELEMENTWISE[name], "plain argument")
            raise self.refusal(node, f"{name}() takes {arguments}")
        if name == "I":
            return self.kind(node.args[0])
        chooses = name.endswith("where")
        kinds = [(self.kind if chooses else self.number)(x) for x in node.args][chooses:]
        return (
            _Kind.TEXT
            if {_Kind.LABELS, _Kind.TEXT} & {*kinds} and len(kinds) > 1
            else _Kind.NUMBERS
        )

    def transform(self, node: ast.Call, name: str, known: tuple[str, ...]) -> _Kind:
        """A transform of one expression, whose other arguments are literals."""
        options = [
            *zip(known, node.args[1:2], strict=False),
            *((k.arg, k.value) for k in node.keywords),
        ]
        if len(options) != len(node.args) - 1 + len(node.keywords) or any(
            key not in known for key, _ in options
        ):
            raise self.refusal(node, f"the arguments of {name}() are {', '.join(['x', *known])}")
        (self.kind if name == "C" else self.number)(node.args[0])
        for key, value in options:
            if key == "contrasts":
                self.contrast(value)
            elif key in ("df", "degree"):
                if not (isinstance(size := self.literal(value), float) and size <= LARGEST_BASIS):
                    raise self.refusal(node, f"{key} must be a number, at most {LARGEST_BASIS}")
            else:
                for item in value.elts if isinstance(value, ast.List | ast.Tuple) else [value]:
                    self.literal(item)
        return _Kind.NUMBERS

    def contrast(self, node: ast.expr) -> None:
        if ast.unparse(node.func if isinstance(node, ast.Call) else node) not in CONTRASTS:
            raise self.refusal(node, f"the contrasts are {', '.join(sorted(CONTRASTS))}")
        if isinstance(node, ast.Call):
            for value in [*node.args, *(keyword.value for keyword in node.keywords)]:
                self.literal(value)

    def literal(self, node: ast.expr) -> _Kind | float:
        if not isinstance(node.operand if isinstance(node, ast.UnaryOp) else node, ast.Constant):
            raise self.refusal(node, "an option of a transform must be a plain number or text")
        return self.kind(node)
