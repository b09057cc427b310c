"""The fit of an estimator that compares arms or regimes over time."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, cast

import pandas as pd

from jaxcausal.analysis.analysis import Analysis
from jaxcausal.columns import show_time
from jaxcausal.data.episodes.episodes import Episodes
from jaxcausal.engine.spans import SpanPath
from jaxcausal.errors import SpecificationError
from jaxcausal.keywords import Strata
from jaxcausal.results.fit import Fit
from jaxcausal.results.intervals.standard_errors import Resampling
from jaxcausal.results.meanings import Meaning, Meanings, effects, with_role
from jaxcausal.results.over_time import ratios, regime_plots
from jaxcausal.results.over_time.by_influence import ByInfluence
from jaxcausal.results.over_time.conditional_hazard_ratio import conditional_hazard_ratios
from jaxcausal.results.over_time.cox_terms import cox_terms, strata_names
from jaxcausal.results.over_time.fit_with_curves import FitWithCurves
from jaxcausal.results.over_time.other_times import rechecked
from jaxcausal.results.over_time.weighted_rows import weighted_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class FitOverTime(FitWithCurves["FitOverTime"]):
    """A fit with curves for arms or regimes, their hazard ratio, and the follow-up behind them."""

    def hazard_ratio(self, *, covariates: str | None = None, strata: Strata = None) -> FitOverTime:
        """The hazard ratio of a Cox model of the two curves: up to `horizon=`, or over all time.

        If the hazards are not proportional it is an average over time. With competing events it is
        that of the cause-specific hazards.

        Args:
            covariates, strata: On Episodes, a formula that is read on each subject's first row,
                and one or more baseline columns. The ratio is then conditional on them.
        """
        curves = ByInfluence(self._curves.at_horizon())
        curves.require_plain_risks("hazard_ratio")
        risks, whole = curves.fit, curves.stated_horizon is None
        pairs = ratios.pairs_of(risks._analysis, risks._meanings, "hazard_ratio")
        words, given = "", frozenset[str]()
        cut = "" if whole else f" through {curves.time_name} {show_time(curves.horizon)}"
        if covariates is None and not strata_names(strata):
            paths = curves.all_follow_up() if whole else curves.whole_path
            analysis = ratios.hazard_ratios(paths, pairs, beyond=whole)
        else:
            _require_spans(risks, "A hazard ratio with covariates or strata")
            everyone = self._task.data_as(Episodes)._cohort(None)
            terms = cox_terms(everyone, "the hazard ratio", covariates, strata)
            analysis = conditional_hazard_ratios(
                risks._analysis, pairs, terms, everyone.members, beyond=whole
            )
            words, given = terms.words, terms.columns
        meanings = {
            str(x.label): dataclasses.replace(x.meaning, given=words, through=cut) for x in pairs
        }
        extent = cut or " of all follow-up"
        about = (
            f"The hazard ratio is that of a Cox model{extent}{words}, with Efron's rule for ties."
        )
        needed = (getattr(part.model, "numerator_columns", ()) for part in risks._parts)
        if lacking := sorted(set[str]().union(*needed) - given):
            about += (
                " Its weights are not stabilised: that needs the numerator's "
                f"{', '.join(lacking)} in covariates= or strata=."
            )
        warnings = rechecked(risks, analysis)
        result = risks._derive(analysis, meanings=meanings, about=about, warnings=warnings)
        return cast(FitOverTime, result)

    def counterfactual(self) -> pd.DataFrame:
        """On Episodes, each subject's follow-up on the regime: `start`, `time`, `event`, `weight`.

        Subjects are censored as they leave the regime, and have a row for each interval over which
        their weight is constant. Sampling weights are not included. `stabilised_weight` is that of
        the hazard ratio, where there is one.
        """
        _require_spans(self, "counterfactual()")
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
        return self._curves.holds_risks and bool(effects(self._meanings))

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


def _require_spans(fit: Fit, what: str) -> None:
    if not isinstance(fit._parts[0].model, SpanPath):
        raise SpecificationError(
            f"{what} needs the risks of ITT, PerProtocol, IPCW or IPW, fitted to Episodes."
        )
