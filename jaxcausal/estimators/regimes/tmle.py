"""Longitudinal targeted minimum loss-based estimation: van der Laan and Gruber (2012)."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.data.panel.panel import Panel
from jaxcausal.engine.solver import Model
from jaxcausal.errors import SpecificationError
from jaxcausal.estimators.declarations import keyword
from jaxcausal.estimators.regimes.doubly_robust import DoublyRobust
from jaxcausal.estimators.regimes.iterated import OutcomeRegressions
from jaxcausal.estimators.regimes.outcome_regressions import last_row_records_outcome
from jaxcausal.keywords import Link
from jaxcausal.models.iterated import LearnedRegressions
from jaxcausal.models.targeted import Targeted
from jaxcausal.outcomes.base import Outcome
from jaxcausal.outcomes.measured import Measured
from jaxcausal.regimes.support import RegimeSupport
from jaxcausal.results.intervals.inference import checked_range


class TMLE(DoublyRobust):
    """The mean, risk or count under a regime, by targeted maximum likelihood estimation.

    The outcome is scaled to lie from 0 to 1 and regressed as in `ICE`. In each period the
    predictions g_t then move by one amount on the logit scale, so that

        sum W_t (Q_{t+1} - g_t) = 0,

    with the weights W of `IPW` (van der Laan and Gruber 2012). The estimate is the mean of Q_0. It
    is doubly robust, and lies within the outcome's range. A count has no greatest value, so it is
    not scaled, and the log takes the place of the logit throughout. A last row that only records
    the outcome, with no loss and no treatment to set, gets no regression.

    A `difference` is a later regime minus the first, or another arm minus the control.

    Args:
        bound: A floor on a subject's chance of having followed the regime and stayed in follow-up
            so far, so that no weight exceeds its inverse. In an arm of n subjects, of whom a share
            s have done so, the default is the lesser of 0.01 and 5 s / (sqrt(n) log n). Give 0 to
            switch it off.
        range: The least and the greatest possible outcome. By default they are those observed in
            all the arms together. The bootstrap holds them fixed.
        link: "logit" fits logistic regressions. "identity" fits linear ones, whose predictions are
            then cut to the range.
        structural, structural_link: A regression for the mean is not available here. Use
            `DoublyRobust`.

    Example:
        >>> data = jc.simulate.sequential_study(1000).data()
        >>> fit = jc.TMLE(propensity="z + x + lag(a)", outcome="z + cum(x) + cum(a)").fit(data)
        >>> print(fit.params["mean"].round(1))
        5.0
    """

    link: Link | None = "logit"
    range: tuple[float, float] | None = keyword(converter=checked_range)

    _bounds_by_default: ClassVar[bool] = True
    _builders: ClassVar[dict[type[Outcome], Callable[..., Model]]] = {
        kind: builder for kind, builder in DoublyRobust._builders.items() if kind.layout is Panel
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.structural is not None:
            raise SpecificationError(
                "TMLE targets the mean of each regime, so it takes no structural=. For a "
                "regression on baseline covariates, use jc.DoublyRobust."
            )

    @property
    def _regressions(self) -> TargetedRegressions:
        plain = vars(super()._regressions)
        return TargetedRegressions(**plain, range=self.range, efficient=bool(self._learned))


@dataclasses.dataclass(frozen=True)
class TargetedRegressions(OutcomeRegressions):
    """Regressions of the outcome on a scale from 0 to 1, each followed by its targeting step."""

    range: tuple[float, float] | None
    efficient: bool  # some model is learned

    def _measured(
        self, outcome: Measured, support: RegimeSupport, setup: Setup, name: str, rows: np.ndarray
    ) -> Targeted:
        low, high = outcome.limits(support.cohort, self.range)
        setup.account.notes.append(f"The outcome is scaled by its range, {low:g} to {high:g}.")
        return self._targeted(support, setup, name, rows, low, high)

    def _of_event(self, support: RegimeSupport, setup: Setup, rows: np.ndarray) -> Targeted:
        if support.cohort.recurs:
            if self.range is not None:
                raise SpecificationError("range= is for a measured outcome. A count needs none.")
            on_log_scale = dataclasses.replace(self, link="log") if self.link == "logit" else self
            return on_log_scale._targeted(support, setup, "outcome", rows, 0.0, 1.0, "log")
        if self.range not in (None, (0, 1)):
            raise SpecificationError("range= is for a measured outcome. A risk lies from 0 to 1.")
        return self._targeted(support, setup, "outcome", rows, 0.0, 1.0)

    def _targeted(
        self,
        support: RegimeSupport,
        setup: Setup,
        name: str,
        rows: np.ndarray,
        low: float,
        high: float,
        scale: str = "logit",
    ) -> Targeted:
        link, borrows = self._link(scale), self.borrows(support.cohort)
        regressions = self._regressions(support, setup, name, rows, link, rescaled=True)
        if isinstance(regressions, LearnedRegressions):  # a learner works in the outcome's units
            scaled = (regressions.predictions - low) / (high - low)
            regressions = regressions.replace(predictions=scaled)
        return Targeted(
            regressions=regressions,
            efficient=self.efficient,
            scale=scale,
            origin=low,
            unit=high - low,
            last_is_recorded=last_row_records_outcome(support, self.formulas, borrows),
        )
