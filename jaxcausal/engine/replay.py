"""Arrays that are too large for a fit to keep, computed again from its roots on request."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxcausal.engine import programs
from jaxcausal.engine.arrays import Array, Arrays
from jaxcausal.engine.compilation import compiled
from jaxcausal.engine.newton import Root
from jaxcausal.engine.problem import Problem
from jaxcausal.engine.runtime import computing
from jaxcausal.engine.solver import Mode, Model, Settings, Solver


class Reader(Arrays):
    """What is to be read from a solved model."""

    def read(
        self, model: Model, solve: Solver, weights: Array, sensitivity: Settings
    ) -> dict[str, Array]:
        """Arrays by name. `solve` gives each equation its known root."""
        raise TypeError(f"{type(self).__name__} does not define read()")


def _replay(
    model: Model, sampling: Array, weights: Array, settings: Settings, roots: Any, reader: Reader
) -> dict[str, Array]:
    solve, weights = programs.begin(Mode.REPLAY, model, sampling, weights, roots)
    return reader.read(model, solve, weights, settings)


def replayed(
    problem: Problem, settings: Settings, roots: Mapping[str, Root], reader: Reader
) -> dict[str, np.ndarray]:
    """What the reader gives, still padded. No equation is solved again."""
    with computing():
        arguments = (*problem._arguments(settings, None), problem._whole(roots), reader)
        return jax.tree.map(problem.devices.get, compiled(_replay, small=True)(*arguments))
