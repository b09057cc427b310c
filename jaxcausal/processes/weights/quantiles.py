"""Weights pulled in to two of their quantiles."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcausal.engine.arrays import Array
from jaxcausal.engine.notes import Note
from jaxcausal.engine.solver import Solver, tangent_only


class Truncated(NamedTuple):
    """What truncation did to the weights."""

    limits: Array  # the two quantiles
    changed: Array  # how many weights: by subject, or one number where rows lie end to end


TRUNCATION = Note[Truncated]("truncation")
# Its limits are 1 by periods by 2, and what changed is subjects by periods.
TRUNCATION_BY_PERIOD = Note[Truncated]("truncation by period")


def truncated_rows(solve: Solver, values: Array, weights: Array, shares: Array | None) -> Array:
    """Weights whose last axis runs over rows, truncated if there are `shares`."""
    if shares is None:
        return values
    cut, limits = _pulled_in(values, jnp.broadcast_to(weights, values.shape), shares)
    solve.note(TRUNCATION, Truncated(limits, (cut != values).sum(axis=-1)))
    return cut


def truncated(solve: Solver, values: Array, weights: Array, shares: Array) -> Array:
    """One weight for each subject, truncated."""
    cut, limits = _pulled_in(values, weights, shares)
    solve.note(TRUNCATION, Truncated(limits, ~jnp.isclose(values, cut, 1e-12, 0)))
    return cut


def truncated_by_period(
    solve: Solver, values: Array, weights: Array, shares: Array, units: Array, tag: str
) -> Array:
    """Weights that are subjects by periods, truncated at each period's own quantiles.

    They grow from period to period, so common quantiles would cut only the last.
    """
    return _by_period(solve, values, weights, shares, units, tag)[0]


def truncated_in_periods(
    solve: Solver,
    values: Array,
    period: Array,
    table: Array,
    weights: Array,
    shares: Array,
    units: Array,
) -> Array:
    """Weights that lie end to end, pulled in to their period's quantiles in the `table`."""
    low, high = _by_period(solve, table, weights, shares, units, "")[1][period].T
    below = (values > 0) & (values < low * (1 - 1e-12)) & (shares[0] > 0)
    above = (values > high * (1 + 1e-12)) & (shares[1] < 1)
    return jnp.where(below, low, jnp.where(above, high, values))


def _by_period(
    solve: Solver, values: Array, weights: Array, shares: Array, units: Array, tag: str
) -> tuple[Array, Array]:
    counted = (values > 0) & (weights[:, None] > 0)
    values = jnp.where(counted.any(axis=0), values, 1.0)  # which a period with none can ignore
    cut, limits = jax.vmap(_pulled_in, (1, None, None, None), (1, 0))(
        values, weights, shares, units
    )
    changed = counted & ~jnp.isclose(values, cut, 1e-12, 0)
    solve.note(TRUNCATION_BY_PERIOD.in_arm(tag), Truncated(limits[None], changed))
    return cut, limits


def _pulled_in(
    values: Array, weights: Array, shares: Array, units: Array | None = None
) -> tuple[Array, Array]:
    """Positive `values` pulled in to two of their weighted quantiles, and those quantiles.

    A quantile is a step function of the data. It is given the derivative of its kernel-smoothed
    version, so that its uncertainty reaches the variance. The kernel narrows with the number of
    independent `units`, or else with that of the values.
    """
    fixed, positive = jax.lax.stop_gradient, values > 0
    logs, mass = jnp.log(jnp.where(positive, values, 1.0)), jnp.where(positive, weights, 0.0)
    mass = mass / mass.sum()
    ordered, sorted_mass = jax.lax.sort_key_val(fixed(logs).ravel(), fixed(mass).ravel())
    reached = (jnp.cumsum(sorted_mass)[None] >= shares[:, None] - 1e-12) & (sorted_mass > 0)[None]
    cuts = ordered[jnp.argmax(reached, axis=1)]

    def mean(array: Array) -> Array:
        return jnp.tensordot(array, mass, mass.ndim)

    spread = jnp.sqrt(mean((logs - mean(logs)) ** 2))
    fineness = mean(mass) if units is None else 1 / (units * (weights * positive).sum())
    width = fixed(0.5 * spread * fineness ** (1 / 3)) + 1e-9
    below = jax.nn.sigmoid(jnp.stack([cut - logs for cut in cuts]) / width)
    share, density = mean(below), fixed(mean(below * (1 - below)) / width)
    limits = jnp.exp(cuts - tangent_only(share) / density)
    low = positive & (logs < cuts[0]) & (shares[0] > 0)
    high = positive & (logs > cuts[1]) & (shares[1] < 1)
    return jnp.where(low, limits[0], jnp.where(high, limits[1], values)), limits
