"""The steps that prepare a plan's data: join, keep and derive."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Collection, Iterator
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal import columns
from jaxcausal.columns import show
from jaxcausal.data import conditions
from jaxcausal.data.visits.joins import with_subjects
from jaxcausal.errors import DataError, SpecificationError, nearest
from jaxcausal.files.read import read
from jaxcausal.plans.keys import keywords, table, typed, within
from jaxcausal.plans.without_rows import Start, WithoutRows
from jaxcausal.reports.flow import FlowStage
from jaxcausal.wording import agreeing, counted

ACTIONS = ("join", "keep", "derive")


@dataclasses.dataclass(frozen=True)
class Join:
    source: str  # a file, or a table of the simulator
    simulated: bool
    by: str | None
    where: list[str]
    columns: list[str] | None
    read: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Keep:
    conditions: list[str]


@dataclasses.dataclass(frozen=True)
class Derive:
    columns: dict[str, str]


DataStep = Join | Keep | Derive


def _place(number: int) -> str:
    return f"[[data.steps]] number {number}"


def read_steps(given: Any) -> list[DataStep]:
    with within("[data]"):
        typed("steps", given, list, "a list of tables, each headed [[data.steps]]")
    steps = []
    for number, each in enumerate(given, 1):
        with within(_place(number)):
            steps.append(_step(table(each)))
    return steps


def _step(given: dict[str, Any]) -> DataStep:
    table(given, [*ACTIONS, "by", "where", "columns", "read"])
    if len(given.keys() & ACTIONS) != 1:
        raise SpecificationError(
            "A step has one of join, keep and derive. Head each step with its own [[data.steps]]. "
            "A condition on a joined file is called where."
        )
    if "join" not in given:
        for key in given.keys() - ACTIONS:
            raise SpecificationError(f"{key} applies only to a join.")
    if "keep" in given:
        return Keep(_texts("keep", given["keep"]))
    if "derive" in given:
        made = table(given["derive"]).items()
        return Derive({name: typed(name, x, str, "an expression in quotes") for name, x in made})
    source = given["join"]
    simulated = isinstance(source, dict)
    if simulated:
        source = table(source, ["table"]).get("table")
    return Join(
        source=typed("join", source, str, "a path in quotes"),
        simulated=simulated,
        by=typed("by", given["by"], str, "a column's name") if "by" in given else None,
        where=_texts("where", given.get("where", [])),
        columns=_texts("columns", given["columns"]) if "columns" in given else None,
        read=table(given.get("read", {}), keywords(read, skip=1)),
    )


def _texts(key: str, given: Any) -> list[str]:
    listed = given if isinstance(given, list) else [given]
    return [typed(key, x, str, "text in quotes, or a list of such") for x in listed]


def inputs(steps: list[DataStep]) -> Iterator[tuple[str, str | None]]:
    """Each name or expression that is read, in order, and the column that is derived from it."""
    for step in steps:
        match step:
            case Join():
                yield from ((x, None) for x in [step.by, *step.where, *(step.columns or [])] if x)
            case Keep():
                yield from ((x, None) for x in step.conditions)
            case Derive():
                yield from ((x, name) for name, x in step.columns.items())


class Preparation:
    """A table on its way through the steps, with its size after each."""

    def __init__(
        self, frame: pd.DataFrame, source: str, id: str | None, time: str | None, copy: str | None
    ) -> None:
        """`copy` is the column that numbers the imputations, if there is one."""
        self.frame, self.id, self.time, self.copy = frame, id, time, copy
        self.stages: list[FlowStage] = []
        self._at_first = frame
        self._absent: list[WithoutRows] = []
        self._record(f"Read {source}")

    def apply(self, steps: list[DataStep], opened: Callable[[Join], pd.DataFrame]) -> None:
        for number, step in enumerate(steps, 1):
            with within(_place(number)):
                match step:
                    case Join():
                        self._join(step, opened(step))
                    case Keep():
                        for condition in step.conditions:
                            self._keep(condition)
                    case Derive():
                        for name, text in step.columns.items():
                            self._derive(name, text)

    def restore(self, choice: str | None, blank: Collection[str], start: Start) -> list[Any]:
        """Give a first row, with these columns blank, to subjects who have none. Gives their ids.

        `choice` is the plan's `without_rows`, and `start` gives the time of that row.
        """
        absent = [group for group in self._absent if len(group.table)]
        for group in absent if choice is None else []:
            group.require_choice()
        ids = [x for group in absent for x in group.table[group.id]]
        if not ids:
            return []
        if choice == "drop":
            self._record(
                "Drop the subjects without rows",
                f"There {agreeing(len(ids), 'is', 'are')} {len(ids):,}.",
            )
            return []
        added = pd.concat([group.rows(blank, self.time, start) for group in absent])
        if self.copy in self.frame:
            copies = self.frame[[self.copy]].drop_duplicates()
            added = added.drop(columns=self.copy, errors="ignore").merge(copies, how="cross")
        levels = {k: x for k, x in self.frame.dtypes.items() if x == "category" and k in added}
        self.frame = pd.concat([self.frame, added.astype(levels)], ignore_index=True)
        remark = f"The {counted(len(ids), 'counts', 'count')} as lost before the first visit."
        self._record("Keep the subjects without rows", remark)
        return ids

    def _record(self, what: str, *remarks: str) -> None:
        rows = len(self.frame)
        subjects = self.frame[self.id].nunique() if self.id in self.frame else None
        if self.id is None and self.copy is None:
            subjects = rows
        self.stages.append(FlowStage(what, rows, subjects, " ".join(remarks)))

    def _only(self, kept: np.ndarray) -> None:
        self.frame = self.frame[kept].reset_index(drop=True)

    def _histories(self) -> tuple[pd.DataFrame, str | None]:
        """The table, and the column within which lag() and the like run."""
        if self.copy not in self.frame or self.id not in self.frame:
            return self.frame, self.id
        name = columns.unused("subject and imputation", self.frame)
        both = self.frame[self.id].map(show) + ", imputation " + self.frame[self.copy].map(show)
        return self.frame.assign(**{name: both}), name

    def _keep(self, condition: str) -> None:
        frame, id = self._histories()
        kept, remarks = conditions.holds(frame, condition, "keep", id, self.time)
        before = self.frame
        self._only(kept)
        if self.id is not None and self.id in frame and not kept.all():
            shares = pd.Series(kept).groupby(frame[id].to_numpy(), sort=False).mean()
            if shares.isin([0, 1]).all():  # it chooses subjects, and not rows
                if count := sum(group.select(condition, before) for group in self._absent):
                    remarks.append(f"It also leaves out {counted(count, 'subject')} without rows.")
            elif (shares == 0).any():
                cause = f"no rows left after keep = {condition!r}, which chooses among rows"
                self._absent.append(WithoutRows.left_by(before, self.frame, self.id, cause))
        self._record(f"Keep {condition}", *remarks)

    def _derive(self, name: str, text: str) -> None:
        frame, id = self._histories()
        values, remarks = conditions.computed(frame, text, name, id, self.time)
        if name in self.frame:
            remarks.append("It replaces the column of that name.")
        if blank := values.isna().sum():
            remarks.append(f"It is blank in {counted(blank, 'row')}.")
        for group in self._absent:
            group.derive(name, text, self.frame)
        self.frame = self.frame.copy(deep=False)
        self.frame[name] = values
        self._record(f"Derive {name} = {text}", *remarks)

    def _join(self, step: Join, subjects: pd.DataFrame) -> None:
        by, name = step.by or self.id, PurePath(step.source).name
        if by is None:
            raise SpecificationError('Name the column that both tables have, as in by = "USUBJID".')
        for column in (by, *(step.columns or [])):
            if column not in subjects:
                raise DataError(
                    f"{name} has no column {column!r}. {nearest(column, subjects.columns)}"
                )
        chosen = (
            subjects if step.columns is None else subjects[list(dict.fromkeys([by, *step.columns]))]
        )
        self.frame = with_subjects(self.frame, chosen, by, all_have_rows=False)
        for group in self._absent:
            group.join(chosen, by)
        self._record(f"Join {name} by {by}", f"That file has {counted(len(subjects), 'row')}.")
        for condition in step.where:
            kept, remarks = conditions.holds(subjects, condition, "where", by, None)
            subjects = subjects[kept].reset_index(drop=True)
            self._only(self.frame[by].isin(subjects[by]).to_numpy())
            for group in self._absent:
                group.among(subjects, by)
            left = f"That leaves {counted(len(subjects), 'row')} of {name}."
            self._record(f"Keep {condition} in {name}", left, *remarks)
        # Those whom an earlier step removed are counted there, and not lost by the join.
        known = self._at_first if by in self._at_first else self.frame
        unseen = chosen[chosen[by].isin(subjects[by]) & ~chosen[by].isin(known[by])]
        for group in (group for group in self._absent if by in group.table):
            unseen = unseen[~unseen[by].isin(group.table[by])]
        cause = "no rows in the data"
        if not step.where:
            cause += " (where = on the join can say who belongs to the analysis)"
        self._absent.append(
            WithoutRows(unseen, by, cause, belong=bool(step.where), place=f" in {name}")
        )
