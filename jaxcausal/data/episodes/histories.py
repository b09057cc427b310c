"""One arm of start-stop data, as rows in order of subject and time."""

from __future__ import annotations

import dataclasses
import functools
import re
from collections.abc import Callable, Collection
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxcausal.columns import first, show
from jaxcausal.data.episodes.clock import Clock
from jaxcausal.data.episodes.modelled_rows import ModelledRows
from jaxcausal.data.functions import functions
from jaxcausal.data.layout import ColumnRoles, Followed
from jaxcausal.data.panel.cohort import Cohort, Roles
from jaxcausal.data.subjects import Subjects
from jaxcausal.errors import DataError, IdentificationError, SpecificationError
from jaxcausal.formulas.matrix import Matrix
from jaxcausal.formulas.rows import Rows
from jaxcausal.formulas.syntax import Formula, as_term, quoted
from jaxcausal.keywords import Level, Time
from jaxcausal.models.rowwise import RowDesign, RowLayout, padded
from jaxcausal.models.selection import UserFunction
from jaxcausal.models.whitening import Whitening

SAME_TIME = 1e-13  # times this close, relative to the largest, differ by rounding alone
AS_ROWS_STOP = ("censoring", "competing")  # at visits, these models come after a row's events


def merged(times: np.ndarray, largest: float) -> np.ndarray:
    """The times, with those that differ by rounding alone made equal."""
    index, distinct = pd.factorize(times.ravel(), sort=True)
    new = np.append(True, distinct[1:] > distinct[:-1] + SAME_TIME * largest)
    if new.all():
        return times
    return distinct[new][np.cumsum(new) - 1][index.reshape(times.shape)]


KEYWORDS = (
    *("id", "start", "stop", "treatment", "event", "outcome", "arm", "cluster", "weights"),
    *("lost", "competing"),
)


class OwnTerms(NamedTuple):
    """What a model of the rows has beside its formula."""

    first_rows: bool = False  # they have an intercept and slopes of their own
    time: tuple[tuple[str, np.ndarray], ...] = ()  # named columns, by row
    splits: bool = False  # so have the rows that start at an event, between visits

    def __str__(self) -> str:
        first = "; first rows have terms of their own" if self.first_rows else ""
        first += "; rows after an event have terms of their own" * self.splits
        return first + ("; with a linear spline in time" if self.time else "")


@dataclasses.dataclass(frozen=True, kw_only=True)
class EpisodeRoles(ColumnRoles):
    """The columns that play a part in start-stop data."""

    start: str | None
    stop: str
    lost: str | None
    recurrent: bool = False  # `event` counts events that do not end follow-up

    @property
    def named(self) -> set[str]:
        return super().named - {"event"} | {"recurrent"} if self.recurrent else super().named

    @property
    def time_name(self) -> str:
        """What to call the time in a sentence or on an axis: "by stop 2" would not read well."""
        return "time" if re.search(r"stop|(?<![a-z])(end|exit)", self.stop, re.I) else self.stop

    def given(self) -> dict[str, str | None]:
        return {role: getattr(self, role) for role in KEYWORDS}


@dataclasses.dataclass(frozen=True)
class Histories(Followed):
    """`start`, `stop`, `dose` and `counts` are by row. The arrays after them are by subject."""

    roles: EpisodeRoles
    subjects: Subjects  # the whole study's
    arm: Level | None
    members: np.ndarray
    rows: Rows
    start: np.ndarray
    stop: np.ndarray
    dose: np.ndarray
    counts: np.ndarray | None  # the events as each row stops, if they recur
    event: np.ndarray  # it ends follow-up, as one that recurs never does
    lost: np.ndarray  # as marked in the data
    competing: np.ndarray
    end: np.ndarray | None
    outcome: np.ndarray
    clock: Clock
    arms_differ: bool = False  # the layout says that the control is assigned 0, and the other 1
    fitted_with: np.ndarray | None = None  # the members of all arms, if one model spans them
    horizon: float = np.inf  # of a risk that is being fitted, which needs no later rows

    @property
    def subject(self) -> np.ndarray:
        return self.rows.subject

    @functools.cached_property
    def opens(self) -> np.ndarray:
        """Marks each subject's first row."""
        return self.rows.position == 0

    @functools.cached_property
    def closes(self) -> np.ndarray:
        return np.roll(self.opens, -1)

    @property
    def changes(self) -> np.ndarray:
        """Marks the rows whose treatment differs from the subject's previous one."""
        return (self.dose != np.roll(self.dose, 1)) & ~self.opens

    def events_by(self, until: Time | None) -> np.ndarray:
        """The number of events that each subject is seen to have by this time, or for None ever."""
        events = self.events_at_stop
        if until is not None:
            events = events * (
                self.stop - self.entry[self.subject] * bool(self.clock.zero) <= until
            )
        return np.bincount(self.subject, events, len(self.members))

    @property
    def events_at_stop(self) -> np.ndarray:
        """The number of events as each row stops, whether or not they recur."""
        return self.last_row_of(self.event) * 1.0 if self.counts is None else self.counts

    @property
    def after_event(self) -> np.ndarray:
        """Marks the rows that start as the subject has an event."""
        return np.roll(self.events_at_stop > 0, 1) & ~self.opens

    @functools.cached_property
    def split_by_event(self) -> np.ndarray:
        """Marks those of them that start at no common visit."""
        if self.counts is None or self.grid is not None:
            return np.zeros_like(self.opens)
        visits = np.intersect1d(self._visits, self.start[~self.after_event])
        return self.after_event & ~np.isin(self.start, visits)

    @property
    def idle_splits(self) -> np.ndarray:
        """All of those if treatment changes on none, so that they hold no choice; or else none."""
        return self.split_by_event & ~np.any(self.changes & self.split_by_event)

    @property
    def changes_at_visits(self) -> bool:
        """Whether the rows are on a grid, but for splits at events, which change no treatment."""
        if self.grid is not None or self.counts is None:
            return self.grid is not None
        return bool(np.isin(self.start[~self.idle_splits], self._visits).all())

    @property
    def _visits(self) -> np.ndarray:
        """The times at which rows start, and which no row runs past."""
        starts = np.unique(self.start)
        begun = np.searchsorted(np.sort(self.start), starts)
        return starts[begun == np.searchsorted(np.sort(self.stop), starts, "right")]

    @property
    def entry(self) -> np.ndarray:
        return self.start[self.opens]

    @property
    def exit(self) -> np.ndarray:
        return self.stop[self.closes]

    @property
    def assigned(self) -> float:
        """The arm's own treatment: as the layout says, or else that on which most start."""
        if self.arms_differ:
            return float(self.arm != self.subjects.control)
        levels, counts = np.unique(self.dose[self.opens], return_counts=True)
        return float(levels[counts.argmax()])

    @property
    def binary(self) -> bool:
        return bool(np.isin(self.dose, (0, 1)).all())

    @functools.cached_property
    def grid(self) -> np.ndarray | None:
        """The times at which rows start, if no row runs past one of them."""
        times = np.unique(self.start)
        following = np.append(times, np.inf)[np.searchsorted(times, self.start) + 1]
        return times if np.all(self.stop <= following) else None

    @property
    def period(self) -> np.ndarray:
        """Each row's position on the `grid`."""
        assert self.grid is not None
        return np.searchsorted(self.grid, self.start)

    def so_far(self, rows: np.ndarray) -> np.ndarray:
        """By row, how many of these rows the subject has had, this one included."""
        count = np.cumsum(rows)
        return count - (count - rows)[self.opens][self.subject]

    def cut_at(self, stop: np.ndarray | None) -> Histories:
        """With rows that stop at these times. One that stops sooner than it did has no event."""
        if stop is None:
            return self
        whole = stop == self.stop
        return dataclasses.replace(
            self,
            stop=stop,
            counts=None if self.counts is None else self.counts * whole,
            event=self.event & whole[self.closes],
            competing=self.competing & whole[self.closes],
        )

    def last_stop(self, rows: np.ndarray) -> np.ndarray:
        """When `rows` stop, which are each subject's first few; -inf for a subject with none."""
        final = rows & (self.closes | ~np.roll(rows, -1))
        stops = np.full(len(self.members), -np.inf)
        stops[self.subject[final]] = self.stop[final]
        return stops

    def visit_rows(self, rows: np.ndarray) -> np.ndarray | None:
        """If these rows all stop at common visits, marks every row but those split between visits.

        The visits are on the clock, or in the time since entry. No row runs past one.
        """
        clocks = (self, self.since_entry())
        for x in clocks:
            if x.grid is not None and np.isin(x.stop[rows], [*x.grid, x.stop.max()]).all():
                return np.ones_like(rows)
        for x in clocks:
            at_visit = np.isin(x.stop, x._visits)
            if at_visit[rows].any() and (at_visit | (x.stop == x.stop.max()))[rows].all():
                return at_visit | self.closes
        return None

    @functools.cached_property
    def cells(self) -> Cohort:
        """The rows as a one-period cohort, which reads formulas and users' functions."""
        return Cohort(
            roles=Roles(outcome=self.roles.outcome or "", treatment=self.roles.treatment),
            subjects=self.subjects,
            arm=self.arm,
            members=self.members,
            periods=pd.Index([0]),
            present=np.ones((len(self.rows), 1), bool),
            rows=self.rows,
            outcome=self.outcome[self.subject],
            coded=self.dose[:, None],
            labels=None,
        )

    @property
    def tag(self) -> str:
        """What ends the names of one arm's models, where one fit holds those of several arms."""
        return "" if self.fitted_with is None else f" [{show(self.arm)}]"

    def of_arm(self, arm: Level | None) -> Histories:
        """The subjects of one arm (of all, for None) who carry weight."""
        inside = np.isin(self.members, self.subjects.of_arm(arm), kind="table")
        if inside.all():
            return dataclasses.replace(self, arm=arm)
        renumbered = np.cumsum(inside, dtype=np.int32) - 1
        # Positions select several times as fast as a mask in which the arms are mixed.
        kept, chosen = np.flatnonzero(inside[self.subject]), np.flatnonzero(inside)
        rows = dataclasses.replace(
            self.rows,
            index=self.rows.index[kept],
            subject=renumbered[self.subject[kept]],
            position=self.rows.position[kept],
            ids=self.rows.ids[chosen],
        )
        return dataclasses.replace(
            self,
            arm=arm,
            members=self.members[chosen],
            rows=rows,
            start=self.start[kept],
            stop=self.stop[kept],
            dose=self.dose[kept],
            counts=None if self.counts is None else self.counts[kept],
            event=self.event[chosen],
            lost=self.lost[chosen],
            competing=self.competing[chosen],
            end=None if self.end is None else self.end[chosen],
            outcome=self.outcome[chosen],
        )

    def each_arm(self) -> list[Histories]:
        """The arms among these subjects, for models of their own inside one fit."""
        if self.arm is not None or self.roles.arm is None:
            return [self]
        arms = map(self.of_arm, self.subjects.arms)
        return [dataclasses.replace(arm, fitted_with=self.members) for arm in arms]

    def with_control_first(self) -> Histories:
        """With the control as the reference level of an arm column that holds labels."""
        name, arms = self.roles.arm, self.subjects.arms
        if name is None or not isinstance(self.rows.column(name, labels=True), pd.Categorical):
            return self
        frame = self.rows.frame.copy(deep=False)
        order = sorted(arms, key=lambda arm: arm != self.subjects.control)
        frame[name] = pd.Categorical(np.asarray(frame[name]), order)
        return dataclasses.replace(self, rows=dataclasses.replace(self.rows, frame=frame))

    def since_entry(self) -> Histories:
        """With each subject's clock started at 0."""
        if not self.entry.any():
            return self
        end = self.exit if self.end is None else self.end
        times = np.stack([self.start, self.stop, end[self.subject]])
        start, stop, end = merged(times - self.entry[self.subject], np.abs(times[:2]).max())
        ends = None if self.end is None else end[self.opens]
        return dataclasses.replace(self, start=start, stop=stop, end=ends)

    def layout(self) -> RowLayout:
        layout = RowLayout.of(self.subject, self.stop - self.start)
        if self.fitted_with is None:
            return layout
        return layout.among(np.searchsorted(self.fitted_with, self.members), len(self.fitted_with))

    def modelled_rows(
        self,
        model: str,
        kind: Literal["treatment", "dose", "loss"],
        formula: str,
        at_risk: np.ndarray,
        happens: np.ndarray,
    ) -> ModelledRows:
        """The description of a model of these rows. Irregular rows fall into up to ten periods."""
        periods = self.grid
        if periods is None:
            periods = np.unique(np.quantile(self.start, np.arange(10) / 10, method="lower"))
        subject = self.members[self.subject]
        return ModelledRows(
            model,
            self.arm,
            kind,
            formula,
            subject,
            self.start,
            self.stop,
            periods,
            at_risk,
            happens,
        )

    def who(self, subjects: np.ndarray) -> str:
        return self.rows.who(subjects)

    def where(self, rows: np.ndarray) -> str:
        return self.rows.where(first(rows))

    def last_row_of(self, subjects: np.ndarray) -> np.ndarray:
        return self.closes & subjects[self.subject]

    def varies(self, name: str) -> np.ndarray:
        """The rows on which a column differs from the subject's previous row.

        An event that recurs is news only on the row after it.
        """
        if self.counts is not None and name == self.roles.event:
            return self.after_event
        codes, _ = pd.factorize(self.rows.series(name))
        return (codes != np.roll(codes, 1)) & ~self.opens

    def keeps_time(self, name: str) -> bool:
        """Whether a column moves in step with the clock, as age does."""
        values = self.rows.column(name, labels=True)
        if not isinstance(values, np.ndarray) or self.opens.all():
            return False
        rates = (np.diff(values) / np.where(self.opens[1:], 1, np.diff(self.start)))[
            ~self.opens[1:]
        ]
        return bool(rates[0] != 0 and np.allclose(rates, rates[0], rtol=1e-4, atol=0))

    def is_covariate_that_changes(self, name: str) -> bool:
        """Whether a column other than treatment and time changes within some subject."""
        if name == self.roles.treatment or not self.varies(name).any():
            return False
        return not (self.is_time(name) or self.keeps_time(name))

    def require_events(self, model: str) -> None:
        if not self.event.any():
            raise IdentificationError(
                f"Nobody{self.place} has an event (column {self.roles.event!r}), so {model} has "
                "nothing to estimate from."
            )

    def require_treatment(self, model: str) -> None:
        if self.roles.treatment is None:
            raise SpecificationError(
                f"{model} needs the treatment that each subject took: give Episodes treatment=. "
                "To compare the arms as they were randomised, use jc.ITT."
            )

    def require_length(self, model: str) -> None:
        if np.any(instant := self.stop == self.start):
            raise DataError(
                f"{model} needs some follow-up of every subject, but {self.roles.stop!r} is 0 for "
                f"{instant.sum()} ({self.where(instant)}). For an event on the day of entry, add "
                "half a day."
            )

    def require_binary(self, model: str, remedy: str) -> None:
        if np.any(other := ~np.isin(self.dose, (0, 1))):
            raise DataError(
                f"{model} needs a treatment coded 0 or 1, but column {self.roles.treatment!r} is "
                f"{show(self.dose[first(other)])} for {self.where(other)}. {remedy}"
            )

    def planned_end(self, model: str, remedy: str = "") -> np.ndarray:
        """`end`, which may be left out if nobody is censored before the last time in the data."""
        if self.end is not None:
            return self.end
        last, censored = self.exit.max(), ~(self.event | self.lost | self.competing)
        if np.any(early := censored & (self.exit < last)):
            raise DataError(
                f"{model} needs each subject's administrative end of follow-up, since some are "
                f"censored early ({self.who(early)}). Give Episodes end=, a column or a number."
                + remedy
            )
        return np.full(len(self.members), last if censored.any() else np.inf)

    # Formulas

    def parse(self, text: Any, model: str, *, past: bool = True) -> Formula:
        """Parse a formula, refusing the columns that tell how a row ends."""
        formula, roles = self.cells.parse(text, model, past=past), self.roles
        used = formula.expression.columns(current=True)
        future = {roles.event, roles.lost, roles.competing}
        if roles.stop in used and not self._follows_start(self.stop):
            future.add(roles.stop)
        if roles.outcome in used and not self.varies(roles.outcome).any():
            future.add(roles.outcome)
        if roles.recurrent:
            future.remove(roles.event)
            if not model.startswith(AS_ROWS_STOP) or model.endswith("selection"):
                self.refuse_own_events(formula, model)
        for name in sorted(used & future):
            raise SpecificationError(
                f"The {model} model uses {name!r}, which is not known when a row starts. Remove "
                f"it{'' if roles.start is None else f'; for time, use {roles.start!r}'}."
            )
        return formula

    def refuse_endings(self, read: Collection[str], reader: str) -> None:
        """Refuse a condition that reads how or when a row ends."""
        roles = self.roles
        future = {roles.event, roles.lost, roles.competing}
        if not self._follows_start(self.stop):
            future.add(roles.stop)
        for name in sorted(x for x in read if x in future):
            raise SpecificationError(
                f"{reader} reads {name!r}, which is not known when a row starts. It may read the "
                "covariates, which come before the treatment."
            )

    def refuse_own_events(self, formula: Formula, model: str) -> None:
        """For a model of what happens before a row stops, if its events recur."""
        name = str(self.roles.event)
        if self.roles.recurrent and name in formula.expression.columns(current=True):
            raise SpecificationError(
                f"The {model} model uses {name!r}, which is not known when a row starts. For the "
                f"number of earlier events, write cum(lag({quoted(name)}))."
            )

    def _follows_start(self, values: np.ndarray) -> bool:
        """Whether rows that start together have the same value."""
        codes, times = pd.factorize(self.start)
        typical = np.empty(len(times), values.dtype)
        typical[codes] = values
        return bool(np.all(typical[codes] == values))

    def is_time(self, name: str) -> bool:
        """Whether a column tells only when a row starts."""
        codes, _ = pd.factorize(self.rows.series(name))
        shared = self.grid is not None and self._follows_start(codes)
        return name in (self.roles.start, self.roles.stop) or shared

    def periods_in(self, formula: Formula) -> tuple[str, Formula] | None:
        """The column of a term such as C(start), and the formula without that term."""
        for name in sorted(formula.expression.columns()):
            reduced = formula.without_intercepts_by(name)
            if reduced and self.is_time(name):
                return name, reduced
        return None

    def matrix(self, text: Any, rows: np.ndarray, model: str, *, past: bool = True) -> Matrix:
        return self.cells.matrix(self.parse(text, model, past=past), rows[:, None], model)

    def at_baseline(self, formula: Formula, model: str) -> Matrix:
        return self.cells.matrix(formula, self.opens[:, None], model)

    def user_function(
        self, function: Callable[..., Any], signature: str, rows: np.ndarray, model: str
    ) -> tuple[UserFunction, tuple[str, ...]]:
        """A user's function with the columns that it reads, and the names of its results."""
        read, names = functions.user_function(
            self.cells, function, signature, rows[:, None], model, past=False
        )
        for key in read.row:
            self.parse(as_term(key, self.rows.names), model, past=False)
        return read.replace(row={key: padded(x[:, 0], None) for key, x in read.row.items()}), names

    def design(
        self,
        text: Any,
        rows: np.ndarray,
        model: str,
        *,
        past: bool = True,
        cox: bool = False,
        own: OwnTerms | None = None,
    ) -> RowDesign:
        """A formula on the given rows. A `cox` design leaves its intercepts to the baseline."""
        formula, group = self.parse(text, model, past=past), None
        intercepts: tuple[str, ...] = ()
        if by_period := self.periods_in(formula):
            name, formula = by_period
            if not cox:
                codes, levels = pd.factorize(self.rows.series(name), sort=True)
                if len(levels) > max(1500, rows.sum() / 2):
                    raise SpecificationError(
                        f"C({name}) would give the {model} model {len(levels):,} intercepts. Use a "
                        f"smooth term such as bs({name}, df=4)."
                    )
                group, intercepts = codes[rows], tuple(f"C({name})[{show(x)}]" for x in levels)
        matrix = self.matrix(formula, rows, model, past=past)
        constant = matrix.names[:1] == ("Intercept",)
        skip = int(constant and (cox or bool(intercepts)))
        columns, names = matrix.columns[skip:], matrix.names[skip:]
        own, slopes = own or OwnTerms(), slice(int(constant), None)
        apart = [("first row", self.opens)] * own.first_rows
        apart += [("after an event", self.split_by_event)] * own.splits
        for term, marked in apart:
            columns = np.vstack([columns, marked[rows], marked[rows] * matrix.columns[slopes]])
            names += (term, *(f"{term}:{x}" for x in matrix.names[slopes]))
        for term, column in own.time:
            columns, names = np.vstack([columns, column[rows]]), (*names, term)
        centre = np.full(len(names), constant or cox)
        centre[: int(constant and not skip)] = False
        whitening = Whitening.of(
            columns, self.rows.hosts, centre=centre, group=group, groups=len(intercepts)
        )
        dense, period = np.zeros((len(names), len(rows))), np.zeros(len(rows), np.int32)
        dense[:, rows], period[rows] = (
            whitening.apply(columns, group),
            0 if group is None else group,
        )
        return RowDesign(
            columns=padded(dense),
            rows=padded(rows),
            group=padded(period),
            transform=whitening.transform,
            centres=whitening.centres,
            shares=whitening.counts / len(self.members),
            name=model + self.tag,
            per_period=bool(intercepts),
            intercept=constant and not skip,
            terms=intercepts + names,
            whitening=whitening,
        )
