"""A fit that can be read at any time: risks, restricted means, ratios and curves."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from jaxcausal.analysis import risk_window
from jaxcausal.analysis.analysis import Analysis, Part
from jaxcausal.analysis.timeline import EVERY_TIME, RiskModel, Timeline
from jaxcausal.columns import show, show_time
from jaxcausal.data.episodes.episodes import Episodes
from jaxcausal.data.functions.snapshots import snapshot
from jaxcausal.data.panel.periods import period_at
from jaxcausal.engine.arrays import find
from jaxcausal.engine.spans import SpanPath
from jaxcausal.errors import (
    ConvergenceWarning,
    JaxCausalWarning,
    SpecificationError,
    warn,
)
from jaxcausal.keywords import Strata, Time
from jaxcausal.results.cautions import warnings_of
from jaxcausal.results.contrasts import ContrastFunction
from jaxcausal.results.diagnostics.diagnostics import Diagnostics
from jaxcausal.results.diagnostics.episodes import episode_diagnostics
from jaxcausal.results.fit import Fit
from jaxcausal.results.intervals.standard_errors import RESAMPLING
from jaxcausal.results.over_time import curve_estimates, ratios, regime_plots, restricted_mean
from jaxcausal.results.over_time.conditional_hazard_ratio import conditional_hazard_ratios
from jaxcausal.results.over_time.cox_terms import cox_terms, strata_names
from jaxcausal.results.over_time.curve import Curve
from jaxcausal.results.over_time.weighted_rows import weighted_rows
from jaxcausal.results.provenance import Provenance

if TYPE_CHECKING:
    from matplotlib.axes import Axes

F = TypeVar("F", bound="FitOverTime")


class FitOverTime(Fit):
    """A fit of risks, or of an outcome that is measured at visits.

    What its methods return is a `Fit` too, with its own bootstrap, equivalence test, sensitivity
    analysis and posterior.
    """

    # What was done to the estimator's own fit to give this one, to be done again at another time.
    _steps: tuple[Callable[[Any], FitOverTime], ...] = ()
    _about: str | None = None  # says what is estimated, if that is not a risk at the horizon

    def at(self, time: Time) -> FitOverTime:
        """The same quantities at another time or visit, as if that had been the `horizon`."""
        if (risks := self._of_risks) is not self:
            return risks.at(time)
        if not self._has_events:
            return self._refitted_at(time)
        self._require_risks("at")
        if any(
            x.horizon_only or (x.can_extend and not x.is_reached(time)) for x in self._timelines
        ):
            return self._refitted_at(time)
        risk_window.require_reached(self._lines, time)
        last = self._timelines[0].position(time)

        def moved(part: Part) -> Part:
            assert part.setup.targets.timeline is not None
            model = part.model.replace(last=part.setup.targets.timeline.last_for(time))
            return part.derive(model, part.labels)

        analysis = self._analysis.each_part(moved)
        ratios.require_defined(analysis, self._meanings, self._timelines[0].when(last))
        result = self._over(analysis)._with_meanings(self._meanings)
        result._task = self._task.at(time)
        return self._checked(result)

    def curve(
        self, level: float = 0.95, *, times: Sequence[Time] | None = None, seed: int = 0
    ) -> Curve:
        """The estimates at every time, with pointwise intervals and a simultaneous band.

        Args:
            level: Of the intervals and of the band.
            times: Only these times. The band then holds for them alone. By default a curve runs
                for as long as `at` would give its risk.
            seed: Of the normal draws that give the band's critical value.
        """
        if (risks := self._of_risks) is not self:
            return risks.curve(level, times=times, seed=seed)
        if self._has_events:
            self._require_risks("curve")
            found = curve_estimates.of_risks(self._whole_path, self._meanings, times, self._time)
            self._warn_of_new(found.warnings)
            return Curve(self, found, level, seed)
        visits = self._data._visits_with_outcome() if times is None else times
        name = self._data._roles.time or "period"
        found = curve_estimates.of_visits(self._refitted_at, visits, name, times is None)
        return Curve(self, found, level, seed)

    def rmst(self, time: Time | None = None) -> FitOverTime:
        """The restricted mean survival time: the area above the risk curve, up to `time`.

        By default `time` is the horizon. With competing events this is `time` less the time that
        is lost to the event of interest.
        """
        if (risks := self._of_risks) is not self:
            return risks.rmst(time)
        self._require_risks("rmst", plain=True)
        timeline = self._timelines[0]
        limit = timeline.number(self._time if time is None else time)
        last = restricted_mean.last_needed(timeline, limit)
        if any(line.can_extend and last > line.last_known for line in self._timelines):
            return self._refitted_at(timeline.times[last]).rmst(limit)
        selected = restricted_mean.selected_at(self._timelines, limit)
        area = functools.partial(restricted_mean.restricted_mean, limit=limit, last=selected)
        areas = self._whole_path.each_part(area)
        result = self._over(areas.of_parts(areas.parts, areas.rebuild))
        span = f"{timeline.name} {show(timeline.origin)} to {show(limit)}"
        result._about = f"rmst is the mean time without the event, from {span}."
        return self._checked(result)

    def ratio(self) -> FitOverTime:
        """The ratio in place of each difference, with its interval from the log scale."""
        if (risks := self._of_risks) is not self:
            return risks.ratio()
        pairs = ratios.pairs_of(self._analysis, self._meanings, "ratio")
        result = self._over(ratios.ratios(self._analysis, pairs, self._values))
        result._with_meanings({str(pair.label): pair.meaning for pair in pairs})
        if self._variance not in RESAMPLING:
            jacobian = result._analysis.maps[-1](self._values)[1]
            df = np.where(jacobian != 0, self._df, np.inf).min(axis=1)
            result = result._with_variance(
                self._variance, jacobian @ self.cov.values @ jacobian.T, df
            )
        return self._inherited_by(result._after(FitOverTime.ratio))  # type: ignore[return-value]

    def hazard_ratio(self, *, covariates: str | None = None, strata: Strata = None) -> FitOverTime:
        """The hazard ratio of a Cox model of the two curves: up to `horizon=`, or over all time.

        If the hazards are not proportional it is an average over time. With competing events it is
        that of the cause-specific hazards.

        Args:
            covariates, strata: On Episodes, a formula that is read on each subject's first row,
                and one or more baseline columns. The ratio is then conditional on them.
        """
        if (risks := self._of_risks) is not self:
            return risks.hazard_ratio(covariates=covariates, strata=strata)
        self._require_risks("hazard_ratio", plain=True)
        pairs = ratios.pairs_of(self._analysis, self._meanings, "hazard_ratio")
        words, given, whole = "", frozenset[str](), self.estimator.horizon is None
        cut = "" if whole else f" through {self._timelines[0].name} {show_time(self._time)}"
        if covariates is None and not strata_names(strata):
            curves = self._all_follow_up() if whole else self._whole_path
            analysis = ratios.hazard_ratios(curves, pairs, beyond=whole)
        else:
            self._require_spans("A hazard ratio with covariates or strata")
            everyone = self._data._cohort(None)
            terms = cox_terms(everyone, "the hazard ratio", covariates, strata)
            analysis = conditional_hazard_ratios(
                self._analysis, pairs, terms, everyone.members, beyond=whole
            )
            words, given = terms.words, terms.columns
        result, extent = self._over(analysis), cut or " of all follow-up"
        result._with_meanings(
            {str(x.label): dataclasses.replace(x.meaning, given=words, through=cut) for x in pairs}
        )
        result._about = (
            f"The hazard ratio is that of a Cox model{extent}{words}, with Efron's rule for ties."
        )
        needed = (getattr(part.model, "numerator_columns", ()) for part in self._parts)
        if lacking := sorted(set[str]().union(*needed) - given):
            result._about += (
                " Its weights are not stabilised: that needs the numerator's "
                f"{', '.join(lacking)} in covariates= or strata=."
            )
        return self._checked(result)

    def counterfactual(self) -> pd.DataFrame:
        """On Episodes, each subject's follow-up on the regime: `start`, `time`, `event`, `weight`.

        Subjects are censored as they leave the regime, and have a row for each interval over which
        their weight is constant. Sampling weights are not included. `stabilised_weight` is that of
        the hazard ratio, where there is one.
        """
        self._require_spans("counterfactual()")
        return weighted_rows(self._analysis, self._timelines[0].number(self._time))

    def plot_regimes(
        self, level: float = 0.95, *, xlabel: str | None = None, ax: Axes | None = None
    ) -> Axes:
        """The estimate under each named regime, with its interval.

        Regimes that are named by numbers, such as thresholds, lie along the x axis, and any others
        are level lines behind them. After `ratio` or `hazard_ratio` it shows the ratios.
        """
        when = f"{self._timelines[0].name} {show_time(self._time)}" if self._has_events else None
        table = regime_plots.by_regime(self._labels, self.summary(level))
        return regime_plots.draw(table, level, xlabel, None if self._about else when, ax)

    def contrast(self, fn: ContrastFunction) -> FitOverTime:
        fixed: Any = snapshot(fn)
        result = super().contrast(fixed)
        assert isinstance(result, FitOverTime)
        return result._after(lambda fit: fit.contrast(fixed))

    contrast.__doc__ = Fit.contrast.__doc__

    def diagnostics(self) -> Diagnostics:
        if isinstance(self._data, Episodes):
            return episode_diagnostics(self._parts)
        return super().diagnostics()

    diagnostics.__doc__ = Fit.diagnostics.__doc__

    @property
    def _of_risks(self) -> FitOverTime:
        """A fit of coefficients gives the risks that they predict."""
        return self

    @functools.cached_property
    def _whole_path(self) -> Analysis:
        """The analysis with its models fitted for every time up to the horizon."""
        partial = any(timeline.horizon_only for timeline in self._timelines)
        return self._analysis.varying([EVERY_TIME]) if partial else self._analysis

    @property
    def _has_events(self) -> bool:
        return self._data._roles.event is not None

    @property
    def _timelines(self) -> list[Timeline]:
        return [
            part.setup.targets.timeline
            for part in self._parts
            if part.setup.targets.timeline is not None
        ]

    @property
    def _lines(self) -> risk_window.Lines:
        return dict(zip((part.place for part in self._parts), self._timelines, strict=True))

    def _all_follow_up(self) -> Analysis:
        """The whole path, with the models that stop at the horizon fitted beyond it."""
        lines = self._timelines
        end = min(np.flatnonzero(x.at_risk)[-1] if x.can_extend else x.last_known for x in lines)
        if not any(x.can_extend and x.reach < end for x in lines):
            return self._whole_path
        return self._refit(horizon=lines[0].times[end])._whole_path

    @property
    def _time(self) -> Time:
        """Of the risks."""
        if self.estimator.horizon is not None:
            return self.estimator.horizon
        risk = next(find(RiskModel, self._parts[0].model), None)
        last = risk_window.default_horizon(self._timelines) if risk is None else int(risk.last)
        return self._timelines[0].times[last]

    @property
    def _read_at(self) -> Time | None:
        """The visit, the horizon, or the limit of the restricted means. None if there is none."""
        model = self._parts[0].model
        if not self._has_events:
            horizon, periods = self.estimator.horizon, self._data.periods
            return periods[-1 if horizon is None else period_at(periods, horizon, None)]
        if isinstance(model, restricted_mean.RestrictedMean):
            return self._timelines[0].origin + float(model.span)
        if not isinstance(model, RiskModel) and (
            self.estimator.horizon is None or not any(find(RiskModel, model))
        ):
            return None
        line = self._timelines[0]
        return line.times[line.position(self._time)] if line.discrete else line.number(self._time)

    @property
    def _risks_at(self) -> float | None:
        continuous = self._has_events and not self._timelines[0].discrete
        return self._read_at if continuous else None  # type: ignore[return-value]

    @property
    def _provenance(self) -> Provenance:
        time = self._read_at
        since = self._timelines[0].since if self._has_events and time is not None else None
        return super()._provenance._replace(time=time, since=since)

    def _require_risks(self, method: str, *, plain: bool = False) -> None:
        """With `plain`, a function of risks will not do."""
        if not self._has_events:
            raise SpecificationError(
                f"{method}() needs the time to an event, but {self._data._roles.outcome!r} is a "
                "measured outcome. Give the data event= in place of outcome=."
            )
        if not isinstance(self._parts[0].model, RiskModel) or (plain and self._analysis.maps):
            raise SpecificationError(
                f"{method}() needs a fit of risks, but this one has {', '.join(self._names)}. Call "
                "it on the first fit, as in fit.rmst(t).ratio() or fit.at(t).hazard_ratio()."
            )

    def _require_spans(self, what: str) -> None:
        if not isinstance(self._parts[0].model, SpanPath):
            raise SpecificationError(
                f"{what} needs the risks of ITT, PerProtocol, IPCW or IPW, fitted to Episodes."
            )

    def _refitted_at(self, time: Time) -> FitOverTime:
        fit = self._refit(horizon=time)
        fit.warnings = (
            *(x for x in self.warnings if isinstance(x, ConvergenceWarning)),
            *fit.warnings,
        )
        self._warn_of_new(fit.warnings)
        for step in self._steps:
            fit = step(fit)
        return fit

    def _checked(self, result: F) -> F:
        """A fit of new targets gets the checks on its estimates that this one had."""
        result.warnings = tuple(warnings_of(self.estimator, result._analysis))
        self._warn_of_new(result.warnings)
        return self._inherited_by(result)  # type: ignore[return-value]

    def _warn_of_new(self, warnings: Iterable[JaxCausalWarning]) -> None:
        given = set(map(str, self.warnings))
        for text, warning in {str(x): x for x in warnings}.items():
            if text not in given:
                warn(warning)

    def _after(self: F, step: Callable[[Any], FitOverTime]) -> F:
        self._steps = (*self._steps, step)
        return self

    def _over(self, analysis: Analysis) -> FitOverTime:
        result = FitOverTime(self._task, analysis, self.warnings)
        result._steps, result._about = self._steps, self._about
        return result

    def _sections(self) -> dict[str, list[str]]:
        sections, about = super()._sections(), self._about
        if about is None and isinstance(self._parts[0].model, RiskModel):
            timeline = self._timelines[0]
            about = f"Risks are through {timeline.name} {show_time(self._time)}"
            fewest = min(x.number_at_risk(self._time) for x in self._timelines)
            about += f", when the smallest risk set has {fewest:,}."
            if self.estimator.horizon is None and self._time != timeline.times[-1]:
                about += " Too few are at risk later; horizon= or at() gives another time."
        elif about is None and not self._has_events and self.estimator.horizon is not None:
            about = f"The outcome is read at {self._data._roles.time} {show_time(self._time)}."
        timed = isinstance(self._parts[0].model, RiskModel | restricted_mean.RestrictedMean)
        start = self._timelines[0].late_start if timed else None
        return sections | {"Notes": [*filter(None, [about, start]), *sections["Notes"]]}
