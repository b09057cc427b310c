"""The result of the g-formula."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxcausal.estimators.regimes.gformula import cautions
from jaxcausal.estimators.regimes.gformula.natural_course import NaturalCourse
from jaxcausal.estimators.regimes.gformula.path_table import path_table
from jaxcausal.estimators.regimes.gformula.problem import simulated
from jaxcausal.formulas.regression import ModelFormula
from jaxcausal.keywords import Time
from jaxcausal.results.fit import Fit
from jaxcausal.results.intervals.standard_errors import Resampling
from jaxcausal.results.over_time.by_influence import ByInfluence
from jaxcausal.results.over_time.by_visit import ByVisit
from jaxcausal.results.over_time.curve_estimates import CurveEstimates
from jaxcausal.results.over_time.curve_source import CurveSource
from jaxcausal.results.over_time.fit_over_time import FitOverTime


class _Extrapolated(ByInfluence):
    """Simulated curves run on where few subjects follow the regime, and a note says so."""

    def estimates(
        self, times: Sequence[Time] | None, resampling: Resampling
    ) -> tuple[Fit, CurveEstimates]:
        (fit, found), notes = super().estimates(times, resampling), []
        for part, line in zip(fit._parts, self.timelines, strict=True):
            last = line.reach if times is None else min(line.reach, max(map(line.position, times)))
            notes.append(cautions.extrapolation(part, last))
        return fit, dataclasses.replace(found, notes=[*found.notes, *filter(None, notes)])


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

    def simulated_paths(self) -> pd.DataFrame:
        """The simulated subjects of every arm and regime, with a row for each path and period.

        `path` numbers them, and the id is that of the subject whose first row started the path.
        For an event `y`, `y_hazard` is its hazard and `y_risk` the path's risk so far; a competing
        event has the same two columns. For a count, `y_mean` is the period's expected events if the
        path is alive, `y_count` its expected events so far, and `y` the number that was drawn, if
        anything reads it. For a measured outcome, `y_mean` is its expected value, in the last
        period.
        """
        return pd.concat(map(path_table, self._parts), ignore_index=True)

    def natural_course(
        self, propensity: ModelFormula | None = None, censoring: ModelFormula | None = None
    ) -> NaturalCourse:
        """Observed means by period, beside those that the models give with no intervention.

        If a model was fitted on the regime's followers alone, the check is made among them. For an
        event, the means are among those still at risk, and include the risk itself. That is
        Kaplan-Meier's or Aalen-Johansen's estimate, weighted if a formula for censoring is given.
        Otherwise the simulation is censored as the data were. For a count, the means include the
        mean count so far in the same way. The check ignores `phi3`, and its standard errors take
        any weights as known.

        Args:
            propensity: A formula for the treatment as it was taken.
            censoring: A formula for staying in follow-up, by default the estimator's.

        By default both have an intercept per period, the covariates, the baseline columns that the
        models use, and the previous (for loss, the current) treatment. If the fit reads earlier
        counts, they have the last count and the total so far too.
        """
        censoring = self._task.keyword("censoring") if censoring is None else censoring
        return NaturalCourse.of(self._parts, propensity, censoring, self._task.keyword("competing"))

    @functools.cached_property
    def _curves(self) -> CurveSource[Fit]:
        return _Extrapolated(self) if self._task.outcome.cumulative else ByVisit(self)

    @property
    def _derived_class(self) -> type[Fit]:
        return GFormulaFit

    def _sections(self) -> dict[str, list[str]]:
        sections = super()._sections()
        simulations = [simulated(part).simulation for part in self._parts]
        if (timeline := self._parts[0].setup.targets.timeline) is not None:
            sections["Notes"].append(
                f"natural_course() checks the models: it sets their {timeline.noun} with no "
                f"intervention beside the observed {timeline.noun}."
            )
        if sizes := sorted({each.size for each in simulations if each.random}):
            sections["Notes"].insert(
                0,
                f"Simulated {' or '.join(f'{size:,}' for size in sizes)} subjects for each "
                f"{self._task.outcome.quantity}, with seed {self._task.keyword('seed')}. Standard "
                "errors include the Monte Carlo error.",
            )
        return sections
