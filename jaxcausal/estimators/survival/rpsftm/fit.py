"""The results of a rank preserving structural failure time model."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.analysis.analysis import Part
from jaxcausal.estimators.survival.counterfactual.fit import DRAWS
from jaxcausal.estimators.survival.rpsftm.model import needs_robust_variance, rank_scores
from jaxcausal.estimators.survival.switching.common_effect import CommonEffectFit
from jaxcausal.estimators.survival.switching.fit import RatioInterval
from jaxcausal.keywords import Strata
from jaxcausal.results.fit import Fit
from jaxcausal.results.intervals.inference import checked_level


class HazardRatioSeries(pd.Series):
    """A hazard ratio's `estimate`, `lower` and `upper`, with the methods of its `fit`."""

    _internal_names_set = {*pd.Series._internal_names_set, "fit"}  # type: ignore  # noqa: RUF012

    fit: Fit

    def __getattr__(self, name: str) -> Any:
        fit = self.__dict__.get("fit")
        if not name.startswith("_") and name in dir(fit):
            return getattr(fit, name)
        return super().__getattr__(name)  # type: ignore[misc]


class RPSFTMFit(CommonEffectFit):
    """A fitted rank preserving structural failure time model."""

    def hazard_ratio(  # type: ignore[override]
        self,
        level: float = 0.95,
        *,
        covariates: str | None = None,
        strata: Strata = None,
        method: RatioInterval = "bootstrap",
        draws: int = DRAWS,
        seed: int = 0,
    ) -> HazardRatioSeries:
        """The hazard ratio of the experimental arm had nobody switched, with its interval.

        It is a Series of `estimate`, `lower` and `upper` that also answers as a fit does, with
        `params`, `summary()`, `sensitivity()` and the rest. Its `fit` is that fit itself.

        Args:
            covariates, strata: Of the Cox model. By default they are the estimator's own.
            method: "bootstrap" finds psi again in each replicate; "itt" gives the interval the
                p-value of the intention-to-treat test.
        """
        checked_level(level)
        fit = super().hazard_ratio(
            covariates=covariates, strata=strata, method=method, draws=draws, seed=seed
        )
        values = [fit.params.iloc[0], *fit.conf_int(level).iloc[0]]
        result = HazardRatioSeries(values, ["estimate", "lower", "upper"], name="hazard_ratio")
        result.fit = fit
        return result

    def _intention_to_treat_z(self) -> float:
        return float(self.z(0.0))

    def _scores(self, part: Part, values: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        return rank_scores(self._analysis, part, part.model, values)

    def _sections(self) -> dict[str, list[str]]:
        sections = super()._sections()
        if needs_robust_variance(self._analysis):
            sections["Notes"].append("The test's variance allows for the weights and clusters.")
        return sections
