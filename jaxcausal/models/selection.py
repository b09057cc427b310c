"""Functions of the outcome and the history: the q of a selection model, and user-written ones."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcausal.engine.arrays import Array, Arrays, by_subject, descriptive, static
from jaxcausal.engine.solver import Solver

SHARPNESS = 20.0  # of a smooth maximum, which falls short of the true one by at most 0.014


class Extremes(NamedTuple):
    """Two outcomes, of which the one that is likelier to stay stands in for an unknown outcome.

    Where most subjects leave, the mean in its place gives negative weights. The choice is made
    smooth where the two are alike, as they are at 0.
    """

    low: Array
    high: Array

    @classmethod
    def of_event(cls) -> Extremes:
        return cls(0.0, 1.0)

    @classmethod
    def of_measurement(cls, y: Array, weights: Array) -> Extremes:
        """Two standard deviations from the mean, but within the range of `y`."""
        weights = weights / jnp.maximum(weights.sum(), 1e-300)
        mean = weights @ y
        reach = 2 * jnp.sqrt(weights @ (y - mean) ** 2 + 1e-200)
        return cls(jnp.maximum(mean - reach, y.min()), jnp.minimum(mean + reach, y.max()))


class UserFunction(Arrays):
    """A user's JAX function, with the columns that it reads from its last argument."""

    row: dict[str, Array]
    function: Callable[..., Any] = static()
    parameters: tuple[Any, ...] = static(default=())  # the keys that it reads from `psi`

    def named(self, psi: Array) -> dict[Any, Array]:
        return {key: psi[i] for i, key in enumerate(self.parameters)}

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments, self.row)


def as_terms(value: Any) -> list[Any]:
    """A function's result as a list: it may be one array, or a tuple or dict of them."""
    if isinstance(value, Mapping):
        return list(value.values())
    return list(value) if isinstance(value, tuple | list) else [value]


class Selection(Arrays):
    """q(y, L) in Robins (1998), equation (15): a design row times y, or a user's function."""

    columns: Array | None = by_subject(axis=1, default=None)
    function: UserFunction | None = None
    terms: tuple[str, ...] = descriptive(default=("Intercept",))

    def __call__(self, y: Array) -> Array:
        """Terms first, and then the axes of `y`, which has a value for each row."""
        if self.function is not None:
            return jnp.stack([jnp.broadcast_to(q, y.shape) for q in as_terms(self.function(y))])
        return y[None] if self.columns is None else self.columns * y[None]

    def offset(self, coefficients: Array, y: Array) -> Array:
        return (coefficients.reshape(-1, *[1] * y.ndim) * self(y)).sum(axis=0)

    def typical_offset(self, coefficients: Array, extremes: Extremes, like: Array) -> Array:
        """The smooth maximum of the offsets at the two `extremes`, in the shape of `like`."""
        low, high = (self.offset(coefficients, jnp.full_like(like, y)) for y in extremes)
        return low + (high - low) * jax.nn.sigmoid(SHARPNESS * (high - low))


def require_risk_sets(solve: Solver, totals: tuple[Array, ...], needed: Array) -> None:
    """Selection can give a subject a negative weight. No risk set may have fewer than it loses."""
    at_risk, *events = totals
    ending = sum(events)
    solve.require(
        (~needed | (ending == 0) | (at_risk >= ending * (1 - 1e-6))).all(),
        "Too few subjects are followed to the horizon to stand for the others under so strong a "
        "selection. Use an earlier horizon, or a sensitivity parameter nearer to 0.",
    )
