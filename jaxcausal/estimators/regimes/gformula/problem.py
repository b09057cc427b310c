"""The g-formula as a problem for the engine: wherever it is solved, it is simulated again."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxcausal.engine.problem import Problem, Solution
from jaxcausal.engine.solver import Model, Settings
from jaxcausal.errors import ConvergenceError
from jaxcausal.estimators.regimes.gformula.regressions import (
    LinearisedGFormula,
    ReplicateParameters,
)
from jaxcausal.estimators.regimes.gformula.simulation import Simulation, SimulationResult
from jaxcausal.nuisance.design import ARBITRARY

SMALL_CHANGE = 0.25  # the weights' standard deviation, which is about 1 in a bootstrap


class SimulatedProblem(Problem):
    """`model` is the g-formula linearised at the fit, and `result` the simulation behind it."""

    def __init__(
        self,
        blank: Problem,
        simulation: Simulation,
        sampling: np.ndarray,
        settings: Settings,
        fitted: Solution,
    ) -> None:
        self.__dict__.update(vars(blank))
        self.simulation, self._sampling, self._settings = simulation, sampling, settings
        self._plain, self.result = self._touching(blank, fitted, sampling)
        self.model = self._plain.model
        self.solution = self._plain.solve(settings)

    def with_model(self, model: Model) -> Problem:
        return self._plain.with_model(model)

    def solve(
        self, settings: Settings, weights: np.ndarray | None = None, start: Any = None
    ) -> Solution:
        fitted = self._plain.solve(settings, weights, start)
        if not fitted.solved:
            return fitted
        sampling = self._sampling if weights is None else self._sampling * weights
        try:
            problem, _ = self._touching(self._plain, fitted, sampling)
        except ConvergenceError:
            return dataclasses.replace(fitted, solved=False)
        return problem.solve(settings, weights, start)

    def grid(self, settings: Sequence[Settings], start: Any = None) -> Iterator[Solution]:
        return (self.solve(setting) for setting in settings)

    def replicates(
        self, weights: np.ndarray, settings: Settings, start: Any, *, paired: bool = False
    ) -> np.ndarray:
        """Each replicate is simulated with the fit's random numbers.

        The jackknife follows the tangent instead. Its steps are so small that the curvature is
        negligible, while a few discrete draws that happened to change would not be.
        """
        model = self.model
        assert isinstance(model, LinearisedGFormula)
        refitted = self.with_model(ReplicateParameters(model=model.parameters))
        thetas, free = np.split(refitted.replicates(weights, settings, start, paired=paired), 2, 2)
        free = np.where(np.abs(free) > ARBITRARY, free, 0.0) * self._estimable
        unmoved = all(np.all(settings[name] == value) for name, value in self._settings.items())
        near = unmoved and np.all(weights.std(axis=1) < SMALL_CHANGE * weights.mean(axis=1))
        targets, anchor = np.full((*thetas.shape[:2], 1), np.nan), np.asarray(model.anchor)
        for i, j in zip(*np.nonzero(np.isfinite(thetas).all(axis=2)), strict=True):
            sampling = self._sampling * weights[i]
            if near and not free[i, j].any():
                change = self.result.gradient @ (thetas[i, j] - anchor)
                targets[i, j] = np.average(self.result.means, weights=sampling) + change
            else:
                targets[i, j] = self._simulated(thetas[i, j], free[i, j], sampling)
        return targets

    def _simulated(self, theta: np.ndarray, free: np.ndarray, sampling: np.ndarray) -> float:
        """One replicate's mean. NaN if it moves with `free`, about which its data say nothing."""
        try:
            means = self.simulation.run(theta, sampling, gradient=False).means
            mean = float(np.average(means, weights=sampling))
            if free.any():
                moved = self.simulation.run(theta + free, sampling, gradient=False).means
                change = abs(np.average(moved, weights=sampling) - mean)
                if change > 1e-6 * self.simulation.outcome.unit:
                    return np.nan
        except ConvergenceError:
            return np.nan
        return mean

    @property
    def _estimable(self) -> np.ndarray:
        """Marks the coefficients of each law's first predictor that the fit determined."""
        assert isinstance(self.model, LinearisedGFormula)
        laws = self.model.parameters.laws
        return np.concatenate(
            [np.pad(x.design.estimable, (0, x.size - x.design.size)) for x in laws]
        )

    def _touching(
        self, problem: Problem, fitted: Solution, sampling: np.ndarray
    ) -> tuple[Problem, SimulationResult]:
        """The problem whose model touches the g-formula at the fitted parameters."""
        theta = fitted.notes["parameters"][0]
        result = self.simulation.run(theta, sampling)
        model: Any = problem.model
        tangent = model.replace(
            means=self._mine(result.means), anchor=theta, gradient=result.gradient
        )
        return problem.with_model(tangent), result
