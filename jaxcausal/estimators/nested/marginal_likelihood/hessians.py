"""The likelihood's Hessian: regression blocks in closed form, and their border by autodiff."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcausal.engine.arrays import Array
from jaxcausal.engine.solver import in_batches
from jaxcausal.estimators.nested.marginal_likelihood.factors import (
    CovariateFactor,
    Factor,
    FactorParameters,
)
from jaxcausal.models.design import RIDGE

if TYPE_CHECKING:
    from jaxcausal.estimators.nested.marginal_likelihood.model import Contributions, LikelihoodModel

Function = Callable[[Array], Any]


def _regression(factor: Factor, theta: FactorParameters, y: Array, weights: Array) -> Array:
    """In a factor's regression coefficients, with Y(d) known."""
    predictor = factor.predictor(theta, y)
    slope = jax.grad(lambda predictor: factor.log_density(theta, predictor).sum())
    curvature = jax.jvp(slope, (predictor,), (jnp.ones_like(predictor),))[1][0]
    ridge = RIDGE * jnp.eye(factor.design.size)
    return factor.design.hessian(-weights[:, None] * curvature) + ridge


def _bordered(function: Function, corner: Function, theta: Array, batch: int) -> Array:
    """The Hessian of `function`, whose second result gives `corner` its leading block."""
    _, push, found = jax.linearize(jax.grad(function, has_aux=True), theta, has_aux=True)
    block = corner(found)
    given = len(block)
    if given == theta.size:
        return block
    border = in_batches(push, jnp.eye(theta.size)[given:], batch)
    return jnp.concatenate([jnp.concatenate([block, border[:, :given].T], axis=1), border])


def with_known_outcomes(
    model: LikelihoodModel,
    unpack: Function,
    penalty: Function,
    theta: Array,
    weights: Array,
    batch: int,
) -> Array:
    """With every H known. The factors share only psi, so each is differentiated in its own few."""
    *pieces, outcome, psi, alpha3 = np.split(np.arange(theta.size), np.cumsum(model.sizes)[:-1])

    def outcome_term(theta: Array) -> tuple[Array, None]:
        return weights @ model.outcome_term(unpack(theta))[1] - penalty(theta), None

    def term(function: Function, corner: Function, *groups: np.ndarray) -> Array:
        own = np.concatenate(groups)
        block = _bordered(lambda x: function(theta.at[own].set(x)), corner, theta[own], batch)
        return jnp.zeros((theta.size,) * 2).at[np.ix_(own, own)].set(block)

    total = term(outcome_term, lambda _: jnp.zeros((0, 0)), outcome, psi, alpha3)
    for i, factor in enumerate(model.factors):

        def value(theta: Array, i: int = i) -> tuple[Array, tuple[FactorParameters, Array]]:
            parameters = unpack(theta)
            y = model.y if model.blip is None else model.blipped_down(parameters.psi)
            return weights @ model.factor(i, parameters, y), (parameters.factors[i], y)

        def corner(
            found: tuple[FactorParameters, Array], i: int = i, factor: Factor = factor
        ) -> Array:
            return _regression(factor, *found, weights) if i < model.blocks else jnp.zeros((0, 0))

        estimated = alpha3[: getattr(factor, "estimated", 0)]
        total += term(value, corner, pieces[i], pieces[len(model.factors) + i], psi, estimated)
    return total


def with_integrals(
    model: LikelihoodModel,
    unpack: Function,
    penalty: Function,
    theta: Array,
    weights: Array,
    batch: int,
) -> Array:
    """With Y(d) integrated out for some. The normal covariates' block is by Louis's identity.

    It is the block with Y(d) known, plus the variance over Y(d) of a score that is linear in it.
    """

    def value(theta: Array) -> tuple[Array, Any]:
        subjects = model.contributions(unpack(theta))
        return weights @ subjects.log_likelihood - penalty(theta), subjects

    def corner(subjects: Contributions) -> Array:
        blocks, pulls = [jnp.zeros((0, 0))], [jnp.zeros((len(weights), 0))]
        for factor, own in zip(model.factors[: model.blocks], unpack(theta).factors, strict=False):
            assert isinstance(factor, CovariateFactor)
            design, pull = factor.design, factor.pull(own)
            blocks.append(_regression(factor, own, subjects.mean, weights))
            pulls += [pull[:, : design.intercepts], (design.columns * pull).sum(axis=2).T]
        scores = jnp.concatenate(pulls, axis=1)
        variance = (scores.T * (weights * subjects.variance)) @ scores
        return jax.scipy.linalg.block_diag(*blocks) + variance

    return _bordered(value, corner, theta, batch)
