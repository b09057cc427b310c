"""The fit of an estimator that compares arms or regimes over time."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, cast

import pandas as pd

from jaxcausal.analysis.analysis import Analysis
from jaxcausal.columns import show_time
from jaxcausal.engine.spans import SpanPath
from jaxcausal.errors import SpecificationError
from jaxcausal.keywords import Strata, Time
from jaxcausal.results.endpoints.kinds_of_event import (
    counts_events,
    require_count,
    require_first_event,
)
from jaxcausal.results.endpoints.logrank import LogRank, logrank
from jaxcausal.results.endpoints.mantel_haenszel import MantelHaenszel, mantel_haenszel
from jaxcausal.results.endpoints.miettinen_nurminen import (
    Measure,
    MiettinenNurminen,
    miettinen_nurminen,
)
from jaxcausal.results.fit import Fit
from jaxcausal.results.intervals.standard_errors import Resampling
from jaxcausal.results.meanings import Meaning, Meanings, effects, with_role
from jaxcausal.results.origins import repeatable
from jaxcausal.results.over_time import rates, regime_plots
from jaxcausal.results.over_time.by_influence import ByInfluence
from jaxcausal.results.over_time.fit_with_curves import FitWithCurves
from jaxcausal.results.over_time.follow_up import FollowUpCompared
from jaxcausal.results.over_time.hazard_ratios import CoxErrors, hazard_ratio, rate_ratio
from jaxcausal.results.over_time.weighted_rows import weighted_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class FitOverTime(FitWithCurves["FitOverTime"]):
    """A fit with curves for arms or regimes, their hazard or rate ratios, and a trial's tests."""

    @repeatable
    def hazard_ratio(
        self,
        *,
        covariates: str | None = None,
        strata: Strata = None,
        se: CoxErrors = "robust",
        pairwise: bool | None = None,
    ) -> FitOverTime:
        """The hazard ratios of a Cox model of the curves: up to `horizon=`, or over all time.

        If the hazards are not proportional each is an average over time. With competing events they
        are those of the cause-specific hazards.

        Args:
            covariates, strata: A formula that is read on each subject's first row, and one or more
                baseline columns. The ratios are then conditional on them.
            se: "robust" allows for weights, fitted models and clusters. "model" gives the usual
                intervals of a Cox model, and is refused where those would be wrong.
            pairwise: True compares each arm with the control in a model of those two alone, and
                False puts all the arms in one model. By default it is False for `se="model"`, and
                otherwise True. Regimes are always compared two at a time.
        """
        require_first_event(self, "hazard_ratio")
        risks = self._curves.at_horizon()
        return cast(FitOverTime, hazard_ratio(risks, covariates, strata, se, pairwise=pairwise))

    @repeatable
    def rate(self, time: Time | None = None) -> FitOverTime:
        """The rate while alive: the mean count by `time`, over the mean time alive until then.

        It is per unit of the data's time. Unlike the mean count, an early death does not lower it
        by cutting the count short. By default `time` is the horizon. `rate().ratio()` compares the
        rates without assuming that they are proportional.
        """
        require_count(self, "rate")
        counts = cast(FitOverTime, self._curves.at_horizon())
        ByInfluence(counts).require_plain_path("rate")
        if time is None:
            return cast(FitOverTime, rates.rate(counts, ByInfluence(counts).horizon))
        return cast(FitOverTime, rates.rate(counts.at(time), time))

    @repeatable
    def rate_ratio(
        self, *, covariates: str | None = None, strata: Strata = None, pairwise: bool = True
    ) -> FitOverTime:
        """The ratios of a proportional rates model: up to `horizon=`, or over all time.

        That is the model of Lin, Wei, Yang and Ying (2000), whose robust errors allow a subject's
        events to depend on each other in any way. The rates are among those who are alive. If they
        are not proportional, each ratio is an average over time.

        Args:
            covariates, strata: As in `hazard_ratio`.
            pairwise: False puts all the arms in one model.
        """
        require_count(self, "rate_ratio")
        counts = self._curves.at_horizon()
        return cast(FitOverTime, rate_ratio(counts, covariates, strata, pairwise=pairwise))

    def logrank(self, strata: Strata = None) -> LogRank:
        """The test that all arms or regimes have one hazard: up to `horizon=`, or over all time.

        With weights, clusters, regimes that share subjects or `adjusted()`, the events and the risk
        sets are weighted, and the variance comes from the influence functions.

        Args:
            strata: One or more baseline columns. Subjects are compared within their combinations.
        """
        require_first_event(self, "logrank")
        risks = self._curves.at_horizon()
        return logrank(FollowUpCompared.of(risks, "logrank", "difference"), strata)

    def mantel_haenszel(self, strata: Strata = None, *, level: float = 0.95) -> MantelHaenszel:
        """The Cochran-Mantel-Haenszel test of all the arms, with their common odds ratios.

        It is for an outcome of 0s and 1s, or an event by the horizon. It counts subjects, so it
        refuses weights, clusters and censoring before the horizon.

        Args:
            strata: One or more baseline columns. Subjects are compared within their combinations.
            level: Of the limits of the odds ratios.
        """
        return mantel_haenszel(self._curves.at_horizon(), strata, level)

    def miettinen_nurminen(
        self, strata: Strata = None, *, measure: Measure = "difference"
    ) -> MiettinenNurminen:
        """Each arm against the control, with score limits that hold even where a count is 0.

        It takes the same fits as `mantel_haenszel`.

        Args:
            strata: One or more baseline columns, whose combinations get Mantel-Haenszel weights.
            measure: The "difference" of the proportions, or their "ratio".
        """
        return miettinen_nurminen(self._curves.at_horizon(), strata, measure)

    def counterfactual(self) -> pd.DataFrame:
        """On Episodes, each subject's follow-up on the regime: `start`, `time`, `event`, `weight`.

        Subjects are censored as they leave the regime, and have a row for each interval over which
        their weight is constant. Rows also stop at events that recur. Sampling weights are
        not included. `stabilised_weight` is that of the hazard ratio, where there is one.
        """
        if not isinstance(self._parts[0].model, SpanPath):
            raise SpecificationError(
                "counterfactual() needs the curves of ITT, PerProtocol, IPCW or IPW, fitted to "
                "Episodes."
            )
        curves = ByInfluence(self)
        return weighted_rows(self._analysis, curves.timeline.number(curves.horizon))

    def plot_regimes(
        self, level: float = 0.95, *, xlabel: str | None = None, ax: Axes | None = None
    ) -> Axes:
        """The estimate under each named regime, with its interval.

        Regimes that are named by numbers, such as thresholds, lie along the x axis, and any others
        are level lines behind them. After `ratio` or `hazard_ratio` it shows the ratios.
        """
        curves, when = self._curves, None
        if self._task.outcome.cumulative and self._state.about is None:
            when = f"{curves.time_name} {show_time(curves.horizon)}"
        table = regime_plots.by_regime(self._labels, self.summary(level))
        return regime_plots.draw(table, level, xlabel, when, ax)

    @property
    def _derived_class(self) -> type[Fit]:
        return FitOverTime

    @property
    def _gives_hazard_ratio(self) -> bool:
        of_risks = self._curves.holds_risks and not counts_events(self)
        return of_risks and bool(effects(self._meanings))

    def _hazard_ratio(self, options: Mapping[str, Any], resampling: Resampling) -> Fit:
        return self.hazard_ratio(**options)

    @classmethod
    def _hazard_ratio_meanings(cls, analysis: Analysis, meanings: Meanings) -> Meanings:
        if not (compared := with_role(meanings, "difference")):  # they are yet to be predicted
            return {"hazard_ratio": Meaning("difference", analysis.subjects.better).of_ratio()}
        return {
            str(label._replace(name="hazard_ratio")): meanings[str(label)].of_ratio()
            for label in analysis.labels
            if str(label) in compared
        }
