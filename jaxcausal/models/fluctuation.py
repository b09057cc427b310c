"""The targeting step of TMLE (van der Laan and Gruber 2012).

A period's predictions move on the logit scale, all by one amount, until the weighted residuals of
those who follow the regime sum to zero. Those of a count, which has no greatest value, move on the
log scale.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logit

from jaxcausal.engine.arrays import Array
from jaxcausal.engine.solver import Solver
from jaxcausal.models.design import RIDGE
from jaxcausal.models.regression import LINKS

EDGE = 1e-5  # a prediction that was not made on that scale is kept this far from 0 and 1


class Fluctuation(NamedTuple):
    weights: Array  # by row: the subject's weight times W_t
    held: bool  # the shifts have no derivative, which leaves the efficient influence function
    scale: str  # "logit" or "log"

    def applied(
        self, solve: Solver, weights: Array, linear: Array, link: str, response: Array
    ) -> Array:
        """One period's targeted predictions, from its column of `weights`.

        `linear` has a row of predictors at the treatment taken, and then one for each setting.
        """
        if link != self.scale:
            to_scale, most = (jnp.log, jnp.inf) if self.scale == "log" else (logit, 1 - EDGE)
            linear = to_scale(jnp.clip(linear, EDGE, most))
        mean, total = LINKS[self.scale].mean, weights.sum()
        shares = weights / jnp.where(total > 0, total, 1.0)
        if self.scale == "log":  # so that the equation is of order 1
            shares /= jax.lax.stop_gradient(jnp.maximum(shares @ response, 1.0))

        def equation(shift: Array) -> Array:
            return shares @ (response - mean(linear[0] + shift)) - RIDGE * shift

        shift = solve.root("fluctuation", equation, jnp.zeros(1), nuisance=1)
        return mean(linear + (jax.lax.stop_gradient(shift) if self.held else shift))
