"""Who was in the study, and how their treatment went over time."""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcausal.columns import show
from jaxcausal.data.episodes.episodes import Episodes
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.data.layout import Layout
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.data.panel.endings import Reason
from jaxcausal.data.panel.panel import Panel
from jaxcausal.keywords import Level
from jaxcausal.results.fit import Fit
from jaxcausal.wording import counted

MOMENTS = 60  # at which start-stop data are summarised


class FlowStage(NamedTuple):
    """The size of the data after one step of their preparation."""

    step: str
    rows: int
    subjects: int | None
    remark: str = ""


def study_of(fit: Fit) -> Panel | Episodes | None:
    """The fit's data, unless they are a user's own arrays, which have no flow of subjects."""
    data = fit._task.data
    return data if isinstance(data, Panel | Episodes) else None


def preparation(stages: Sequence[FlowStage], data: Layout, imputed: bool = False) -> pd.DataFrame:
    """A plan's steps and then what laid the data out anew. Empty if they were only read."""
    found, subjects = list(stages), len(data._subjects.ids)
    if imputed:
        rows = data._conversions[0].read if data._conversions else len(data._frame)
        if data._conversions and (hurdles := data._conversions[0].hurdles):
            rows = subjects = hurdles[0].subjects
        remark = "The counts from here on, and the diagnostics, are of this one."
        found.append(FlowStage("Take the first imputation", rows, subjects, remark))
        subjects = len(data._subjects.ids)
    for done in data._conversions:
        for step, count, excluded in done.hurdles[bool(stages) :]:  # a plan has read them already
            remark = f"That excludes {counted(excluded, 'subject')}." if excluded else ""
            found.append(FlowStage(step, count, count, remark))
        found.append(FlowStage(done.step, done.made, subjects, " ".join(done.sentences())))
    return pd.DataFrame(found if len(found) > bool(stages) else [], columns=list(FlowStage._fields))


def left_early(study: Cohort | Histories) -> np.ndarray | None:
    """Marks those whose follow-up is cut short. None if the data do not tell them from the rest."""
    if isinstance(study, Cohort):
        return (
            ~study.seen if study.reasons is None else ~study.seen & (study.reasons == Reason.LOST)
        )
    if study.end is not None:
        return study.lost | (~study.event & ~study.competing & (study.exit < study.end))
    if study.roles.lost is not None:
        return study.lost
    return np.isnan(study.outcome) if study.roles.event is None else None


def tables(data: Layout) -> dict[str, pd.DataFrame]:
    """`subjects` by arm, and `adherence` by arm and time."""
    totals, courses = [], []
    for arm in data._subjects.arms:
        name = "all" if arm is None else show(arm)
        total, course = _of_arm(data, arm)
        totals.append({"arm": name, **total})
        courses.append(course.assign(arm=name)[["arm", *course.columns]])
    return {"subjects": pd.DataFrame(totals), "adherence": pd.concat(courses, ignore_index=True)}


@functools.singledispatch
def _of_arm(data: Layout, arm: Level | None) -> tuple[dict[str, Any], pd.DataFrame]:
    """An arm's totals, and its course over time. Each layout has its own."""
    raise TypeError(f"{type(data).__name__} has no flow of subjects.")


@_of_arm.register
def _panel(data: Panel, arm: Level | None) -> tuple[dict[str, Any], pd.DataFrame]:
    cohort, flow = data._cohort(arm), data.flow()
    flow = (flow if arm is None else flow.xs(arm)).rename_axis("time").reset_index()
    total = {"subjects": len(cohort.members)}
    if cohort.roles.exposure is None or cohort.labels is not None:
        flow = flow.drop(columns=["on_protocol", "leave"])
    else:
        total["left_protocol"] = flow["leave"].sum()
        coded = pd.DataFrame(cohort.coded).mean().to_numpy()
        flow["mean_exposure"] = coded if cohort.roles.adherence is None else 1 - coded
    if cohort.endings is not None:
        names = {"competing": "competing_events"}
        endings = flow.columns.intersection(["lost", "censored", "competing", "events"])
        total |= {names.get(x, x): flow[x].sum() for x in endings if x == "events" or flow[x].any()}
        if cohort.recurs:
            total["with_events"] = cohort.counts.any(axis=1).sum()
        return total, flow
    total |= {"lost": flow["lost"].sum(), "with_outcome": cohort.seen.sum()}
    if "leave" in flow:
        total["completed_on_protocol"] = (cohort.seen & (cohort.coded == 0).all(axis=1)).sum()
    return total, flow


@_of_arm.register
def _episodes(data: Episodes, arm: Level | None) -> tuple[dict[str, Any], pd.DataFrame]:
    rows = data._cohort(arm)
    flow = data.flow().loc[["all" if arm is None else arm]].to_dict("records")[0]
    total = {
        name: flow[name]
        for name in ("subjects", "ever_treated", "change_treatment")
        if name in flow
    }
    if (lost := left_early(rows)) is not None:
        total["lost"] = lost.sum()
    if rows.roles.competing is not None:
        total["competing_events"] = rows.competing.sum()
    if rows.roles.event is not None:
        total["events"] = flow["events"]
    if rows.roles.recurrent:
        total["with_events"] = np.count_nonzero(rows.events_by(None))
    if rows.roles.outcome is not None:
        total["with_outcome"] = np.isfinite(rows.outcome).sum()
    times = np.unique(rows.start)
    if len(times) > MOMENTS or rows.grid is None:
        times = np.linspace(times[0], rows.stop.max(), MOMENTS, endpoint=False)
    doses = (rows.dose[(rows.start <= time) & (time < rows.stop)] for time in times)
    course = [(len(dose), dose.mean() if len(dose) else np.nan) for dose in doses]
    table = pd.DataFrame(course, columns=["followed", "mean_exposure"])
    if rows.roles.treatment is None:
        table = table.drop(columns="mean_exposure")
    return total, table.assign(time=times)[["time", *table.columns]]


def roles(data: Layout) -> dict[str, Any]:
    """The columns that play a part, and the control arm if the data name it."""
    found = {key: x for key, x in data._roles.given().items() if x is not None}
    subjects = data._subjects
    return found | ({"control": show(subjects.control)} if subjects.control_stated else {})


def description(data: Layout) -> dict[str, Any]:
    """The layout, the roles of the columns, and a checksum of the values."""
    return {
        "layout": type(data).__name__,
        "rows": len(data._frame),
        "roles": roles(data),
        "values_sha256": checksum(data._frame),
    }


def checksum(frame: pd.DataFrame) -> str:
    """SHA-256 of the values by column name. It ignores how the numbers are stored."""
    digest = hashlib.sha256()
    for name, column in sorted(frame.items(), key=lambda item: str(item[0])):
        digest.update(f"{name}\0".encode(errors="backslashreplace"))
        if pd.api.types.is_numeric_dtype(column):
            values = column.to_numpy(float, na_value=np.nan) + 0.0
            digest.update(np.where(np.isnan(values), np.nan, values).astype("<f8").tobytes())
        else:
            codes, distinct = pd.factorize(column.map(str, na_action="ignore"))
            digest.update("\0".join(distinct).encode(errors="backslashreplace"))
            digest.update(codes.astype("<i8").tobytes())
    return digest.hexdigest()
