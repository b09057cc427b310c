"""The models of loss to follow-up on start-stop rows, and the weights that they give."""

from __future__ import annotations

import jax.numpy as jnp

from jaxcausal.engine.arrays import Array, Arrays, shared
from jaxcausal.engine.notes import ModelNote, Note
from jaxcausal.engine.solver import Settings, Solver
from jaxcausal.models.rowwise import RowLayout
from jaxcausal.processes.process import Process
from jaxcausal.processes.staying.selective_model import Leaving

# 1 by the padded rows: `LossModels.weights`, under the name of the first stage.
COMPLETER_WEIGHTS = ModelNote[Array]("{} weights")


class LossModels(Arrays):
    """Who is followed to the end, and the models for each way of not being.

    A regression here is of staying, and a Cox model of leaving.
    """

    complete: Array = shared()  # on every row of such a subject
    stages: tuple[Process, ...] = ()
    selection: Leaving | None = None  # under phi3

    @property
    def note(self) -> Note[Array]:
        """Under which `weights` are noted."""
        return COMPLETER_WEIGHTS.of(self.stages[0].design.name)

    def weights(
        self, solve: Solver, layout: RowLayout, weights: Array, sensitivity: Settings
    ) -> Array:
        """On each row, complete / P(followed from its start to the end). `weights` are by row."""
        complete = self.complete * 1.0
        if not self.stages:
            return complete
        log_stay = sum(stage.fit(solve, weights).log_chance for stage in self.stages)
        inverse = complete * jnp.exp(-layout.onwards(complete * log_stay))
        if self.selection is not None:
            chances = self.selection.fit(solve, layout, weights, sensitivity)
            inverse *= layout.spread(chances.whole_ratio())
        solve.note(self.note, inverse[None])
        return inverse
