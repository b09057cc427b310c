"""A cohort whose confounding no linear formula captures."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import expit

from jaxcausal.simulate.study import PANEL_ROLES, Study, check_shares, until_lost

EFFECT, SHIFT = 1.0, 0.3  # of a period of treatment, on y directly and on the next x


def nonlinear_study(n: int = 1000, *, periods: int = 1, loss: float = 0.0, seed: int = 0) -> Study:
    """`n` subjects, with columns id, time, z (baseline), x (a marker), a (treatment) and y.

    Treatment is likelier when x is far from 0 on either side, and when x and z agree in sign. Both
    also raise y, through the last period's x. So formulas that are linear in x and z leave the
    confounding in, while a `Learner` needs only the features "x + z". The truth is for
    `regime={"never": 0, "always": 1}`.

    Args:
        loss: About the share lost to follow-up, more often when x is far from 0.

    Example:
        >>> study = jc.simulate.nonlinear_study(200)
        >>> study.data()
        Panel(200 subjects, 1 period)
    """
    check_shares(loss=loss)
    generator = np.random.default_rng(seed)
    z = generator.uniform(-2, 2, n)
    x, a = np.zeros((n, periods)), np.zeros((n, periods), np.int8)
    for m in range(periods):
        x[:, m] = generator.uniform(-2, 2, n) + SHIFT * a[:, m - 1] * (m > 0)
        log_odds = 1.2 * (np.abs(x[:, m]) - 1) + 0.4 * np.tanh(x[:, m] * z)
        a[:, m] = generator.random(n) < expit(log_odds)
    y = x[:, -1] ** 2 + 0.5 * x[:, -1] * z + np.sin(2 * z) + EFFECT * a.sum(axis=1)
    y += generator.standard_normal(n)
    odds = ((1 - loss) ** (-1 / periods) - 1) * np.exp(np.abs(x) - 1.1)
    frame = until_lost(generator.random(x.shape) * (1 + odds) < 1, y, {"z": z}, {"x": x, "a": a})
    never, effect = 4 / 3, EFFECT * periods + SHIFT**2 * (periods > 1)
    truth = {"mean[never]": never, "mean[always]": never + effect, "difference": effect}
    return Study(frame, pd.Series(truth), dict(PANEL_ROLES))
