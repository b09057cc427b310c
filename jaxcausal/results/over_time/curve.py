"""Estimates over time, as a table and as a figure."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcausal.engine.resampling import MANY_CARRIERS
from jaxcausal.errors import SpecificationError
from jaxcausal.keywords import Time
from jaxcausal.results import display
from jaxcausal.results.fit import Fit
from jaxcausal.results.intervals.base import WaldInterval
from jaxcausal.results.intervals.inference import checked_count, checked_level
from jaxcausal.results.intervals.standard_errors import Resampling
from jaxcausal.results.meanings import Meaning, controls, known_parameter, with_role
from jaxcausal.results.over_time import curve_bands, curve_plots
from jaxcausal.results.over_time.curve_bands import PointwiseRule
from jaxcausal.results.over_time.curve_estimates import Trajectory, band_df
from jaxcausal.results.over_time.curve_source import CurveSource

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_SHOWN = 12  # times, when a curve is printed
HALF = 1e-9  # how far from one half a risk may lie by rounding


class Curve:
    """Estimates at every time.

    Attributes:
        table: `time`, `parameter`, `estimate`, `se`, the pointwise `lower` and `upper`, and
            `band_lower` and `band_upper`, which hold for all of one parameter's times at once.
        level: Of the intervals and the bands.
        notes: Where a curve starts late, ends early, was made monotone, or has thin support.
    """

    def __init__(
        self,
        source: CurveSource[Fit],
        level: float = 0.95,
        times: Sequence[Time] | None = None,
        resampling: Resampling | None = None,
    ) -> None:
        self.level, resampling = checked_level(level), resampling or Resampling()
        seed = checked_count("seed", resampling.seed, 0)
        fit, found = source.estimates(times, resampling)
        self.notes, self._continuous = list(found.notes), found.continuous
        self._title, self._time, self._timelines = fit._title, found.name, found.timelines
        self._warnings = list(dict.fromkeys(map(str, [*fit.warnings, *found.warnings])))
        other = Meaning("other", None)
        self._meanings = {name: fit._meanings.get(name, other) for name in found.trajectories}
        tables: dict[str, curve_bands.Limits] = {}
        for name, trajectory in found.trajectories.items():
            trajectory, rule = _following(fit, name, trajectory, found.horizon, level)
            tables[name] = curve_bands.limits(trajectory, self._meanings[name], tables, rule, seed)
        self.table = _stacked(found.times, tables)

    @property
    def median(self) -> pd.DataFrame:
        """For each risk, the first time at which it reaches one half, with an interval.

        If the risk stays at exactly one half until a later rise, it is midway between the two
        times, as in R. The limits are the times at which the pointwise limits reach one half, by
        the same rule. One that is not reached is NaN.
        """
        if any(line.recurs for line in self._timelines.values()):
            raise SpecificationError(
                "A mean count has no median time. For the median time to the first event, give the "
                "data that event alone, as event=."
            )
        if not self._timelines:
            raise SpecificationError("A median time needs a curve of risks, from data with event=.")
        found = {}
        for name in self._timelines:
            rows = self.table[self.table["parameter"] == name]
            found[name] = {
                limit: _time_at_half(rows["time"], rows[column])
                for limit, column in (("estimate",) * 2, ("lower", "upper"), ("upper", "lower"))
            }
        return pd.DataFrame.from_dict(found, orient="index").rename_axis("parameter")

    def plot(
        self,
        parameter: str | Sequence[str] | None = None,
        *,
        survival: bool = False,
        band: bool = True,
        at_risk: bool = True,
        censored: bool = True,
        ax: Axes | None = None,
    ) -> Axes:
        """Each arm's or regime's curve, or those of the named parameters. Returns the axes.

        Args:
            survival: Draw one minus each risk.
            band: Outline the simultaneous band, around the shaded pointwise intervals.
            at_risk: Print the numbers at risk below the risks.
            censored: Mark the times at which subjects are censored, on curves that count them.
        """
        if parameter is None:
            names = with_role(self._meanings, "outcome") or list(self._meanings)
        else:
            named = [parameter] if isinstance(parameter, str) else parameter
            names = [known_parameter(self._meanings, name) for name in named]
        if survival and any(
            self._meanings[name].scale != "risk" or name not in self._timelines for name in names
        ):
            raise SpecificationError("survival=True draws one minus a risk, so it needs risks.")
        band = band and bool(self.table["band_lower"].notna().any())
        style = curve_plots.CurveStyle(
            self._time, self.level, survival, band, at_risk, censored, self._continuous
        )
        meanings = {name: self._meanings[name] for name in names}
        return curve_plots.draw(self.table, meanings, self._timelines, style, ax)

    def _shown(self) -> tuple[str, pd.DataFrame, display.Sections]:
        times, title = self.table["time"].unique(), f"{self._title}, by {self._time}"
        if len(times) > MOST_SHOWN:
            title += f" (.table has all {len(times):,} times)"
            times = times[np.linspace(0, len(times) - 1, MOST_SHOWN).round().astype(int)]
        table = self.table[self.table["time"].isin(times)].set_index("parameter")
        sections = {
            display.CONTROL: controls(self._meanings),
            "Notes": self.notes,
            "Warnings": self._warnings,
        }
        return title, table, sections

    def __repr__(self) -> str:
        return display.as_text(*self._shown())

    def _repr_html_(self) -> str:
        return display.as_html(*self._shown())


def _time_at_half(times: pd.Series, risks: pd.Series) -> Time | float:
    reached, passed = (times[risks > 0.5 + side * HALF] for side in (-1, 1))
    if reached.empty:
        return np.nan
    start = reached.iloc[0]
    if passed.empty or passed.iloc[0] == start or isinstance(start, str):  # text has no midpoint
        return start
    return start + (passed.iloc[0] - start) / 2


def _following(
    fit: Fit, name: str, trajectory: Trajectory, horizon: int | None, level: float
) -> tuple[Trajectory, PointwiseRule]:
    """Each visit has a fit of its own. Risks borrow the correction of the fit at the horizon."""
    analysis = fit._analysis
    inflation, between = analysis.subjects.sample.few_clusters
    df, borrowed = between, np.ones(len(trajectory.se))
    if analysis.smooth:
        inflation, df = 1.0, float(fit.df.get(name, np.inf))
    if analysis.smooth and fit._task.outcome.cumulative:
        i, own = fit._names.index(name), fit._intervals[name]
        inflation, df = fit._inflation()[i], df if isinstance(own, WaldInterval) else between
        (few,) = band_df(analysis.subjects.sample.by_unit(fit._influence[:, [i]]))
        if 0 < few < MANY_CARRIERS:  # the correction falls off as more units carry the variance
            many = trajectory.carriers >= MANY_CARRIERS
            borrowed[many] = few / trajectory.carriers[many]
        if horizon is not None and np.isclose(trajectory.estimate[horizon], own.estimate):
            trajectory = dataclasses.replace(trajectory, intervals={horizon: own})
    rule = PointwiseRule(level, df / borrowed, between, analysis.corrects)
    se = trajectory.se * (1 + (inflation - 1) * borrowed)
    return dataclasses.replace(trajectory, se=se), rule


def _stacked(times: pd.Index, tables: Mapping[str, curve_bands.Limits]) -> pd.DataFrame:
    """One parameter after another, at the times at which each has an estimate."""
    known = [np.flatnonzero(~np.isnan(table["estimate"])) for table in tables.values()]
    parameter = np.repeat(np.arange(len(tables)), [len(x) for x in known])
    columns = {
        "time": times.take(np.concatenate(known)),
        "parameter": pd.Index(list(tables)).take(parameter),
    }
    for name in curve_bands.COLUMNS:
        pieces = zip(tables.values(), known, strict=True)
        columns[name] = np.concatenate([table[name][rows] for table, rows in pieces])
    return pd.DataFrame(columns, copy=False)
