"""A fit of step functions, whose standard errors come from the bootstrap."""

from __future__ import annotations

import dataclasses
from typing import Self

import numpy as np
import pandas as pd

from jaxcausal.errors import ConvergenceWarning
from jaxcausal.keywords import Better, Margin
from jaxcausal.results.equivalence import Equivalence
from jaxcausal.results.fit import Fit
from jaxcausal.results.inference import checked_level


class ResampledFit(Fit):
    """Estimates with the covariance of bootstrap replicates, in each of which all is refitted.

    A ratio has the percentile interval, and the p-value that agrees with it. The other intervals
    are Wald's.
    """

    _about: tuple[str, ...] = ()  # notes that say what is estimated
    _log_ratios: pd.DataFrame | None = None  # replicates by the labels of ratios

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Percentile intervals for ratios, and Wald intervals for all else."""
        table, tail = super().conf_int(level), (1 - checked_level(level)) / 2
        if (draws := self._log_ratios) is not None:
            table.loc[draws.columns] = np.exp(draws.quantile([tail, 1 - tail]).T.to_numpy())
        return table

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Estimates, standard errors, intervals and two-sided p-values against 0 (a ratio: 1)."""
        table = super().summary(level)
        if (draws := self._log_ratios) is not None:
            beyond = np.minimum((draws <= 0).sum(), (draws >= 0).sum())
            counted = np.minimum(2 * (beyond + 0.5) / len(draws), 1.0)
            wald = np.minimum(table.loc[draws.columns, "p_value"], counted)  # past every replicate
            table.loc[draws.columns, "p_value"] = np.where(beyond > 0, counted, wald)
        return table

    def equivalence(
        self,
        margin: Margin,
        parameter: str | None = None,
        *,
        alpha: float = 0.05,
        better: Better | None = None,
    ) -> Equivalence:
        """As for any fit. For a ratio the verdict agrees with its percentile interval."""
        wald = super().equivalence(margin, parameter, alpha=alpha, better=better)
        if self._log_ratios is None or wald.parameter not in self._log_ratios:
            return wald
        logs = np.sort(self._log_ratios[wald.parameter])
        lower, upper = self.conf_int(1 - 2 * alpha).loc[wald.parameter]
        with np.errstate(divide="ignore"):
            low, high = np.interp(np.log(wald.margin), logs, np.linspace(0, 1, len(logs)))
        least = 0.5 / len(logs)  # past every replicate
        p_lower, p_upper = (
            float(share or min(least, usual))
            for share, usual in ((low, wald.p_lower), (1 - high, wald.p_upper))
        )
        return dataclasses.replace(wald, lower=lower, upper=upper, p_lower=p_lower, p_upper=p_upper)

    def _resampled(self, draws: int, seed: int) -> Self:
        found = self.bootstrap(draws, seed)
        values = found.draws.copy()
        ratios = [name for name, meaning in self._meanings.items() if meaning.scale == "log"]
        logs = np.log(values[ratios].clip(lower=1e-12))
        values[ratios] = logs * self.params[ratios]
        result = self._with_variance("bootstrap", values.cov().to_numpy(), self._df)
        result._log_ratios = pd.DataFrame(logs) if ratios else None
        result._about += (f"Each of {draws:,} bootstrap replicates estimates psi again.",)
        if found.failed:
            result.warnings += (
                ConvergenceWarning(
                    f"{found.failed} of {draws} bootstrap replicates had no solution. They are "
                    "left out, so the intervals may be too narrow."
                ),
            )
        return result

    def _sections(self) -> dict[str, list[str]]:
        sections = super()._sections()
        return sections | {"Notes": [*self._about, *sections["Notes"]]}
