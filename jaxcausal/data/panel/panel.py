"""Longitudinal data with one row per subject and period."""

from __future__ import annotations

import copy
import re
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self, TypedDict, Unpack

import numpy as np
import pandas as pd

from jaxcausal import columns, limits
from jaxcausal.columns import first, show
from jaxcausal.data import conversion
from jaxcausal.data.conversion import Conversion, Converted
from jaxcausal.data.layout import Layout
from jaxcausal.data.panel.cohort import Cohort, Roles
from jaxcausal.data.panel.counts import CountColumns
from jaxcausal.data.panel.endings import Ending, EventColumns, Reason, final_status
from jaxcausal.data.panel.joint_treatment import combined, treatment_roles
from jaxcausal.data.panel.periods import period_at
from jaxcausal.data.panel.skipped_visits import with_blank_rows
from jaxcausal.data.panel.treatment_coding import JointCoding, TreatmentCoding
from jaxcausal.data.panel.wide import to_long
from jaxcausal.data.roles import with_expressions
from jaxcausal.data.subjects import Subjects
from jaxcausal.data.visits.counts import counted_visits
from jaxcausal.data.visits.periods import event_periods
from jaxcausal.data.visits.visits import Origin, Visits
from jaxcausal.data.visits.windows import checked_schedule, planned_visits, require_every_visit
from jaxcausal.engine.devices import Devices, Hosts, for_blocks
from jaxcausal.errors import DataError, SpecificationError, checked_keywords, nearest, one_of
from jaxcausal.files.labels import labels_of
from jaxcausal.formulas.rows import Rows
from jaxcausal.keywords import Better, Frame, Level, Time
from jaxcausal.models.periods import from_first
from jaxcausal.wording import agreeing, counted

MANY_PERIODS = 50
_CHANGE = re.compile(r"p?chg|change|AVAL\s*-\s*BASE", re.IGNORECASE)


class PanelOptions(TypedDict, total=False):
    """The keywords that the other constructors pass on."""

    event: str | None
    count: str | None
    competing: str | None
    treatment: str | Sequence[str] | None
    adherence: str | None
    arm: str | None
    control: Level | None
    better: Better | None
    cluster: str | None
    weights: str | None
    gaps: Literal["error", "censor", "carry", "missing"]
    delayed_entry: bool


class Panel(Layout[Cohort]):
    """A study with one row per subject and period, in any order.

    Args:
        df: A pandas or polars frame. It is never changed.
        outcome: The measured outcome, which is read from the last period's row. A subject without
            that row, or without a value there, was lost after their last row.
        event: In place of `outcome`, a column that is 1 in the period in which the event happens,
            and 0 before. A blank on a subject's last row means that they were lost before that
            period could be seen. Rows may stop at the event, or go on filled or blank.
        count: In place of either, the number of events in the period, if they can recur. A blank
            means that the period was not seen, and that the subject was lost.
        competing: A column that is 1 in the period of a competing event, after which the event
            cannot happen. That period's `count` is of the events before it.
        treatment: In a study of compliance it is 0 on protocol and 1 off protocol. Otherwise it is
            what the subject received, and 0 is untreated. The estimators for regimes also take text
            labels, or a list of columns for several treatments that a regime sets together.
        adherence: In place of `treatment`, a column from 0 to 1 in which 1 is on protocol. The
            treatment is 1 minus it. With neither, everyone is on protocol while they are followed.
        id: The column that names the subject. Without it each row is a subject.
        time: The column whose sorted distinct values are the periods. They may be numbers, dates,
            durations, an ordered Categorical, or text whose order is plain, such as "week 10". In a
            formula, dates count in days from the first period.
        arm: The randomised arm. Each arm is fitted alone, with its own levels of a factor and its
            own knots of a spline.
        control: The arm that differences are from. Without it they are from the first arm in sorted
            order, or in the order of an ordered Categorical, and whatever depends on the control
            for more than its sign asks for it.
        better: Whether a "higher" or a "lower" outcome is a benefit. For an event it concerns the
            risk: "lower" for death, "higher" for recovery. For a count it concerns the number of
            events. Verdicts that depend on it ask for it.
        cluster: A column that groups subjects who may be dependent. Variances and resampling treat
            each cluster as one unit. A cluster may span the arms.
        weights: A column of sampling weights. They are not counts, so scaling them changes nothing.
        gaps: What a skipped period means. "error" refuses it, "censor" counts the subject as lost
            from then on, and "carry" repeats their last row. "missing", for `MMRM` and
            `ReferenceBased`, says that nothing was measured, perhaps at the first visit.
        delayed_entry: Whether subjects may enter in any period, as in a registry on calendar time.
            It needs `event`, and only `SequentialTrials` takes such data.

    A role that is not the name of a column is read as an expression, as in `treatment="dose > 0"`.

    Example:
        >>> frame = jc.simulate.equivalence_trial(100).frame  # a row for each subject and visit
        >>> jc.Panel(frame, id="id", time="time", treatment="a", outcome="y")
        Panel(200 subjects, 4 periods)
    """

    @checked_keywords
    def __init__(
        self,
        df: Frame,
        *,
        outcome: str | None = None,
        event: str | None = None,
        count: str | None = None,
        competing: str | None = None,
        treatment: str | Sequence[str] | None = None,
        adherence: str | None = None,
        id: str | None = None,
        time: str | None = None,
        arm: str | None = None,
        control: Level | None = None,
        better: Better | None = None,
        cluster: str | None = None,
        weights: str | None = None,
        gaps: Literal["error", "censor", "carry", "missing"] = "error",
        delayed_entry: bool = False,
    ) -> None:
        self._frame = columns.as_frame(df)
        if sum(name is not None for name in (outcome, event, count)) != 1:
            raise SpecificationError(
                "Panel needs outcome=, the column of a measured outcome, or else event=, the "
                "column that marks an event, or count=, the number of events in each period. Give "
                "one of the three."
            )
        if one_of("delayed_entry", delayed_entry, (False, True)) and event is None:
            raise SpecificationError("delayed_entry=True is for sequential trials, so give event=.")
        event = event if count is None else count
        if competing is not None and event in (None, competing):
            raise SpecificationError("competing= needs event= or count= too, in another column.")
        self._delayed_entry = delayed_entry
        treatment, joint = treatment_roles(treatment)
        self._roles: Roles = Roles(
            outcome=outcome if event is None else event,  # type: ignore[arg-type]
            treatment=treatment,
            adherence=adherence,
            id=id,
            time=time,
            arm=arm,
            cluster=cluster,
            weights=weights,
            event=event,
            count=count,
            competing=competing,
            joint=joint,
        )
        self._control, self._better = control, better
        self._gaps = one_of("gaps", gaps, ("error", "censor", "carry", "missing"))
        self._horizon: Time | None = None  # at which a measured outcome is read, if not the last
        self._origin: float | None = None  # these three are as in `Converted`
        self._reasons: np.ndarray | None = None
        self._spread = False
        for name in joint or [treatment]:
            given = self._roles.given() | {"treatment": name}
            self._frame = with_expressions(self._frame, given, id, time)
            columns.require_columns(self._frame, given)
        if treatment is not None and adherence is not None:
            raise SpecificationError("Give treatment= or adherence=, not both: they say the same.")
        if time is not None and id is None:
            raise SpecificationError("time= needs id= too, to tell whose rows are whose.")
        self._arrange(Hosts())

    @classmethod
    def from_wide(
        cls,
        df: Frame,
        *,
        varying: Mapping[str, Sequence[str | None]] | Sequence[str],
        outcome: str | None = None,
        id: str | None = None,
        time: str = "time",
        times: Sequence[Level] | None = None,
        **options: Unpack[PanelOptions],
    ) -> Panel:
        """A panel from one row per subject with a column per visit.

        A subject gets a row for the first visit, and for each later one at which they have any of
        the `varying` values. The other columns are repeated on each row.

        Args:
            varying: What was measured at each visit. A list such as `["cd4"]` finds `cd4_0`,
                `cd4.0` or `cd40`, where the number is the visit. A dict gives each long name its
                columns in visit order, with None where nothing was measured.
            outcome: A long name, or a single column. Whoever has a value in a single column also
                gets a row for the last visit, which is where it is read.
            id: The column that names the subject. Without it they are numbered from 1.
            time: The name of the new column of visits.
            times: Its values. By default they are the numbers in the columns' names, or else 0, 1,
                2 and so on.
            options: The other keywords of `Panel`.
        """
        long = to_long(df, varying=varying, id=id, time=time, times=times, outcome=outcome)
        names = [varying] if isinstance(varying, str) else list(varying)
        if (count := options.get("count")) in columns.as_frame(df).columns.difference(names):
            raise SpecificationError(
                f"count={count!r} is one column, but a count needs one for each period. List "
                "those in varying=, and give their long name as count=."
            )
        long.frame.attrs = labels_of([columns.as_frame(df)])
        return cls(long.frame, outcome=outcome, id=long.id, time=long.time, **options)

    @classmethod
    def from_visits(
        cls,
        df: Frame,
        *,
        id: str,
        time: str,
        visits: Sequence[float],
        outcome: str | None = None,
        stop: str | None = None,
        origin: Origin = None,
        subjects: Frame | None = None,
        window: float | None = None,
        **options: Unpack[PanelOptions],
    ) -> Panel:
        """A panel of planned visits, from rows that were recorded on any day.

        Each row goes to the nearest planned visit, or to the earlier of two that are as near. Of
        several rows there, the nearest is used, or the earlier of two. What it leaves blank is
        taken from the rows that were passed over. By default a visit that was skipped carries the
        row before it, without its outcome. `conversion` counts the rows. With `count=`, each
        visit has the events of all the rows since the one before, and none is ever carried.

        If the row that is used has no outcome, the nearest in its window that has one supplies it.
        Without a treatment, the same goes for any covariate that is still blank. In the result,
        `time` holds the planned time, and a new column such as `actual_day` the recorded one. With
        `gaps="missing"`, a subject who has a later visit need not have the first.

        Args:
            id, outcome: As in `Panel`.
            time: When each row was recorded: a number, or a date.
            visits: The planned times, counted from the origin.
            stop: With `event=`, when follow-up ended. `event` and `competing` say how. Each period
                then runs from one planned visit to the next, and is named by its end. It takes the
                latest row up to its start, and counts follow-up as `Episodes.to_panel` does. A
                subject with no row by the first planned time starts with their first in its window.
            origin: A column with each subject's time of entry, or one time for all. Dates need it.
            subjects: A table with one row for each subject, whose columns are joined by `id`.
            window: The furthest that a row may lie from its planned visit. By default the windows
                meet, and the first and the last are as wide on their outer sides.
            options: The other keywords of `Panel`.
        """
        given: dict[str, Any] = {"outcome": outcome, **options}
        counts = given.get("count") is not None
        given.setdefault("gaps", "error" if counts else "carry")
        if counts and stop is not None:
            raise SpecificationError(
                "With count=, follow-up ends at each subject's last row, so leave stop= out. For "
                "follow-up that ends on any day, use jc.Episodes(..., recurrent=True)."
            )
        if (stop is None) != (given.get("event") is None):
            raise SpecificationError(
                "In from_visits, event= and stop= go together: how follow-up ended, and when."
            )
        for key in given.keys() - {"outcome", *PanelOptions.__annotations__}:
            raise SpecificationError(
                f"from_visits has no keyword {key!r}. {nearest(key, PanelOptions.__annotations__)}"
            )
        planned = checked_schedule(visits)
        rows = Visits.read(df, id, time, origin, subjects, {"stop": stop, **given})
        in_days = columns.counts_days(rows.frame[time])
        if stop is not None:
            return cls._of(event_periods(rows, planned, window, stop, given), in_days=in_days)
        panel = cls._of(
            (counted_visits if counts else planned_visits)(rows, planned, window, given),
            in_days=in_days,
        )
        require_every_visit(planned, panel.periods, time)
        panel._conversions = (panel._conversions[0].with_gaps(panel._index),)
        return panel

    @classmethod
    def _of(
        cls, converted: Converted, earlier: tuple[Conversion, ...] = (), *, in_days: bool = False
    ) -> Panel:
        panel = cls(converted.table, **converted.roles)
        panel._conversions = (*earlier, converted.conversion)
        panel._origin, panel._reasons = converted.origin, converted.reasons
        panel._spread, panel._in_days = converted.spread, in_days
        return panel

    @property
    def conversion(self) -> pd.DataFrame:
        """The rows that `from_visits` or `to_panel` read, used, set aside, carried and made."""
        return conversion.as_table(self._conversions)

    @property
    def periods(self) -> pd.Index:
        """The distinct times, in order."""
        return self._periods

    @property
    def arms(self) -> tuple[Level, ...]:
        """The arms in sorted order; empty if there are none."""
        return tuple(arm for arm in self._subjects.arms if arm is not None)

    def flow(self) -> pd.DataFrame:
        """By arm and period: who is followed, still on protocol, leaves it, and is then lost.

        With an event or a count there are also `events`, `competing`, and `censored`: those whose
        rows stop early while they are at risk. After `to_panel` or `from_visits`, the censored are
        those whose follow-up is known to have ended as planned.
        """
        tables = {}
        for arm in self._subjects.arms:
            cohort = self._cohort(arm)
            off = cohort.present & (cohort.coded != 0)
            on = cohort.present & (np.cumsum(off, axis=1) == 0)
            leaves = off & (np.cumsum(off, axis=1) == 1) & ~np.isnan(cohort.coded)
            masks = {"followed": cohort.present, "on_protocol": on, "leave": leaves}
            counts = {name: mask.sum(axis=0) for name, mask in masks.items()}
            counts["lost"] = cohort.lost.sum(axis=0)
            if cohort.endings is not None:
                gone = cohort.ends_in(Ending.UNSEEN)
                if cohort.reasons is not None:
                    gone = cohort.censored_for(Reason.LOST)
                counts["lost"], counts["censored"] = gone.sum(axis=0), (cohort.lost & ~gone).sum(0)
                counts["events"] = cohort.events.sum(axis=0).astype(int)
            if self._roles.competing is not None:
                counts["competing"] = cohort.ends_in(Ending.COMPETING).sum(axis=0)
            tables[arm] = pd.DataFrame(counts, index=self._periods.rename("period"))
        return pd.concat(tables, names=["arm"]) if self.arms else tables[None]

    def __repr__(self) -> str:
        subjects, periods = counted(len(self._subjects.ids), "subject"), len(self._periods)
        size = f"Panel({subjects}, {counted(periods, 'period')}{self._subjects.listed_arms})"
        return "\n".join([size, *conversion.sentences(self._conversions)])

    def _across(self, devices: Devices) -> tuple[Self, Devices]:
        if devices.hosts.count == 1:
            return self, devices
        share = copy.copy(self)
        share._arrange(devices.hosts)
        return share, devices

    def _until(self, horizon: Time) -> Panel:
        """The study as if it had ended in that period, with the outcome measured then."""
        cut = copy.copy(self)
        cut._horizon = horizon
        cut._arrange(self._subjects.hosts)
        return cut

    def _for_direct_effect(self) -> Panel:
        """Competing events then censor, so the time at risk before each counts, if it is known."""
        if self._reasons is None or self._endings is None:
            return self
        data, late = copy.copy(self), self._reasons[self._index[:, 0]] == Reason.COMPETING
        data._endings = np.where(late, Ending.EVENT_FREE, self._endings)
        data._outcome = final_status(data._endings, self._index[:, -1] >= 0, self._counts)
        return data

    def _visits_with_outcome(self) -> list[Time]:
        """The periods, of the whole study, in which anyone has a value of the outcome."""
        whole = self if self._horizon is None else self._until(self._all_periods[-1])
        outcome = columns.numbers(self._table[self._roles.outcome], str)
        outcomes = np.where(whole._index >= 0, outcome[whole._index], np.nan)
        whole._require_repeated(outcomes)
        measured = self._subjects.hosts.total(np.isfinite(outcomes).sum(0)) > 0
        measured[0] &= not self._starts_at_zero
        return list(whole._periods[measured])

    def _arrange(self, hosts: Hosts) -> None:
        frame, roles = self._frame, self._roles
        self._subjects, codes = Subjects.in_roles(frame, hosts, roles, self._control, self._better)
        self._subjects = self._subjects.among(self._inside)

        def where(i: int) -> str:
            dated = roles.time is not None and i < len(frame)  # later rows fill skipped visits
            when = f", {roles.time} {show(frame[roles.time].iloc[i])}" if dated else ""
            return f"subject {show(self._subjects.ids[codes[i]])}{when}"

        self._joint: JointCoding | None = None
        if roles.joint:
            self._frame = frame = self._with_combinations(where, hosts)
        period, self._periods = np.zeros(len(frame), np.int32), pd.Index([0])
        if roles.time is not None:
            period, self._periods = columns.encode(frame[roles.time], where, hosts, time=True)
            self._in_days |= columns.counts_days(self._periods.to_series())
        self._notes = []
        index = self._lay_out(codes, period, where)
        self._starts_at_zero = False  # the outcome is a change from the first period
        self._all_periods, self._endings, self._table = self._periods, None, frame
        self._counts: np.ndarray | None = None
        self._entries: np.ndarray | None = None  # each subject's first period, if any is late
        if self._delayed_entry and hosts.any(entries := np.argmax(index >= 0, axis=1)):
            self._entries, index = entries, _moved(index, -entries)  # until the rows are checked
        if self._gaps == "missing":
            index = self._with_blank_rows(index)
            codes = np.append(codes, np.nonzero(index >= len(frame))[0])
        if roles.event is None:
            self._index = self._without_gaps(index)
            self._start_change_at_zero(where)
            self._read_outcome(where)
        else:
            given = (frame, roles.event, roles.competing, roles.exposure, where, hosts)
            events = EventColumns(*given)
            if roles.count is not None:
                events = CountColumns(*given, censors_at_blank=self._gaps == "censor")
            index, self._notes = events.at_risk(index)
            self._index = self._without_gaps(index)
            self._endings = events.endings(self._index)
            if self._entries is not None:
                self._index = _moved(self._index, self._entries)
            if isinstance(events, CountColumns):
                self._counts = events.counts(self._index)
            self._outcome = final_status(self._endings, self._index[:, -1] >= 0, self._counts)
        self._treatment, self._labels = _read_treatment(self._table, roles, where, hosts)

    def _with_combinations(self, where: columns.Where, hosts: Hosts) -> pd.DataFrame:
        """The frame with a column for the combination of several treatments."""
        name, frame, read = str(self._roles.treatment), self._frame.copy(deep=False), []
        for column in self._roles.joint:
            values, labels = _read_treatment(
                frame, Roles(outcome="", treatment=column), where, hosts
            )
            read.append((values * 1.0, TreatmentCoding(column, False, labels)))
        coded, self._joint = combined(name, read, hosts)
        frame[name] = pd.Categorical.from_codes(
            np.nan_to_num(coded, nan=-1).astype(int), self._joint.labels
        )
        return frame

    def _with_blank_rows(self, index: np.ndarray) -> np.ndarray:
        if self._roles.event is not None:
            remedy = "count=, use" if self._roles.count else "event=, use 'carry' or"
            raise SpecificationError(
                f"gaps='missing' is for a measured outcome. With {remedy} 'censor'."
            )
        hosts = self._subjects.hosts
        self._table, index = with_blank_rows(self._frame, index, self._roles, hosts)
        if count := hosts.total(len(self._table) - len(self._frame)):
            self._notes.append(
                f"Each skipped visit ({count:,} in all) counts as an unobserved outcome."
            )
        return index

    def _start_change_at_zero(self, where: columns.Where) -> None:
        """ADaM leaves a change from baseline blank on the baseline row, where it is 0."""
        name, rows = self._roles.outcome, self._index[:, 0]
        if len(self._periods) < 2 or not _CHANGE.fullmatch(str(name)):
            return
        change, rows = columns.numbers(self._table[name], where).copy(), rows[rows >= 0]
        if self._subjects.hosts.any(np.nan_to_num(change[rows]) != 0):
            return
        self._starts_at_zero = True
        if self._subjects.hosts.any(np.isnan(change[rows])):
            change[rows] = 0.0
            self._table = self._table.assign(**{name: change})
            self._notes.append(f"Formulas read the blank {name} of the baseline row as 0.")

    def _read_outcome(self, where: columns.Where) -> None:
        name = self._roles.outcome
        outcome = columns.numbers(self._table[name], where)
        if self._horizon is not None:
            count = 1 + period_at(self._periods, self._horizon, self._roles.time)
            if count < len(self._periods):
                self._require_repeated(np.where(self._index >= 0, outcome[self._index], np.nan))
            self._index, self._periods = self._index[:, :count], self._periods[:count]
        last = self._index[:, -1]
        carried = (self._index[:, -2:-1] == last[:, None]).any(axis=1)  # nothing was measured then
        self._outcome = np.where((last >= 0) & ~carried, outcome[last], np.nan)
        if np.any(infinite := np.isinf(self._outcome)):
            raise DataError(
                f"The outcome {name!r} is infinite for {where(last[first(infinite)])}. "
                "Correct it, or make it missing."
            )

    def _require_repeated(self, outcomes: np.ndarray) -> None:
        """A final outcome that is copied to earlier rows was not measured at those visits."""
        if not self._subjects.hosts.any(np.fmax.reduce(outcomes, 1) > np.fmin.reduce(outcomes, 1)):
            raise DataError(
                f"The outcome {self._roles.outcome!r} has one value for each subject, so it was "
                "measured only at the end. A result at an earlier visit needs that visit's value."
            )

    def _lay_out(self, codes: np.ndarray, period: np.ndarray, where: columns.Where) -> np.ndarray:
        """The position of each subject's row in each period, or -1."""
        roles, shape = self._roles, (len(self._subjects.ids), len(self._periods))
        rows = self._subjects.hosts.total(len(codes))
        if shape[0] * shape[1] > max(50 * rows, 10**7) or self._nearly_empty(period):
            raise DataError(
                f"Column {roles.time!r} has {shape[1]:,} distinct values for {rows:,} rows, so the "
                "subjects do not share their periods. For visits on any day, use Panel.from_visits "
                "with the planned times, or Episodes.from_visits."
            )
        remedy = f"Group the values of {roles.time!r} into wider periods, or use Episodes."
        limits.require_at_most(shape[1], limits.PERIODS, "periods", remedy)
        index, order = np.full(shape, -1, np.int32), np.arange(len(codes), dtype=np.int32)

        def fill(own: slice) -> None:
            index.ravel()[codes[own] * np.int64(shape[1]) + period[own]] = order[own]

        for_blocks(fill, (len(order), 1))
        if np.count_nonzero(index >= 0) < len(order):
            twice = pd.DataFrame({"id": codes, "period": period}).duplicated(keep="last")
            key = f"{roles.id!r} and {roles.time!r}" if roles.time else f"{roles.id!r} (no time=)"
            raise DataError(
                f"There are duplicate rows for {where(first(twice))}. A panel needs one row for "
                f"each value of {key}."
            )
        return index

    def _nearly_empty(self, period: np.ndarray) -> bool:
        """Whether the periods are many, and most hold a row of hardly anyone still followed."""
        each = for_blocks(
            lambda x: np.bincount(period[x], None, len(self._periods)), (len(period), 1)
        )
        counts = self._subjects.hosts.total(np.sum(each, axis=0))
        skipping = np.maximum.accumulate(counts[::-1])[::-1] > counts  # else subjects just leave
        sparse = np.median(counts) < max(3, 0.02 * len(self._subjects.ids))
        return bool(len(counts) >= MANY_PERIODS and sparse and skipping.mean() > 0.2)

    def _without_gaps(self, index: np.ndarray) -> np.ndarray:
        present, subjects, time = index >= 0, self._subjects, self._roles.time
        unbroken, skipping = ~from_first(~present), np.zeros(len(index), bool)
        skipping[np.flatnonzero(present & ~unbroken) // index.shape[1]] = True
        late = subjects.here & ~present[:, 0]
        counts = self._roles.count is not None  # which no other row can stand in for
        refused = self._gaps == "error" or (counts and self._gaps == "carry")
        if late.any() or (skipping.any() and refused):
            i = first(late if late.any() else skipping)
            remedy = (
                "Everyone must start in the first period: count time from each subject's entry. "
                "If a first visit was only missed, give gaps='missing'. For SequentialTrials on "
                "calendar time, give delayed_entry=True."
                if late.any()
                else "Say what a skipped period means with gaps='censor', 'carry' or 'missing'. If "
                "visits fall on any day, use Panel.from_visits."
            )
            if counts:
                remedy = (
                    "Its count is unknown. Add the row, with 0 if there was no event. "
                    + "Count time from each subject's entry." * bool(late.any())
                    + "Or gaps='censor' counts the subject as lost from then on." * (not late.any())
                )
            missed = first(~present[i]) + (0 if self._entries is None else self._entries[i])
            raise DataError(
                f"Subject {show(subjects.ids[i])} has a gap: no row at {time} "
                f"{show(self._periods[missed])} (column {time!r}), but a later one. " + remedy
            )
        if count := subjects.hosts.total(skipping.sum()):
            who = counted(count, "subject who skips", "subjects who skip")
            if self._gaps == "censor":
                action = f"{agreeing(count, 'counts', 'count')} as lost from it"
            else:
                action = f"{agreeing(count, 'carries', 'carry')} their last row"
            self._notes.append(f"{who} a period {action}.")
        if self._gaps == "censor":
            return np.where(unbroken, index, -1)
        if skipping.any():
            latest = np.maximum.accumulate(present * np.arange(index.shape[1]), axis=1)
            followed = np.logical_or.accumulate(present[:, ::-1], axis=1)[:, ::-1]
            return np.where(followed, np.take_along_axis(index, latest, axis=1), -1)
        return index

    def _cohort(self, arm: Level | None) -> Cohort:
        subjects, roles = self._subjects, self._roles
        members = subjects.of_arm(arm)
        index = self._index[members]
        present = index >= 0
        subject, position = (
            np.broadcast_to(x, index.shape)[present]
            for x in np.indices(index.shape, np.int32, True)
        )
        coded = np.empty(index.shape)

        def lay_out(own: slice) -> None:
            coded[own] = np.where(present[own], self._treatment.take(index[own]), np.nan)

        for_blocks(lay_out, index.shape)
        ids = subjects.ids[members]
        entries = None if self._entries is None else self._entries[members]
        rows = Rows(
            self._table,
            index[present],
            subject,
            position if entries is None else position - entries[subject],
            ids,
            roles.time,
            self._periods,
            subjects.hosts,
            entries=entries,
        )
        return Cohort(
            roles=roles,
            subjects=subjects,
            arm=arm,
            members=members,
            periods=self._periods,
            present=present,
            rows=rows,
            outcome=self._outcome[members],
            coded=coded,
            labels=self._labels,
            endings=None if self._endings is None else self._endings[members],
            recorded_counts=None if self._counts is None else self._counts[members],
            later_periods=len(self._all_periods) - len(self._periods),
            joint=self._joint,
            origin=self._origin,
            spread_events=self._spread,
            reasons=None if self._reasons is None else self._reasons[index[:, 0]],
        )


def _narrowed(values: np.ndarray) -> np.ndarray:
    """As bytes, if they are all small whole numbers."""
    with np.errstate(invalid="ignore"):
        narrow = values.astype(np.int8)
    return narrow if np.array_equal(narrow, values) else values


def _moved(index: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Each subject's rows, so many periods later. Only empty cells go round the ends."""
    source = (np.arange(index.shape[1]) - periods[:, None]) % index.shape[1]
    return np.take_along_axis(index, source, axis=1)


def _read_treatment(
    frame: pd.DataFrame, roles: Roles, where: columns.Where, hosts: Hosts
) -> tuple[np.ndarray, pd.Index | None]:
    """Each row's treatment as a number, and the labels that the numbers index if it is text."""
    if roles.exposure is None:
        return np.zeros(len(frame), np.int8), None
    series = frame[roles.exposure]
    if roles.adherence is not None:
        adherence = columns.numbers(series, where)
        if np.any(outside := (adherence < 0) | (adherence > 1)):
            raise DataError(
                f"Column {roles.adherence!r} is {show(adherence[first(outside)])} for "
                f"{where(first(outside))}. Code adherence from 0 to 1, with 1 for on protocol."
            )
        return 1 - adherence, None
    if series.dtype in (bool, np.int8):  # a cohort makes floats of them
        return series.to_numpy(np.int8), None
    values = columns.values(series, where, labels=True)
    if isinstance(values, np.ndarray):
        return _narrowed(values), None
    digits = pd.to_numeric(values.categories, errors="coerce").notna()
    if np.asarray(digits).any():
        return columns.numbers(series, where), None
    labels = values.categories
    if not isinstance(series.dtype, pd.CategoricalDtype):
        labels = pd.Index(sorted(set().union(*hosts.gather(set(labels)))))
    codes = labels.get_indexer(values.categories)[values.codes]
    return np.where(values.codes < 0, np.nan, codes), labels
