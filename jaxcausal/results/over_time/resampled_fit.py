"""A fit of step functions, whose standard errors come from the bootstrap."""

from __future__ import annotations

from typing import Self

import numpy as np
import pandas as pd

from jaxcausal.analysis.analysis import Analysis
from jaxcausal.errors import ConvergenceWarning
from jaxcausal.results.contrasts import Contrast
from jaxcausal.results.fit import Fit
from jaxcausal.results.intervals.base import Interval
from jaxcausal.results.intervals.percentile import PercentileInterval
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

    def _own_intervals(self) -> dict[str, Interval]:
        if self._log_ratios is None:
            return {}
        inflation, _ = self._analysis.subjects.sample.few_clusters
        return {
            name: PercentileInterval(np.sort(logs), self._wald(name), inflation)
            for name, logs in self._log_ratios.items()
        }

    def _resampled(self, draws: int, seed: int) -> Self:
        found = self.bootstrap(draws, seed)
        values = found.draws.copy()
        ratios = [name for name, meaning in self._meanings.items() if meaning.scale == "log"]
        logs = np.log(values[ratios].clip(lower=1e-12))
        values[ratios] = logs * self.params[ratios]
        result = self._with_replicates(values)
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
        result = type(self)(self._task, analysis, self.warnings)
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
