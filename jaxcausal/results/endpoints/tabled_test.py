"""A test of several groups, printed with the counts behind it."""

from __future__ import annotations

import dataclasses

import pandas as pd

from jaxcausal.results import display
from jaxcausal.results.intervals.inference import Test


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class TabledTest(Test):
    """A `Test` with a `table`, which has a row for each arm or regime."""

    table: pd.DataFrame
    notes: tuple[str, ...]
    _controls: tuple[str, ...]  # what is compared with what
    _warnings: tuple[str, ...]  # those of the fit

    def _comparisons(self) -> list[str]:
        """A sentence for each comparison of two groups."""
        return []

    def _shown(self) -> tuple[str, pd.DataFrame, display.Sections]:
        comparisons = self._comparisons()
        sections = {
            "Comparisons": comparisons,
            display.CONTROL: self._controls if comparisons else (),
            "Notes": self.notes,
            "Warnings": self._warnings,
        }
        return super().__repr__(), self.table, sections

    def __repr__(self) -> str:
        return display.as_text(*self._shown())

    def _repr_html_(self) -> str:
        return display.as_html(*self._shown())
