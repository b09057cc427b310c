"""A cohort whose outcome is measured at every visit."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import expit

from jaxcausal.simulate.study import PANEL_ROLES, Study, check_shares

AT_ONCE, NEXT_VISIT = -1.0, -0.6  # the effects of one period's treatment


def symptom_study(
    n: int = 1000, *, periods: int = 4, loss: float = 0.0, missed: float = 0.0, seed: int = 0
) -> Study:
    """`n` subjects, with columns id, time, x (a marker), a (treatment) and y (a symptom score).

    A high marker leads to treatment. That lowers the score by 1 on its own row, and through the
    marker by 0.6 on the next. These models are right: `structural="C(time) + a + lag(a)"`,
    `blip="C(elapsed)"`, `propensity="x + lag(a)"` and `censoring="x"`. The truth has the
    coefficients of treatment in the first two, and the means at the last visit.

    Args:
        loss: About the share whose rows stop early, more often when x is high.
        missed: About the share of rows with a blank score, likewise.

    Example:
        >>> jc.simulate.symptom_study(200).data()
        Panel(200 subjects, 4 periods)
    """
    check_shares(loss=loss, missed=missed)
    generator, shape = np.random.default_rng(seed), (n, periods)
    severity = 0.6 * generator.standard_normal((n, 1))
    x, a = severity + 0.8 * generator.standard_normal(shape), np.zeros(shape)
    for m in range(periods):
        before = a[:, m - 1] if m else 0.0
        x[:, m] += NEXT_VISIT * before
        a[:, m] = generator.random(n) < expit(-0.3 + 0.6 * x[:, m] + 0.8 * before)
    trend = 10 + 0.5 * np.arange(periods)
    y = trend + severity + x + AT_ONCE * a + generator.standard_normal(shape)

    def escapes(odds: float) -> np.ndarray:
        return generator.random(shape) * (1 + odds * np.exp(0.5 * x)) < 1

    stays = escapes((1 - loss) ** (-1 / max(periods - 1, 1)) - 1)
    followed = np.insert(np.logical_and.accumulate(stays, axis=1)[:, :-1], 0, True, axis=1)
    y[~escapes(missed / (1 - missed))] = np.nan
    subject, time = np.nonzero(followed)
    columns = {"x": x[followed], "a": a[followed].astype(np.int8), "y": y[followed]}
    always = trend[-1] + AT_ONCE + NEXT_VISIT * (periods > 1)
    truth = {
        "beta[a]": AT_ONCE,
        "beta[lag(a)]": NEXT_VISIT,
        "psi[Intercept]": AT_ONCE,
        "psi[C(elapsed)[T.1]]": NEXT_VISIT - AT_ONCE,
        "mean": trend[-1],
        "mean[never]": trend[-1],
        "mean[always]": always,
        "difference": always - trend[-1],
    }
    frame = pd.DataFrame({"id": subject, "time": time, **columns})
    return Study(frame, pd.Series(truth), PANEL_ROLES | {"better": "lower"})
