"""Parts of a Hessian: regression blocks in closed form, and their border by autodiff."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcausal.engine.arrays import Array
from jaxcausal.engine.solver import in_batches
from jaxcausal.estimators.nested.marginal_likelihood.factors import (
    Factor,
    FactorParameters,
)
from jaxcausal.models.design import RIDGE

Function = Callable[[Array], Any]


def regression_block(factor: Factor, theta: FactorParameters, y: Array, weights: Array) -> Array:
    """The Hessian in a factor's regression coefficients, with Y(d) known."""
    predictor = factor.predictor(theta, y)
    slope = jax.grad(lambda predictor: factor.log_density(theta, predictor).sum())
    curvature = jax.jvp(slope, (predictor,), (jnp.ones_like(predictor),))[1][0]
    ridge = RIDGE * jnp.eye(factor.design.size)
    return factor.design.hessian(-weights[:, None] * curvature) + ridge


def bordered(function: Function, corner: Function, theta: Array, batch: int) -> Array:
    """The Hessian of `function`, whose second result gives `corner` its leading block."""
    _, push, found = jax.linearize(jax.grad(function, has_aux=True), theta, has_aux=True)
    block = corner(found)
    given = len(block)
    if given == theta.size:
        return block
    border = in_batches(push, jnp.eye(theta.size)[given:], batch)
    return jnp.concatenate([jnp.concatenate([block, border[:, :given].T], axis=1), border])
