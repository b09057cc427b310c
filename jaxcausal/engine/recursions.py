"""Paths whose every time has equations of its own, as iterated regressions have.

The risk through period k rests on k + 1 regressions that no other time uses, so a curve has a
triangle of them. Each is solved once, starting from its neighbour, and differentiated once. The
models that the times share are not solved again, and their forward pass is taken once.
"""

from __future__ import annotations

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxcausal.engine import programs
from jaxcausal.engine.arrays import Array, shared
from jaxcausal.engine.paths import Path, PathModel
from jaxcausal.engine.solver import Mode, Settings, Solver


class RecursivePath(PathModel):
    """The `common` models may depend on `last`, as they do under phi3.

    All the times of a curve must share them. So a curve leaves `last` alone, and moves the target
    by `earlier`.
    """

    earlier: Array = shared(default=0)  # by this many positions

    solves_each_time: ClassVar[bool] = True

    def common(self, solve: Solver, weights: Array, sensitivity: Settings) -> Any:
        """The arrays that come from the models that all times share."""
        raise TypeError(f"{type(self).__name__} does not define common()")

    def value_at(self, solve: Solver, weights: Array, common: Any, position: Array) -> Array:
        """Solve one time's own equations."""
        raise TypeError(f"{type(self).__name__} does not define value_at()")

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        common = self.common(solve, weights, sensitivity)
        return self.value_at(solve, weights, common, self.last - self.earlier)[None]


def by_recursions(
    model: RecursivePath, sampling: Array, settings: Settings, roots: Any, chosen: Array
) -> Path:
    """From the last time to the first. The path is not `exact` if some time has no solution."""
    ones = jnp.ones_like(sampling)

    def solver(mode: Mode, known: Any) -> Solver:
        return programs.begin(mode, model, sampling, ones, known)[0]

    def common(weights: Array) -> tuple[Array, Any]:
        solve, weights = programs.begin(Mode.REPLAY, model, sampling, weights, roots)
        return weights, model.common(solve, weights, settings)

    inputs, pull_common = jax.vjp(common, ones)

    def step(start: Any, position: Array) -> tuple[Any, tuple[Array, Array, Array]]:
        solve = solver(Mode.NEWTON, start)
        solved = programs.solved(model.value_at(solve, *inputs, position), solve)
        found = start | solve.roots

        def replay(inputs: tuple[Array, Any]) -> Array:
            return model.value_at(solver(Mode.REPLAY, found), *inputs, position)

        value, pull = jax.vjp(replay, inputs)
        return found, (value, pull_common(*pull(1.0))[0], solved)

    values, influence, solved = jax.lax.scan(step, roots, chosen, reverse=True)[1]
    return Path(values, influence, solved.all() & jnp.isfinite(influence).all())
