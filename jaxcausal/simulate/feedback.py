"""A cohort in which treatment and two covariates drive each other from period to period."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import expit

from jaxcausal.simulate.study import PANEL_ROLES, Study, check_shares, until_lost


def _flare(before: np.ndarray | float, treated: np.ndarray | float) -> np.ndarray:
    return expit(-0.8 + 1.5 * before - 0.8 * treated)


def _mean(treated: float, periods: int) -> float:
    """E[y] under a fixed treatment. Given z, everything is linear."""
    z, x, total = 0.4, 0.2, 0.2
    for _ in range(1, periods):
        z = float(z * _flare(1, treated) + (1 - z) * _flare(0, treated))
        x = 0.5 * x + 0.5 * z - 0.4 * treated
        total += x
    return 10 + 2 * x + 1.5 * z + 0.3 * total - 0.5 * treated * periods


def feedback_study(n: int = 1000, *, periods: int = 4, loss: float = 0.0, seed: int = 0) -> Study:
    """`n` subjects, with columns id, time, z (binary), x (normal), a (treatment) and y.

    High x and z lead to treatment, and treatment lowers both. These models are right:
    `covariates={"z": "lag(z) + lag(a)", "x": "lag(x) + z + lag(a)"}`,
    `outcome="x + z + cum(x) + cum(a)"`, `propensity="x + z + lag(a)"` and `censoring="x"`.
    The truth is for `regime={"never": 0, "always": 1}`.

    Args:
        loss: About the share lost to follow-up, more often when x is high.

    Example:
        >>> study = jc.simulate.feedback_study(200)
        >>> study.data()
        Panel(200 subjects, 4 periods)
    """
    check_shares(loss=loss)
    generator = np.random.default_rng(seed)
    z, x, a = np.zeros((3, periods + 1, n))
    inertia = np.log(max(1, periods / 4))  # so that some never switch, however long the study
    for m in range(1, periods + 1):
        z[m] = generator.random(n) < (0.4 if m == 1 else _flare(z[m - 1], a[m - 1]))
        x[m] = 0.5 * x[m - 1] + 0.5 * z[m] - 0.4 * a[m - 1] + generator.standard_normal(n)
        habit = (2 + inertia) * (2 * a[m - 1] - 1)
        a[m] = generator.random(n) < expit(habit + 0.7 * x[m] + 0.5 * z[m])
    y = 10 + 2 * x[-1] + 1.5 * z[-1] + 0.3 * x.sum(axis=0) - 0.5 * a.sum(axis=0)
    y += 2 * generator.standard_normal(n)
    odds = ((1 - loss) ** (-1 / periods) - 1) * np.exp(0.5 * x[1:])
    kept = generator.random((periods, n)) * (1 + odds) < 1
    columns: dict = {"z": z[1:].T.astype(np.int8), "x": x[1:].T, "a": a[1:].T.astype(np.int8)}
    frame = until_lost(kept.T, y, {}, columns)
    never, always = _mean(0, periods), _mean(1, periods)
    truth = {"mean[never]": never, "mean[always]": always, "difference": always - never}
    return Study(frame, pd.Series(truth), dict(PANEL_ROLES))
