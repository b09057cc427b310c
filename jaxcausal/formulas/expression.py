"""A parsed expression: code over placeholders, and the column or history call behind each."""

from __future__ import annotations

import ast
import contextlib
import dataclasses
import re
from collections.abc import Iterator
from typing import Any

PLACEHOLDER = re.compile(r"_v\d+_")


STRING = r"""'[^']*'|"[^"]*\""""


_LITERAL = rf"(?:{STRING}|-?\d[\d.]*|True|False)"


_EQUALITY = re.compile(
    rf"(_v\d+_)\s*[=!]=\s*({_LITERAL})|(?<![\w.])({_LITERAL})\s*[=!]=\s*(_v\d+_)"
)
_SIGN = r"\s*(?:[=!]=|[<>]=?)\s*"
_WHOLE_COMPARISON = re.compile(
    rf"(?:^|[({{,])\s*(?:(_v\d+_){_SIGN}({_LITERAL})|({_LITERAL}){_SIGN}(_v\d+_))\s*(?=$|[)}},])"
)


@dataclasses.dataclass(frozen=True)
class Column:
    name: str

    @property
    def text(self) -> str:
        return self.name


@dataclasses.dataclass(frozen=True)
class History:
    """A call that reads a subject's other rows, or stands in for a missing value.

    It is `lag(inner, k, fill)`, `cum(inner)` or `baseline(inner)`, or else `locf(inner)`,
    `missing(inner)` or `fill(inner, fill)`. The kind "first" marks a subject's first `k` rows.
    """

    kind: str
    inner: Expression
    text: str
    k: int = 1
    fill: Any = 0
    fill_is_known: bool = False  # the user gave it, or it follows from the treatment's coding

    @property
    def stands_in(self) -> bool:
        """For a missing value."""
        return self.kind in ("locf", "missing", "fill")


Variable = Column | History


@dataclasses.dataclass(frozen=True)
class Expression:
    """Text in which the placeholder `_v0_` stands for `variables[0]`, and so on."""

    code: str
    variables: tuple[Variable, ...]

    @property
    def named(self) -> dict[str, Variable]:
        return {f"_v{i}_": variable for i, variable in enumerate(self.variables)}

    @property
    def sole_variable(self) -> Variable | None:
        """If the expression is one variable as it stands."""
        return self.named.get(self.code.strip())

    def restore(self, code: str) -> str:
        """Code, or a column label made from it, in the user's own words."""
        named = self.named
        return PLACEHOLDER.sub(lambda m: named[m[0]].text if m[0] in named else m[0], code)

    def explain(self, error: Exception) -> str:
        """Why evaluating this failed, in the user's words."""
        if re.search(
            r"ufunc '(invert|bitwise_and|bitwise_or)'|operand type\(s\) for [&|]|'r?(and|or)_'",
            str(error),
        ):
            return "&, | and ~ join comparisons, each in brackets, as in (flag == 1) & (x > 0)."
        if re.search(r"'r?xor'|'bitwise_xor'|for \^", str(error)):
            return "write a power with **, as in I(x**k)."
        if re.search(r"string multiply|'multiply' did not contain|string to float", str(error)):
            return "a term gives text. Write C(...) around it, to make it a factor."
        return self.restore(str(error))

    def equalities(self) -> Iterator[tuple[str, str | float]]:
        """Each placeholder that is compared with a constant by == or !=, and that constant."""
        return self._compared(_EQUALITY)

    def comparisons(self) -> Iterator[tuple[str, str | float]]:
        """The same by any sign, where neither side is part of a longer sum."""
        return self._compared(_WHOLE_COMPARISON)

    def _compared(self, pattern: re.Pattern[str]) -> Iterator[tuple[str, str | float]]:
        for key, after, before, last in pattern.findall(self.code):
            with contextlib.suppress(SyntaxError, ValueError):
                yield key or last, ast.literal_eval(after or before)

    def columns(self, *, current: bool = False) -> set[str]:
        """The columns used; if `current`, only those whose value in the same row can matter."""
        found: set[str] = set()
        for variable in self.variables:
            if isinstance(variable, Column):
                found.add(variable.name)
            elif not (current and variable.kind == "lag"):
                found |= variable.inner.columns(current=current)
        return found

    def after_baseline(self, *, current: bool = False) -> set[str]:
        """`columns`, less those that are read only through baseline()."""
        found: set[str] = set()
        for variable in self.variables:
            if isinstance(variable, Column):
                found.add(variable.name)
            elif variable.kind != "baseline" and not (current and variable.kind == "lag"):
                found |= variable.inner.after_baseline(current=current)
        return found

    def histories(self) -> Iterator[History]:
        """Every history call inside, innermost first."""
        for variable in self.variables:
            if isinstance(variable, History):
                yield from variable.inner.histories()
                yield variable
