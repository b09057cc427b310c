"""The regime that a plan writes as `{ Rule = "cd4 < 350" }`."""

from __future__ import annotations

import dataclasses

import numpy as np
import pandas as pd

from jaxcausal.data.conditions import text_columns
from jaxcausal.errors import SpecificationError
from jaxcausal.formulas import restricted
from jaxcausal.formulas.fills import from_reference
from jaxcausal.formulas.rows import Rows
from jaxcausal.formulas.syntax import parse_expression


@dataclasses.dataclass(frozen=True, repr=False)
class ExpressionRegime:
    """A regime whose level is an expression. Its rows come in order of subject and time."""

    text: str
    id: str | None
    treatment: str | None
    adherence: str | None = None  # the same column, if 1 is on protocol

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        order = np.arange(len(frame))
        subject = order if self.id is None else pd.factorize(frame[self.id])[0]
        position = order - np.searchsorted(subject, subject)
        rows = Rows(frame, order, subject, position, pd.RangeIndex(len(frame)))
        with restricted.restricted(text_columns(frame)):
            expression = parse_expression(self.text, rows.names, "regime")
            if self.treatment in expression.columns(current=True):
                raise SpecificationError(
                    f"The rule {self.text!r} reads the treatment that it sets. For past treatment "
                    f"write lag({self.treatment})."
                )
            treatments = [] if self.treatment is None else [self.treatment]
            expression = from_reference(expression, frame, treatments, self.adherence)
            return np.asarray(rows.evaluate(expression))

    def __repr__(self) -> str:
        return f"Rule({self.text!r})"
