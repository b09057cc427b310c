"""What a report says about a fit over time: its curve, and its results at chosen times."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

from jaxcausal.columns import show_time
from jaxcausal.data.panel.panel import Panel
from jaxcausal.estimators.survival.counterfactual.fit import CounterfactualFit
from jaxcausal.estimators.survival.switching.fit import SwitchingFit
from jaxcausal.keywords import Time
from jaxcausal.results.estimates import Estimates
from jaxcausal.results.fit import Fit
from jaxcausal.results.over_time.curve import Curve
from jaxcausal.results.over_time.fit_over_time import FitOverTime
from jaxcausal.results.over_time.regime_plots import are_many
from jaxcausal.results.over_time.survival_results import has_risks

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

    def of(self, fit: Any, seed: int = 0) -> Any:
        """`seed` is for the fits whose results come from a bootstrap."""
        drawn = {"seed": seed} if isinstance(fit, CounterfactualFit) else {}
        if self.at is not None and (self.rmst is None or not drawn):
            fit = fit.at(self.at, **drawn)
        if self.rmst is not None:
            fit = fit.rmst(self.at if self.rmst is True else self.rmst, **drawn)
        if self.hazard_ratio:
            result = fit.hazard_ratio(**drawn | dict(self.options))
            return result if isinstance(result, Fit) else result.fit
        if not self.ratio:
            return fit
        return fit.ratio(**drawn) if isinstance(fit, CounterfactualFit) else fit.ratio()

    def title(self, fit: Any) -> str:
        """Of the result that `of` gave."""
        if self.hazard_ratio:
            meanings = fit._meanings.values()
            ratio = next((x for x in meanings if x.role == "difference"), next(iter(meanings)))
            return f"Hazard ratio{ratio.through and f',{ratio.through}'}{ratio.given}"
        has_events = fit._data._roles.event is not None
        clock, time = time_name(fit), fit._time if has_events else self.at
        if self.rmst is not None:
            limit = time if self.rmst is True else self.rmst
            return f"Restricted mean time without the event, to {clock} {show_time(limit)}"
        if has_events:
            return f"Risk through {clock} {show_time(time)}"
        return "At the last visit" if time is None else f"At {clock} {show_time(time)}"


def time_name(fit: Any) -> str:
    if not isinstance(fit, FitOverTime):
        return fit._data._roles.time_name
    return fit._timelines[0].name if fit._has_events else fit._data._roles.time


def shows_curve(fit: Fit, *, pooled: bool = False) -> bool:
    """Whether the fit has a few curves of risks, which a report shows without being asked."""
    if isinstance(fit, SwitchingFit):
        return not pooled
    return has_risks(fit) and not are_many(fit._labels)


class VisitTable(NamedTuple):
    clock: str
    parameters: list[str]
    rows: dict[str, dict[str, Any]]  # by time and then by parameter


def by_visit(fit: Any, curve: list[dict[str, Any]]) -> VisitTable | None:
    """A curve over a few visits as a table. If it has many labels, only the differences."""
    names = list(dict.fromkeys(row["parameter"] for row in curve))
    if len(names) > MOST_COLUMNS:
        names = [x for x in names if x.startswith("difference")]
    rows: dict[str, dict[str, Any]] = {}
    for row in curve:
        rows.setdefault(show_time(row["time"]), {})[row["parameter"]] = row
    fits_page = 0 < len(names) <= MOST_COLUMNS and len(rows) <= MOST_VISITS
    return (
        VisitTable(time_name(fit), names, rows)
        if fits_page and isinstance(fit._data, Panel)
        else None
    )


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
