"""The cumulative incidence from proportional hazards, augmented by weighted residuals.

With a subject's predicted incidence F and hazard h, their term moves at each time by

    share dF + mass (U dN - Z h).

U is one over their chance of having stayed in follow-up, or 0 once they are censored. Z is what the
model expects of their weighted presence in the risk set: it falls with their hazards, and moves as
U does. Summed over time this is the estimator of Ozenne et al. (2020), whose integral over the
censoring martingale lies in Z.

S and Z are carried through windows of time, so no array holds subjects by all times. A window of
one time is exact. A longer one errs by the square of its share of the hazards.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcausal.engine.arrays import Array, Arrays, shared
from jaxcausal.engine.devices import bucket, pad
from jaxcausal.models.product_limit import hazard

FEWEST_WINDOWS = 128
MOST_CELLS = 2**18  # subjects by windows, unless that leaves too few windows
KEPT_CELLS = 2**22  # beyond these, a backward pass computes each window again to spare memory
LARGEST_LOG = 300.0  # of a weight


class Hazard(NamedTuple):
    """The chance of escaping it at a time is exp(-risk * step)."""

    risk: Array  # subjects are its last axis
    steps: Array  # by position


class TimeWindows(Arrays):
    """Runs of a clock's positions. Those that only pad are empty."""

    last: Array = shared()  # of each window's positions
    of_position: Array = shared()

    @classmethod
    def of(cls, exits: np.ndarray, followers: np.ndarray, size: int) -> TimeWindows:
        """From the positions at which subjects exit, on a clock with `size` of them.

        Each has a window if there is room. If not, windows are short where many exit, and where few
        of the `followers` are left.
        """
        room = min(size, max(FEWEST_WINDOWS, MOST_CELLS // bucket(len(exits))))
        if len(last := np.unique(exits)) > room:
            leaving = np.bincount(exits[followers], minlength=size)
            crude = np.cumsum(hazard(leaving, np.cumsum(leaving[::-1])[::-1]))
            gone = np.cumsum(np.bincount(exits, minlength=size))
            passed = gone / gone[-1] + crude / crude[-1]
            last, marks = np.unique(
                np.searchsorted(passed, np.linspace(0, 2, room + 1)[1:]), return_counts=True
            )
            last = np.union1d(last, np.maximum(last[marks > 1] - 1, 0))  # a large tie stands alone
        last = pad(last.astype(np.int32), 0, room, size - 1)
        of_position = np.searchsorted(last, np.arange(size)).clip(max=room - 1)
        return cls(last=last, of_position=of_position.astype(np.int32))

    def total(self, values: Array) -> Array:
        """Of values by position, within each window."""
        return jax.ops.segment_sum(values, self.of_position, len(self.last))

    def share_before(self, first: Array, second: Array) -> Array:
        """In each window, the chance that a step of `first` comes before one of `second`."""
        running = jnp.pad(jnp.cumsum(second), (1, 0))
        later = running[self.last + 1][self.of_position] - running[1:]
        return hazard(self.total(first * later), self.total(first) * self.total(second))

    def spread(self, totals: Array, steps: Array) -> Array:
        """Each window's total, shared among its positions in proportion to their `steps`."""
        return hazard(totals, self.total(steps))[self.of_position] * steps


class Presence(NamedTuple):
    """How each subject's follow-up ends, and the hazards of each way of being censored."""

    exit: Array  # a position
    ended: Array  # by an event of either kind
    leaving: Sequence[Hazard]

    def weights(self) -> Callable[[Array], Array]:
        """U after any position. Events come before the censoring with which they tie."""
        ways = [(risk, jnp.pad(jnp.cumsum(steps), (1, 0))) for risk, steps in self.leaving]
        nothing = jnp.zeros(len(self.exit))

        def inverse(positions: Array) -> Array:
            logs = sum((risk * running[positions] for risk, running in ways), nothing)
            return jnp.exp(jnp.minimum(logs, LARGEST_LOG))

        final = jnp.where(self.ended, inverse(self.exit), 0.0)
        return lambda position: jnp.where(position < self.exit, inverse(position + 1), final)


def modelled_steps(
    causes: Sequence[Hazard], follow_up: Presence, windows: TimeWindows, share: Array, mass: Array
) -> list[Array]:
    """For the event and any competing one, the sum of share dF - mass Z h at each position.

    `share`, `mass` and the risks of the `causes` are treatments by subjects.
    """
    totals = [windows.total(cause.steps) for cause in causes]
    leaving = sum((way.steps for way in follow_up.leaving), jnp.zeros_like(causes[0].steps))
    early = [windows.share_before(leaving, cause.steps) for cause in causes]
    rival_first = windows.share_before(causes[-1].steps, causes[0].steps)
    weight = follow_up.weights()

    def window(carry: tuple[Array, Array], own: tuple) -> tuple[tuple[Array, Array], list[Array]]:
        (excess, before), (last, totals, early, rival_first) = carry, own
        after = weight(last)
        moved = mass * (after - before)[None]
        run = [cause.risk * total for cause, total in zip(causes, totals, strict=True)]
        ends = -jnp.expm1(-sum(run))
        chances = [ends]
        if len(causes) > 1:
            event = -jnp.expm1(-run[0]) * jnp.exp(-rival_first * run[1])
            chances = [event, ends - event]
        steps = [(excess - x * moved) * chance for x, chance in zip(early, chances, strict=True)]
        return (excess - moved - sum(steps), after), [x.sum() for x in steps]

    start = (share - mass, jnp.ones(len(follow_up.exit)))  # the first is share S - mass Z
    by_window = (windows.last, totals, early, rival_first)
    body = jax.checkpoint(window) if share.size * len(windows.last) > KEPT_CELLS else window
    steps = jax.lax.scan(body, start, by_window)[1]
    return [windows.spread(x, cause.steps) for x, cause in zip(steps, causes, strict=True)]
