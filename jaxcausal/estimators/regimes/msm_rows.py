"""The structural regression of a marginal model on the rows of all periods."""

from __future__ import annotations

import jax.numpy as jnp

from jaxcausal.engine.arrays import Array
from jaxcausal.engine.solver import Solver
from jaxcausal.models.design import ARBITRARY, Design
from jaxcausal.models.regression import LINKS


def pooled_root(
    solve: Solver, design: Design, response: Array, mass: Array, link: str, unit: Array = 1.0
) -> Array:
    """The coefficients, on the design's scale, of sum mass z (response - mean(z' theta)) = 0.

    `mass` is 0 outside the design's rows. Implicit intercepts by period are nuisance coefficients,
    and may be infinite. With a log link, `unit` is the size of a typical response.
    """
    mean, slope, start = LINKS[link]

    def equation(theta: Array) -> Array:
        residuals = mass * (response - mean(design.predict(theta))) / unit
        return design.score(residuals, theta * (jnp.arange(design.size) < design.intercepts))

    def jacobian(theta: Array) -> Array:
        return design.hessian(mass * slope(mean(design.predict(theta))) / unit)

    def is_determined() -> Array:
        """A term that a replicate lacks is collinear with the intercepts, but is not zero."""
        return (jnp.abs(design.undetermined(mass)[design.intercepts :]) < ARBITRARY).all()

    solve.require_information(is_determined)
    typical = design.average(response, mass) / unit
    if link != "identity":  # eta can move a mean out of the link's range
        typical = jnp.clip(typical, 0.0, 1.0 if link == "logit" else None)
    return solve.root(
        "structural",
        equation,
        design.constant(start(typical) + jnp.log(unit)),
        jacobian=jacobian,
        nuisance=design.intercepts,
        linear=link == "identity",
    )
