"""A fit of step functions, whose standard errors come from the bootstrap."""

from __future__ import annotations

import dataclasses
from typing import Self

import numpy as np
import pandas as pd

from jaxcausal.errors import ConvergenceWarning
from jaxcausal.keywords import Better, Margin
from jaxcausal.results.analysis import Analysis
from jaxcausal.results.contrasts import Contrast
from jaxcausal.results.equivalence import Equivalence
from jaxcausal.results.fit import Fit
from jaxcausal.results.inference import checked_level
from jaxcausal.results.provenance import Provenance


class ResampledFit(Fit):
    """Estimates with the covariance of bootstrap replicates, in each of which all is refitted.

    A ratio has the percentile interval, and the p-value that agrees with it. The other intervals
    are Wald's. A contrast uses the same replicates.
    """

    _about: tuple[str, ...] = ()  # notes that say what is estimated
    _read_at: float | None = None  # the time of the risks, or the limit of the restricted means
    _log_ratios: pd.DataFrame | None = None  # replicates by the labels of ratios
    _resampling: tuple[int, int] | None = None  # the draws and the seed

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
        alpha: float | None = None,
        better: Better | None = None,
    ) -> Equivalence:
        """As for any fit. For a ratio the verdict agrees with its percentile interval."""
        wald = super().equivalence(margin, parameter, alpha=alpha, better=better)
        if self._log_ratios is None or wald.parameter not in self._log_ratios:
            return wald
        logs = np.sort(self._log_ratios[wald.parameter])
        lower, upper = self.conf_int(1 - 2 * wald.alpha).loc[wald.parameter]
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
        result._resampling = draws, seed
        if found.failed:
            warning = ConvergenceWarning(
                f"{found.failed} of {draws} bootstrap replicates had no solution. They are left "
                "out, so the intervals may be too narrow."
            )
            result.warnings = tuple({str(x): x for x in (*self.warnings, warning)}.values())
        return result

    def _over(self, analysis: Analysis) -> Self:
        result = type(self)(self.estimator, self._data, analysis, self.warnings)
        result._about, result._read_at = self._about, self._read_at
        return result

    def _with_own_errors(self, result: Fit, contrast: Contrast) -> Fit:
        if self._resampling is None:
            return super()._with_own_errors(result, contrast)
        assert isinstance(result, ResampledFit)
        return result._resampled(*self._resampling)

    @property
    def _provenance(self) -> Provenance:
        return super()._provenance._replace(time=self._read_at)

    def _sections(self) -> dict[str, list[str]]:
        sections, notes = super()._sections(), list(self._about)
        if self._resampling is not None:
            notes.append(
                f"Each of {self._resampling[0]:,} bootstrap replicates estimates psi again."
            )
        return sections | {"Notes": [*notes, *sections["Notes"]]}
