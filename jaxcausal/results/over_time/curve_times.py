"""Which times a curve has, and which of them give its band."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jaxcausal.analysis.timeline import Timeline

MOST_SAMPLED = 64


def steps_of(timeline: Timeline, positions: np.ndarray) -> np.ndarray:
    """For each position, the one at which the risk last moved."""
    if timeline.discrete:
        return positions
    moves = np.arange(len(timeline.events)) * (timeline.events > 0)
    return np.maximum.accumulate(moves)[positions]


def origin(timeline: Timeline) -> int:
    """The position of a curve's first row."""
    return max(timeline.first_counted - 1, 0)


def thinned(timelines: Sequence[Timeline], reaches: Sequence[int], count: int) -> np.ndarray:
    """The origin, each curve's end, and about `count` positions with equal events between them."""
    events = np.cumsum(sum(line.events for line in timelines))[: max(reaches) + 1]
    even = np.searchsorted(events, np.linspace(1, events[-1], count))
    return np.unique(np.concatenate([[0], even, reaches]).clip(min=origin(timelines[0])))


def knots(timeline: Timeline, steps: np.ndarray, horizon: int, count: int) -> np.ndarray:
    """At most `count` of the rising `steps`: the ends, the horizon's, and others between.

    The influence function bends at the visits, so up to half are placed there. The rest are evenly
    spaced in the cube root of Greenwood's sum, and so lie closer where the standard error changes
    fastest: at the start, and where few are left.
    """
    fixed = [horizon, *timeline.visits[1 :: 1 + 2 * len(timeline.visits) // count]]
    clock = np.cbrt(np.cumsum(_greenwood(timeline)))[steps]
    even = np.searchsorted(clock, np.linspace(0, clock[-1], count - len(fixed)))
    return steps[np.unique([*even, *np.searchsorted(steps, fixed, "right") - 1])]


def _greenwood(timeline: Timeline) -> np.ndarray:
    return timeline.events / np.maximum(timeline.at_risk, 1.0) ** 2


def sampled(timelines: Sequence[Timeline], chosen: np.ndarray) -> np.ndarray:
    """Positions among the chosen times, between which the estimates are about equally correlated.

    That is even spacing in the logarithm of Greenwood's sum.
    """
    if len(chosen) <= MOST_SAMPLED or timelines[0].discrete:
        return np.arange(len(chosen))
    clock = np.zeros(len(chosen))
    for line in timelines:
        if (terms := _greenwood(line)).any():
            clock += np.log(np.maximum(np.cumsum(terms)[chosen], terms[terms > 0].min()))
    even = np.searchsorted(clock, np.linspace(clock[0], clock[-1], MOST_SAMPLED))
    return np.unique(np.append(even, len(chosen) - 1).clip(max=len(chosen) - 1))
