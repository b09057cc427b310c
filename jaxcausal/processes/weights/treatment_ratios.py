"""Each period's factor in the weights for treatment: a ratio of two chances, as its logarithm."""

from __future__ import annotations

import jax.numpy as jnp

from jaxcausal.engine.arrays import Array
from jaxcausal.engine.solver import Solver
from jaxcausal.processes.treatment.chances import HUGE, SEPARATED, TINY, RegimeLaw, Treatment

NO_WEIGHT = -1e4  # a logarithm whose exponential is 0


def regime_log_ratios(
    solve: Solver,
    propensity: Treatment,
    weights: Array,
    regime: RegimeLaw,
    follows: Array,
    tag: str,
) -> Array:
    """The log chance of each row's treatment under a regime, less that in the data."""
    chances = propensity.chances(solve, weights)
    wanted = regime.law(jnp.asarray(chances))
    logs = propensity.log_own(wanted) - propensity.log_own(chances)
    support = _least_support(chances, wanted)
    if regime.subgroup is not None:  # those who stand for nobody have no weight, and need none
        stands = propensity.log_own(wanted)[:, :1] > jnp.log(2 * TINY)
        logs = jnp.where(stands, logs, NO_WEIGHT)
        support = jnp.where(stands | (jnp.arange(logs.shape[1]) == 0), support, 1.0)
    _note_factors(
        solve,
        tag,
        support,
        jnp.where(follows, jnp.exp(logs), 0.0),
        *_unmet_and_square(chances, wanted),
    )
    return logs


def stabilised_log_ratios(
    solve: Solver, below: Treatment, above: Treatment | None, weights: Array, tag: str
) -> Array:
    """The log chance or density of each row's treatment in the model `above`, less that `below`."""
    if below.levels:
        chances = below.chances(solve, weights)
        wanted = jnp.ones_like(chances) if above is None else above.chances(solve, weights)
        logs = below.log_own(wanted) - below.log_own(chances)
        support = _least_support(chances, wanted)
        if above is None:
            solve.note(f"propensity{tag} mean", jnp.asarray(below.levels, float))
            wanted = wanted / below.levels
        unmet, square = _unmet_and_square(chances, wanted)
    else:
        assert above is not None
        (mean, scale, log), (own_mean, own_scale, own_log) = (
            law.normal(solve, weights) for law in (above, below)
        )
        logs = log - own_log
        support, unmet = jnp.exp(-jnp.maximum(logs, 0.0)), jnp.zeros_like(logs)
        room = jnp.maximum(2 * jnp.exp(2 * own_scale) - jnp.exp(2 * scale), 1 / HUGE)
        square = jnp.exp(2 * own_scale - scale + (mean - own_mean) ** 2 / room) / jnp.sqrt(room)
    _note_factors(solve, tag, support, jnp.exp(logs), unmet, square)
    return logs


def _least_support(chances: Array, wanted: Array) -> Array:
    """Each row's smallest chance of a level that is `wanted` with more than a trifling chance."""
    return jnp.where(wanted > 0.01, chances, 1.0).min(axis=0)


def _unmet_and_square(chances: Array, wanted: Array) -> tuple[Array, Array]:
    """By row: the wanted chance of the levels that have none, and E[(wanted / chance)^2]."""
    unmet = jnp.where(chances < SEPARATED, wanted, 0.0).sum(axis=0)
    return unmet, (wanted**2 / jnp.maximum(chances, 1 / HUGE)).sum(axis=0)


def _note_factors(
    solve: Solver, tag: str, support: Array, factors: Array, unmet: Array, square: Array
) -> None:
    """Keep what the checks and the diagnostics read; see `WeightingModel` and `weights.steps`."""
    solve.note(f"propensity{tag}", support)
    solve.note(f"propensity{tag} weight", factors)
    solve.note(f"propensity{tag} unmet", unmet.astype(jnp.float32))
    solve.note(f"propensity{tag} square", jnp.minimum(square, HUGE).astype(jnp.float32))
