"""Each period's factor in the weights for treatment: a ratio of two chances."""

from __future__ import annotations

import jax.numpy as jnp

from jaxcausal.engine.arrays import Array
from jaxcausal.engine.solver import Solver
from jaxcausal.processes.confounding.bias import NaturalDose
from jaxcausal.processes.names import PROPENSITY
from jaxcausal.processes.treatment.chances import HUGE, SEPARATED, TINY, RegimeLaw, Treatment
from jaxcausal.processes.weights.notes import (
    FACTOR_MOMENTS,
    ROW_FACTORS,
    ROW_SUPPORT,
    FactorMoments,
)


def regime_ratios(
    solve: Solver,
    propensity: Treatment,
    chances: Array,
    regime: RegimeLaw,
    follows: Array,
    tag: str,
) -> Array:
    """The chance of each row's treatment under a regime, over that in the data."""
    wanted = regime.law(chances)
    support = _least_support(chances, wanted)
    if regime.is_certain:
        solve.note(ROW_SUPPORT.of(PROPENSITY, tag), support)
        return 1 / jnp.maximum(support, TINY)
    ratios = propensity.own(wanted) / propensity.own(chances)
    if regime.subgroup is not None:  # those who stand for nobody have no weight, and need none
        stands = propensity.own(wanted)[:, :1] > 2 * TINY
        ratios = jnp.where(stands, ratios, 0.0)
        support = jnp.where(stands | (jnp.arange(ratios.shape[1]) == 0), support, 1.0)
    factors = jnp.where(follows, ratios, 0.0)
    _note_factors(solve, tag, support, factors, _moments(chances, wanted))
    return ratios


def stabilised_ratios(
    solve: Solver, below: Treatment, above: Treatment | None, weights: Array, tag: str
) -> tuple[Array, Array | NaturalDose]:
    """The chance or density of each row's treatment in the model `above`, over that `below`.

    With it comes the law `below`: each level's chance, or that of a dose.
    """
    natural: Array | NaturalDose
    if below.levels:
        natural = chances = below.chances(solve, weights)
        wanted = jnp.ones_like(chances) if above is None else above.chances(solve, weights)
        ratios = below.own(wanted) / below.own(chances)
        support = _least_support(chances, wanted)
        if above is None:
            levels = jnp.asarray(below.levels, float)
            moments = _moments(chances, wanted / below.levels)._replace(mean=levels)
        else:
            moments = _moments(chances, wanted)
    else:
        assert above is not None and below.law is not None
        (mean, scale, log), (own_mean, own_scale, own_log) = (
            law.normal(solve, weights) for law in (above, below)
        )
        logs = log - own_log
        ratios, support = jnp.exp(jnp.minimum(logs, 300.0)), jnp.exp(-jnp.maximum(logs, 0.0))
        room = jnp.maximum(2 * jnp.exp(2 * own_scale) - jnp.exp(2 * scale), 1 / HUGE)
        square = jnp.exp(2 * own_scale - scale + (mean - own_mean) ** 2 / room) / jnp.sqrt(room)
        moments = FactorMoments(None, square, jnp.zeros_like(logs))
        unit, origin = below.law.unit, below.law.origin
        gap = unit * (own_mean - below.law.response) - origin
        natural = NaturalDose(gap, (unit * jnp.exp(own_scale)) ** 2)
    _note_factors(solve, tag, support, ratios, moments)
    return ratios, natural


def _least_support(chances: Array, wanted: Array) -> Array:
    """Each row's smallest chance of a level that is `wanted` with more than a trifling chance."""
    return jnp.where(wanted > 0.01, chances, 1.0).min(axis=0)


def _moments(chances: Array, wanted: Array) -> FactorMoments:
    """Those of the factor `wanted` / `chances`, at the level that is taken."""
    square = (wanted**2 / jnp.maximum(chances, 1 / HUGE)).sum(axis=0)
    return FactorMoments(None, square, jnp.where(chances < SEPARATED, wanted, 0.0).sum(axis=0))


def _note_factors(
    solve: Solver, tag: str, support: Array, factors: Array, moments: FactorMoments
) -> None:
    square = jnp.minimum(moments.square, HUGE).astype(jnp.float32)
    compact = moments._replace(square=square, unmet=moments.unmet.astype(jnp.float32))
    solve.note(ROW_SUPPORT.of(PROPENSITY, tag), support)
    solve.note(ROW_FACTORS.of(PROPENSITY, tag), factors)
    solve.note(FACTOR_MOMENTS.of(PROPENSITY, tag), compact)
