"""The observed outcomes and the reasons for dropout, laid out as a report shows them."""

from __future__ import annotations

from typing import NamedTuple

import pandas as pd

from jaxcausal.columns import show, show_time
from jaxcausal.reports import observed
from jaxcausal.reports.contents import Contents
from jaxcausal.reports.rounding import number
from jaxcausal.reports.vocabulary import Vocabulary

MOST_ROWS, MOST_COLUMNS = 14, 9
COUNTS = {"at_risk": "At risk", "events": "Events", "competing": "Competing"}
STATUS = {
    "left early": "Left the study early",
    "censored": "Censored",
    "other": "Did not leave early, but have an entry",
}


class ObservedTable(NamedTuple):
    caption: str
    time: str  # the heading of the first column
    groups: list[str]
    headings: list[str]  # under each group
    rows: list[tuple[str, list[str]]]
    totals: list[tuple[str, list[str]]]


class ReasonGroup(NamedTuple):
    """The subjects of one status, with a cell for each arm."""

    status: str
    totals: list[str]
    rows: list[tuple[str, list[str]]]


def group_names(contents: Contents, table: pd.DataFrame) -> dict[str, str]:
    assert contents.data is not None
    words, column = contents.words, observed.grouped_by(contents.data._cohort(None))
    groups = table["group"].unique()
    if column is None:
        return dict.fromkeys(groups, "All subjects")
    if column == words.roles.get("arm"):
        return {x: words.arm(x) for x in groups}
    return {x: f"{words.label(column)} at entry: {words.value(column, x)}" for x in groups}


def outcomes(contents: Contents, table: pd.DataFrame) -> list[ObservedTable]:
    """The control comes first, as it does at baseline. Many groups take several tables."""
    if contents.data is not None and contents.data._subjects.control_stated:
        control = show(contents.data._subjects.control)
        table = table.sort_values("group", key=lambda x: x != control, kind="stable")
    words, names = contents.words, list(group_names(contents, table).values())
    groups = [own.reset_index(drop=True) for _, own in table.groupby("group", sort=False)]
    step = -(-len(groups[0]) // MOST_ROWS)
    lay_out = _events
    if "mean" in table:
        lay_out, groups = _measured, [own.iloc[::-step].iloc[::-1] for own in groups]
    most = MOST_COLUMNS // (3 if "competing" in table else 2)
    starts = range(0, len(groups), most)
    return [lay_out(words, names[i : i + most], groups[i : i + most], step) for i in starts]


def _measured(
    words: Vocabulary, names: list[str], groups: list[pd.DataFrame], step: int
) -> ObservedTable:
    is_binary, scale = "responders" in groups[0], pd.concat(groups)["sd"].median() / 10

    def cells(row: pd.Series) -> list[str]:
        if not row["n"]:
            return ["0", ""]
        summary = number(row["mean"], scale) + f" ({number(row['sd'], scale)})" * int(row["n"] > 1)
        if is_binary:
            summary = f"{row['responders']:,.0f} ({row['mean']:.1%})"
        return [f"{row['n']:,.0f}", summary]

    has_times = "time" in groups[0] and "time" in words.roles
    times = list(map(words.time, groups[0]["time"])) if has_times else ["End of follow-up"]
    rows = [(x, [c for own in groups for c in cells(own.iloc[i])]) for i, x in enumerate(times)]
    caption = f"{words.with_unit(words.roles['outcome'])}, among those who have a value."
    caption += f" One visit in {step} is shown, and the saved table has all." * (step > 1)
    headings = ["n", "With the outcome" if is_binary else "Mean (SD)"]
    return ObservedTable(caption, words.time_heading * has_times, names, headings, rows, [])


def _events(
    words: Vocabulary, names: list[str], groups: list[pd.DataFrame], step: int
) -> ObservedTable:
    """Many periods are put together in runs of `step`."""
    keys = [key for key in COUNTS if key in groups[0]]
    rules = {key: "first" if key == "at_risk" else "sum" for key in keys}
    runs, times = groups[0].index // step, groups[0]["time"].map(words.time)
    pooled = pd.concat([own.groupby(runs).agg(rules) for own in groups], axis=1)
    ends = groups[0]["until"].map(show_time) if "until" in groups[0] else times
    spans = zip(times.groupby(runs).first(), ends.groupby(runs).last(), strict=True)
    rows = [
        (first if first == last else f"{first} to {last}", [f"{x:,}" for x in counts])
        for (first, last), counts in zip(spans, pooled.to_numpy(), strict=True)
    ]
    each = [(own, key) for own in groups for key in keys]
    totals = [("Total", ["" if key == "at_risk" else f"{own[key].sum():,}" for own, key in each])]
    if "time_at_risk" in groups[0]:
        unit = words.unit("time") and f" ({words.unit('time')})"
        scale = max(own["time_at_risk"].sum() for own in groups) / 100
        lived = [number(own["time_at_risk"].sum(), scale) * (key == "at_risk") for own, key in each]
        totals.append((f"Time at risk{unit}", lived))
    label = words.labelled("count") or words.labelled("event")
    events = f"Events ({label})" if label else "Events"
    caption = f"{events} in each interval, and the number at risk as it starts."
    return ObservedTable(
        caption, words.time_heading, names, [COUNTS[x] for x in keys], rows, totals
    )


def reasons(contents: Contents, table: pd.DataFrame, sizes: dict[str, int]) -> list[ReasonGroup]:
    """The commonest come first. A share is of all the subjects in the arm."""

    def cells(counts: pd.Series) -> list[str]:
        return [f"{x:,.0f} ({x / sizes[str(arm)]:.1%})" if x else "0" for arm, x in counts.items()]

    def called(reason: str) -> str:
        return contents.words.value(contents.dropout_reason, reason) or "No reason recorded"

    found, headings = [], dict(STATUS)
    if (table["status"] == "censored").any():
        headings["other"] = "Not censored, but have an entry"
    for status, words in headings.items():
        if len(own := table[table["status"] == status]):
            counts = own.pivot(index="reason", columns="arm", values="subjects")
            counts = counts.reindex(columns=list(sizes)).fillna(0)
            order = sorted(counts.index, key=lambda x: (x == "", -counts.loc[x].sum()))
            rows = [(called(reason), cells(counts.loc[reason])) for reason in order]
            found.append(ReasonGroup(words, cells(counts.sum()), rows))
    return found
