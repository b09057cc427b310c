"""The profile likelihood of a mean, a component of psi, or a difference between arms."""

from __future__ import annotations

from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from jaxcausal.analysis.analysis import Analysis, Part
from jaxcausal.engine.arrays import Array
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.estimators.nested.marginal_likelihood.model import (
    AT_MAXIMUM,
    LikelihoodModel,
    LikelihoodParameters,
)

SLACK = 1e-3  # of the constraint, as a share of the target's variance
NEAR = np.array([0.5, 1, 1.5, 2, 2.5, 3, 4, 5, 6])  # standard errors, all searched
FAR = np.geomspace(8, 1024, 15)  # searched until the test rejects at any usual level
REJECTED = 5.0


class _Constrained(Model):
    """The log-likelihood with a spring that pulls the targets to given values, and their gaps."""

    smooth: ClassVar[bool] = False

    model: LikelihoodModel

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        model = self.model.prepared(solve.uniform, weights)

        def gaps(parameters: LikelihoodParameters) -> Array:
            return model.targets(parameters, weights, sensitivity["values"])

        def penalty(parameters: LikelihoodParameters) -> Array:
            return sensitivity["stiffness"] @ gaps(parameters) ** 2 / 2

        parameters = model.unpack(model.maximum(solve, weights, sensitivity, penalty), sensitivity)
        value = weights @ model.contributions(parameters).log_likelihood
        return jnp.concatenate([value[None], gaps(parameters)])


class _Profile:
    """One target of one arm.

    A mean over baseline covariates also varies with their sample. That is a further normal factor
    of the likelihood, and profiling it out leaves a spring of just that variance.
    """

    def __init__(self, analysis: Analysis, part: Part, position: int) -> None:
        self._part, self._position = part, position
        self._problem = part.problem.with_model(_Constrained(model=part.model))
        self.estimate = float(part.solution.targets[position])
        self.variance = float(analysis.covariance(part, part.solution)[position, position])
        self._starts = {self.estimate: {"likelihood": part.solution.roots["likelihood"]}}

    def __call__(self, value: float) -> tuple[float, float]:
        """The fall in log-likelihood and its slope in `value`; NaN if there is no maximum."""
        part, count = self._part, len(self._part.members)
        maximum, chosen = part.solution.notes[AT_MAXIMUM], np.eye(len(part.labels))[self._position]
        slack = SLACK * self.variance
        give = slack + chosen[0] * float(maximum.variance_of_means) / count
        spring = {"values": value * chosen, "stiffness": chosen / (count * give)}
        start = self._starts[min(self._starts, key=lambda known: abs(known - value))]
        solution = self._problem.solve({**part.settings, **spring}, start=start)
        if not solution.solved:
            return np.nan, np.nan
        self._starts[value] = {"likelihood": solution.roots["likelihood"]}
        slope = -solution.targets[1 + self._position] / give
        fall = count * (float(maximum.log_likelihood) - solution.targets[0])
        return fall + (give + slack) * slope**2 / 2, slope  # with the slack removed, to first order


class SignedRoot:
    """The signed root of the likelihood-ratio statistic, as a function of one reported quantity."""

    def __init__(self, analysis: Analysis, index: int) -> None:
        targets = [(part, i) for part in analysis.parts for i in range(len(part.labels))]
        assert analysis.matrix is not None
        row = analysis.matrix[index]
        order = sorted(
            np.flatnonzero(row), key=lambda i: -row[i]
        )  # one target, or one less another
        self._profiles = [_Profile(analysis, *targets[i]) for i in order]
        self._estimate = sum(
            row[i] * p.estimate for i, p in zip(order, self._profiles, strict=True)
        )
        self._variance = sum(profile.variance for profile in self._profiles)
        self._known = {self._estimate: 0.0}

    def __call__(self, values: np.ndarray) -> np.ndarray:
        for value in sorted(set(values) - set(self._known), key=lambda x: abs(x - self._estimate)):
            fall = np.maximum(self._fall(float(value)), 0.0)
            self._known[value] = np.sign(self._estimate - value) * np.sqrt(2 * fall)
        return np.array([self._known[value] for value in values])

    def grid(self) -> np.ndarray:
        points = [self._estimate]
        for se in np.sqrt(self._variance) * np.array([-1, 1]):
            for distance in (*NEAR, *FAR):
                points.append(self._estimate + se * distance)
                if not abs(self(np.array(points[-1:]))[0]) < REJECTED:
                    break
        return np.array(points)

    def _fall(self, value: float) -> float:
        if len(self._profiles) == 1:
            return self._profiles[0](value)[0]
        other, control = self._profiles  # the control's mean is found by the secant method
        mean = control.estimate - (value - self._estimate) * control.variance / self._variance
        curvature, last = 1 / other.variance + 1 / control.variance, None
        for _ in range(30):
            fall, slope = np.add(other(mean + value), control(mean))
            if last is not None and (secant := (slope - last[1]) / (mean - last[0])) > 0:
                curvature = secant
            if not (gain := slope**2 / curvature / 2) > 1e-7:
                return fall - gain
            last, mean = (mean, slope), mean - slope / curvature
        return np.nan
