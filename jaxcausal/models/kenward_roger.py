"""Small-sample inference for the coefficients of a repeated-measures model, by autodiff.

With Phi the covariance of the coefficients as a function of the covariance of the outcomes, and W
that of its estimate, Kenward and Roger's (1997) adjustment is Phi - sum_jk W_jk d2 Phi / dj dk, for
parameters in which the covariance is linear. Satterthwaite's degrees of freedom need the first
derivatives along the same directions.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcausal.engine import matrices
from jaxcausal.engine.arrays import Array
from jaxcausal.models.repeated_measures import FittedVisits, RepeatedMeasures


class SmallSample(NamedTuple):
    """Each is a matrix of contrasts by contrasts."""

    model_based: Array
    adjusted: Array
    slopes: Array  # of `model_based`, along each of some directions of unit variance


def small_sample(
    model: RepeatedMeasures, fitted: FittedVisits, inverse_hessian: Array, contrasts: Array
) -> SmallSample:
    """For `contrasts` of the coefficients. The Hessian is that of the likelihood per subject."""

    def covariance(of_outcomes: Array) -> Array:
        information = model.least_squares(of_outcomes, fitted.sums).information
        return contrasts @ matrices.inverse(information) @ contrasts.T / model.subjects

    def derivatives(direction: Array) -> tuple[Array, Array]:
        step = jax.jvp(model.covariances, (fitted.theta,), (direction,))[1]

        def slope(of_outcomes: Array) -> Array:
            return jax.jvp(covariance, (of_outcomes,), (step,))[1]

        return jax.jvp(slope, (fitted.covariances,), (step,))

    directions = matrices.in_turn(jnp.linalg.cholesky)(-inverse_hessian / model.subjects).T
    first, second = jax.lax.map(derivatives, directions)
    model_based = covariance(fitted.covariances)
    return SmallSample(model_based, model_based - second.sum(axis=0), first)
