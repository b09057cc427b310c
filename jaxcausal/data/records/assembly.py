"""Building a cohort's rows from linked tables."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcausal import columns
from jaxcausal.columns import show
from jaxcausal.data import conditions
from jaxcausal.data.conversion import Conversion, Hurdle
from jaxcausal.data.records.eligibility import Screening
from jaxcausal.data.records.ending import Departures
from jaxcausal.data.records.linkage import Linkage
from jaxcausal.data.records.query import RecordColumn
from jaxcausal.data.records.spans import cut
from jaxcausal.data.records.step_function import StepFunction, lasts
from jaxcausal.data.records.table import FATES, Found
from jaxcausal.data.records.times import tidy
from jaxcausal.errors import DataError, SpecificationError
from jaxcausal.wording import counted

REMOVAL = 'exclude them by an earlier condition, "missing({}) == 0"'


class Assembled(NamedTuple):
    """A cohort's start-stop rows, and the account of how they were made."""

    frame: pd.DataFrame
    roles: dict[str, str]  # the keywords of Episodes that name its columns
    usage: pd.DataFrame
    conversion: Conversion


class _Built(NamedTuple):
    column: RecordColumn
    found: Found
    course: StepFunction
    lacking: np.ndarray  # marks the subjects with no value at time zero


class Assembly:
    """The columns of every subject at time zero, and their courses from then on."""

    def __init__(
        self,
        linkage: Linkage,
        departures: Departures,
        baseline: Mapping[str, RecordColumn | str],
        updated: Mapping[str, RecordColumn],
    ) -> None:
        self._linkage, self._departures, self._updated = linkage, departures, list(updated)
        self._at_zero, self._built = linkage.subjects.copy(deep=False), dict[str, _Built]()
        for name, column in (*updated.items(), *baseline.items()):
            if name in self._at_zero:
                raise SpecificationError(f"There is a column {name!r} already. Use another name.")
            with _about(name):
                self._add(name, column)

    def cohort(self, eligible: Mapping[str, str]) -> Assembled:
        departures, linkage = self._departures, self._linkage
        screening = self._screened(eligible)
        marks, remarks = departures.marks(inside := screening.left)
        exit = np.where(inside, departures.exit, np.nan)
        rows = cut(exit, [self._built[name].course for name in self._updated])
        fixed = self._at_zero.drop(columns=[*(departures.hindsight - {linkage.id}), *self._updated])
        frame = fixed.take(rows.subject)
        frame.index = pd.RangeIndex(len(frame))
        for name, values in zip(self._updated, rows.values, strict=True):
            course = self._built[name].course
            frame[name] = course.shown(values, name, lambda i: linkage.where(rows.subject[i]))
        for name in (name for name, x in self._built.items() if x.course.labels is not None):
            frame[name] = frame[name].cat.remove_unused_categories()
        closes, own = lasts(rows.subject), {"start": rows.start, "stop": rows.stop}
        own |= {key: (closes & marked[rows.subject]) * 1 for key, marked in marks.items()}
        if departures.end is not None:
            own["end"] = departures.end[rows.subject]
        roles = {"id": linkage.id}
        for key, values in own.items():
            roles[key] = columns.unused(key, frame)
            frame[roles[key]] = values
        usage = self._usage(inside)
        remarks += [sentence for name in self._built for sentence in self._remarks(name, inside)]
        return Assembled(frame, roles, usage, self._done(usage, frame, remarks, screening.hurdles))

    def _add(self, name: str, column: RecordColumn | str) -> None:
        linkage = self._linkage
        if isinstance(column, str) and name not in self._updated:
            self._refuse_hindsight(column)
            self._at_zero[name] = conditions.column(self._at_zero, column, name)
            return
        if not isinstance(column, RecordColumn):
            raise SpecificationError(
                f"{column!r} must be jc.Latest, jc.Ever, jc.Count or jc.Exposure. At baseline it "
                "may be an expression too."
            )
        found = column._usable(linkage.timed(column))
        course = column._course(found, linkage.age(found) + column.lag)
        lacking = np.isnan(values := course.at_zero(len(linkage.ids)))
        self._built[name] = _Built(column, found, course.filled(), lacking)
        values[lacking] = course.default
        self._at_zero[name] = course.shown(values, name, linkage.where)

    def _refuse_hindsight(self, text: str) -> None:
        for name in sorted(conditions.sources(text, self._at_zero) & self._departures.hindsight):
            raise SpecificationError(
                f"{text!r} reads {name!r}, which tells how follow-up ends and is not known at time "
                "zero. Leave it out: whoever is not followed beyond time zero is excluded anyway."
            )

    def _screened(self, eligible: Mapping[str, str]) -> Screening:
        linkage, departures = self._linkage, self._departures
        screening = Screening(len(linkage.ids))
        screening.apply("Has a time zero", ~np.isnan(linkage.origin), always_shown=False)
        followed = ~(departures.seen_until <= 0)
        screening.apply("Followed beyond time zero", followed, always_shown=False)
        for step, text in eligible.items():
            self._refuse_hindsight(text)
            met, _ = conditions.holds(
                self._at_zero, text, "eligible", linkage.id, None, REMOVAL, screening.left
            )
            screening.apply(step, met)
        for step, passes in departures.at_risk().items():
            screening.apply(step, passes, always_shown=False)
        return screening

    def _usage(self, inside: np.ndarray) -> pd.DataFrame:
        linkage, exit = self._linkage, self._departures.exit
        if (found := linkage.openers) is not None:
            found.account(inside, linkage.age(found) <= 0)
        for found in self._departures.found:
            found.account(inside, tidy(linkage.age(found)) <= exit[found.subject])
        for name, (column, found, *_) in self._built.items():
            known = tidy(linkage.age(found) + column.lag)
            in_time = known < exit[found.subject] if name in self._updated else known <= 0
            found.account(inside, in_time)
        counts = [table.usage() for table in linkage.tables.values()]
        usage = pd.DataFrame(counts, pd.Index(linkage.tables, name="table"), list(FATES), int)
        usage["read"] = usage.sum(axis=1)
        return usage[["read", "used", *list(FATES)[:-1]]]

    def _remarks(self, name: str, inside: np.ndarray) -> Iterator[str]:
        column, _, course, lacking = self._built[name]
        yield from (f"{name} {remark}" for remark in course.remarks)
        if count := np.sum(lacking & inside):
            default = getattr(column, "default", None)
            stands = "blank" if default is None else show(default)
            subjects = counted(count, "subject")
            yield f"{name} has no value at time zero for {subjects}, and is {stands}."

    def _done(
        self, usage: pd.DataFrame, frame: pd.DataFrame, remarks: list[str], hurdles: list[Hurdle]
    ) -> Conversion:
        aside = {why: int(usage[fate].sum()) for fate, why in FATES.items() if why is not None}
        everyone, chosen = hurdles[0].subjects, hurdles[-1].subjects
        remarks = [f"The cohort has {chosen:,} of {counted(everyone, 'subject')}.", *remarks]
        return Conversion(
            step="Records",
            read=int(usage["read"].sum()),
            set_aside=aside,
            made=len(frame),
            remarks=tuple(remarks),
            hurdles=tuple(hurdles),
            settled=tuple(self._updated),
        )


@contextlib.contextmanager
def _about(name: str) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        kind = SpecificationError if isinstance(error, SpecificationError) else DataError
        raise kind(f"The column {name!r}: {error}") from error
