"""Tests of any value of a failure time model's psi. A step function has no other inference."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import ClassVar

import numpy as np

from jaxcausal.analysis import settings
from jaxcausal.analysis.analysis import Part
from jaxcausal.engine.arrays import Array, shared
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.errors import ConvergenceError, IdentificationWarning, SpecificationError
from jaxcausal.estimators.survival.step_roots import SIGN_CHANGES
from jaxcausal.keywords import Numbers
from jaxcausal.results.fit import ConfidenceResult
from jaxcausal.results.intervals import inference
from jaxcausal.results.intervals.base import Interval
from jaxcausal.results.intervals.confidence import Statistic
from jaxcausal.results.meanings import main_parameter
from jaxcausal.results.scores import Scores, ScoreTest


class FailureTimeModel(Model):
    """A model of the time that each subject would have lived untreated."""

    grid: Array | None = shared(default=None)  # on which a step function's roots are sought

    def score(self, solve: Solver, weights: Array, sensitivity: Settings, psi: Array) -> Array:
        """The estimating function for the user's terms, as a mean over subjects."""
        raise TypeError(f"{type(self).__name__} does not define score()")


class ScoreAtPsi(Model):
    """The estimating function at a given psi. It is smooth in the weights, if not in psi."""

    model: FailureTimeModel

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        return self.model.score(solve, weights, sensitivity, sensitivity["psi"])


def require_finite(values: np.ndarray, psi: Numbers) -> np.ndarray:
    if not np.isfinite(values).all():
        raise ConvergenceError(
            f"The statistic cannot be computed at psi = {psi}. Stay nearer to 0."
        )
    return values


class FailureTimeTest(ScoreTest):
    """The score test of the whole of a part's psi."""

    def scores(self, part: Part, names: list[str]) -> Scores:
        return functools.partial(self.at, part)

    def at(self, part: Part, values: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each row of values of psi, the estimating function and its covariance."""
        problem = part.problem.with_model(ScoreAtPsi(model=part.model))
        return self.fit._analysis.scores(part, problem, values)

    @staticmethod
    def signed(scores: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        """0 where no event is left to compare: such a value cannot be rejected."""
        pairs = [(u[0], v[0, 0]) for u, v in scores]
        return np.array([u / np.sqrt(v) if v > 1e-24 else 0.0 * u for u, v in pairs])

    def z(self, name: str, values: np.ndarray) -> np.ndarray:
        """The statistic at these values, for a psi that has one component."""
        return self.signed(self.at(self.part(name), values[:, None]))


class StepTest(FailureTimeTest):
    """For the root of a step function, which has no sandwich: every interval inverts the test."""

    FAR: ClassVar[np.ndarray] = np.geomspace(1.05, 5, 8)
    CHOSEN_ROOT: ClassVar[str] = "the middle one"

    def confidence_set(
        self, parameter: str | Sequence[str] | None, level: float, grid: Numbers | None
    ) -> ConfidenceResult:
        if parameter is None and len(self.fit._names) > 1:
            return {name: self.confidence_set(name, level, grid) for name in self.fit._names}
        if not (parameter is None or isinstance(parameter, str)):
            raise SpecificationError("A step function has no joint region. Give one label.")
        name = main_parameter(self.fit._meanings, parameter)
        values = None if grid is None else settings.floats("grid", grid)
        return self.inverted(name).confidence_set(name, level, values)

    def intervals(self) -> dict[str, Interval]:
        return {name: self.inverted(name) for name in self.fit._names}

    def correction(self, names: Sequence[str]) -> tuple[float, float]:
        return self.fit._analysis.subjects.sample.few_clusters

    def searched(self, name: str, statistic: Statistic, level: float) -> np.ndarray:
        """Beyond the range searched, the grid goes on only until the test rejects.

        It is made finer around the accepted values, where the steps may cross a limit repeatedly.
        """
        near = np.asarray(self.part(name).model_as(FailureTimeModel).grid)
        far = self.FAR * np.ptp(near) / 2
        grid = np.concatenate([near.mean() - far, near, near.mean() + far])
        rejects = np.abs(statistic(grid)) > inference.critical(level, self.correction([name])[1])
        extra = len(self.FAR)
        low = max(np.flatnonzero(rejects[: extra + 1]), default=0)
        high = max(np.flatnonzero(rejects[::-1][: extra + 1]), default=0)
        step, kept = grid[extra + 1] - grid[extra], slice(low, len(grid) - high)
        accepted = np.append(grid[kept][~rejects[kept]], self.fit.params[name])
        fine = np.linspace(accepted.min() - 2 * step, accepted.max() + 2 * step, 96)
        return np.unique(np.append(grid[kept], fine).round(12))

    def warnings_of_roots(self) -> Iterator[IdentificationWarning]:
        """Sign changes between which Z hardly leaves zero are one root, blurred by the steps."""
        for name in self.fit._names:
            if self.part(name).solution.notes[SIGN_CHANGES] <= 1:
                continue
            found = self.inverted(name).confidence_set(name, 0.95, None)
            between = found.table["value"].between(found.roots[0], found.roots[-1])
            if found.table["z"][between].abs().max() > 0.5:
                yield IdentificationWarning(
                    f"The estimating function of {name} has distinct roots: "
                    f"{', '.join(f'{x:.3g}' for x in found.roots)}. The estimate is "
                    f"{self.CHOSEN_ROOT} in the range searched; see fit.plot() and "
                    "fit.confidence_set()."
                )
