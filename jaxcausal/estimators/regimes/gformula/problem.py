"""The g-formula as a problem for the engine: wherever it is solved, it is simulated again."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxcausal.engine.problem import Problem, Solution
from jaxcausal.engine.solver import Model, Settings
from jaxcausal.errors import ConvergenceError
from jaxcausal.estimators.regimes.gformula.simulation import Result, Simulation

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
        unmoved = all(np.all(settings[name] == value) for name, value in self._settings.items())
        if unmoved and np.all(weights.std(axis=1) < SMALL_CHANGE * weights.mean(axis=1)):
            return self._plain.replicates(weights, settings, start, paired=paired)
        model: Any = self.model
        thetas = self.with_model(model.parameters).replicates(
            weights, settings, start, paired=paired
        )
        targets = np.full((*thetas.shape[:2], 1), np.nan)
        for i, j in zip(*np.nonzero(np.isfinite(thetas).all(axis=2)), strict=True):
            sampling = self._sampling * weights[i]
            try:
                means = self.simulation.run(thetas[i, j], sampling, gradient=False).means
            except ConvergenceError:
                continue
            targets[i, j] = sampling @ means / sampling.sum()
        return targets

    def _touching(
        self, problem: Problem, fitted: Solution, sampling: np.ndarray
    ) -> tuple[Problem, Result]:
        """The problem whose model touches the g-formula at the fitted parameters."""
        theta = fitted.notes["parameters"][0]
        result = self.simulation.run(theta, sampling)
        model: Any = problem.model
        tangent = model.replace(
            means=self._mine(result.means), anchor=theta, gradient=result.gradient
        )
        return problem.with_model(tangent), result
