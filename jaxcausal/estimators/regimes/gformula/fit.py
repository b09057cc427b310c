"""The result of the g-formula."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.estimators.regimes.gformula.natural_course import NaturalCourse
from jaxcausal.estimators.regimes.gformula.regressions import LinearisedGFormula
from jaxcausal.formulas.regression import ModelFormula
from jaxcausal.results.analysis import Analysis
from jaxcausal.results.fit import Fit


class GFormulaFit(Fit):
    """A `Fit` with its Monte Carlo error and a check of its models."""

    @property
    def monte_carlo_error(self) -> pd.Series:
        """The standard deviation of each estimate over seeds. `se` includes it."""
        parts: Any = self._parts
        _, jacobian = self._analysis.combine([part.solution.targets for part in parts])
        variance = np.zeros(len(jacobian))
        for arm in dict.fromkeys(part.arm for part in parts):  # its regimes share their draws
            drawn = [i for i, p in enumerate(parts) if p.arm == arm and p.problem.simulation.random]
            if drawn:
                noise = np.stack([parts[i].problem.result.noise.ravel() for i in drawn])
                variance += ((jacobian[:, drawn] @ noise) ** 2).sum(axis=1)
        return self._series(np.sqrt(variance), "monte_carlo_error")

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Estimates, standard errors, intervals, p-values and Monte Carlo errors."""
        error = self.monte_carlo_error
        return (
            super()
            .summary(level)
            .assign(monte_carlo_error=error.where(error > 1e-9 * self.se, 0.0))
        )

    def natural_course(
        self, propensity: ModelFormula | None = None, censoring: ModelFormula | None = None
    ) -> NaturalCourse:
        """Observed means by period, beside those that the models give with no intervention.

        Args:
            propensity: A formula for the treatment as it was taken.
            censoring: A formula for staying in follow-up, by default the estimator's.

        By default both have an intercept per period, the covariates, the baseline columns that the
        models use, and the previous (for loss, the current) treatment.
        """
        censoring = self.estimator.censoring if censoring is None else censoring
        return NaturalCourse.of(self._parts, propensity, censoring)

    def _over(self, analysis: Analysis) -> Fit:
        same = len(analysis.parts) == len(self._parts) and analysis.parts[0] is self._parts[0]
        return (GFormulaFit if same else Fit)(self.estimator, self._data, analysis, self.warnings)

    def _sections(self) -> dict[str, list[str]]:
        sections = super()._sections()
        simulations = [part.model_as(LinearisedGFormula).simulation for part in self._parts]
        if sizes := sorted({each.size for each in simulations if each.random}):
            sections["Notes"].insert(
                0,
                f"Simulated {' or '.join(f'{size:,}' for size in sizes)} subjects for each mean, "
                f"with seed {self.estimator.seed}. Standard errors include the Monte Carlo error.",
            )
        return sections
