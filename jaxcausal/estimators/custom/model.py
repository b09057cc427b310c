"""What the models of a user's equation and of a user's likelihood share."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxcausal.engine.arrays import Array, shared, static
from jaxcausal.engine.notes import Note
from jaxcausal.engine.solver import Model, Solver
from jaxcausal.estimators.custom.user_function import SubjectFunction, as_columns

# One number: how far a subject's contribution moves with the others' data, over its typical size.
DEPENDENCE = Note[Array]("dependence")


def typical_size(solve: Solver, values: Array) -> Array:
    """The root mean square over subjects, as a constant. It is 1 where it would be of no use."""
    root = jnp.sqrt(solve.uniform @ values**2)
    return jax.lax.stop_gradient(jnp.where((root > 0) & jnp.isfinite(root), root, 1.0))


class UserModel(Model):
    """The parameters are one vector theta, in the order of `names`."""

    arrays: dict[str, Array]
    start: dict[str, Array] = shared()
    function: SubjectFunction = static()
    names: tuple[str, ...] = static()

    @property
    def first_guess(self) -> Array:
        return ravel_pytree([self.start[name] for name in self.names])[0]

    def contributions(self, solve: Solver, theta: Array) -> Array:
        """Subjects by equations, or by terms of the log-likelihood."""
        unravel = ravel_pytree([self.start[name] for name in self.names])[1]
        params = dict(zip(self.names, unravel(theta), strict=True))
        return as_columns(self.function(params, self.arrays), solve.uniform.size)

    def units(self, solve: Solver, combine: Callable[[Array], Array]) -> Array:
        """The change in each parameter that moves a subject's contributions by about 1.

        In these units the solver's tolerances mean the same whatever the user's units are.
        `combine` makes one number of each subject's slopes.
        """
        start = self.first_guess

        def slope(direction: Array) -> Array:
            slopes = jax.jvp(lambda theta: self.contributions(solve, theta), (start,), (direction,))
            return typical_size(solve, combine(slopes[1]))

        return 1 / jax.lax.map(slope, jnp.eye(start.size), batch_size=min(solve.batch, start.size))

    def note_dependence(self, solve: Solver, theta: Array) -> None:
        """How far subjects' contributions move when every second subject's data are replaced."""
        own = self.contributions(solve, theta)

        def moved(parity: Array) -> Array:
            kept = jnp.arange(len(own)) % 2 == parity

            def replaced(array: Array) -> Array:
                mask = kept.reshape(-1, *[1] * (array.ndim - 1))
                return jnp.where(mask, array, jnp.roll(array, 1, axis=0))

            others = self.replace(arrays=jax.tree.map(replaced, self.arrays))
            change = jnp.abs(others.contributions(solve, theta) - own) / typical_size(solve, own)
            return jnp.where(kept[:, None], change, 0.0).max()

        solve.note(DEPENDENCE, jax.lax.map(moved, jnp.arange(2)).max())
