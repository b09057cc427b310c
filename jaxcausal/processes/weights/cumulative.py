"""The inverse probability weights of a Panel, as they accumulate over its periods:

    W_t = prod_{m <= t} (the factor for the treatment of period m) / P(uncensored through t).

They are traced, and are subjects by periods. `tag` marks an arm's notes, where arms
are fitted jointly.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import jax.numpy as jnp

from jaxcausal.engine.arrays import Array
from jaxcausal.engine.notes import Note
from jaxcausal.engine.solver import Solver
from jaxcausal.models.periods import head_product
from jaxcausal.processes.confounding.bias import NaturalDose
from jaxcausal.processes.treatment.chances import RegimeLaw, Treatment
from jaxcausal.processes.weights.restraint import Restraint
from jaxcausal.processes.weights.treatment_ratios import regime_ratios, stabilised_ratios

# Subjects by periods: W_t before it is cut at a bound.
UNBOUNDED_WEIGHTS = Note[Array]("unbounded weights")


class CensoringWeights(Protocol):
    """What the models of loss give, for a measured outcome or for an event."""

    @property
    def through(self) -> Array:
        """1 / P(uncensored through each period), and 0 for those who are not."""

    @property
    def by_row(self) -> Array:
        """Each row's weight in a model of the treatment."""


class Weighted(NamedTuple):
    cumulative: Array  # W_t
    # What those for whom each row stands would have taken: each level's chance, or a dose's law.
    natural: Array | NaturalDose


class RegimeWeighted(NamedTuple):
    cumulative: Array  # W_t, with any tilt
    natural: Array | None  # as in `Weighted`, if there is a model of the treatment
    tilt: Array | None = None  # by subject; see `weights.population`


def cumulative_weights(uncensored: Array, factors: Array, rows: Array) -> Array:
    """W_t on the `rows`, and 0 elsewhere. `uncensored` is the weight for censoring through t."""
    return uncensored * head_product(factors, rows)


def weights_for_regime(
    solve: Solver,
    censoring: CensoringWeights,
    propensity: Treatment,
    regime: RegimeLaw,
    follows: Array,
    restraint: Restraint | None,
    weights: Array,
    tag: str = "",
) -> RegimeWeighted:
    """W_t whose factor is a treatment's chance under the regime, over its propensity."""
    chances = jnp.asarray(propensity.chances(solve, censoring.by_row))
    ratios = regime_ratios(solve, propensity, chances, regime, follows, tag)
    natural = regime.natural_given(chances, propensity.taken)
    w, tilt = cumulative_weights(censoring.through, ratios, follows), None
    if restraint is not None:
        w, tilt = restraint.applied(solve, w, chances, weights, tag)
    return RegimeWeighted(w, natural, tilt)


def weights_for_adherence(uncensored: Array, odds_of_leaving: Array, follows: Array) -> Array:
    """W_t whose factor is one over the chance of staying on the regime."""
    return cumulative_weights(uncensored, 1 + odds_of_leaving, follows)


def weights_for_history(
    solve: Solver,
    censoring: CensoringWeights,
    propensity: Treatment,
    numerator: Treatment | None,
    rows: Array | None,
    tag: str = "",
) -> Weighted:
    """W_t whose factor is a treatment's chance under the `numerator`, or 1, over its propensity.

    With no `rows`, only the last period's column is computed.
    """
    ratios, natural = stabilised_ratios(solve, propensity, numerator, censoring.by_row, tag)
    if rows is None:
        return Weighted(censoring.through[:, -1:] * head_product(ratios, True)[:, -1:], natural)
    return Weighted(cumulative_weights(censoring.through, ratios, rows), natural)


def bounded(solve: Solver, cumulative: Array, largest: Array | None, tag: str = "") -> Array:
    """W_t cut at the `largest`, if there is one; see `weights.bound`."""
    if largest is None:
        return cumulative
    solve.note(UNBOUNDED_WEIGHTS.in_arm(tag), cumulative)
    return jnp.minimum(cumulative, largest)
