"""Roots of step functions, which have no derivative to follow."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxcausal.engine.arrays import Array
from jaxcausal.engine.notes import Note
from jaxcausal.engine.solver import Mode, Solver
from jaxcausal.processes.names import arm_tag
from jaxcausal.results.intervals.inference import checked_range

POINTS = 121
HALVINGS = 30
REPLICATE_HALVINGS = 12  # then a straight line: the error is far below a standard error
NOISE = 1e-11  # a sum of terms of order 1/n that is this small is zero
FLAT = 1e-3  # of one subject's share; a function that is never larger is only a solver's error
WIDEST_ROOT = 10  # points of the grid
IS_FLAT = (
    "The estimating function of psi is zero over a wide range, so the data do not determine psi. "
    "Look for few events, or groups that were treated much alike."
)
NO_ROOT = (
    "The estimating function of psi does not change sign in the range searched, so psi has no "
    "estimate there. Widen search=(low, high). If that does not help, the data say too little: "
    "look for few events, or groups that were treated much alike."
)

# One number: how often the function changes sign on the grid.
SIGN_CHANGES = Note[Array]("sign changes")


def search_range(name: str, search: object) -> tuple[float, float]:
    """Validates the keyword."""
    return checked_range(f"{name}=", search)


def search_grid(search: tuple[float, float]) -> np.ndarray:
    """Read the `search=` keyword."""
    return np.linspace(*search_range("search", search), POINTS)


def crossing(
    solve: Solver,
    function: Callable[[Array], Array],
    grid: Array,
    *,
    falling: bool = False,
    arm: str | None = None,
) -> Array:
    """Where a function of order 1 changes sign on the grid; the middle place if there are several.

    A function that is known to be `falling` through its root may be mere noise far from it. The
    place is then that at which its integral is greatest. Name the `arm` if each has a function.

    A replicate bisects the whole range. If the signs at its ends agree, or it lands where the
    function is zero, it fails, and the engine solves it again on the grid.
    """
    tag, which = ("", "") if arm is None else (arm_tag(arm), f" That is for arm {arm!r}.")
    quick = solve.mode is Mode.REPLICATE
    points = grid[jnp.array([0, -1])] if quick else grid
    values = jax.lax.map(function, points)
    signs, index = jnp.where(jnp.abs(values) > NOISE, jnp.sign(values), 0), jnp.arange(len(points))
    previous = jnp.roll(jax.lax.cummax(jnp.where(signs != 0, index, 0)), 1).at[0].set(0)
    crosses = (signs * signs[previous] < 0) & ((signs < 0) | (not (falling and quick)))
    changes = jnp.cumsum(crosses)
    solve.require(changes[-1] > 0, NO_ROOT + which)
    solve.note(SIGN_CHANGES.in_arm(tag), changes[-1])
    right = jnp.argmax(2 * changes >= changes[-1])
    if falling:
        integral = jnp.cumsum(jnp.nan_to_num(values))[previous]
        right = jnp.argmax(jnp.where(crosses, integral, -jnp.inf))
    ends = jnp.stack([previous[right], right])

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        at, heights = bracket
        value = function(at.mean())
        beyond = value * heights[0] <= 0
        moves = jnp.stack([~beyond, beyond])
        return jnp.where(moves, at.mean(), at), jnp.where(moves, value, heights)

    count = REPLICATE_HALVINGS if quick else HALVINGS
    at, heights = jax.lax.fori_loop(0, count, halve, (points[ends], values[ends]))
    narrow = jnp.abs(heights).min() > NOISE if quick else ends[1] - ends[0] <= WIDEST_ROOT
    informative = jnp.abs(values).max() > FLAT * solve.uniform.max()
    solve.require((changes[-1] == 0) | (narrow & informative), IS_FLAT + which)
    if quick:
        return at[0] + (at[1] - at[0]) * heights[0] / (heights[0] - heights[1])
    return at[jnp.argmin(jnp.abs(heights))]  # of the jump's two sides, the one nearer to zero
