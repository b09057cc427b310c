"""The marginal sensitivity model (Tan 2006), as a change to each follower's outcome.

In each period, Y(d) may multiply the odds of taking the regime's treatment by 1 / gamma to gamma.
Let p be the chance of that treatment given the past. Then, for any function q of the past, the
followers' mean of

    q + (Y - q) (p + (1 - p) gamma^sign(Y - q))

is at least the mean of Y(d), and equals its greatest value if q is the right quantile (Dorn and
Guo 2023). Over several periods the change is made once for each.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxcausal.engine.arrays import Array, by_subject, shared, static
from jaxcausal.engine.notes import Note
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.models.periods import tail_sum


class Followers(NamedTuple):
    """Those who followed a regime, as they stand for everyone."""

    mass: Array  # by subject, summing to 1
    outcome: Array
    staying: Array  # by row: the chance of the regime's treatment, or 1 once the outcome is known
    taken: Array  # by row: which treatment that was


FOLLOWERS = Note[Followers]("followers under the regime")


class WeightsFollowers(Model):
    """An estimator of one mean or risk that has weights for following its regime."""

    def followers(self, solve: Solver, weights: Array, sensitivity: Settings) -> Followers:
        raise TypeError(f"{type(self).__name__} does not define followers()")

    @property
    def choice(self) -> Any:
        """The model of the treatment, or of staying on the regime, with its designs."""
        raise TypeError(f"{type(self).__name__} does not define choice")


def chance_taken(natural: Array, taken: Array, rows: Array) -> Array:
    """From each natural level's chance, up to a factor. It is 1 outside the `rows`."""
    own, total = jnp.take_along_axis(natural, taken[None], 0)[0], natural.sum(axis=0)
    rows &= total > 0
    return jnp.where(rows, own / jnp.where(rows, total, 1.0), 1.0)


class BoundsExcess(Model):
    """How far the least and the greatest mean lie from the one with no hidden confounding.

    The first axis of `centres` (q) and `signs` is for minus the outcome, and then for the outcome.
    They are held fixed: the bound is valid for any q, and at the best has no slope in it.
    """

    model: WeightsFollowers
    centres: Array = by_subject(axis=1)
    signs: Array = by_subject(axis=1)
    gamma: Array = shared()
    last_first: bool = static()  # the order in which the periods change the outcome

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        followers = self.model.followers(solve, weights, sensitivity)
        solve.note(FOLLOWERS, followers)
        sides = jnp.array([-1.0, 1.0])
        stretch = (1 - followers.staying) * (self.gamma**self.signs - 1)
        logs, outcome = jnp.log1p(stretch), sides[:, None] * followers.outcome
        later = (jnp.cumsum(logs, axis=2) if self.last_first else tail_sum(logs)) - logs
        changes = stretch * (outcome[:, :, None] - self.centres) * jnp.exp(later)
        return sides * (changes.sum(axis=2) @ followers.mass)
