"""Results over time for the failure time models, under the labels of `FitOverTime`."""

from __future__ import annotations

import functools
import types
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxcausal.analysis.analysis import Analysis
from jaxcausal.errors import SpecificationError
from jaxcausal.estimators.survival.counterfactual.curves import TIMES, CounterfactualCurves
from jaxcausal.keywords import Time
from jaxcausal.results.fit import Fit
from jaxcausal.results.intervals import few_events
from jaxcausal.results.intervals.base import Interval
from jaxcausal.results.intervals.few_events import Proportion
from jaxcausal.results.intervals.inference import checked_level
from jaxcausal.results.intervals.standard_errors import Estimated
from jaxcausal.results.meanings import Meanings, scales_of
from jaxcausal.results.over_time import ratios
from jaxcausal.results.over_time.curve import Curve
from jaxcausal.results.over_time.resampled_fit import ResampledFit

DRAWS = 500


class CounterfactualResult(ResampledFit):
    """Risks or restricted means of counterfactual times, or their ratio."""

    _proportions: Mapping[int, Proportion] = types.MappingProxyType({})  # the first of its labels

    def _own_intervals(self) -> dict[str, Interval]:
        if not (count := len(self._proportions)):
            return super()._own_intervals()
        assert self._analysis.matrix is not None
        matrix, own = self._analysis.matrix[:, ::TIMES], slice(count)
        basic = Estimated(self._values[own], self.cov.to_numpy()[own, own], self._df[own])
        scales, df = scales_of(self._meanings), float(self._df.min())
        found = few_events.of_functions(
            basic,
            self._proportions,
            lambda x: (matrix @ x, matrix),
            scales,
            None if np.isinf(df) else lambda _: df,
        )
        return {self._names[i]: x for i, x in found.items()}

    @property
    def _time(self) -> float:
        assert self._read_at is not None
        return self._read_at

    def ratio(self) -> CounterfactualResult:
        """The ratio in place of each difference, from the same replicates."""
        assert self._resampling is not None
        found = _ratio(self._analysis, self._meanings)
        return _result(self, *found, self._time, self._about[0], *self._resampling)


def _ratio(analysis: Analysis, meanings: Meanings) -> tuple[Analysis, Meanings]:
    pairs = ratios.pairs_of(analysis, meanings, "ratio")
    named = {str(pair.label): pair.meaning for pair in pairs}
    return ratios.ratios(analysis, pairs, analysis.solved()[0]), named


def _result(
    fit: Fit, analysis: Analysis, meanings: Meanings, time: float, about: str, draws: int, seed: int
) -> CounterfactualResult:
    result = CounterfactualResult(fit._task, analysis, fit.warnings)
    result._about, result._read_at = (about,), time
    return result._with_meanings(meanings)._resampled(draws, seed)


class CounterfactualFit(Fit):
    """A fit of psi that predicts each subject's time, and so has Kaplan-Meier curves.

    The curves are steps in psi, so their intervals come from `draws` bootstrap replicates, each of
    which estimates psi again. Times count from each subject's entry.
    """

    def at(
        self, time: Time | None = None, *, draws: int = DRAWS, seed: int = 0
    ) -> CounterfactualResult:
        """The risks through a time, and their difference.

        By default that is the last time at which every curve has 10 subjects at risk.
        """
        time, about = self._risks_through(time)
        return self._read("risk", time, about, draws, seed)

    def rmst(
        self, time: Time | None = None, *, draws: int = DRAWS, seed: int = 0
    ) -> CounterfactualResult:
        """The restricted mean survival times up to a time, and their difference."""
        curves = self._curves
        limit = curves.horizon if time is None else curves.number(time)
        if limit <= 0:
            raise SpecificationError("A restricted mean runs from 0, so its limit must be later.")
        about = f"rmst is the mean time without the event, from 0 to {limit:.6g}. {curves.about}"
        return self._read("rmst", limit, about, draws, seed)

    def _read(
        self, name: str, time: float, about: str, draws: int, seed: int
    ) -> CounterfactualResult:
        result = _result(self, *self._curves.at(time, name), time, about, draws, seed)
        ends = (0.0, time if name == "rmst" else 1.0)
        result._proportions = {
            i: Proportion(ends, functools.partial(line.number_followed, line.last_for(time), time))
            for i, line in enumerate(self._curves.timelines.values())
        }
        return result

    def ratio(self, *, draws: int = DRAWS, seed: int = 0) -> CounterfactualResult:
        """The ratio of the risks of `at()`. For another time, use `at(time).ratio()`."""
        time, about = self._risks_through(None)
        found = _ratio(*self._curves.at(time, "risk"))
        return _result(self, *found, time, about, draws, seed)

    def curve(
        self,
        level: float = 0.95,
        *,
        times: Sequence[Time] | None = None,
        draws: int = DRAWS,
        seed: int = 0,
    ) -> Curve:
        """The risks at every time, with pointwise intervals and a simultaneous band.

        Args:
            level: Of the intervals and of the band.
            times: Only these times. The band then holds for them alone.
        """
        checked_level(level)
        found, meanings = self._curves.estimates(times, draws, seed)
        analysis = self._curves.at(0.0, "risk")[0]
        risks = Fit(self._task, analysis, self.warnings)
        return Curve(risks._with_meanings(meanings), found, level, seed)

    def _risk_table(self) -> pd.DataFrame:
        return self._curves.table()

    def _risks_through(self, time: Time | None) -> tuple[float, str]:
        curves = self._curves
        time = curves.horizon if time is None else curves.number(time)
        fewest = min(line.number_at_risk(time) for line in curves.timelines.values())
        return time, (
            f"Risks are through time {time:.6g}, when the smallest risk set has {fewest:,}. "
            + curves.about
        )

    @functools.cached_property
    def _curves(self) -> CounterfactualCurves:
        return self._counterfactual_curves()

    def _counterfactual_curves(self) -> CounterfactualCurves:
        raise TypeError("CounterfactualFit is abstract")
