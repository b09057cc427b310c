"""The curves of an outcome that builds up over time: one model, with its influence functions."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from jaxcausal.analysis import risk_window
from jaxcausal.analysis.analysis import Analysis, Part
from jaxcausal.analysis.timeline import EVERY_TIME, RiskModel, Timeline
from jaxcausal.columns import show, show_time
from jaxcausal.engine.arrays import find
from jaxcausal.engine.solver import Model
from jaxcausal.keywords import Time
from jaxcausal.results.cautions import warn_of_new
from jaxcausal.results.fit import Fit
from jaxcausal.results.intervals.standard_errors import Resampling
from jaxcausal.results.meanings import with_role
from jaxcausal.results.over_time import curve_estimates, ratios, restricted_mean
from jaxcausal.results.over_time.curve import Curve
from jaxcausal.results.over_time.curve_estimates import CurveEstimates
from jaxcausal.results.over_time.curve_source import CurveSource
from jaxcausal.results.over_time.other_times import (
    made_from_risks,
    no_event,
    rechecked,
    refitted_at,
)
from jaxcausal.results.over_time.regime_plots import are_many


class ByInfluence(CurveSource[Fit]):
    """The parts' models give their whole path. Those that stop at the horizon are fitted again."""

    def at(self, time: Time | None, resampling: Resampling) -> Fit:
        self.require_path("at")
        fit, lines, time = self.fit, self.timelines, self.horizon if time is None else time
        if any(x.horizon_only or (x.can_extend and not x.is_reached(time)) for x in lines):
            return refitted_at(fit, time)
        risk_window.require_reached(self.by_place, time)
        last = self.timeline.position(time)

        def moved(part: Part) -> Part:
            assert part.setup.targets.timeline is not None
            model = part.model.replace(last=part.setup.targets.timeline.last_for(time))
            return part.derive(model, part.labels)

        analysis = fit._analysis.each_part(moved)
        ratios.require_defined(analysis, fit._meanings, self.timeline.when(last))
        return fit._derive(analysis, task=fit._task.at(time), warnings=rechecked(fit, analysis))

    def rmst(self, time: Time | None, resampling: Resampling) -> Fit:
        self.require_plain_risks("rmst")
        fit, timeline = self.fit, self.timeline
        limit = timeline.number(self.horizon if time is None else time)
        last = restricted_mean.last_needed(timeline, limit)
        if any(line.can_extend and last > line.last_known for line in self.timelines):
            return ByInfluence(refitted_at(fit, timeline.times[last])).rmst(limit, resampling)
        selected = restricted_mean.selected_at(self.timelines, limit)
        area = functools.partial(restricted_mean.restricted_mean, limit=limit, last=selected)
        analysis = self.whole_path.derived(area)
        span = f"{timeline.name} {show(timeline.origin)} to {show(limit)}"
        about = f"rmst is the mean time without the event, from {span}."
        return fit._derive(analysis, about=about, warnings=rechecked(fit, analysis))

    def estimates(
        self, times: Sequence[Time] | None, resampling: Resampling
    ) -> tuple[Fit, CurveEstimates]:
        self.require_path("curve")
        found = curve_estimates.of_risks(self.whole_path, self.fit._meanings, times, self.horizon)
        warn_of_new(found.warnings, self.fit.warnings)
        return self.fit, found

    @property
    def time_name(self) -> str:
        return self.timeline.name

    @property
    def read_at(self) -> Time | None:
        model, line = self._model, self.timeline
        if isinstance(model, restricted_mean.RestrictedMean):
            return line.origin + float(model.span)
        if not isinstance(model, RiskModel) and (
            self.stated_horizon is None or not any(find(RiskModel, model))
        ):
            return None
        time = self.horizon
        return line.times[line.position(time)] if line.discrete else line.number(time)

    @property
    def stated_horizon(self) -> Time | None:
        return self.fit._task.keyword("horizon")

    @property
    def horizon(self) -> Time:
        if self.stated_horizon is not None:
            return self.stated_horizon
        risk = next(find(RiskModel, self._model), None)
        last = risk_window.default_horizon(self.timelines) if risk is None else int(risk.last)
        return self.timeline.times[last]

    @property
    def timeline(self) -> Timeline:
        return self.timelines[0]

    @property
    def timelines(self) -> list[Timeline]:
        lines = (part.setup.targets.timeline for part in self.fit._parts)
        return [line for line in lines if line is not None]

    @property
    def by_place(self) -> risk_window.Lines:
        return dict(zip((part.place for part in self.fit._parts), self.timelines, strict=True))

    @functools.cached_property
    def whole_path(self) -> Analysis:
        """The analysis with its models fitted for every time up to the horizon."""
        partial = any(timeline.horizon_only for timeline in self.timelines)
        return self.fit._analysis.varying([EVERY_TIME]) if partial else self.fit._analysis

    def all_follow_up(self) -> Analysis:
        """The whole path, with the models that stop at the horizon fitted beyond it."""
        lines = self.timelines
        end = min(np.flatnonzero(x.at_risk)[-1] if x.can_extend else x.last_known for x in lines)
        if not any(x.can_extend and x.reach < end for x in lines):
            return self.whole_path
        return ByInfluence(self.fit._refit(horizon=lines[0].times[end])).whole_path

    @property
    def holds_risks(self) -> bool:
        return isinstance(self._model, RiskModel) and not self.fit._analysis.maps

    @property
    def shown_in_reports(self) -> bool:
        return self.holds_risks and not are_many(self.fit._labels)

    @property
    def follow_up(self) -> float:
        return np.inf if self.timeline.discrete else float(self.timeline.times[-1])

    def risk_table(self) -> pd.DataFrame | None:
        if not self.holds_risks:
            return None
        table = Curve(self).table
        risks = table["parameter"].isin(with_role(self.fit._meanings, "outcome"))
        return table.loc[risks, ["time", "parameter", "estimate"]]

    def notes(self) -> list[str]:
        line, notes = self.timeline, []
        if isinstance(self._model, RiskModel):
            fewest = min(x.number_at_risk(self.horizon) for x in self.timelines)
            note = (
                f"{line.noun.capitalize()}s are through {line.name} "
                f"{show_time(self.horizon)}, when the smallest risk set has {fewest:,}."
            )
            if self.stated_horizon is None and self.horizon != line.times[-1]:
                note += " Too few are at risk later; horizon= or at() gives another time."
            notes.append(note)
        if isinstance(self._model, RiskModel | restricted_mean.RestrictedMean) and line.late_start:
            notes.append(line.late_start)
        return notes

    def require_path(self, method: str) -> None:
        """The estimates must be on the path, or a function of those that are."""
        if not isinstance(self._model, RiskModel):
            raise made_from_risks(self.fit, method)

    def require_plain_risks(self, method: str) -> None:
        if self.fit._task.outcome.quantity != "risk":
            raise no_event(self.fit, method)
        self.require_plain_path(method)

    def require_plain_path(self, method: str) -> None:
        """The estimates must be the risks or the mean counts themselves."""
        if not self.holds_risks:
            raise made_from_risks(self.fit, method)

    @property
    def _model(self) -> Model:
        return self.fit._parts[0].problem.model


@dataclasses.dataclass(frozen=True)
class ByPrediction(ByInfluence):
    """For a fit of coefficients: the curves of the fit that it predicts."""

    predict: Callable[[], Fit]

    def at_horizon(self) -> Fit:
        return self.predict()

    def at(self, time: Time | None, resampling: Resampling) -> Fit:
        return ByInfluence(self.predict()).at(time, resampling)

    def rmst(self, time: Time | None, resampling: Resampling) -> Fit:
        return ByInfluence(self.predict()).rmst(time, resampling)

    def estimates(
        self, times: Sequence[Time] | None, resampling: Resampling
    ) -> tuple[Fit, CurveEstimates]:
        return ByInfluence(self.predict()).estimates(times, resampling)
