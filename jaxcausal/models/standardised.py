"""A regression on the arm and on baseline covariates, averaged over all subjects in each arm."""

from __future__ import annotations

import jax.numpy as jnp

from jaxcausal.engine.arrays import Array, Arrays, static
from jaxcausal.engine.solver import Solver
from jaxcausal.models.design import ARBITRARY, Design
from jaxcausal.models.regression import LINKS


class Standardised(Arrays):
    design: Design
    in_arms: tuple[Design, ...]  # the same, had every subject been assigned to each arm
    link: str = static()

    def means(self, solve: Solver, theta: Array, mass: Array, weights: Array) -> Array:
        """Each arm's mean prediction. `mass` holds the weights with which `theta` was fitted."""

        def informed() -> Array:
            free = self.design.undetermined(mass)
            changes = jnp.stack([each.predict(free)[:, 0] for each in self.in_arms])
            return (jnp.abs(changes) * (weights > 0)[None]).max() < ARBITRARY

        solve.require_information(informed)
        mean = LINKS[self.link].mean
        return jnp.stack([weights @ mean(each.predict(theta)[:, 0]) for each in self.in_arms])
