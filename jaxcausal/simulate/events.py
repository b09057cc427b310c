"""A cohort followed for an event, in which treatment moves a marker that drives both."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from jaxcausal.errors import one_of
from jaxcausal.keywords import Effect
from jaxcausal.simulate.study import Study, TrueEstimand, check_shares


class _Chances(NamedTuple):
    """In one period, given the marker `x` and the treatment `a`."""

    periods: int
    persistence: float
    competing_share: float

    def marker(self, x: np.ndarray, a: np.ndarray | float) -> np.ndarray:
        return expit(-0.3 + self.persistence * x - 1.2 * a)

    def event(self, x: np.ndarray, a: np.ndarray | float) -> np.ndarray:
        return expit(-1.4 - np.log(self.periods) + 1.5 * x - 0.5 * a)

    def leaving(self, share: float, log_odds: np.ndarray) -> np.ndarray:
        odds = ((1 - share) ** (-1 / self.periods) - 1) * np.exp(log_odds)
        return odds / (1 + odds)

    def competing(self, x: np.ndarray, a: np.ndarray | float) -> np.ndarray:
        return self.leaving(self.competing_share, x - 0.5 + 0.3 * a)


def _risks(chances: _Chances, treated: float, effect: Effect) -> np.ndarray:
    """The exact risk through each period, by a sum over the marker's paths."""
    x, risks = np.array([0.0, 1.0]), []
    at_risk, before = np.array([1.0, 0.0]), 0.0  # by the previous marker
    for _ in range(chances.periods):
        high = at_risk @ chances.marker(x, before)
        at_risk, before = np.array([at_risk.sum() - high, high]), treated
        if effect == "total":
            at_risk *= 1 - chances.competing(x, treated)
        risks.append(at_risk @ chances.event(x, treated))
        at_risk *= 1 - chances.event(x, treated)
    return np.cumsum(risks)


def event_study(
    n: int = 2000,
    *,
    periods: int = 6,
    loss: float = 0.0,
    competing: float = 0.0,
    effect: Effect = "total",
    persistence: float = 1.5,
    seed: int = 0,
) -> Study:
    """`n` subjects, with columns id, time, x (a binary marker), a (treatment), d and y (the event).

    The marker raises the hazard and leads to treatment, which lowers both. These models are right:
    `propensity="x + lag(a)"`, `censoring="x"`, `covariates={"x": "lag(x) + lag(a)"}`, the hazards
    `outcome="x + a"` and `competing="x + a"`, and for iterated regressions `outcome="x * a"`. The
    truth is for `regime={"never": 0, "always": 1}`, and `curves` has it at every time.

    Args:
        loss: About the share who would be lost to follow-up, more often when x is 1.
        competing: About the share who would have the competing event d.
        effect: Which of the two effects the truth is for.
        persistence: The log odds ratio of the marker on its last value. At 0, the marginal
            structural model "a * lag(a)" is right.

    Example:
        >>> study = jc.simulate.event_study(200)
        >>> study.data()
        Panel(200 subjects, 6 periods)
    """
    check_shares(loss=loss, competing=competing)
    one_of("effect", effect, ("total", "direct"))
    chances, generator = _Chances(periods, persistence, competing), np.random.default_rng(seed)
    inertia = 1.5 + np.log(max(1, periods / 4))  # so that some never switch, however long the study
    x, a, ids, rows = np.zeros(n), np.zeros(n), np.arange(n), []

    def drawn(chance: np.ndarray) -> np.ndarray:
        return (generator.random(len(chance)) < chance).astype(np.int8)

    for time in range(periods):
        x = drawn(chances.marker(x, a))
        a = drawn(expit(inertia * (2 * a - 1) - 0.4 + 1.3 * x))
        lost, d = drawn(chances.leaving(loss, 1.5 * x - 1)) == 1, drawn(chances.competing(x, a))
        d[lost] = 0
        y = np.where(lost | (d == 1), np.nan, drawn(chances.event(x, a)))
        rows.append(pd.DataFrame({"id": ids, "time": time, "x": x, "a": a, "d": d, "y": y}))
        x, a, ids = x[y == 0], a[y == 0], ids[y == 0]
    frame = pd.concat(rows).sort_values(["id", "time"], ignore_index=True)
    never, always = (_risks(chances, treated, effect) for treated in (0.0, 1.0))
    curves = pd.DataFrame({"risk[never]": never, "risk[always]": always})
    curves = curves.assign(difference=always - never).rename_axis("time")
    roles = {"event": "y", "treatment": "a", "id": "id", "time": "time", "better": "lower"}
    roles |= {"competing": "d"} if competing else {}
    truth = TrueEstimand(effect=effect).marked(curves.iloc[-1].rename(None))
    return Study(frame, truth, roles, curves=curves)
