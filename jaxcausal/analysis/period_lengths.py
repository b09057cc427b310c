"""The time at risk in each period of a count."""

from __future__ import annotations

import numpy as np

from jaxcausal.analysis.timeline import Timeline
from jaxcausal.errors import DataError

SURELY = 7  # events that are expected of a period, for none to be no accident


def period_lengths(line: Timeline, events: np.ndarray) -> np.ndarray:
    """`events` are the whole study's, by period. A baseline row at time 0 has no length."""
    steps, before = np.diff(line.clock), line.clock[0] - line.origin
    if not len(steps):
        return np.array([before or 1.0])
    is_even = np.allclose(steps, steps[0])
    if before > 0 and not is_even:
        return np.append(before, steps)
    may_be_baseline = line.clock[0] == 0 and not events[0] and events.any()
    if line.spread_from is None and may_be_baseline and events[1:].mean() >= SURELY:
        return np.append(0.0, steps)
    if line.spread_from is None and (may_be_baseline or not is_even):
        raise DataError(
            f"A rate needs the length of each period, which {line.name!r} does not tell here. Name "
            "each period by the time at which it ends, counted from 0, and leave out baseline rows."
        )
    return np.append(steps, steps[-1])
