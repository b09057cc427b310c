"""What a report says about a fit over time: its curve, and its results at chosen times."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import pandas as pd

from jaxcausal.columns import show
from jaxcausal.keywords import Time
from jaxcausal.results.curve import Curve
from jaxcausal.results.estimates import Estimates
from jaxcausal.results.fit import Fit
from jaxcausal.results.fit_over_time import FitOverTime
from jaxcausal.results.regime_plots import are_many
from jaxcausal.results.timeline import RiskModel

MOST_ROWS = 5000  # times of a curve, in the saved tables


@dataclasses.dataclass(frozen=True)
class Reading:
    """One way to read a fit: at a time or as a restricted mean, and then perhaps as a ratio."""

    at: Time | None = None
    rmst: Time | bool | None = None  # True for the horizon
    ratio: bool = False
    hazard_ratio: bool = False

    def of(self, fit: FitOverTime) -> FitOverTime:
        if self.at is not None:
            fit = fit.at(self.at)
        if self.rmst is not None:
            fit = fit.rmst(None if self.rmst is True else self.rmst)
        if self.hazard_ratio:
            return fit.hazard_ratio()
        return fit.ratio() if self.ratio else fit

    def title(self, fit: FitOverTime) -> str:
        """Of the result that `of` gave."""
        clock, time = _time_name(fit), fit._time if fit._has_events else self.at
        if self.rmst is not None:
            limit = time if self.rmst is True else self.rmst
            return f"Restricted mean time without the event, to {clock} {show(limit)}"
        if self.hazard_ratio:
            return f"Hazard ratio, through {clock} {show(time)}"
        if fit._has_events:
            return f"Risk through {clock} {show(time)}"
        return "At the last visit" if time is None else f"At {clock} {show(time)}"


def _time_name(fit: FitOverTime) -> str:
    return fit._timelines[0].name if fit._has_events else fit._data._roles.time


def has_risks(fit: Fit) -> bool:
    """Whether the fit has a few curves of risks, which a report shows without being asked."""
    if not isinstance(fit, FitOverTime) or not fit._has_events or are_many(fit._labels):
        return False
    return isinstance(fit._parts[0].model, RiskModel) and not fit._analysis.maps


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
