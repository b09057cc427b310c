"""Generalised linear models with canonical links."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcausal.engine.arrays import Array
from jaxcausal.engine.devices import is_large
from jaxcausal.engine.newton import Status
from jaxcausal.engine.solver import Function, Solver
from jaxcausal.models.design import Design

PILOT_SHARE = 16  # a large regression is first fitted on one subject in so many


class Link(NamedTuple):
    mean: Callable[[Array], Array]
    slope: Callable[[Array], Array]  # of the mean in the predictor, given the mean
    start: Callable[[Array], Array]  # the predictor for a mean, kept finite


LINKS = {
    "identity": Link(lambda x: x, jnp.ones_like, lambda mean: mean),
    "log": Link(jnp.exp, lambda mean: mean, lambda mean: jnp.log(mean + 1e-6)),
    "logit": Link(
        jax.nn.sigmoid,
        lambda mean: mean * (1 - mean),
        lambda mean: jnp.log((mean + 1e-6) / (1 - mean + 1e-6)),
    ),
}


def regress(
    solve: Solver,
    design: Design,
    response: Array,
    weights: Array,
    link: str = "identity",
    *,
    name: str | None = None,
    near: Array | None = None,
) -> Array:
    """Coefficients solving sum w x (response - mean(x'theta)) = 0 over the design's rows.

    `weights` broadcast to subjects by periods. With a log link, scale the response to order 1.
    A regression given a `name` of its own is a working model, and is not reported. The search
    starts `near` the root, if such coefficients are given.
    """
    weights, own_name = jnp.where(design.rows, weights, 0.0), name or design.name
    start = design.constant(LINKS[link].start(design.average(response, weights)))
    if link != "identity" and solve.starts_afresh(own_name):
        if near is not None:
            start = near
        elif design.rows.ndim == 2 and is_large(design.rows.size):
            start = _pilot(solve.apart(rough=True), design, response, weights, link, start)
    score, hessian = _equations(design, response, weights, link)
    theta = solve.root(
        own_name, score, start, jacobian=hessian, nuisance=design.size, linear=link == "identity"
    )
    if name is None:
        solve.report(design.name, design.raw(theta))
    return theta


def _equations(
    design: Design, response: Array, weights: Array, link: str
) -> tuple[Function, Function]:
    mean, slope, _ = LINKS[link]
    return (
        lambda theta: design.score(weights * (response - mean(design.predict(theta))), theta),
        lambda theta: design.hessian(weights * slope(mean(design.predict(theta)))),
    )


def _pilot(
    solve: Solver, design: Design, response: Array, weights: Array, link: str, start: Array
) -> Array:
    """A start from the first few subjects, which halves the steps that are taken on them all.

    One row's worth of weight holds it to `start`, since so few may be separated.
    """
    few, response = len(weights) // PILOT_SHARE, jnp.broadcast_to(response, weights.shape)
    design, weights = design.on_rows(design.columns[:, :few], design.rows[:few]), weights[:few]
    score, hessian = _equations(design, response[:few], weights, link)
    pull = weights.sum() / (weights > 0).sum()
    found = solve.root(
        "pilot",
        lambda theta: score(theta) - pull * (theta - start),
        start,
        jacobian=lambda theta: hessian(theta) - pull * jnp.eye(design.size),
        nuisance=design.size,
    )
    return jnp.where(solve.roots["pilot"].status == Status.OK, found, start)
