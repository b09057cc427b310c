"""The g-formula as a problem for the engine: wherever it is solved, it is simulated again."""

from __future__ import annotations

import copy
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcausal.analysis.analysis import Part
from jaxcausal.engine.arrays import Array, find
from jaxcausal.engine.compilation import compiled
from jaxcausal.engine.devices import bucket, pad
from jaxcausal.engine.problem import Problem, Solution
from jaxcausal.engine.programs import Output
from jaxcausal.engine.runtime import computing, cores, on_each_core
from jaxcausal.engine.solver import Mode, Model, Settings, Solver
from jaxcausal.errors import ConvergenceError
from jaxcausal.estimators.regimes.gformula.regressions import (
    LAW_PARAMETERS,
    HazardParameters,
    LinearisedGFormula,
    ReplicateParameters,
)
from jaxcausal.estimators.regimes.gformula.simulation import Simulation, SimulationResult
from jaxcausal.models.design import ARBITRARY

SMALL_CHANGE = 0.25  # the weights' standard deviation, which is about 1 in a bootstrap
FAR = 2.0  # a step in a coefficient of orthonormal columns


def _changed(model: Any, change: Callable[[LinearisedGFormula], Model]) -> Any:
    """A model with a change to the g-formula that it is, or that it wraps."""
    if isinstance(model, LinearisedGFormula):
        return change(model)
    return model.replace(model=_changed(model.model, change))


def _without_data(model: Model) -> Model:
    return jax.tree.map(np.asarray, _changed(model, lambda inner: inner.fixed_at(np.zeros(0))))


def _read_off(model: Model, outputs: Array) -> tuple[Array, Array]:
    """The targets that a simulation's outputs give, and their slopes in those outputs."""

    def targets(outputs: Array) -> Array:
        one, fixed = jnp.ones(1), _changed(model, lambda inner: inner.fixed_at(outputs))
        return fixed.estimate(Solver(Mode.NEWTON, None, one, 1), one, {})

    return targets(outputs), jax.jacfwd(targets)(outputs)


def _read_off_each(model: Model, outputs: Array) -> Array:
    """The targets alone, for rows of outputs."""
    return jax.vmap(lambda row: _read_off(model, row)[0])(outputs)


def prepare(blank: Problem) -> None:
    """Compile what a `SimulatedProblem` will need, before the models are fitted."""
    simulation = next(find(LinearisedGFormula, blank.model)).simulation
    simulation.prepare(blank.devices)
    with computing():
        outputs = np.zeros(simulation.outputs)
        compiled(_read_off, small=True).executable(_without_data(blank.model), outputs)


class SimulatedProblem(Problem):
    """`model` is the g-formula linearised at the fit, and `result` the simulation behind it.

    The model may also be a function of the g-formula, such as a restricted mean.
    """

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
        plain, self.result = self._linearised(blank, fitted, sampling)
        self._wrap(plain)

    def _wrap(self, plain: Problem) -> None:
        self._plain, self.model = plain, plain.model
        self._padded, self._cells = plain._padded, plain._cells

    @property
    def linearised(self) -> LinearisedGFormula:
        return next(find(LinearisedGFormula, self.model))

    def with_model(self, model: Model) -> Problem:
        """The same simulation serves another time, unless phi3 ties the models to that time."""
        plain, inner = self._plain.with_model(model), next(find(LinearisedGFormula, model), None)
        if inner is None:
            return plain
        other = copy.copy(self)
        for cached in ("_reader", "_slopes"):
            vars(other).pop(cached, None)
        old, new = self.linearised.regressions, inner.regressions
        if isinstance(old, HazardParameters) and isinstance(new, HazardParameters):
            moved = old.censoring.selects and int(old.last) != int(new.last)
            if moved and (fitted := plain.roots(self._settings)).solved:
                plain, other.result = self._linearised(plain, fitted, self._sampling)
        other._wrap(plain)
        return other

    def solve(
        self, settings: Settings, weights: np.ndarray | None = None, start: Any = None
    ) -> Solution:
        fitted = self._plain.roots(settings, weights, start)
        if not fitted.solved or (weights is None and self._is_fitted_at(settings)):
            return self._plain.differentiated(fitted, settings, weights)
        sampling = self._sampling if weights is None else self._sampling * weights
        try:
            problem, _ = self._linearised(self._plain, fitted, sampling)
        except ConvergenceError:
            fitted = dataclasses.replace(fitted, solved=False)
            return self._plain.differentiated(fitted, settings, weights)
        return problem.differentiated(fitted, settings, weights)

    def grid(self, settings: Sequence[Settings], start: Any = None) -> Iterator[Solution]:
        """Each point is simulated, and a CPU takes one on each core."""
        at_once = self.simulation.runs_side_by_side(self.devices) and not self.is_slow
        for first in range(0, len(settings), step := cores() if at_once else 1):
            solve = functools.partial(self.solve, start=start)
            with computing():
                chunk = settings[first : first + step]
                found = on_each_core(solve, chunk) if at_once else list(map(solve, chunk))
            yield from found

    def replicates(
        self, weights: np.ndarray, settings: Settings, start: Any, *, paired: bool = False
    ) -> np.ndarray:
        """Each replicate is simulated with the fit's random numbers.

        The jackknife follows the tangent instead. Its steps are so small that the curvature is
        negligible, while a few discrete draws that happened to change would not be.
        """
        model = self.linearised
        refitted = self.with_model(ReplicateParameters(model=model.regressions))
        thetas, free = np.split(refitted.replicates(weights, settings, start, paired=paired), 2, 2)
        free = np.where(np.abs(free) > ARBITRARY, free, 0.0) * self._estimable
        small = np.all(weights.std(axis=1) < SMALL_CHANGE * weights.mean(axis=1))
        found = np.isfinite(thetas).all(axis=2)
        thetas, free, sampling = (
            thetas[found],
            free[found],
            (self._sampling * weights)[np.nonzero(found)[0]],
        )
        loose = free.any(axis=1)
        far = loose | (not (small and self._is_fitted_at(settings)))
        outputs = (thetas - np.asarray(model.anchor)) @ self.result.gradient.T
        outputs[~far] += self.simulation.within_subgroup(sampling[~far]) @ self.result.means
        outputs[far] = self.simulation.replicates(thetas[far], sampling[far], self.devices)
        own = self._targets(outputs)
        if loose.any():  # NaN if they move with `free`, of which the replicate's data say nothing
            moved = self.simulation.replicates(
                (thetas + free)[loose], sampling[loose], self.devices
            )
            change = np.abs(self._targets(moved) - own[loose]).max(axis=1, keepdims=True)
            own[loose] = np.where(change <= 1e-6 * self.simulation.outcome.unit, own[loose], np.nan)
        targets = np.full((*found.shape, own.shape[1]), np.nan)
        targets[found] = own
        return targets

    def refits(self, weights: np.ndarray, settings: Settings, start: Any) -> np.ndarray:
        """Along the tangent at these settings."""
        if self._is_fitted_at(settings):
            return super().refits(weights, settings, start)
        fitted = self._plain.roots(settings, None, start)
        there = SimulatedProblem(self._plain, self.simulation, self._sampling, settings, fitted)
        return there.refits(weights, settings, start)

    def _refitted_targets(self, output: Output) -> np.ndarray:
        """They follow the tangent, which says nothing once a coefficient has run off."""
        step = self.devices.get(output.notes[LAW_PARAMETERS])[0] - np.asarray(
            self.linearised.anchor
        )
        slope = np.abs(self.result.gradient[:, np.abs(step) > FAR]).max(initial=0.0)
        astray = slope > 1e-6 * self.simulation.outcome.unit
        return np.where(astray, np.nan, super()._refitted_targets(output))

    def noise(self, rows: np.ndarray) -> np.ndarray:
        """Pairs of paths by rows. Squares sum to the Monte Carlo variance of `rows @ targets`."""
        return self.result.noise(rows @ self._slopes)

    def _is_fitted_at(self, settings: Settings) -> bool:
        return all(np.all(settings[name] == value) for name, value in self._settings.items())

    @functools.cached_property
    def _reader(self) -> Model:
        return _without_data(self.model)

    def _targets(self, outputs: np.ndarray) -> np.ndarray:
        """For rows of the simulation's outputs."""
        padded = pad(outputs, 0, bucket(len(outputs)), fill=0.0)
        with computing():
            found = np.array(compiled(_read_off_each, small=True)(self._reader, padded))
        return np.where(np.isnan(outputs).any(axis=1)[:, None], np.nan, found[: len(outputs)])

    @functools.cached_property
    def _slopes(self) -> np.ndarray:
        """Of the targets in the simulation's outputs."""
        outputs = self.simulation.within_subgroup(self._sampling) @ self.result.means
        with computing():
            return np.asarray(compiled(_read_off, small=True)(self._reader, outputs)[1])

    @property
    def _estimable(self) -> np.ndarray:
        """Marks the coefficients of each law's first predictor that the fit determined."""
        laws = self.linearised.regressions.laws
        each = np.concatenate(
            [np.pad(x.design.estimable, (0, x.size - x.design.size)) for x in laws]
        )
        return np.pad(each, (0, self.simulation.parameter_count - len(each)))

    def _linearised(
        self, problem: Problem, fitted: Solution, sampling: np.ndarray
    ) -> tuple[Problem, SimulationResult]:
        """The problem whose model touches the g-formula at the fitted parameters."""
        theta = fitted.notes[LAW_PARAMETERS][0]
        result = self.simulation.run(theta, sampling, self.devices)
        touch = {
            "means": self._mine(result.means.T).T,
            "anchor": theta,
            "gradient": result.gradient,
        }
        return problem.with_model(_changed(problem.model, lambda x: x.replace(**touch))), result


def simulated(part: Part) -> SimulatedProblem:
    assert isinstance(part.problem, SimulatedProblem)
    return part.problem
