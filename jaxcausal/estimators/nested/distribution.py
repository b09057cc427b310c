"""The distribution of Y(d) from a fitted distribution model: Robins (1998), section 6.2.

These are step functions of H(psi). Their values are exact. Their derivative in psi, which a step
function does not show, is that of a kernel-smoothed version, so it estimates the density of Y(d).
"""

from __future__ import annotations

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

from jaxcausal.analysis.analysis import Part
from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.settings import floats
from jaxcausal.columns import show
from jaxcausal.engine.arrays import Array, shared, static
from jaxcausal.engine.notes import SUBJECT_WEIGHTS
from jaxcausal.engine.solver import Model, Settings, Solver, tangent_only
from jaxcausal.errors import SpecificationError
from jaxcausal.estimators.nested.fit import NestedFit
from jaxcausal.estimators.nested.model import BLIPPED_DOWN, NestedModel
from jaxcausal.keywords import Numbers
from jaxcausal.results.estimates import Estimates
from jaxcausal.results.fit import Fit
from jaxcausal.results.meanings import of_two_arms
from jaxcausal.results.origins import repeatable


class _Distribution(Model):
    model: NestedModel
    points: Array = shared()
    bandwidth: Array = shared()
    quantiles: bool = static()  # the points are probabilities

    refits_agree: ClassVar[bool] = False

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        state = self.model.solved(solve, weights, sensitivity)
        values, points = state.blipped_down[:, 0], self.points
        if self.quantiles:
            ordered, shares = jax.lax.stop_gradient(_cumulative(values, state.followed[:, 0]))
            points = ordered[jnp.searchsorted(shares, points - 1e-12)]
        distance = (points[:, None] - values[None]) / self.bandwidth
        cdf = state.mean((distance >= 0) + tangent_only(norm.cdf(distance)))
        if not self.quantiles:
            return cdf
        density = jax.lax.stop_gradient(state.mean(norm.pdf(distance))) / self.bandwidth
        return points - tangent_only(cdf) / density


def _cumulative(values: Array, weights: Array) -> tuple[Array, Array]:
    ordered, weights = jax.lax.sort_key_val(values, weights)
    return ordered, jnp.cumsum(weights) / weights.sum()


class _Placement(Model):
    """The mean, over one arm, of the other arm's distribution function at H."""

    model: NestedModel
    placement: Array
    density: Array

    refits_agree: ClassVar[bool] = False

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        state = self.model.solved(solve, weights, sensitivity)
        moved = self.density * tangent_only(state.blipped_down[:, 0])
        return state.mean(self.placement + moved)[None]


class _Empirical:
    """An arm's weighted distribution of H at the fitted psi."""

    def __init__(self, part: Part, sampling: np.ndarray) -> None:
        notes = part.solution.notes
        values = part.everyone(notes[BLIPPED_DOWN])
        weights = part.everyone(notes[SUBJECT_WEIGHTS]) * sampling[part.members]
        order = np.argsort(values)
        self.values, self.shares = values[order], np.cumsum([0, *weights[order]]) / weights.sum()
        low, high = np.interp([0.25, 0.75], self.shares[1:], self.values)
        spread = np.sqrt(np.cov(values, aweights=weights))
        self.bandwidth = 0.8 * (min(spread, (high - low) / 1.34) or spread) * len(values) ** -0.2

    def cdf(self, x: np.ndarray) -> np.ndarray:
        """With ties counted as halves."""
        below, up_to = np.searchsorted(self.values, x), np.searchsorted(self.values, x, "right")
        return (self.shares[below] + self.shares[up_to]) / 2

    def density(self, x: np.ndarray) -> np.ndarray:
        return (self.cdf(x + self.bandwidth) - self.cdf(x - self.bandwidth)) / (2 * self.bandwidth)


class DistributionFit(NestedFit):
    """A fitted structural nested distribution model."""

    @repeatable
    def cdf(self, values: Numbers) -> Fit:
        """P(Y(d) <= value), labelled `cdf[value]`, with a variance that allows for psi."""
        return self._distribution("cdf", floats("values", values).ravel())

    @repeatable
    def quantile(self, probabilities: Numbers = 0.5) -> Fit:
        """Quantiles of Y(d), labelled `quantile[probability]`, with their intervals."""
        points = floats("probabilities", probabilities).ravel()
        if not np.all((points > 0) & (points < 1)):
            raise SpecificationError("A quantile's probability must lie between 0 and 1.")
        return self._distribution("quantile", points)

    def _distribution(self, name: str, points: np.ndarray) -> Fit:
        def derive(part: Part) -> Part:
            bandwidth = _Empirical(part, self._analysis.subjects.weights).bandwidth
            model = _Distribution(
                model=part.model, points=points, bandwidth=bandwidth, quantiles=name == "quantile"
            )
            return part.derive(model, [Label(name, show(point)) for point in points])

        return self._derive(self._analysis.derived(derive), smooth_source=self)

    def rank_comparison(self) -> Estimates:
        """The Wilcoxon-Mann-Whitney comparison of two arms' Y(d).

        `superiority` is the probability that Y(d) in the other arm exceeds that in the control arm,
        and `excess` is that less one half, so its p-value tests that neither arm ranks higher.
        """
        subjects = self._analysis.subjects
        if len(self._parts) != 2:
            raise SpecificationError("A rank comparison needs a Panel with exactly two arms.")
        laws = {part.arm: _Empirical(part, subjects.weights) for part in self._parts}

        def derive(part: Part) -> Part:
            other = next(law for arm, law in laws.items() if arm != part.arm)
            own = part.solution.notes[BLIPPED_DOWN]
            model = _Placement(
                model=part.model, placement=other.cdf(own), density=other.density(own)
            )
            return part.derive(model, [Label("placement")])

        # The statistic is bilinear in the two arms, so its influence is the sum of their own.
        both = self._derive(self._analysis.derived(derive), smooth_source=self)
        signs = np.array([-1.0 if part.arm == subjects.control else 1.0 for part in self._parts])
        value, variance = both.params.to_numpy()[signs > 0][0], signs @ both.cov.to_numpy() @ signs
        labels = [Label("superiority"), Label("excess")]
        values, covariance = np.array([value, value - 0.5]), np.full((2, 2), variance)
        compares = f"compares the other arm with {subjects.baseline}"
        excess = dataclasses.replace(of_two_arms(subjects, self._state.better), compares=compares)
        meanings = {
            "superiority": dataclasses.replace(excess, role="other", null=0.5),
            "excess": excess,
        }
        return Estimates("Rank comparison", labels, values, covariance, both.df.min(), meanings)
