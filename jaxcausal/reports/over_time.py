"""What a report says about a fit over time: its curve, and its results at chosen times."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

from jaxcausal.columns import show_time
from jaxcausal.keywords import Time
from jaxcausal.results.estimates import Estimates
from jaxcausal.results.fit import Fit
from jaxcausal.results.intervals.standard_errors import Resampling
from jaxcausal.results.over_time.curve import Curve
from jaxcausal.results.over_time.curve_source import CurveSource
from jaxcausal.results.over_time.fit_with_curves import FitWithCurves

MOST_ROWS = 5000  # times of a curve, in the saved tables
MOST_VISITS, MOST_COLUMNS = 12, 3  # in the page's table of a curve


@dataclasses.dataclass(frozen=True)
class Reading:
    """One way to read a fit: at a time or as a restricted mean, and then perhaps as a ratio."""

    at: Time | None = None
    rmst: Time | bool | None = None  # True for the horizon
    ratio: bool = False
    hazard_ratio: bool = False
    options: tuple[tuple[str, Any], ...] = ()  # the hazard ratio's arguments

    def of(self, fit: FitWithCurves, seed: int = 0) -> Fit:
        """`seed` is for the fits whose results come from a bootstrap."""
        if self.at is not None:
            fit = fit.at(self.at, seed=seed)
        if self.rmst is not None:
            fit = fit.rmst(self.at if self.rmst is True else self.rmst, seed=seed)
        if self.hazard_ratio:
            return fit._hazard_ratio(dict(self.options), Resampling(seed=seed))
        return fit.ratio(seed=seed) if self.ratio else fit

    def title(self, fit: Fit) -> str:
        """Of the result that `of` gave."""
        if self.hazard_ratio:
            meanings = fit._meanings.values()
            ratio = next((x for x in meanings if x.role == "difference"), next(iter(meanings)))
            return f"Hazard ratio{ratio.through and f',{ratio.through}'}{ratio.given}"
        curves, outcome = fit._curves, fit._task.outcome
        assert curves is not None
        clock, time = curves.time_name, curves.horizon if outcome.cumulative else self.at
        if self.rmst is not None:
            limit = time if self.rmst is True else self.rmst
            return f"Restricted mean time without the event, to {clock} {show_time(limit)}"
        if outcome.cumulative:
            return f"{outcome.quantity.capitalize()} through {clock} {show_time(time)}"
        return "At the last visit" if time is None else f"At {clock} {show_time(time)}"


def usual_curves(fit: Fit, *, pooled: bool = False) -> CurveSource[Fit] | None:
    """The fit's curves, if a report shows them without being asked."""
    if fit._curves is None or (pooled and fit._resamples_curves):
        return None
    return fit._curves if fit._curves.shown_in_reports else None


class VisitTable(NamedTuple):
    clock: str
    parameters: list[str]
    rows: dict[str, dict[str, Any]]  # by time and then by parameter


def by_visit(fit: Fit, curve: list[dict[str, Any]]) -> VisitTable | None:
    """A curve over a few visits as a table. If it has many labels, only the differences."""
    if fit._curves is None or fit._task.data._in_continuous_time:
        return None
    names = list(dict.fromkeys(row["parameter"] for row in curve))
    if len(names) > MOST_COLUMNS:
        names = [x for x in names if x.startswith("difference")]
    rows: dict[str, dict[str, Any]] = {}
    for row in curve:
        rows.setdefault(show_time(row["time"]), {})[row["parameter"]] = row
    fits_page = 0 < len(names) <= MOST_COLUMNS and len(rows) <= MOST_VISITS
    return VisitTable(fit._curves.time_name, names, rows) if fits_page else None


def tables(
    curve: Curve | None, readings: list[tuple[str, Estimates]], level: float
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
    if curve._timelines:
        yield "medians", curve.median.reset_index()
