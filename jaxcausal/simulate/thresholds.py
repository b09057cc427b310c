"""A cohort in which a falling marker leads to a treatment that never stops."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from jaxcausal.results.intervals.inference import checked_count
from jaxcausal.simulate.study import Study, check_shares

THRESHOLDS = range(300, 600, 10)
GRID = np.arange(-200, 1400, 5) + 2.5  # of the marker; each threshold lies between two points
ENTRY_MEAN, ENTRY_SPREAD, STEP_SPREAD = 500.0, 100.0, 45.0


class _Course(NamedTuple):
    """In one period, given the marker `cd4` and the treatment `a`."""

    periods: int

    def marker(self, cd4: np.ndarray, a: np.ndarray | float) -> np.ndarray:
        """The mean of the next period's."""
        return 50 + 0.85 * cd4 + 45 * a

    def start(self, cd4: np.ndarray) -> np.ndarray:
        return expit(0.3 - np.log(self.periods) - (cd4 - 450) / 170)

    def event(self, cd4: np.ndarray, a: np.ndarray | float) -> np.ndarray:
        return expit(-0.9 - np.log(self.periods) - (cd4 - 450) / 110 - 0.5 * a)


def _normal(means: np.ndarray, spread: float) -> np.ndarray:
    """A row of chances over the grid for each mean."""
    density = np.exp(-0.5 * ((GRID - means[:, None]) / spread) ** 2)
    return density / density.sum(axis=1, keepdims=True)


def _risks(
    course: _Course, steps: list[np.ndarray], threshold: float, starts: list[np.ndarray | float]
) -> np.ndarray:
    """The risk through each period, by an integral over the marker's paths.

    `starts` are the chances of starting in each period from the first below the threshold.
    """
    early, treated = _normal(np.array([ENTRY_MEAN]), ENTRY_SPREAD)[0], np.zeros_like(GRID)
    waiting, risks = np.zeros((len(starts), len(GRID))), []
    chances = np.array([np.broadcast_to(x, GRID.shape) for x in starts])
    off, on = course.event(GRID, 0), course.event(GRID, 1)
    for _ in range(course.periods):
        waiting = np.vstack([early * (threshold > GRID), waiting[:-1]])
        early, treated = early * (threshold < GRID), treated + (waiting * chances).sum(axis=0)
        waiting *= 1 - chances
        risks.append((early + waiting.sum(axis=0)) @ off + treated @ on)
        early, waiting = (early * (1 - off)) @ steps[0], (waiting * (1 - off)) @ steps[0]
        treated = (treated * (1 - on)) @ steps[1]
    return np.cumsum(risks)


@functools.lru_cache(maxsize=8)
def _true_curves(periods: int, grace: int) -> pd.DataFrame:
    course = _Course(periods)
    steps = [_normal(course.marker(GRID, a), STEP_SPREAD) for a in (0, 1)]
    natural = [*[course.start(GRID)] * (grace - 1), 1.0]
    regimes: dict[object, tuple[float, list]] = {
        "never": (-np.inf, [1.0]),
        "natural": (np.inf, [course.start(GRID)] * periods),
        "grace": (np.inf, natural),
        "uniform": (np.inf, [1 / left for left in range(grace, 0, -1)]),
        **{x: (x, natural) for x in THRESHOLDS},
    }
    risks = {name: _risks(course, steps, *regime) for name, regime in regimes.items()}
    curves = {f"risk[{name}]": x for name, x in risks.items()}
    return pd.DataFrame(curves).rename_axis("time")


def threshold_cohort(
    n: int = 5000, *, periods: int = 8, grace: int = 3, loss: float = 0.0, seed: int = 0
) -> Study:
    """`n` subjects, with columns id, time, cd4 (a marker), a (treatment) and y (the event).

    A low marker raises the hazard and leads to treatment, which raises the marker and never stops.
    These models are right: `propensity="cd4"`, `censoring="cd4"`, and for the g-formula
    `covariates={"cd4": "lag(cd4) + lag(a)"}` and `outcome="cd4 + a"`.

    The truth has the risks under the regimes "never", "natural" (no intervention), "grace"
    (`GracePeriod(grace)`) and "uniform" (the same with `uniform=True`). It also has them for each
    threshold x of 300, 310, ..., 590, named x: `GracePeriod(grace, when=f"cd4 < {x}")`.

    Args:
        loss: About the share who would be lost to follow-up, more often when the marker is low.

    Example:
        >>> study = jc.simulate.threshold_cohort(200)
        >>> study.data()
        Panel(200 subjects, 8 periods)
    """
    check_shares(loss=loss)
    checked_count("grace", grace, 1)
    course, generator = _Course(periods), np.random.default_rng(seed)
    cd4, a, ids = generator.normal(ENTRY_MEAN, ENTRY_SPREAD, n), np.zeros(n, np.int8), np.arange(n)
    usual_odds, rows = (1 - loss) ** (-1 / periods) - 1, []

    def drawn(chance: np.ndarray) -> np.ndarray:
        return (generator.random(len(chance)) < chance).astype(np.int8)

    for time in range(periods):
        if time:
            cd4 = generator.normal(course.marker(cd4, a), STEP_SPREAD)
        a = a | drawn(course.start(cd4))
        odds = usual_odds * np.exp((450 - cd4) / 200)
        y = np.where(drawn(odds / (1 + odds)) == 1, np.nan, drawn(course.event(cd4, a)))
        rows.append(pd.DataFrame({"id": ids, "time": time, "cd4": cd4, "a": a, "y": y}))
        cd4, a, ids = cd4[y == 0], a[y == 0], ids[y == 0]
    frame = pd.concat(rows).sort_values(["id", "time"], ignore_index=True)
    curves = _true_curves(periods, grace).copy()
    roles = {"event": "y", "treatment": "a", "id": "id", "time": "time", "better": "lower"}
    return Study(frame, curves.iloc[-1].rename(None), roles, curves=curves)
