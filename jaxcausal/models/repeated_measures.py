"""A linear model of outcomes at several visits, fitted by restricted maximum likelihood.

Subjects with the same visits observed share an inverse covariance. So the likelihood needs only the
sums of squares and products within each such pattern, and its cost does not grow with the subjects.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcausal.engine import matrices
from jaxcausal.engine.arrays import Array, Arrays, shared, static
from jaxcausal.engine.solver import Solver
from jaxcausal.models.covariances import Structure
from jaxcausal.models.design import RIDGE


def among_observed(covariance: Array, observed: Array) -> tuple[Array, Array]:
    """The inverse of the observed visits' block, with 0 elsewhere, and its log determinant."""
    both = observed[..., :, None] * observed[..., None, :]
    blocks = both * covariance + (1 - both) * jnp.eye(observed.shape[-1])
    inverse, log_determinant = jax.vmap(matrices.inverse_and_log_determinant)(blocks)
    return inverse * both, log_determinant


REML = "repeated measures"  # the name of its equation


class PatternSums(NamedTuple):
    """By pattern, the weighted count and the products of (terms, outcomes) with themselves."""

    count: Array
    products: Array


class LeastSquares(NamedTuple):
    """Generalised least squares at a given covariance. Sums are per subject."""

    beta: Array
    information: Array
    log_likelihood: Array  # restricted


class FittedVisits(NamedTuple):
    coefficients: Array  # terms by visits
    covariances: Array  # one for all arms, or one for each
    theta: Array
    sums: PatternSums


class RepeatedMeasures(Arrays):
    """y_it = z_i' beta_t + e_it, with one subject's errors jointly normal."""

    terms: Array  # subjects by terms
    outcomes: Array  # subjects by visits, 0 where not observed
    pattern: Array  # by subject
    observed: Array = shared()  # patterns by visits
    group: Array = shared()  # the covariance matrix of each pattern
    cells: Array = shared()  # patterns by (arm, visit): where each pattern has observations
    layout: Array = shared()  # terms by visits by coefficients; 1 where a coefficient serves
    subjects: Array = shared()  # the number with an outcome, on which the restriction depends
    start: Array = shared()  # groups by parameters
    structure: Structure = static()

    def fit(self, solve: Solver, weights: Array, name: str = REML) -> FittedVisits:
        sums = self.sums(weights)
        solve.require_information(lambda: (sums.count @ self.cells > 0).all())

        def objective(theta: Array) -> Array:
            return self.least_squares(self.covariances(theta), sums).log_likelihood

        theta = solve.maximum(name, objective, self.start.ravel())
        covariances = self.covariances(theta)
        beta = self.least_squares(covariances, sums).beta
        return FittedVisits(self.layout @ beta, covariances, theta, sums)

    def covariances(self, theta: Array) -> Array:
        return jax.vmap(self.structure.matrix)(theta.reshape(self.start.shape))

    def sums(self, weights: Array) -> PatternSums:
        """Per subject who has an outcome. The others say nothing about the model."""
        weights = weights / (weights @ self.observed.max(axis=1)[self.pattern])
        values = jnp.concatenate([self.terms, self.outcomes], axis=1)
        products = (weights[:, None] * values)[:, :, None] * values[:, None, :]
        by_pattern = (
            jax.ops.segment_sum(x, self.pattern, len(self.group)) for x in (weights, products)
        )
        return PatternSums(*by_pattern)

    def least_squares(self, covariances: Array, sums: PatternSums) -> LeastSquares:
        size = self.terms.shape[1]
        inverse, log_determinant = among_observed(covariances[self.group], self.observed)
        zz, zy = sums.products[:, :size, :size], sums.products[:, :size, size:]
        layout = self.layout.reshape(-1, self.layout.shape[2])
        gram = jnp.einsum("pjk,pst->jskt", zz, inverse).reshape(len(layout), -1)
        information = layout.T @ gram @ layout + RIDGE * jnp.eye(layout.shape[1])
        score = jnp.einsum("pjs,pst->jt", zy, inverse).ravel() @ layout
        variance, log_information = matrices.inverse_and_log_determinant(information)
        beta = variance @ score
        residual = (sums.products[:, size:, size:] * inverse).sum() - score @ beta
        restriction = log_information / self.subjects
        deviance = sums.count @ log_determinant + residual + restriction
        return LeastSquares(beta, information, -deviance / 2)
