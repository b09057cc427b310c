"""The names of estimated quantities."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcausal.columns import show

# The quantities whose differences are reported.
COMPARED = ("mean", "risk", "rmst", "count", "rate")
COUNTS = ("count", "rate")  # those of them that count events which may recur


class Label(NamedTuple):
    """Written `name[arm, regime, term]`, without the coordinates that are None."""

    name: str
    term: str | None = None
    arm: Any = None
    regime: str | None = None

    def __str__(self) -> str:
        inside = [show(x) for x in (self.arm, self.regime, self.term) if x is not None]
        return f"{self.name}[{', '.join(inside)}]" if inside else self.name


def with_differences(labels: Sequence[Label], control: Any) -> tuple[list[Label], np.ndarray]:
    """The labels followed by the differences of their means, and the matrix that gives them all.

    Each arm is compared with `control`, and each regime with the first.
    """
    means = {
        (x.arm, x.regime): i for i, x in enumerate(labels) if x.name in COMPARED and not x.term
    }
    arms, regimes = (list(dict.fromkeys(key[axis] for key in means)) for axis in (0, 1))
    identity = np.eye(len(labels))
    result, rows = list(labels), list(identity)
    for (arm, regime), i in means.items():
        if arm != control and (control, regime) in means:
            named = arm if len(arms) > 2 else None
            result.append(Label("difference", arm=named, regime=regime))
            rows.append(identity[i] - identity[means[control, regime]])
    for (arm, regime), i in means.items():
        if regime != regimes[0]:
            versus = f"{regime} - {regimes[0]}" if len(arms) > 1 else regime
            named = versus if len(regimes) > 2 or len(arms) > 2 else None
            result.append(Label("difference", arm=arm, regime=named))
            rows.append(identity[i] - identity[means[arm, regimes[0]]])
    return result, np.array(rows)
