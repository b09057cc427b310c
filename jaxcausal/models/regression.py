"""Generalised linear models with canonical links."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcausal.engine.arrays import Array
from jaxcausal.engine.solver import Solver
from jaxcausal.models.design import Design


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
) -> Array:
    """Coefficients solving sum w x (response - mean(x'theta)) = 0 over the design's rows.

    `weights` broadcast to subjects by periods. With a log link, scale the response to order 1.
    A regression given a `name` of its own is a working model, and is not reported.
    """
    mean, slope, start = LINKS[link]
    weights = jnp.where(design.rows, weights, 0.0)
    theta = solve.root(
        name or design.name,
        lambda theta: design.score(weights * (response - mean(design.predict(theta))), theta),
        design.constant(start(design.average(response, weights))),
        jacobian=lambda theta: design.hessian(weights * slope(mean(design.predict(theta)))),
        nuisance=design.size,
        linear=link == "identity",
    )
    if name is None:
        solve.report(design.name, design.raw(theta))
    return theta
