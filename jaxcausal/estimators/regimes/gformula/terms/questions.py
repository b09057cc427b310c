"""What compiled code may ask between periods: a value that needs pandas, or a fault's words."""

from __future__ import annotations

import dataclasses

import numpy as np

from jaxcausal.estimators.regimes.gformula.paths import Paths
from jaxcausal.estimators.regimes.gformula.terms.codebook import Codebook, Translated, encoded
from jaxcausal.formulas.expression import Expression
from jaxcausal.formulas.rows import Values, computed


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Question:
    """If it has a `shape`, it is asked in every period. Otherwise it is asked only of a fault."""

    inputs: dict[str, Translated]
    shape: tuple[int, ...] | None = None  # of the answer, before the axis of paths

    def answer(self, values: dict[str, Values], paths: Paths) -> np.ndarray | None:
        """From the values of the `inputs`. It raises the error for any that it cannot accept."""
        raise TypeError(f"{type(self).__name__} does not define answer()")


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class ExpressionQuestion(Question):
    expression: Expression
    book: Codebook | None

    def answer(self, values: dict[str, Values], paths: Paths) -> np.ndarray:
        return encoded(computed(self.expression, values, paths.size), self.book)
