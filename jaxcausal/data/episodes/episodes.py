"""Start-stop data: a row for each interval over which treatment and covariates are constant."""

from __future__ import annotations

import copy
import dataclasses
import datetime
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
from pandas.api import types

from jaxcausal import columns
from jaxcausal.columns import Where, first, show
from jaxcausal.data import conversion
from jaxcausal.data.episodes import recurrences
from jaxcausal.data.episodes.clock import Clock
from jaxcausal.data.episodes.histories import EpisodeRoles, Histories, merged
from jaxcausal.data.episodes.in_periods import even_cuts, in_periods
from jaxcausal.data.episodes.switch_times import switch_times
from jaxcausal.data.layout import Layout
from jaxcausal.data.ordering import by_subject_and_time
from jaxcausal.data.panel.panel import Panel
from jaxcausal.data.roles import with_expressions
from jaxcausal.data.subjects import Subjects, by_id, per_subject
from jaxcausal.data.visits.intervals import intervals
from jaxcausal.data.visits.visits import Origin, Visits, is_moment
from jaxcausal.engine.devices import Devices, Hosts
from jaxcausal.errors import (
    DataError,
    JaxCausalWarning,
    SpecificationError,
    checked_keywords,
    one_of,
)
from jaxcausal.formulas.rows import Rows
from jaxcausal.keywords import Better, Frame, Level
from jaxcausal.wording import counted

IF_RECURRENT = " If the event can recur, give Episodes recurrent=True."
GAP_BETWEEN_EVENTS = (
    "If no event could start in the gap, as while the last one went on, add a row for it with no "
    "event. If events may have gone unseen, end the subject's follow-up before it."
)


class Episodes(Layout[Histories]):
    """A study with one row per subject and interval (start, stop], in any order.

    One row for each subject needs only `stop` and `event`. A time of 0 then counts as it does in
    Kaplan-Meier, for `ITT`, `PerProtocol`, `IPCW` and `IPW`.

    Args:
        df: A pandas or polars frame. It is never changed.
        id: The column that names the subject. Without it each row is a subject.
        start, stop: The ends of each interval, as numbers, or as dates that count in days. A
            subject's intervals must join up. Without `start` each row starts at 0.
        treatment: A number that holds throughout the interval. It is 0 for the untreated or, in a
            study of compliance, for those on protocol. `ITT` needs none.
        event: A column that is 1 on the row at whose stop the subject has the event, and 0
            elsewhere. For a flag of censoring, write an expression such as "1 - CNSR".
        end: The administrative end of follow-up, on the clock of `stop`, as a column or one time.
            It must be known at entry, also for those who fail earlier. Whoever stops before it
            without an event is lost to follow-up.
        outcome: For the continuous-time models, an outcome that is measured at the end of
            follow-up. It is read from the last row. If `end` differs between subjects and some who
            reach it have no outcome, the formula of `censoring` also gives a logistic model of
            having one, called "measurement".
        arm, control, better, cluster, weights: As in `Panel`.
        lost: A column that is 1 on the last row of a subject who is lost. Give it if stopping
            before `end` does not show who they are.
        competing: A column that is 1 on the last row of a subject who has a competing event.
        recurrent: Whether the event can recur. `event` is then the number of events as each row
            stops, follow-up goes on after them, and fits give the mean count. `competing` marks a
            terminal event such as death, which comes after any events at the same time. What a row
            of no length records counts at the stop of the row before it.

    A role that is not the name of a column is read as an expression, as in `event="1 - CNSR"`.

    Example:
        >>> frame = jc.simulate.switching_trial(100).frame  # a row for each spell
        >>> jc.Episodes(frame, id="id", start="start", stop="stop", treatment="a", event="event")
        Episodes(200 subjects, 248 rows)
    """

    @checked_keywords
    def __init__(
        self,
        df: Frame,
        *,
        id: str | None = None,
        start: str | None = None,
        stop: str,
        treatment: str | None = None,
        event: str | None = None,
        end: str | float | datetime.date | None = None,
        outcome: str | None = None,
        arm: str | None = None,
        control: Level | None = None,
        better: Better | None = None,
        cluster: str | None = None,
        weights: str | None = None,
        lost: str | None = None,
        competing: str | None = None,
        recurrent: bool = False,
    ) -> None:
        if one_of("recurrent", recurrent, (False, True)) and (event is None or outcome is not None):
            raise SpecificationError(
                "recurrent=True needs event=, the column with the events that recur, and takes no "
                "outcome=."
            )
        self._notes = []
        self._warnings: tuple[JaxCausalWarning, ...] = ()  # each fit gives them
        self._arms_differ = False  # the control is assigned treatment 0, and the other arm 1
        self._frame, self._control, self._given_end = columns.as_frame(df), control, end
        self._better = better
        self._roles: EpisodeRoles = EpisodeRoles(
            id=id,
            start=start,
            stop=stop,
            treatment=treatment,
            event=event,
            outcome=outcome,
            arm=arm,
            cluster=cluster,
            weights=weights,
            lost=lost,
            competing=competing,
            recurrent=bool(recurrent),
        )
        roles = self._roles.given()
        if stop is None:
            raise SpecificationError("Episodes needs stop=, the name of a column.")
        self._frame = with_expressions(self._frame, roles | {"end": end}, id, start)
        columns.require_columns(self._frame, roles | {"end": None if is_moment(end) else end})
        self._arrange()

    @classmethod
    @checked_keywords
    def from_switching(
        cls,
        df: Frame,
        *,
        time: str,
        event: str,
        arm: str,
        switch: str,
        switched: str | None = None,
        end: str | float | datetime.date | None = None,
        id: str | None = None,
        start: str | None = None,
        control: Level | None = None,
        better: Better | None = None,
        recurrent: bool = False,
        **options: str | None,
    ) -> Episodes:
        """Episodes from a two-arm trial's file, which gives each patient's time of switching.

        The control arm starts untreated and the other treated, and each patient changes over at
        most once. The rows get the new columns `treated` and, if they lack one, `start`.

        Args:
            time: The time from randomisation to the event or to censoring.
            arm, control: The column of the two arms, and the arm that starts untreated.
            switch: The time of switching. It is blank, or equal to `time`, for those who never
                switch. It is not a share of the time on treatment.
            switched: A 0/1 column that says who switched, if `switch` holds other values for those
                who did not.
            id, start: For a file of start-stop rows, whose stop is then `time`. The row in which a
                patient switches is cut in two.
            event, end, better, recurrent, options: As in `Episodes`.
        """
        named = {"time": time, "event": event, "arm": arm, "switch": switch, "switched": switched}
        frame = with_expressions(columns.as_frame(df), named | options, None, None)
        columns.require_columns(frame, named | {"id": id, "start": start})
        if start is not None and id is None:
            raise SpecificationError("Start-stop rows need id=, the column that names the patient.")
        subjects, codes = Subjects.read(frame, Hosts(), id=id, arm=arm, control=control)
        where = by_id(subjects.ids, codes)
        if start is None and np.any(twice := pd.Series(codes).duplicated()):
            raise DataError(
                f"There are two rows for {where(first(twice))} (column {id!r}). from_switching "
                "takes one row per patient, or start-stop rows with start=."
            )
        assigned = subjects.in_other_arm("from_switching", arm)
        subjects.stated_control("from_switching starts the control arm off the drug.")
        for name in (time, switch, end, start):
            if name in frame and types.is_timedelta64_dtype(frame[name]):
                frame[name] = columns.values(frame[name], where)  # in days
        begin = np.zeros(len(frame)) if start is None else columns.numbers(frame[start], where)
        stop = columns.numbers(frame[time], where)
        flags = None if switched is None else _flags(frame[switched], where)
        found = switch_times(frame[switch], flags, begin, stop, codes, subjects.ids, assigned)
        moment, assigned = found.moment[codes], assigned[codes]
        splits = (moment > begin) & (moment < stop)
        origin, treated, number = (columns.unused(x, frame) for x in ("start", "treated", "id"))
        start = start or origin
        if id is None:
            frame, id = frame.assign(**{number: codes}), number
        early = frame[splits].assign(**{start: begin[splits], treated: assigned[splits] * 1})
        early[time] = moment[splits]
        for name in filter(None, (event, options.get("lost"), options.get("competing"))):
            early[name] = False if name in frame and types.is_bool_dtype(frame[name]) else 0
        late = frame.assign(
            **{start: np.where(splits, moment, begin), treated: (assigned ^ (moment < stop)) * 1}
        )
        rows = pd.concat([early, late]) if splits.any() else late
        if recurrent and splits.any():
            rows = recurrences.without_sources(
                rows, event, [id, start, time, arm, *options.values()]
            )
        episodes = cls(
            rows,
            id=id,
            start=start,
            stop=time,
            treatment=treated,
            event=event,
            end=end,
            arm=arm,
            control=control,
            better=better,
            recurrent=recurrent,
            **options,
        )
        episodes._warnings, episodes._arms_differ = tuple(found.warnings), True
        episodes._notes += found.notes
        return episodes

    @classmethod
    @checked_keywords
    def from_visits(
        cls,
        df: Frame,
        *,
        id: str,
        time: str,
        stop: str,
        treatment: str | None = None,
        event: str | None = None,
        competing: str | None = None,
        lost: str | None = None,
        end: str | float | datetime.date | None = None,
        outcome: str | None = None,
        origin: Origin = None,
        subjects: Frame | None = None,
        arm: str | None = None,
        control: Level | None = None,
        better: Better | None = None,
        cluster: str | None = None,
        weights: str | None = None,
    ) -> Episodes:
        """Episodes from a row for each visit. Its values hold until the subject's next visit.

        Follow-up starts at time 0 with the last visit up to then, or else at the first visit.
        What that visit left blank is taken from the visits before it. Visits from `stop` on are
        set aside. `conversion` counts the rows. In the result, the `time` column holds the start of
        each interval. The keywords that are not listed here are those of `Episodes`.

        Args:
            time: When each visit took place: a number, or a date.
            stop: When follow-up ended. `event`, `competing` and `lost` say how, on all of a
                subject's rows or on the last.
            origin: A column with each subject's time of entry, or one time for all. Dates need it.
            subjects: A table with one row for each subject, whose columns are joined by `id`.
        """
        endings = {"event": event, "competing": competing, "lost": lost}
        roles: dict[str, Any] = {"treatment": treatment, "outcome": outcome, **endings}
        roles |= {
            "stop": stop,
            "arm": arm,
            "control": control,
            "better": better,
            "cluster": cluster,
            "weights": weights,
        }
        visits = Visits.read(df, id, time, origin, subjects, roles | {"end": end})
        table, end, done = intervals(visits, stop, end, [*filter(None, endings.values())], outcome)
        episodes = cls(table, id=id, start=time, end=end, **roles)
        episodes._conversions, episodes._in_days = (done,), columns.counts_days(visits.frame[time])
        return episodes

    def to_panel(self, width: float) -> Panel:
        """A Panel with periods of this width, counted from each subject's entry.

        A period is named by its end, and takes the treatment and the covariates that are in force
        at its start. After a change of treatment it takes the covariates from the time of that
        change, so that nothing measured after a decision precedes it. A blank takes the latest
        value from the rows that were passed over.

        Of those who are censored inside a period, its risk set has as many as their time at risk
        amounts to. A last period that nobody completes is left out. `conversion` counts the rows.
        Someone who is censored counts as lost, unless `end` or `lost` shows that their follow-up
        ended as planned. The new column `period` numbers the periods from 0. For a restricted mean,
        the risk rises evenly through a period, or in a step if most events fall at periods' ends.

        Events that recur become the Panel's `count`, which is not seen in a period that follow-up
        would not cover in full.
        """
        if self._roles.event is None and self._roles.outcome is None:
            raise SpecificationError("A Panel needs an event or an outcome. Give Episodes one.")
        recorded = self._everyone()
        rows, remarks = recorded.since_entry(), []
        if not self._dated and (late := np.count_nonzero(recorded.entry)):
            remarks.append(f"Time now counts from each entry, which was not at 0 for {late:,}.")
        settled = [name for done in self._conversions for name in done.settled]
        converted = in_periods(rows, even_cuts(rows, width), remarks, settled)
        return Panel._of(converted, self._conversions, in_days=self._in_days)

    @property
    def conversion(self) -> pd.DataFrame:
        """The rows that `from_visits` read, used, set aside, carried and made."""
        return conversion.as_table(self._conversions)

    @property
    def arms(self) -> tuple[Level, ...]:
        """The arms in sorted order; empty if there are none."""
        return tuple(arm for arm in self._subjects.arms if arm is not None)

    def flow(self) -> pd.DataFrame:
        """By arm: subjects, who is ever treated or changes treatment, events, and time observed."""
        table = {}
        for arm in self._subjects.arms:
            rows = self._cohort(arm)
            table["all" if arm is None else arm] = {
                "subjects": len(rows.members),
                "ever_treated": len(np.unique(rows.subject[rows.dose != 0])),
                "change_treatment": len(np.unique(rows.subject[rows.changes])),
                "events": int(rows.events_at_stop.sum()),
                "time": (rows.stop - rows.start).sum(),
                "time_treated": (rows.stop - rows.start) @ (rows.dose != 0),
            }
        flow = pd.DataFrame.from_dict(table, orient="index").rename_axis("arm")
        return flow[["subjects", "events", "time"]] if self._roles.treatment is None else flow

    def __repr__(self) -> str:
        subjects, rows = counted(len(self._subjects.ids), "subject"), len(self._frame)
        size = f"Episodes({subjects}, {counted(rows, 'row')}{self._subjects.listed_arms})"
        return "\n".join([size, *conversion.sentences(self._conversions)])

    def _across(self, devices: Devices) -> tuple[Self, Devices]:
        """A risk set needs everyone, so each host gathers all rows and uses its own devices."""
        hosts = devices.hosts
        if hosts.count == 1:
            return self, devices
        Subjects.read(self._frame, hosts, id=self._roles.id)  # refuses a subject on two hosts
        whole = copy.copy(self)
        whole._frame = pd.concat(hosts.gather(self._frame), ignore_index=True)
        whole._arrange()
        return whole, Devices.chosen(jax.local_devices())

    def _among(self, inside: np.ndarray) -> Self:
        part = super()._among(inside)
        part._clock = part._own_clock()
        return part

    def _for_risks(self) -> Episodes:
        """With dates as days since each subject's entry, and room for an event at the origin."""
        data = copy.copy(self)
        if self._dated:
            everyone = self._everyone().since_entry()
            data._start, data._stop, data._end = everyone.start, everyone.stop, everyone.end
            data._clock = dataclasses.replace(data._own_clock(), from_entry=True)
        if np.any(data._stop == data._start):
            opens = np.diff(data._codes, prepend=-1) != 0
            data._start = np.where(opens, np.nextafter(data._start, -np.inf), data._start)
        return data

    def _own_clock(self) -> Clock:
        event, _, competing = self._endings
        closes, kept = np.append(np.diff(self._codes) != 0, True), self._subjects.weights > 0
        kept = kept | ~kept.any()
        entry, exit = self._start[np.roll(closes, 1)][kept], self._stop[closes][kept]
        events = exit[(event | competing)[kept]]
        if self._counts is not None:
            events = np.append(events, self._stop[(self._counts > 0) & kept[self._codes]])
        return Clock.of(entry, exit, events, dated=self._dated)

    def _arrange(self) -> None:
        frame, roles = self._frame, self._roles
        stated = (self._control, self._better)
        self._subjects, codes = Subjects.in_roles(frame, Hosts(), roles, *stated)
        where = by_id(self._subjects.ids, codes)

        start, stop, end = self._times(where)
        has_instants = roles.recurrent and np.any(start == stop)
        order = self._order = (
            np.lexsort((stop, start, codes)) if has_instants else by_subject_and_time(codes, start)
        )
        self._codes, self._start, self._stop = codes[order], start[order], stop[order]
        closes = np.append(np.diff(self._codes) != 0, True)
        self._check_intervals(closes)
        self._read_endings(closes, where)
        if np.any(instant := (self._start == self._stop) & ~np.roll(closes, 1)):
            self._join(instant, closes)
            return
        self._end = None
        if end is not None:
            self._end = per_subject(end, codes, closes.sum(), str(self._given_end), where)
            self._refuse(
                self._stop > self._end[self._codes],
                f"runs past the end of follow-up (end={self._given_end!r})",
                "Cut the row at the end, with no event, or correct the end.",
            )
        self._dose = np.zeros(len(order))
        if roles.treatment is not None:
            self._dose = columns.numbers(frame[roles.treatment], where)[order]
        self._refuse(
            ~np.isfinite(self._dose),
            f"has a missing or infinite treatment (column {roles.treatment!r})",
            "Fill it in.",
        )
        self._outcome = np.full(closes.sum(), np.nan)
        if roles.outcome is not None:
            values = columns.numbers(frame[roles.outcome], where)[order]
            self._refuse(
                closes & np.isinf(values),
                f"has an infinite outcome (column {roles.outcome!r})",
                "Correct it, or make it missing.",
            )
            self._outcome = values[closes]
        self._clock = self._own_clock()

    def _read_endings(self, closes: np.ndarray, where: Where) -> None:
        """How each subject's follow-up ends, and the events that recur on the way."""
        frame, roles, order = self._frame, self._roles, self._order
        self._counts: np.ndarray | None = None
        if roles.recurrent and (name := roles.event) is not None:
            self._counts = recurrences.event_counts(frame[name], where)[order]
            recurrences.refuse_status_codes(name, self._counts, closes, lambda i: where(order[i]))
        names = (None if roles.recurrent else roles.event, roles.lost, roles.competing)
        latest = closes
        if roles.recurrent:  # rows of no length may follow, since they add no time
            latest = self._stop == self._stop[closes][self._codes]
        self._endings = []
        for name, advice in zip(names, (IF_RECURRENT, "", ""), strict=True):
            marks = np.zeros(len(order), bool)
            if name is not None:
                marks = _flags(frame[name], where, advice)[order]
            self._refuse(
                np.roll(marks & ~latest, 1),
                f"comes after an event that ends follow-up (column {name!r})"
                if roles.recurrent
                else f"comes after an event (column {name!r})",
                f"Mark the last row alone, and remove rows after the event.{advice}",
            )
            self._endings.append(np.bincount(self._codes[marks], minlength=closes.sum()) > 0)
        self._refuse(
            closes & (np.sum(self._endings, axis=0) > 1)[self._codes],
            f"ends in two ways (columns {', '.join(map(repr, filter(None, names)))})",
            "Keep the one that came first.",
        )

    def _join(self, instant: np.ndarray, closes: np.ndarray) -> None:
        """Arrange the rows again, with each of no length as part of the one before it."""
        roles, (_, lost, competing) = self._roles, self._endings
        marks = (closes & x[self._codes] for x in (lost, competing))
        recorded = zip(
            (roles.event, roles.lost, roles.competing), (self._counts, *marks), strict=True
        )
        values = {name: x for name, x in recorded if name is not None and x is not None}
        frame, note = recurrences.joined_to_earlier(self._frame, self._order, instant, values)
        self._frame = recurrences.without_sources(frame, str(roles.event), roles.given().values())
        self._notes = [*self._notes, note]
        self._arrange()

    def _times(self, where: Where) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        frame, end = self._frame, self._given_end
        start, stop = self._roles.start, frame[self._roles.stop]
        if start is None and columns.is_dated(stop):
            raise DataError(
                f"Column {stop.name!r} holds dates, so Episodes needs start=, the date on which "
                "each subject's follow-up begins."
            )
        series = [pd.Series(0.0, frame.index) if start is None else frame[start], stop]
        if end is not None:
            series.append(pd.Series(end, frame.index, name="end") if is_moment(end) else frame[end])
        read = [_time(column, where, finite=i < 2) for i, column in enumerate(series)]
        if len({dated for _, dated in read}) > 1:
            names = ", ".join(repr(x.name) for x in series if x.name is not None)
            raise DataError(f"The times {names} must be all dates or all numbers.")
        self._dated = read[0][1]
        self._in_days |= columns.counts_days(stop)
        largest = max(np.abs(values).max() for values, _ in read[:2])
        times = merged(np.array([values for values, _ in read]), largest)
        return times[0], times[1], None if end is None else _as_reached(times[2], times[1])

    def _check_intervals(self, closes: np.ndarray) -> None:
        start, stop, later = self._start, self._stop, ~np.roll(closes, 1)
        if self._roles.start is None:
            self._refuse(stop < 0, "is negative", "Give times since each subject's entry.")
            self._refuse(later, "is not that subject's only row", "Give Episodes start=.")
            return
        only_row = closes & ~later & (self._dated | (start == start.min()))
        self._refuse(
            (stop < start) | ((stop == start) & ~(self._roles.recurrent & (later | only_row))),
            "has no length, or a negative one",
            "Each stop must be after its start. For an event on the day of entry, add half a day.",
        )
        self._refuse(
            later & (start < np.roll(stop, 1)),
            "overlaps the row before it",
            "Remove duplicates, and start each row where the last one stops.",
        )
        self._refuse(
            later & (start > np.roll(stop, 1)),
            "leaves a gap after the row before it",
            GAP_BETWEEN_EVENTS
            if self._roles.recurrent
            else "Add a row for the gap, or end the subject's follow-up before it.",
        )

    def _refuse(self, bad: np.ndarray, problem: str, remedy: str) -> None:
        if bad.any():
            i, roles = first(bad), self._roles
            start, stop = (
                "0" if x is None else f"{x!r} = {show(self._frame[x].iloc[self._order[i]])}"
                for x in (roles.start, roles.stop)
            )
            raise DataError(
                f"The interval of subject {show(self._subjects.ids[self._codes[i]])} from "
                f"{start} to {stop} {problem}; {counted(bad.sum(), 'row')} in all. {remedy}"
            )

    def _cohort(self, arm: Level | None) -> Histories:
        everyone = self._everyone()
        if arm in (None, self._subjects.arms[0]):  # once for the whole study
            everyone.rows.cautions.extend(self._warnings)
        return everyone.of_arm(arm)

    def _everyone(self) -> Histories:
        subject, ids = self._codes, self._subjects.ids
        counts = np.bincount(subject)
        position = np.arange(len(subject)) - (np.cumsum(counts) - counts)[subject]
        event, lost, competing = self._endings
        return Histories(
            roles=self._roles,
            subjects=self._subjects,
            arm=None,
            members=np.arange(len(ids)),
            rows=Rows(self._frame, self._order, subject, position, ids, self._roles.start),
            start=self._start,
            stop=self._stop,
            dose=self._dose,
            counts=self._counts,
            event=event,
            lost=lost,
            competing=competing,
            end=self._end,
            outcome=self._outcome,
            clock=self._clock,
            arms_differ=self._arms_differ,
        )


def _time(series: pd.Series, where: Where, *, finite: bool) -> tuple[np.ndarray, bool]:
    """Times as numbers, and whether they were dates."""
    dated = columns.is_dated(series)
    read = columns.values if columns.counts_days(series) else columns.numbers
    values = np.asarray(read(series, where), float)
    if np.any(bad := ~np.isfinite(values) if finite else np.isnan(values)):
        raise DataError(
            f"The time {series.name!r} is missing or infinite for {where(first(bad))}. Fill it in."
        )
    return values, dated


def _as_reached(end: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """Each planned end, or the stop that is the same time in another precision."""
    if not np.any(same := columns.apart_by_precision(end, stop)):
        return end
    reached = pd.Series(stop[same]).groupby(end[same]).max()
    return np.where(np.isin(end, reached.index), reached.reindex(end), end)


def _flags(series: pd.Series, where: Where, advice: str = "") -> np.ndarray:
    values = columns.numbers(series, where)
    if np.any(bad := ~np.isin(values, (0, 1))):
        found = "missing" if np.isnan(values[first(bad)]) else show(values[first(bad)])
        raise DataError(
            f"Column {series.name!r} must be 0 or 1, but is {found} for {where(first(bad))}. "
            "Recode it; a competing event goes in a column of its own, named by competing=."
            f"{advice}"
        )
    return values == 1
