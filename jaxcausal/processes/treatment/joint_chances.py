"""The chance of each combination of several treatments, as a product of one law for each."""

from __future__ import annotations

import math

import jax.numpy as jnp

from jaxcausal.engine.arrays import Array, static
from jaxcausal.engine.solver import Solver
from jaxcausal.models.design import Design
from jaxcausal.processes.treatment.chances import Treatment


class JointTreatment(Treatment):
    """Each treatment's law is given the past, and the current values of those before it."""

    parts: tuple[Treatment, ...]
    settings: tuple[tuple[Design, ...], ...]  # each law's designs at those values, if it reads them
    # For each combination and each treatment: the position of its setting, and of its level.
    positions: tuple[tuple[tuple[int, int], ...], ...] = static()

    def chances(self, solve: Solver, weights: Array) -> Array:
        each = [
            part.chances_at(solve, weights, designs) if designs else [part.chances(solve, weights)]
            for part, designs in zip(self.parts, self.settings, strict=True)
        ]
        return jnp.stack(
            [
                math.prod(own[i][level] for own, (i, level) in zip(each, chosen, strict=True))
                for chosen in self.positions
            ]
        )
