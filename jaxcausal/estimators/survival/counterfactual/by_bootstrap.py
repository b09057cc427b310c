"""Results over time from counterfactual times, whose curves are steps in psi."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxcausal.data.episodes.episodes import Episodes
from jaxcausal.errors import SpecificationError
from jaxcausal.estimators.survival.counterfactual.curves import CounterfactualCurves
from jaxcausal.estimators.survival.counterfactual.times import TIMES
from jaxcausal.keywords import Time
from jaxcausal.results.estimates import Estimates
from jaxcausal.results.fit import Changes, Fit
from jaxcausal.results.intervals import few_events
from jaxcausal.results.intervals.base import Interval
from jaxcausal.results.intervals.few_events import Proportion
from jaxcausal.results.intervals.standard_errors import Estimated, Resampling
from jaxcausal.results.over_time.curve_estimates import CurveEstimates
from jaxcausal.results.over_time.curve_source import CurveSource
from jaxcausal.results.over_time.fit_with_curves import FitWithCurves
from jaxcausal.results.over_time.other_times import after_steps, made_from_risks


@dataclasses.dataclass(frozen=True)
class ByBootstrap(CurveSource[Fit]):
    """Each replicate estimates psi again. The fit is of psi, or was read off its curves.

    The predicted times move with psi, so their ranks are steps and a curve has no derivative in it.

    Attributes:
        curves: At the estimate of psi.
        are_usual: Whether they are the results that the method is used for.
        quantity, time: What was read off them, and when. None for the fit of psi.
    """

    curves: CounterfactualCurves
    are_usual: bool = False
    quantity: str | None = None
    time: float | None = None

    def at(self, time: Time | None, resampling: Resampling) -> Fit:
        if self.quantity == "rmst":
            raise made_from_risks(self.fit, "at")
        return after_steps(self.fit, self._risks(time, resampling))

    def at_horizon(self) -> Fit:
        return self._risks(None, None) if self.quantity is None else self.fit

    def rmst(self, time: Time | None, resampling: Resampling) -> Fit:
        self._require_plain("rmst")
        if (limit := self._number(time)) <= 0:
            raise SpecificationError("A restricted mean runs from 0, so its limit must be later.")
        about = f"rmst is the mean time without the event, from 0 to {limit:.6g}."
        return self._read("rmst", limit, about, resampling)

    def estimates(
        self, times: Sequence[Time] | None, resampling: Resampling
    ) -> tuple[Fit, CurveEstimates]:
        self._require_plain("curve")
        found = self.curves.estimates(times, *resampling)
        analysis, meanings = self.curves.at(0.0, "risk")
        return self.fit._derive(analysis, Fit, meanings=meanings, errors=None), found

    @property
    def time_name(self) -> str:
        return self.fit._task.data_as(Episodes)._roles.time_name

    @property
    def read_at(self) -> float | None:
        return self.time

    @property
    def shown_in_reports(self) -> bool:
        return self.are_usual

    @property
    def follow_up(self) -> float:
        return float(self.fit._task.data_as(Episodes)._everyone().since_entry().exit.max())

    def risk_table(self) -> pd.DataFrame | None:
        return self.curves.table() if self.quantity is None else None

    def _number(self, time: Time | None) -> float:
        if time is not None:
            return self.curves.number(time)
        return self.curves.horizon if self.time is None else self.time

    def _require_plain(self, method: str) -> None:
        if self.quantity == "rmst" or self.fit._analysis.maps:
            raise made_from_risks(self.fit, method)

    def _risks(self, time: Time | None, resampling: Resampling | None) -> Fit:
        number = self._number(time)
        fewest = min(line.number_at_risk(number) for line in self.curves.timelines.values())
        about = f"Risks are through time {number:.6g}, when the smallest risk set has {fewest:,}."
        return self._read("risk", number, about, resampling)

    def _read(self, quantity: str, time: float, about: str, resampling: Resampling | None) -> Fit:
        """Without `resampling`, the estimates alone."""
        analysis, meanings = self.curves.at(time, quantity)
        ends = (0.0, time if quantity == "rmst" else 1.0)
        proportions = {
            i: Proportion(ends, functools.partial(line.number_followed, line.last_for(time), time))
            for i, line in enumerate(self.curves.timelines.values())
        }
        assert analysis.matrix is not None
        named = Changes(
            meanings=meanings,
            about=f"{about} {self.curves.about}",
            steps=(),
            curves=functools.partial(ByBootstrap, curves=self.curves, quantity=quantity, time=time),
            own_intervals=functools.partial(
                _score_limits, proportions, analysis.matrix[:, ::TIMES]
            ),
        )
        return self.fit._derive(analysis, FitWithCurves, resampling, **named)


def _score_limits(
    proportions: Mapping[int, Proportion], matrix: np.ndarray, fit: Estimates
) -> dict[str, Interval]:
    """Where few have the event. The `matrix` gives all the labels from the first, the curves."""
    own, df = slice(len(proportions)), float(fit._df.min())
    basic = Estimated(fit._values[own], fit.cov.to_numpy()[own, own], fit._df[own])
    found = few_events.of_functions(
        basic,
        proportions,
        lambda x: (matrix @ x, matrix),
        [fit._wald(name) for name in fit._names],
        None if np.isinf(df) else lambda _: df,
    )
    return {fit._names[i]: x for i, x in found.items()}
