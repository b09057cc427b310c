"""Yang and Lok's bias function, and what it does to a subject's outcome in each period.

Among subjects with the same past, g_m = eta' bias is how much higher Y(d) is for each unit of the
treatment that they take in period m. So those who are given a stand for those who would have taken
n once their outcome is raised by (n - a) g_m. For an event, their risk is multiplied by the
exponential of that. A `gap` is n - a.
"""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jaxcausal.engine.arrays import Array, Arrays, by_subject, shared
from jaxcausal.engine.solver import Settings, Solver
from jaxcausal.sensitivity_parameters import ETA

IMPOSSIBLE = (
    "That value of eta is impossible: it gives those who did not follow the regime a risk outside "
    "0 to 1. Use a value nearer to 0."
)
TOO_FAR = "That value of eta may imply an impossible risk, above 1. Use a value nearer to 0."


class NaturalLevels(NamedTuple):
    """What the subjects for whom a row stands would have taken: options by subjects by periods."""

    chances: Array
    gaps: Array

    def shift(self, g: Array) -> Array:
        """What each period adds to a measured outcome."""
        return g * (self.chances * self.gaps).sum(axis=0)

    def log_ratio(self, g: Array) -> Array:
        """The log of the factor by which each period multiplies the risk."""
        return jnp.log1p((self.chances * jnp.expm1(g * self.gaps)).sum(axis=0))


class NaturalDose(NamedTuple):
    """The same for a dose with a normal law."""

    gap: Array  # on average
    variance: Array

    def shift(self, g: Array) -> Array:
        return g * self.gap

    def log_ratio(self, g: Array) -> Array:
        return g * self.gap + g**2 * self.variance / 2


Natural: TypeAlias = NaturalLevels | NaturalDose


class Possible(Arrays):
    """The range of a risk, by time, whatever became of those who did not follow the regime."""

    least: Array = shared()
    greatest: Array = shared()

    def holds(self, value: Array, position: Array | int = 0) -> Array:
        return (self.least[position] <= value) & (value <= self.greatest[position])

    def require(self, solve: Solver, bias: Array, value: Array, position: Array | int = 0) -> None:
        """`bias` is eta or g. Where that is 0, the estimator's own checks apply."""
        solve.require(self.holds(value, position) | jnp.all(bias == 0), IMPOSSIBLE)


class Bias(Arrays):
    """One arm's bias function. Arrays are subjects by periods, and 0 where no choice is made."""

    columns: Array = by_subject(axis=1)  # of the formula `bias`
    taken: Array
    levels: Array = shared()
    possible: Possible | None = None  # None for an outcome with no bounds
    # Whom the estimate averages over, unless it is a regression on their covariates.
    population: Array | None = None

    def g(self, sensitivity: Settings) -> Array:
        return jnp.tensordot(sensitivity[ETA], self.columns, 1)

    def natural(self, choice: Array | NaturalDose) -> Natural:
        """From each level's chance, up to a factor."""
        if isinstance(choice, NaturalDose):
            return choice
        total = choice.sum(axis=0, keepdims=True)
        gaps = self.levels[:, None, None] - self.taken[None]
        return NaturalLevels(choice / jnp.where(total > 0, total, 1.0), gaps)

    def in_first_period(self, weights: Array, own: Array, expected: Array) -> Array:
        """The mean of what is known of everyone, in place of its `expected` value given the past.

        It needs no weights for treatment, so one period moves a difference by exactly eta.
        """
        if self.population is None:
            return expected
        return (weights * self.population) @ own / (weights @ self.population)

    def require_possible(
        self, solve: Solver, bias: Array, value: Array, position: Array | int = 0
    ) -> None:
        if self.possible is not None:
            self.possible.require(solve, bias, value, position)


class BiasOfLeaving(Bias):
    """For a model of staying on a regime, whose leavers all take the one other treatment."""

    gap: Array  # that treatment, less the regime's
    leaves: Array

    def natural(self, choice: Array) -> NaturalLevels:
        """From the odds of leaving. Those who stay have no gap, and so add nothing."""
        return NaturalLevels((choice / (1 + choice))[None], self.gap[None])


def risk_factors(natural: Natural, g: Array) -> Array:
    """What an event in each period counts for: the product of the factors so far."""
    return jnp.exp(jnp.cumsum(natural.log_ratio(g), axis=1))


def relative_survival(log_odds: Array, unbiased: Array, rows: Array, axis: int) -> Array:
    """The chance of reaching each row under one model of the hazard, over that under another.

    Where events count for their `risk_factors`, those at risk must count for this.
    """
    logs = jnp.where(rows, jax.nn.softplus(unbiased) - jax.nn.softplus(log_odds), 0.0)
    return jnp.exp(jnp.cumsum(logs, axis=axis) - logs)
