"""Between values as pandas holds them and the floats that compiled code holds."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcausal.estimators.regimes.gformula.terms.nodes import Node
from jaxcausal.formulas.rows import Values


@dataclasses.dataclass(eq=False)
class Codebook:
    """A label's code is its position. An open book gains labels as the simulation meets them."""

    labels: list[Any]
    ordered: bool = False
    is_open: bool = False

    @classmethod
    def of(cls, values: Values, *others: Iterable[Any]) -> Codebook | None:
        """None for numbers."""
        if not isinstance(values, pd.Categorical):
            return None
        book = cls(list(values.categories), bool(values.ordered))
        return book.having(label for other in others for label in other)

    def having(self, labels: Iterable[Any]) -> Codebook:
        """With these too. The codes that it has stay as they are."""
        labels = list(dict.fromkeys([*self.labels, *labels]))
        if not self.is_open:
            return Codebook(labels, self.ordered)
        self.labels = labels
        return self

    def positions_in(self, levels: Iterable[Any]) -> np.ndarray:
        """Of each label, or NaN."""
        found = {level: i for i, level in enumerate(levels)}
        return np.array([found.get(label, np.nan) for label in self.labels], float)


def encoded(values: Values, book: Codebook | None) -> np.ndarray:
    if book is None:
        return np.asarray(values, float)
    values = pd.Categorical(values)
    codes = Codebook(list(values.categories)).positions_in(book.having(values.categories).labels)
    return np.append(codes, np.nan)[values.codes]


def decoded(numbers: np.ndarray, book: Codebook | None) -> Values:
    if book is None:
        return numbers
    codes = np.nan_to_num(numbers, nan=-1).astype(int)
    return pd.Categorical.from_codes(codes, pd.Index(book.labels), book.ordered)


class Translated(NamedTuple):
    """A node, and what its floats stand for."""

    node: Node
    book: Codebook | None = None
    is_condition: bool = False
