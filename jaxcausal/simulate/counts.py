"""A trial that counts exacerbations, in which the sicker stop their treatment."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from jaxcausal.errors import SpecificationError, one_of
from jaxcausal.keywords import Effect
from jaxcausal.simulate.study import Study, TrueEstimand, check_shares

# The rate on each arm's treatment, over that after stopping it.
RATE_RATIOS = {"standard": 0.8, "new": 0.5}


class _Arm(NamedTuple):
    """One arm in one period, given the marker `x`, and `a`, which is 1 after stopping."""

    periods: int
    rate_ratio: float
    death: float

    def marker(self, x: np.ndarray, a: np.ndarray | float) -> np.ndarray:
        return expit(-1.2 + 2 * x + 0.7 * a)

    def rate(self, x: np.ndarray, a: np.ndarray | float) -> np.ndarray:
        return 3 / self.periods * np.exp(x) * self.rate_ratio ** (1 - a)

    def leaving(self, share: float, log_odds: np.ndarray) -> np.ndarray:
        odds = ((1 - share) ** (-1 / self.periods) - 1) * np.exp(log_odds)
        return odds / (1 + odds)

    def dying(self, x: np.ndarray, a: np.ndarray | float) -> np.ndarray:
        return self.leaving(self.death, 1.2 * x - 0.7 + 0.3 * a)

    def counts(self, effect: Effect) -> np.ndarray:
        """The exact mean count through each period on treatment. The frailty has a mean of 1."""
        x, alive, added = np.array([0.0, 1.0]), np.array([1.0, 0.0]), []
        for _ in range(self.periods):
            high = alive @ self.marker(x, 0.0)
            alive = np.array([alive.sum() - high, high])
            added.append(alive @ self.rate(x, 0.0))
            if effect == "total":
                alive *= 1 - self.dying(x, 0.0)
        return np.cumsum(added)


def exacerbation_trial(
    n: int = 500,
    *,
    periods: int = 6,
    stopping: float = 0.3,
    loss: float = 0.1,
    death: float = 0.1,
    frailty: float = 0.5,
    effect: Effect = "total",
    seed: int = 0,
) -> Study:
    """`n` subjects in each of the arms "standard" and "new", with a count in each period.

    The columns are id, time (from 1), arm, x (a binary marker), a (1 after stopping treatment), y
    (the exacerbations, blank in the period of loss) and d (death, as the period ends). The marker
    and an exacerbation in the last period both lead to stopping and to loss. These models are
    right: `propensity` and `censoring` of `"x + I(lag(y) > 0)"`, `competing="x + a"`, and
    `covariates={"x": "lag(x) + lag(a)"}`. With no frailty, so is a log-linear `outcome="x + a"`.
    The truth is the mean count had everyone stayed on treatment, and `curves` has it at every time.

    Args:
        stopping: About the share who would stop treatment, which they never start again.
        loss: About the share who would be lost to follow-up.
        death: About the share who would die. At 0 the data have no competing event.
        frailty: The variance of an unmeasured gamma factor in each subject's rate.
        effect: Which of the two effects the truth is for.

    Example:
        >>> study = jc.simulate.exacerbation_trial(200)
        >>> study.data()
        Panel(400 subjects, 6 periods, arms new, standard)
    """
    check_shares(stopping=stopping, loss=loss, death=death)
    one_of("effect", effect, ("total", "direct"))
    if not 0 <= frailty < np.inf:
        raise SpecificationError(f"frailty must be a variance, from 0 up, not {frailty}.")
    generator, rows, counts = np.random.default_rng(seed), [], {}

    def drawn(chance: np.ndarray) -> np.ndarray:
        return (generator.random(len(chance)) < chance).astype(np.int8)

    for number, (arm, rate_ratio) in enumerate(RATE_RATIOS.items()):
        course, ids = _Arm(periods, rate_ratio, death), number * n + np.arange(n)
        counts[f"count[{arm}]"] = course.counts(effect)
        own = generator.gamma(1 / frailty, frailty, n) if frailty else np.ones(n)
        x, a, y = np.zeros(n), np.zeros(n, np.int8), np.zeros(n)
        for time in range(1, periods + 1):
            x = drawn(course.marker(x, a))
            sickness = 1.2 * x + 1.2 * (y > 0) - 1.2
            a = a | drawn(course.leaving(stopping, sickness))
            lost = drawn(course.leaving(loss, sickness)) == 1
            y = np.where(lost, np.nan, generator.poisson(own * course.rate(x, a)))
            d = drawn(course.dying(x, a)) * ~lost
            columns = {"id": ids, "time": time, "arm": arm, "x": x, "a": a, "y": y, "d": d}
            rows.append(pd.DataFrame(columns))
            x, a, y, ids, own = (each[~lost & (d == 0)] for each in (x, a, y, ids, own))
    frame = pd.concat(rows).sort_values(["id", "time"], ignore_index=True)
    curves = pd.DataFrame(counts, pd.RangeIndex(1, periods + 1, name="time")).sort_index(axis=1)
    curves["difference"] = curves["count[new]"] - curves["count[standard]"]
    roles = {"count": "y", "treatment": "a", "id": "id", "time": "time", "better": "lower"}
    roles |= {"arm": "arm", "control": "standard"} | ({"competing": "d"} if death else {})
    truth = TrueEstimand(effect=effect).marked(curves.iloc[-1].rename(None))
    return Study(frame, truth, roles, curves=curves)
