"""The result of the g-formula."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxcausal.analysis.analysis import Analysis
from jaxcausal.estimators.regimes.gformula import cautions
from jaxcausal.estimators.regimes.gformula.natural_course import NaturalCourse
from jaxcausal.estimators.regimes.gformula.path_table import path_table
from jaxcausal.estimators.regimes.gformula.problem import simulated
from jaxcausal.formulas.regression import ModelFormula
from jaxcausal.keywords import Time
from jaxcausal.results.over_time.curve import Curve
from jaxcausal.results.over_time.fit_over_time import FitOverTime


class GFormulaFit(FitOverTime):
    """A `FitOverTime` with its Monte Carlo error, its paths and a check of its models."""

    @property
    def monte_carlo_error(self) -> pd.Series:
        """The standard deviation of each estimate over seeds. `se` includes it."""
        targets = [part.solution.targets for part in self._parts]
        _, jacobian = self._analysis.combine(targets)
        blocks = np.split(jacobian, np.cumsum([len(x) for x in targets])[:-1], axis=1)
        by_arm: dict[object, np.ndarray] = {}  # an arm's regimes share their draws
        for part, rows in zip(self._parts, blocks, strict=True):
            if (problem := simulated(part)).simulation.random:
                by_arm[part.arm] = by_arm.get(part.arm, 0.0) + problem.noise(rows)
        variance = sum(((x**2).sum(axis=0) for x in by_arm.values()), np.zeros(len(jacobian)))
        return self._series(np.sqrt(variance), "monte_carlo_error")

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Estimates, standard errors, intervals, p-values and Monte Carlo errors."""
        error = self.monte_carlo_error
        return (
            super()
            .summary(level)
            .assign(monte_carlo_error=error.where(error > 1e-9 * self.se, 0.0))
        )

    def curve(
        self, level: float = 0.95, *, times: Sequence[Time] | None = None, seed: int = 0
    ) -> Curve:
        curve = super().curve(level, times=times, seed=seed)
        for part in self._parts:
            if (line := part.setup.targets.timeline) is not None:
                last = (
                    line.reach if times is None else min(line.reach, max(map(line.position, times)))
                )
                curve.notes += filter(None, [cautions.extrapolation(part, last)])
        return curve

    curve.__doc__ = FitOverTime.curve.__doc__

    def simulated_paths(self) -> pd.DataFrame:
        """The simulated subjects of every arm and regime, with a row for each path and period.

        `path` numbers them, and the id is that of the subject whose first row started the path.
        For an event `y`, `y_hazard` is its hazard and `y_risk` the path's risk so far; a competing
        event has the same two columns. For a measured outcome, `y_mean` is its expected value, in
        the last period.
        """
        return pd.concat(map(path_table, self._parts), ignore_index=True)

    def natural_course(
        self, propensity: ModelFormula | None = None, censoring: ModelFormula | None = None
    ) -> NaturalCourse:
        """Observed means by period, beside those that the models give with no intervention.

        For an event, the means include the risk: Kaplan-Meier's or Aalen-Johansen's estimate,
        weighted if a formula for censoring is given.

        Args:
            propensity: A formula for the treatment as it was taken.
            censoring: A formula for staying in follow-up, by default the estimator's.

        By default both have an intercept per period, the covariates, the baseline columns that the
        models use, and the previous (for loss, the current) treatment.
        """
        censoring = self.estimator.censoring if censoring is None else censoring
        return NaturalCourse.of(self._parts, propensity, censoring, self.estimator.competing)

    def _over(self, analysis: Analysis) -> GFormulaFit:
        result = GFormulaFit(self._task, analysis, self.warnings)
        result._steps, result._about = self._steps, self._about
        return result

    def _sections(self) -> dict[str, list[str]]:
        sections = super()._sections()
        simulations = [simulated(part).simulation for part in self._parts]
        if self._has_events:
            sections["Notes"].append(
                "natural_course() checks the models: it sets their risk with no intervention "
                "beside the observed risk."
            )
        if sizes := sorted({each.size for each in simulations if each.random}):
            sections["Notes"].insert(
                0,
                f"Simulated {' or '.join(f'{size:,}' for size in sizes)} subjects for each "
                f"{'risk' if self._has_events else 'mean'}, "
                f"with seed {self.estimator.seed}. Standard errors include the Monte Carlo error.",
            )
        return sections
