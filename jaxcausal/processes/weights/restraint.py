"""What is done to a Panel's weights about poor overlap: a tilt, and then truncation."""

from __future__ import annotations

import jax.numpy as jnp

from jaxcausal.engine.arrays import Array, Arrays, shared
from jaxcausal.engine.notes import Note
from jaxcausal.engine.solver import Solver
from jaxcausal.processes.weights.population import Tilt, Tilted
from jaxcausal.processes.weights.quantiles import truncated_by_period

# Subjects by periods: W_t after the tilt and truncation, if there is either.
RESTRAINED_WEIGHTS = Note[Array]("restrained weights")


class Restraint(Arrays):
    tilt: Tilt | None = None
    truncation: Array | None = shared(default=None)  # two quantiles
    units: Array = shared(default=1.0)  # how many independent ones the arm has
    ended: Array | None = None  # for truncation: the rows on which an event ends follow-up

    def applied(
        self, solve: Solver, cumulative: Array, chances: Array, weights: Array, tag: str
    ) -> tuple[Array, Array | None]:
        """W_t as it is to be used, and the tilt if there is one. `weights` are the subjects'."""
        smooth, kept = tilted = Tilted(*jnp.ones((2, len(weights))))
        if self.tilt is not None:
            smooth, kept = tilted = self.tilt.of(solve, chances[:, :, 0], weights)
        w = cumulative * smooth[:, None]
        if self.truncation is not None:
            # One whose follow-up has ended in an event still stands for others, as they did then.
            final = 0.0 if self.ended is None else jnp.where(self.ended, w, 0.0)
            past = 0.0 if self.ended is None else jnp.cumsum(final, axis=1) - final
            cut = truncated_by_period(
                solve, w + past, weights * kept, self.truncation, self.units, tag
            )
            w = jnp.where(w > 0, cut, 0.0)
        w *= kept[:, None]
        solve.note(RESTRAINED_WEIGHTS.in_arm(tag), w)
        return w, None if self.tilt is None else tilted.h
