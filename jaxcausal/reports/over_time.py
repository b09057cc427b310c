"""What a report says about a fit over time: its curve, and its results at chosen times."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

from jaxcausal.reports.readings import Derived
from jaxcausal.reports.vocabulary import Vocabulary
from jaxcausal.results.fit import Fit
from jaxcausal.results.over_time.curve import Curve
from jaxcausal.results.over_time.curve_source import CurveSource

MOST_ROWS = 5000  # times of a curve, in the saved tables
MOST_VISITS, MOST_COLUMNS = 12, 3  # in the page's table of a curve


def usual_curves(fit: Fit, *, pooled: bool = False) -> CurveSource[Fit] | None:
    """The fit's curves, if a report shows them without being asked."""
    if fit._curves is None or (pooled and fit._resamples_curves):
        return None
    return fit._curves if fit._curves.shown_in_reports else None


class VisitTable(NamedTuple):
    clock: str
    parameters: list[str]
    rows: dict[str, dict[str, Any]]  # by time and then by parameter


def by_visit(fit: Fit, curve: list[dict[str, Any]], words: Vocabulary) -> VisitTable | None:
    """A curve over a few visits as a table. If it has many labels, only the differences."""
    if fit._curves is None or fit._task.data._in_continuous_time:
        return None
    names = list(dict.fromkeys(row["parameter"] for row in curve))
    if len(names) > MOST_COLUMNS:
        names = [x for x in names if x.startswith("difference")]
    rows: dict[str, dict[str, Any]] = {}
    for row in curve:
        rows.setdefault(words.time(row["time"]), {})[row["parameter"]] = row
    fits_page = 0 < len(names) <= MOST_COLUMNS and len(rows) <= MOST_VISITS
    clock = fit._curves.time_name
    clock = words.time_heading if clock == words.clock else clock
    return VisitTable(clock, names, rows) if fits_page else None


def tables(
    curve: Curve | None, readings: list[Derived], level: float
) -> Iterator[tuple[str, pd.DataFrame]]:
    for title, fit in readings:
        table = fit.summary(level).rename_axis("parameter").reset_index()
        compared = [fit._meanings[name].role != "outcome" for name in table["parameter"]]
        table["p_value"] = table["p_value"].where(compared)
        yield "over_time", table.assign(result=title)[["result", *table.columns]]
    if curve is None:
        return
    times = curve.table["time"].unique()
    kept = times[::-1][:: -(-len(times) // MOST_ROWS)]
    yield "curves", curve.table[curve.table["time"].isin(kept)]
    if curve._timelines and not any(x.recurs for x in curve._timelines.values()):
        yield "medians", curve.median.reset_index()
