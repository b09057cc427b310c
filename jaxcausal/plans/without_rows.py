"""Subjects who belong to a plan's study, but have no row in its data once it is prepared."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Collection
from typing import Any, TypeAlias

import pandas as pd

from jaxcausal.columns import show
from jaxcausal.data import conditions
from jaxcausal.data.visits.joins import with_subjects
from jaxcausal.errors import DataError
from jaxcausal.wording import agreeing, counted

CHOICES = ("keep", "drop")
Start: TypeAlias = Callable[[pd.DataFrame], Any]


@dataclasses.dataclass
class WithoutRows:
    """Some such subjects. They go through the later steps as far as their own columns allow."""

    table: pd.DataFrame  # a row for each, with what is known of them
    id: str
    cause: str  # follows "3 subjects have"
    belong: bool = False  # the plan has said that they are part of the analysis
    place: str = ""  # where they were found, as in " in adsl.csv"

    @classmethod
    def left_by(cls, before: pd.DataFrame, after: pd.DataFrame, id: str, cause: str) -> WithoutRows:
        """Those whose rows were all removed. They keep the columns that never change."""
        varies = before.groupby(id, observed=True).nunique(dropna=False).max() > 1
        gone = before[~before[id].isin(after[id])].drop_duplicates(id)
        return cls(gone.drop(columns=varies.index[varies]).reset_index(drop=True), id, cause)

    def join(self, subjects: pd.DataFrame, by: str) -> None:
        if by in self.table and len(self.table):
            self.table = with_subjects(self.table, subjects, by, all_have_rows=False)

    def among(self, subjects: pd.DataFrame, by: str) -> None:
        if by in self.table:
            self.table = self.table[self.table[by].isin(subjects[by])].reset_index(drop=True)

    def select(self, condition: str, data: pd.DataFrame) -> int:
        """Apply a condition on whole subjects, and count those who are not known to meet it."""
        values, count = self._computed(condition, data), len(self.table)
        self.table = self.table[:0] if values is None else self.table[(values == 1).to_numpy()]
        return count - len(self.table)

    def derive(self, name: str, text: str, data: pd.DataFrame) -> None:
        values = self._computed(text, data)
        self.table = self.table.drop(columns=name, errors="ignore")
        if values is not None:
            self.table = self.table.assign(**{name: values.to_numpy()})

    def require_choice(self) -> None:
        if len(self.table) and not self.belong:
            subjects = counted(len(self.table), "subject") + self.place
            raise DataError(
                f"{subjects} {agreeing(len(self.table), 'has', 'have')} {self.cause}, such as "
                f"{show(self.table[self.id].iloc[0])}. Say under [data] what becomes of them: "
                'without_rows = "keep" counts them as lost before the first visit, and '
                'without_rows = "drop" says that they are no part of the analysis.'
            )

    def rows(self, blank: Collection[str], time: str | None, start: Start) -> pd.DataFrame:
        """A first row for each. `start` gives its time from the table."""
        table = self.table.drop(columns=list(blank), errors="ignore").dropna(axis=1, how="all")
        return table if time is None else table.assign(**{time: start(table)})

    def _computed(self, text: str, data: pd.DataFrame) -> pd.Series | None:
        """Beside the data, since these few subjects may lack a level that the text names."""
        if self.table.empty or not (read := conditions.columns_read(text, data)) <= set(self.table):
            return None
        needed = [name for name in data if name in read or name == self.id]
        both = pd.concat([self.table[needed], data[needed]], ignore_index=True)
        return conditions.computed(both, text, "", self.id, None)[0][: len(self.table)]
