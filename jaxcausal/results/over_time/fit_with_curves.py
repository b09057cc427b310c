"""A fit that can be read at any time: `at`, `curve`, `rmst`, `ratio` and `odds_ratio`."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Generic, TypeVar, cast

from jaxcausal.keywords import Time
from jaxcausal.results.endpoints.fit_with_ratios import ratio_fit
from jaxcausal.results.endpoints.kinds_of_event import require_first_event
from jaxcausal.results.fit import Fit
from jaxcausal.results.intervals.standard_errors import Resampling
from jaxcausal.results.meanings import with_role
from jaxcausal.results.origins import repeatable
from jaxcausal.results.over_time.by_influence import ByInfluence
from jaxcausal.results.over_time.by_visit import ByVisit
from jaxcausal.results.over_time.curve import Curve
from jaxcausal.results.over_time.curve_source import CurveSource

Read = TypeVar("Read", bound=Fit)  # the class of what its methods return


class FitWithCurves(Fit, Generic[Read]):
    """A fit of risks, of an outcome that is measured at visits, or of a model that predicts them.

    What its methods return is a `Fit` too, with its own bootstrap, equivalence test, sensitivity
    analysis and posterior.

    The curves of `RPSFTM`, `IPE`, `TwoStage` and `SNFTM` are steps in psi, so their intervals come
    from a bootstrap that estimates psi again. `draws` and `seed` set it: by default they are those
    of this fit, or else 500 and 0. The other estimators need no bootstrap, and ignore `draws`.
    """

    @repeatable
    def at(
        self, time: Time | None = None, *, draws: int | None = None, seed: int | None = None
    ) -> Read:
        """The same quantities at another time or visit, as if that had been the `horizon`.

        A fit of coefficients gives the risks that they predict. By default `time` is the horizon,
        which unless it was stated is the last time at which every curve has 10 subjects at risk.
        `draws` and `seed` are for curves that take a bootstrap.
        """
        return cast(Read, self._curves.at(time, self._resampling(draws, seed)))

    def curve(
        self,
        level: float = 0.95,
        *,
        times: Sequence[Time] | None = None,
        draws: int | None = None,
        seed: int | None = None,
    ) -> Curve:
        """The estimates at every time, with pointwise intervals and a simultaneous band.

        Args:
            level: Of the intervals and of the band.
            times: Only these times. The band then holds for them alone. By default a curve runs
                for as long as `at` would give its risk.
            draws: For curves that take a bootstrap.
            seed: Of that, and of the normal draws that give the band's critical value.
        """
        return Curve(self._curves, level, times, self._resampling(draws, seed))

    @repeatable
    def rmst(
        self, time: Time | None = None, *, draws: int | None = None, seed: int | None = None
    ) -> Read:
        """The restricted mean survival time: the area above the risk curve, up to `time`.

        By default `time` is the horizon. With competing events this is `time` less the time that
        is lost to the event of interest. `draws` and `seed` are for curves that take a bootstrap.
        """
        require_first_event(self, "rmst")
        return cast(Read, self._curves.rmst(time, self._resampling(draws, seed)))

    @repeatable
    def ratio(self, *, draws: int | None = None, seed: int | None = None) -> Read:
        """The ratio in place of each difference, with its interval from the log scale.

        For another time, use `at(time).ratio()`. `draws` and `seed` are for curves that take a
        bootstrap, whose ratio has the percentile interval unless events are few.
        """
        fit = self._curves.at_horizon()
        return cast(Read, ratio_fit(fit, "ratio", self._resampling(draws, seed)))

    @repeatable
    def odds_ratio(self, *, draws: int | None = None, seed: int | None = None) -> Read:
        """The ratio of the odds in place of each difference, for risks or an outcome of 0s and 1s.

        It is marginal: that of the arms or regimes as wholes. In all else it is like `ratio`.
        """
        fit = self._curves.at_horizon()
        return cast(Read, ratio_fit(fit, "odds_ratio", self._resampling(draws, seed)))

    @functools.cached_property
    def _curves(self) -> CurveSource[Fit]:
        if self._state.curves is not None:
            return self._state.curves(self)
        return ByInfluence(self) if self._task.outcome.cumulative else ByVisit(self)

    @property
    def _derived_class(self) -> type[Fit]:
        return FitWithCurves

    def _relative(self) -> Fit:
        if self._gives_hazard_ratio and not with_role(self._meanings, "difference"):
            return self._hazard_ratio({}, self._resampling(None, None))
        return self.ratio()

    def _resampling(self, draws: int | None, seed: int | None) -> Resampling:
        own = self._state.resampling or Resampling()
        return Resampling(own.draws if draws is None else draws, own.seed if seed is None else seed)
