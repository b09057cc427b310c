"""A cohort study whose data are a table of subjects and tables of their dated records."""

from __future__ import annotations

import datetime
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxcausal.data import conditions
from jaxcausal.data.conversion import Hurdle
from jaxcausal.data.episodes.episodes import Episodes
from jaxcausal.data.panel.panel import Panel
from jaxcausal.data.records.assembly import Assembly
from jaxcausal.data.records.eligibility import flow_chart
from jaxcausal.data.records.ending import Departures
from jaxcausal.data.records.first import First
from jaxcausal.data.records.linkage import Linkage
from jaxcausal.data.records.query import RecordColumn
from jaxcausal.data.visits.visits import Origin
from jaxcausal.errors import DataError, SpecificationError, checked_keywords
from jaxcausal.formulas.syntax import quoted
from jaxcausal.keywords import Better, Frame, Level
from jaxcausal.wording import counted

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Records:
    """A cohort that is built from linked tables, with no column that looks ahead.

    A row (start, stop] knows the records up to and including its start, and no later one.

    Args:
        subjects: A frame with one row for each subject. Its columns are taken as known at time
            zero, but for those that `stop` and the events read, which the rows do not keep.
        tables: Frames of records, each under a name of your choice. No frame is ever changed.
        id: The column that names the subject in every table.
        time: The column with each record's date or time, or a dict of them by table. A date with a
            time of day is that moment, and one without is the start of its day.
        origin: Time zero: a column of `subjects`, one time for all, or `First`, which gives them
            the column `origin`. Dates need it, and then count in days. For numbers it is 0.
        stop: When observation ended: a column of `subjects`, or one time. Beside dates, a number
            is days since time zero.
        end: The administrative end, in the same forms. Follow-up is cut there, and a blank `stop`
            means that it was reached.
        event, competing: `First`, or else a 0/1 column of `subjects` or a condition that says how
            observation ended at `stop`. If both come at one time, it is the event.
        lost: A 0/1 column of `subjects`, or a condition, that marks those lost to follow-up.
        baseline: By name, columns that are fixed at time zero: `Latest`, `Ever`, `Count`,
            `Exposure`, or an expression in the columns before it.
        updated: By name, those that change as records arrive and grow old.
        eligible: Conditions on any of these columns at time zero, which apply in order. The keys
            of a dict are their words in the flow chart.

    Example:
        >>> import pandas as pd
        >>> subjects = pd.DataFrame({"id": [1, 2, 3], "age": [61, 70, 15], "exit": 90, "died": 0})
        >>> tables = {"labs": pd.DataFrame({"id": [1, 1, 2], "day": [-9, 30, 0], "x": [4, 5, 6]})}
        >>> records = jc.Records(
        ...     subjects, tables, id="id", time="day", stop="exit", event="died",
        ...     updated={"x": jc.Latest("labs", "x")}, eligible={"Adult": "age >= 18"},
        ... )
        >>> records.flow()["subjects"].to_dict()
        {'All subjects': 3, 'Adult': 2}
        >>> records.to_frame()[["id", "start", "stop", "x"]]
           id  start  stop    x
        0   1    0.0  30.0  4.0
        1   1   30.0  90.0  5.0
        2   2    0.0  90.0  6.0
    """

    @checked_keywords
    def __init__(
        self,
        subjects: Frame,
        tables: Mapping[str, Frame],
        *,
        id: str,
        time: str | Mapping[str, str],
        origin: Origin | First = None,
        stop: str | float | datetime.date | None = None,
        end: str | float | datetime.date | None = None,
        event: str | First | None = None,
        competing: str | First | None = None,
        lost: str | None = None,
        baseline: Mapping[str, RecordColumn | str] | None = None,
        updated: Mapping[str, RecordColumn] | None = None,
        eligible: str | Sequence[str] | Mapping[str, str] | None = None,
    ) -> None:
        for key, given in (("tables", tables), ("baseline", baseline), ("updated", updated)):
            if not isinstance(given, Mapping) and (given is not None or key == "tables"):
                raise SpecificationError(
                    f"{key}= must be a dict with a name for each, not a {type(given).__name__}."
                )
        steps = _steps(eligible)
        linkage = Linkage(subjects, tables, id, time, origin)
        ways = {"event": event, "competing": competing, "lost": lost}
        departures = Departures(linkage, stop, end, ways)
        self._cohort = Assembly(linkage, departures, baseline or {}, updated or {}).cohort(steps)

    def flow(self) -> pd.DataFrame:
        """The subjects who pass each step in the choice of the cohort, and those it excludes."""
        hurdles = self._cohort.conversion.hurdles
        return pd.DataFrame(hurdles, columns=list(Hurdle._fields)).set_index("step")

    def plot_flow(self, ax: Axes | None = None) -> Axes:
        """The same as a flow chart."""
        return flow_chart(self._cohort.conversion.hurdles, ax)

    def usage(self) -> pd.DataFrame:
        """By table, the records that were read and used, and those set aside for each reason."""
        return self._cohort.usage.copy()

    def to_frame(self) -> pd.DataFrame:
        """The start-stop rows, in time since time zero. A row starts whenever a column changes."""
        return self._cohort.frame.copy()

    @checked_keywords
    def to_episodes(
        self,
        *,
        treatment: str | None = None,
        arm: str | None = None,
        control: Level | None = None,
        better: Better | None = None,
        cluster: str | None = None,
        weights: str | None = None,
    ) -> Episodes:
        """Those rows as `Episodes`, whose keywords these are."""
        frame, own = self._cohort.frame.copy(deep=False), self._cohort.roles
        roles = {"treatment": treatment, "arm": arm, "cluster": cluster, "weights": weights}
        for key, text in roles.items():
            if text is not None and not (isinstance(text, str) and text in frame):
                frame[text] = conditions.column(frame, text, key, own["id"], own["start"])
        if treatment is not None and frame[treatment].dtype.kind == "O":
            _require_numbers(frame[treatment])
        given: dict[str, Any] = roles | own
        episodes = Episodes(frame, control=control, better=better, **given)
        episodes._conversions = (self._cohort.conversion,)
        return episodes

    @checked_keywords
    def to_panel(
        self,
        width: float,
        *,
        treatment: str | None = None,
        arm: str | None = None,
        control: Level | None = None,
        better: Better | None = None,
        cluster: str | None = None,
        weights: str | None = None,
    ) -> Panel:
        """Those rows in periods of this width, as `Episodes.to_panel` cuts them."""
        episodes = self.to_episodes(
            treatment=treatment,
            arm=arm,
            control=control,
            better=better,
            cluster=cluster,
            weights=weights,
        )
        return episodes.to_panel(width)

    def __repr__(self) -> str:
        done = self._cohort.conversion
        size = f"{counted(done.hurdles[-1].subjects, 'subject')}, {counted(done.made, 'row')}"
        return "\n".join([f"Records({size})", *done.sentences()])


def _require_numbers(treatment: pd.Series) -> None:
    labels = [x for x in treatment.dropna().unique() if isinstance(x, str)]
    if pd.to_numeric(pd.Series(labels), errors="coerce").isna().any():
        raise DataError(
            f"The treatment {treatment.name!r} holds labels, and start-stop rows need numbers. Say "
            f'who is treated, as in treatment="{quoted(str(treatment.name))} == {labels[0]!r}".'
        )


def _steps(eligible: str | Sequence[str] | Mapping[str, str] | None) -> dict[str, str]:
    """Each condition, under its words in the flow chart."""
    pairs: list[tuple[Any, Any]]
    if isinstance(eligible, Mapping):
        pairs = list(eligible.items())
    else:
        listed = eligible if isinstance(eligible, list | tuple) else [eligible]
        pairs = [(text, text) for text in ([] if eligible is None else listed)]
    for _, text in pairs:
        if not isinstance(text, str):
            raise SpecificationError(
                f'eligible= takes conditions such as "age >= 18", not a {type(text).__name__}. To '
                "choose by records, name a column in baseline=, and write a condition on it."
            )
    return {str(step): text for step, text in pairs}
