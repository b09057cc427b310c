"""Fits whose psi can be tested at any value, and those that have no other inference."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import chdtri

from jaxcausal.analysis import settings
from jaxcausal.analysis.analysis import Part
from jaxcausal.engine.arrays import Array, shared
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.errors import ConvergenceError, IdentificationWarning, SpecificationError
from jaxcausal.keywords import Numbers
from jaxcausal.results.intervals import inference
from jaxcausal.results.intervals.base import Interval
from jaxcausal.results.intervals.confidence import Statistic
from jaxcausal.results.intervals.inference import Test
from jaxcausal.results.scores import ScoreFit, Scores

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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


class FailureTimeFit(ScoreFit):
    """A fit with a score test of any value of psi."""

    def _scores(self, part: Part, values: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each row of values of psi, the estimating function and its covariance."""
        return self._analysis.scores(
            part, part.problem.with_model(ScoreAtPsi(model=part.model)), values
        )

    @staticmethod
    def _signed(scores: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        """0 where no event is left to compare: such a value cannot be rejected."""
        pairs = [(u[0], v[0, 0]) for u, v in scores]
        return np.array([u / np.sqrt(v) if v > 1e-24 else 0.0 * u for u, v in pairs])

    def _z(self, part: Part, values: np.ndarray) -> np.ndarray:
        return self._signed(self._scores(part, values[:, None]))


class StepFit(FailureTimeFit):
    """The root of a step function, with inference by inverting its test.

    There is no sandwich: `cov`, `influence` and `jackknife()` raise an error. `bootstrap()` works.
    """

    _FAR: ClassVar[np.ndarray] = np.geomspace(1.05, 5, 8)
    _CHOSEN_ROOT: ClassVar[str] = "the middle one"

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        for name in self._names:
            if self._named(name)[1].solution.notes["sign changes"] > 1:
                self._warn_of_roots(name)

    def _warn_of_roots(self, name: str) -> None:
        """Sign changes between which Z hardly leaves zero are one root, blurred by the steps."""
        found = self.confidence_set(name)
        between = found.table["value"].between(found.roots[0], found.roots[-1])
        if found.table["z"][between].abs().max() > 0.5:
            self.warnings += (
                IdentificationWarning(
                    f"The estimating function of {name} has distinct roots: "
                    f"{', '.join(f'{x:.3g}' for x in found.roots)}. The estimate is "
                    f"{self._CHOSEN_ROOT} in the range searched; see fit.plot() and "
                    "fit.confidence_set()."
                ),
            )

    def confidence_set(
        self,
        parameter: str | Sequence[str] | None = None,
        level: float = 0.95,
        *,
        grid: Numbers | None = None,
    ) -> Any:
        """The values of psi that the test does not reject, with every root.

        With several arms and no `parameter`, a dict by label. `grid` replaces the values searched.
        """
        if parameter is None and len(self._names) > 1:
            return {name: self.confidence_set(name, level, grid=grid) for name in self._names}
        if not (parameter is None or isinstance(parameter, str)):
            raise SpecificationError("A step function has no joint region. Give one label.")
        name = self._named(parameter)[0]
        values = None if grid is None else settings.floats("grid", grid)
        return self._intervals[name].confidence_set(name, level, values)

    def _by_tests(self) -> dict[str, Interval]:
        return {name: self._inverted(name) for name in self._names}

    def _score_test(self, part: Part, names: list[str]) -> Scores:
        return functools.partial(self._scores, part)

    def _correction(self, names: Sequence[str]) -> tuple[float, float]:
        return self._analysis.subjects.sample.few_clusters

    def _searched(self, name: str, statistic: Statistic, level: float) -> np.ndarray:
        """Beyond the range searched, the grid goes on only until the test rejects.

        It is made finer around the accepted values, where the steps may cross a limit repeatedly.
        """
        near = np.asarray(self._named(name)[1].model_as(FailureTimeModel).grid)
        far = self._FAR * np.ptp(near) / 2
        grid = np.concatenate([near.mean() - far, near, near.mean() + far])
        rejects = np.abs(statistic(grid)) > inference.critical(level, self._correction([name])[1])
        extra = len(self._FAR)
        low = max(np.flatnonzero(rejects[: extra + 1]), default=0)
        high = max(np.flatnonzero(rejects[::-1][: extra + 1]), default=0)
        step, kept = grid[extra + 1] - grid[extra], slice(low, len(grid) - high)
        accepted = np.append(grid[kept][~rejects[kept]], self.params[name])
        fine = np.linspace(accepted.min() - 2 * step, accepted.max() + 2 * step, 96)
        return np.unique(np.append(grid[kept], fine).round(12))

    @property
    def roots(self) -> tuple[float, ...] | dict[str, tuple[float, ...]]:
        """Every value of psi at which the statistic changes sign; by label for several arms."""
        found = {name: self.confidence_set(name).roots for name in self._names}
        return found if len(found) > 1 else found[self._names[0]]

    @property
    def se(self) -> pd.Series:
        """The width of the 95% interval over 2 x 1.96: a description of it, and no sandwich."""
        limits = self.conf_int()
        return ((limits["upper"] - limits["lower"]) / (2 * inference.critical(0.95))).rename("se")

    def test(self, parameters: str | Sequence[str] | None = None) -> Test:
        """The score test that psi is zero."""
        names = self._tested(parameters)
        total = sum(chdtri(1, self._p_value(name)) for name in names)
        return Test(f"Test that {', '.join(names)} = 0", float(total), len(names))

    @functools.cached_property
    def _settled(self) -> np.ndarray:
        return self._values

    def plot(
        self, parameter: str | None = None, level: float = 0.95, ax: Axes | None = None
    ) -> Axes:
        """The test statistic against psi, with its roots and the confidence set."""
        return self.confidence_set(self._named(parameter)[0], level).plot(ax)

    def _sections(self) -> dict[str, list[str]]:
        sections = super()._sections()
        notes = sections["Notes"]
        notes.append("The interval inverts the test; se is its width over 2 x 1.96.")
        for name in self._names:
            found = self.confidence_set(name)
            if len(found.intervals) != 1 or len(found.roots) > 1 or not found.bounded:
                notes.append(repr(found).replace("\n", ". ") + ".")
        return sections
