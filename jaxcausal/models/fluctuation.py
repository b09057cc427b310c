"""The targeting step of TMLE (van der Laan and Gruber 2012), for an outcome from 0 to 1.

A period's predictions move on the logit scale, all by one amount, until the weighted residuals of
those who follow the regime sum to zero.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logit

from jaxcausal.engine.arrays import Array
from jaxcausal.engine.solver import Solver
from jaxcausal.models.design import RIDGE

EDGE = 1e-5  # a prediction that was not made on the logit scale is kept this far from 0 and 1


class Fluctuation(NamedTuple):
    weights: Array  # by row: the subject's weight times W_t
    held: bool  # the shifts have no derivative, which leaves the efficient influence function

    def applied(
        self, solve: Solver, weights: Array, linear: Array, link: str, response: Array
    ) -> Array:
        """One period's targeted predictions, from its column of `weights`.

        `linear` has a row of predictors at the treatment taken, and then one for each setting.
        """
        logits = linear if link == "logit" else logit(jnp.clip(linear, EDGE, 1 - EDGE))
        total = weights.sum()
        shares = weights / jnp.where(total > 0, total, 1.0)

        def equation(shift: Array) -> Array:
            return shares @ (response - jax.nn.sigmoid(logits[0] + shift)) - RIDGE * shift

        shift = solve.root("fluctuation", equation, jnp.zeros(1), nuisance=1)
        return jax.nn.sigmoid(logits + (jax.lax.stop_gradient(shift) if self.held else shift))
