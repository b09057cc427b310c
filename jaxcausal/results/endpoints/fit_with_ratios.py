"""Ratios of means or risks, and ratios of their odds, as fits."""

from __future__ import annotations

import operator
from typing import Literal, TypeAlias

from jaxcausal.errors import SpecificationError
from jaxcausal.results.contrasts import Contrast
from jaxcausal.results.endpoints import responders
from jaxcausal.results.estimates import Estimates
from jaxcausal.results.fit import Changes, Fit
from jaxcausal.results.intervals import choice
from jaxcausal.results.intervals.base import Interval
from jaxcausal.results.intervals.standard_errors import RESAMPLING, Resampling
from jaxcausal.results.origins import repeatable
from jaxcausal.results.over_time import ratios

RatioName: TypeAlias = Literal["ratio", "odds_ratio"]

SCORE_LIMITS = " miettinen_nurminen(measure='ratio') gives limits for the ratio of the risks."


class FitWithRatios(Fit):
    """A fit that compares the means of arms, at one time alone."""

    @repeatable
    def ratio(self) -> Fit:
        """The ratio in place of each difference, with its interval from the log scale."""
        return ratio_fit(self, "ratio")

    @repeatable
    def odds_ratio(self) -> Fit:
        """For an outcome of 0s and 1s, the ratio of the odds in place of each difference."""
        return ratio_fit(self, "odds_ratio")


def ratio_fit(fit: Fit, name: RatioName, resampling: Resampling | None = None) -> Fit:
    """The fit of these ratios. `name` is their label, and that of the method that asks for them."""
    pairs = ratios.pairs_of(fit._analysis, fit._meanings, name)
    if name == "odds_ratio":
        responders.require_proportions(fit, name)
    if reason := ratios.why_undefined(fit._analysis, pairs, fit._values):
        raise ratios.no_ratio(reason, pairs, SCORE_LIMITS * _has_score_limits(fit, pairs))
    analysis = ratios.ratios(fit._analysis, pairs)
    function, meanings = analysis.maps[-1], {str(pair.label): pair.meaning for pair in pairs}
    named = Changes(
        meanings=meanings,
        steps=(*fit._state.steps, operator.methodcaller(name)),
        contrast_of=(fit, Contrast(list(analysis.labels), function, meanings)),
    )
    if fit._state.variance not in RESAMPLING:
        named["errors"] = fit._errors_through(function)
    if (own := fit._state.own_intervals) is not None:  # score limits, where events are few

        def score_limits(_: Estimates) -> dict[str, Interval]:
            has_errors = fit._covariance is not None  # risks that psi predicts have none yet
            risks = fit if has_errors else fit._resampled(resampling or Resampling())
            return choice.of_contrast(risks, own(risks), function, meanings)

        named["own_intervals"] = score_limits
    return fit._derive(analysis, None, resampling, **named)


def _has_score_limits(fit: Fit, pairs: list[ratios.Pair]) -> bool:
    try:
        counts = responders.count_responders(fit, "miettinen_nurminen", None).counts
    except SpecificationError:
        return False
    return all(counts.of(*pair[:2]).events.any() for pair in pairs)
