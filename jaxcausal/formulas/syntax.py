"""Reading a formula: which columns it uses, and which of their past values.

Each column and each call of a function in `HISTORY` is replaced by a placeholder before
formulaic sees the text. So no column name is reserved, and formulaic needs no notion of a subject.
"""

from __future__ import annotations

import ast
import dataclasses
import functools
import keyword
import math
import re
from collections.abc import Collection, Mapping
from typing import Any

import formulaic
import numpy as np
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import Factor, Term

from jaxcausal.errors import DataError, SpecificationError, nearest
from jaxcausal.formulas import restricted
from jaxcausal.formulas.expression import (
    PLACEHOLDER,
    STRING,
    Column,
    Expression,
    History,
    Variable,
)
from jaxcausal.formulas.learner import holds_learner, no_learner
from jaxcausal.formulas.transforms import FROM_R, FUNCTIONS, IN_PLACE_OF
from jaxcausal.limits import PERIODS, require_at_most

HISTORY = ("lag", "cum", "baseline", "locf", "missing", "fill")
MOST_PRODUCTS = 100_000  # that are formed when a formula is multiplied out
_USAGE = {
    "lag": "lag(x, k=1, fill=0), with a whole k of at least 1",
    "fill": "fill(x, value), where the value is a number or text",
}
_ACROSS_ROWS = re.compile(
    r"(?<!contr\.)\b((?:nan)?cum[a-z]+|shift|diff|rolling|roll|expanding|ewm|[fb]fill|pct_change"
    r"|interpolate|accumulate)\s*\("
)
SUMMARY = re.compile(
    r"\b(?:nan)?(mean|average|median|std|var|min|max|sum|quantile|percentile|rank)\("
)
# R's power of a number. Between two conditions, ^ keeps Python's meaning.
_CARET = re.compile(rf"({STRING})|\^(?=\s*(?:-?\.?\d|\([-\d./ ]+\)))")
_TOKEN = re.compile(
    rf"""Q\(\s*(?P<q>{STRING})\s*\)|`(?P<quoted>[^`]*)`|{STRING}|\d[\w.]*|\.\w+"""
    r"|(?P<name>[^\W\d]\w*(?:\.\w+)*)(?P<next>\s*(?:\(|=(?!=)))?"
)


def compute(expression: Expression, values: Mapping[str, Any]) -> Any:
    """Evaluate an expression as Python, given a value for each placeholder."""
    restricted.check_expression(expression)
    try:
        with np.errstate(all="ignore"):
            return eval(expression.code.strip(), {**FUNCTIONS, **values})
    except Exception as error:
        text = expression.restore(expression.code)
        raise SpecificationError(
            f"{text!r} cannot be evaluated: {expression.explain(error)}"
        ) from error


def unrepeatable(call: str, model: str) -> SpecificationError:
    return SpecificationError(
        f"The {model} model calls {call}() where it cannot be repeated on the rows for which the "
        "model predicts. Make the column beforehand, or put center(), scale() or a spline outside "
        "any lag() or cum(), as in center(lag(x))."
    )


def quoted(name: Any) -> str:
    """A column's name as a formula must spell it."""
    return name if str(name).isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def _user(model: str) -> str:
    """What a message calls a model, or a keyword such as "event="."""
    return model if model.endswith("=") else f"The {model} model"


def _closing(text: str, opening: int) -> int:
    depth = 0
    for match in re.finditer(rf"{STRING}|`[^`]*`|[()]", text[opening:]):
        depth += {"(": 1, ")": -1}.get(match[0], 0)
        if depth == 0:
            return opening + match.end()
    raise SpecificationError(f"A bracket is never closed in {text!r}.")


def _history(kind: str, arguments: str, columns: Collection[str], model: str) -> History:
    inside = parse_expression(arguments, columns, model)
    usage, names = _USAGE.get(kind, f"{kind}(x)"), ("fill",) if kind == "fill" else ("k", "fill")
    try:
        call: Any = ast.parse(f"f{inside.code}", mode="eval").body
        options = dict(zip(names, map(ast.literal_eval, call.args[1:]), strict=False))
        options |= {
            "fill" if item.arg == "value" else item.arg: ast.literal_eval(item.value)
            for item in call.keywords
        }
        inner = Expression(ast.unparse(call.args[0]), inside.variables)
        history = History(kind, inner, kind + arguments, **options, fill_is_known="fill" in options)
        valid = isinstance(history.k, int) and history.k >= 1 and len(call.args) <= len(names) + 1
    except (SyntaxError, ValueError, TypeError, IndexError):
        valid = False
    if valid and kind == "fill":
        valid = list(options) == ["fill"] and isinstance(history.fill, str | int | float)
    if not valid or (options and kind not in _USAGE):
        raise SpecificationError(f"{kind + arguments!r} in the {model} model should be {usage}.")
    restricted.check_expression(Expression("_v0_", (history,)))
    require_at_most(history.k, PERIODS, f"periods in {history.text}", "Use a shorter lag.")
    return history


def _with_named_expressions(text: str, columns: Collection[str]) -> str:
    """A role such as "dose > 0" has a column of that name, which I(dose > 0) must read."""
    for name in columns:
        if isinstance(name, str) and re.search(r"[=<>]|\s[-+*/]\s", name) and "`" not in name:
            spaced = r"\s*".join(map(re.escape, re.findall(r"[\w.]+|\S", name)))
            inside = rf"(^\(|\w\(|\{{)\s*{spaced}\s*(?=[,)}}])"
            text = re.sub(inside, lambda match, name=name: f"{match[1]}`{name}`", text)  # type: ignore
    return text


def parse_expression(text: str, columns: Collection[str], model: str) -> Expression:
    """Replace the columns and history calls in `text` by placeholders."""
    restricted.check_text(text)
    text = _with_named_expressions(text, columns).replace("splines::", "")
    variables: list[Variable] = []
    pieces, position = [], 0

    def placeholder(variable: Variable) -> str:
        if isinstance(variable, Column) and variable.name not in columns:
            raise DataError(
                f"{_user(model)} uses {variable.name!r}, which is not a column. "
                f"{nearest(variable.name, columns)}"
            )
        if variable not in variables:
            variables.append(variable)
        return f"_v{variables.index(variable)}_"

    while match := _TOKEN.search(text, position):
        piece, end, name = match[0], match.end(), match["name"]
        follows = (match["next"] or "").strip()
        if match["q"] or match["quoted"] is not None:
            piece = placeholder(Column(match["q"][1:-1] if match["q"] else match["quoted"]))
        elif name in HISTORY and follows == "(":
            end = _closing(text, end - 1)
            piece = placeholder(_history(name, text[match.end() - 1 : end], columns, model))
        elif name in FROM_R and follows == "(":
            piece = f"{FROM_R[name]}("
        elif name and follows != "=" and not (keyword.iskeyword(name) and name not in columns):
            parts = name.split(".")
            longest = len(parts) - (follows == "(")
            prefixes = (".".join(parts[:i]) for i in range(longest, 0, -1))
            column = next((prefix for prefix in prefixes if prefix in columns), None)
            if column is not None and not (column != name and parts[0] in FUNCTIONS):
                piece = placeholder(Column(column)) + piece[len(column) :]
            elif follows == "(" and parts[0] not in FUNCTIONS:
                advice = IN_PLACE_OF.get(name) or nearest(name, [*HISTORY, *FUNCTIONS])
                raise SpecificationError(
                    f"{_user(model)} calls {name}(), which is not a known transform. {advice}"
                )
            elif parts[0] not in FUNCTIONS or not (follows or len(parts) > 1 or name[0].isupper()):
                placeholder(Column(name))
        pieces += [text[position : match.start()], piece]
        position = end
    code = _CARET.sub(lambda match: match[1] or "**", "".join(pieces) + text[position:])
    if call := _ACROSS_ROWS.search(re.sub(STRING, "", code)):
        raise SpecificationError(
            f"{_user(model)} calls {call[1]}(), which would run from one subject into the next. "
            "Use lag() and cum(), or make the column beforehand."
        )
    return Expression(code, tuple(variables))


def parse_column(text: Any, columns: Collection[str], model: str) -> Expression:
    """A column's name as it stands, however it is spelt, or else an expression."""
    return parse_expression(f"`{text}`" if text in columns else str(text), columns, model)


def as_term(text: str, columns: Collection[str]) -> str:
    """What `parse_column` reads, as the one term of a formula."""
    return f"`{text}`" if text in columns else f"I({text})"


def _refuse_silent_powers(expression: Expression, text: str, model: str) -> None:
    """Formula syntax reads `x**2`, `x^2` and `x*x` as plain `x`."""
    outline = expression.code
    factors: dict[str, int] = {}
    while match := re.search(r"[\w.]+\(|\{", outline):
        braces = match[0] == "{"
        end = outline.find("}", match.end()) + 1 if braces else _closing(outline, match.end() - 1)
        if end == 0:
            raise SpecificationError(f"A brace is never closed in {text!r}.")
        number = factors.setdefault(outline[match.start() : end], len(factors))
        outline = f"{outline[: match.start()]} _f{number}_ {outline[end:]}"
    power = r"(_[vf]\d+_|\([^()+*:]*\))\s*(\*\*|\^)|(_[vf]\d+_)\s*[*:]\s*\3"
    if re.search(power, outline):
        raise SpecificationError(
            f"The {model} model {text!r} raises a single term to a power, which formula syntax "
            "reads as the term itself. Write the square of x as I(x**2)."
        )


def _products(node: Any) -> int:
    """How many terms a parsed formula is multiplied out to, before repeats are removed."""
    if not hasattr(node, "operator"):
        return 1
    symbol, counts = node.operator.symbol, [_products(x) for x in node.args]
    if symbol in ("**", "^") and str(node.args[1]).isdigit():
        return max(counts[0], 2) ** min(int(str(node.args[1])), 64)
    return sum(counts) * (symbol != ":") + math.prod(counts) * (symbol not in "+-")


def _gives_text(node: ast.expr) -> bool:
    match node:
        case ast.Call(func=function, args=[*_, inner]) if ast.unparse(function) == "I":
            return _gives_text(inner)
        case ast.Call(func=function, args=[_, *values]) if ast.unparse(function).endswith("where"):
            return any(map(_gives_text, values))
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def _as_factor(factor: Factor) -> Factor:
    """where() may choose between labels, which are then levels like those of a text column."""
    if "where(" in factor.expr and _gives_text(ast.parse(factor.expr.strip(), mode="eval").body):
        return Factor(f"C({factor.expr})", eval_method="python")
    return factor


@functools.lru_cache(maxsize=256)
def _terms(code: str) -> Any:
    if _products(DefaultFormulaParser().get_ast(code)) > MOST_PRODUCTS:
        raise ValueError(f"it multiplies out to more than the limit of {MOST_PRODUCTS:,} terms.")
    terms = formulaic.Formula(code)
    if not isinstance(terms, formulaic.SimpleFormula):
        return terms
    return formulaic.SimpleFormula([Term(map(_as_factor, term.factors)) for term in terms])


@dataclasses.dataclass(frozen=True)
class Formula:
    """A parsed right-hand side. `terms` is formulaic's, over the expression's placeholders."""

    text: str
    model: str
    expression: Expression
    terms: Any
    has_period_intercepts: bool = False  # beside its terms

    @classmethod
    def parse(cls, text: Any, columns: Collection[str], model: str) -> Formula:
        if holds_learner(text):
            raise no_learner(model)
        if not isinstance(text, str) or not text.strip():
            hint = " For TMLE or DoublyRobust, wrap it: jc.Learner(estimator, 'x + z')."
            raise SpecificationError(
                f"The {model} model must be a formula such as 'x + lag(x)' or '1', not {text!r}."
                + hint * hasattr(text, "get_params")
            )
        expression = parse_expression(text.strip().removeprefix("~"), columns, model)
        _refuse_silent_powers(expression, text, model)
        try:
            restricted.check_formula(expression)
            terms = _terms(expression.code)
        except restricted.NotAllowed:
            raise
        except Exception as error:
            reason = expression.restore(str(error).splitlines()[0])
            raise SpecificationError(
                f"The {model} model {text!r} is not a valid formula: {reason}"
            ) from error
        if not isinstance(terms, formulaic.SimpleFormula):
            raise SpecificationError(
                f"The {model} model {text!r} must be a right-hand side alone, without '~' or '|'."
            )
        return cls(text, model, expression, terms)

    @functools.cached_property
    def inputs(self) -> dict[str, bool]:
        """The placeholders that the terms use, and whether each is read as labels."""
        code, used = self.expression.code, " ".join(map(str, self.terms))
        spelt = {key for key, value in self.expression.equalities() if isinstance(value, str)}
        return {
            key: key in spelt or bool(re.search(rf"C\(\s*{key}\s*[,)]", code))
            for key in self.expression.named
            if key in used
        }

    def without(self, columns: Collection[str]) -> str:
        """The text of the formula less every term that uses one of these columns."""
        named = self.expression.named

        def spelt(match: re.Match) -> str:
            variable = named[match[0]]
            return quoted(variable.name) if isinstance(variable, Column) else variable.text

        kept = ["0"]
        for term in self.terms:
            variables = tuple(named[key] for key in PLACEHOLDER.findall(str(term)))
            if Expression("", variables).columns().isdisjoint(columns):
                plain = r"\w+|[\w.]+\(.*\)"
                codes = (
                    f.expr if re.fullmatch(plain, f.expr) else f"{{{f.expr}}}" for f in term.factors
                )
                kept.append(PLACEHOLDER.sub(spelt, ":".join(codes)))
        return " + ".join(kept) if len(kept) > 1 else "1"

    def without_intercepts_by(self, column: str) -> Formula | None:
        """The formula with a plain intercept in place of the term C(column), if it has that."""
        key = next((k for k, v in self.expression.named.items() if v == Column(column)), None)
        kept = [str(term) for term in self.terms if str(term) != f"C({key})"]
        if len(kept) == len(self.terms):
            return None
        rest = [term for term in self.terms if str(term) in kept and str(term) != "1"]
        terms = formulaic.SimpleFormula([*_terms("1"), *rest])
        return dataclasses.replace(self, terms=terms, has_period_intercepts=True)
