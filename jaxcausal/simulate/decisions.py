"""A study in which the best treatment depends on a marker, at each of several decisions."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import expit

from jaxcausal.simulate.study import PANEL_ROLES, Study, check_shares, until_lost


def decision_study(
    n: int = 1000,
    *,
    periods: int = 2,
    psi: tuple[float, float] = (0.5, 1.5),
    loss: float = 0.0,
    seed: int = 0,
) -> Study:
    """`n` subjects, with columns id, time, x (a marker), a (treatment) and y.

    In each period the blip is psi[0] + psi[1] x, and y falls by the regret of each wrong choice. A
    high x makes treatment likelier and raises y, and treatment raises the next x. These models are
    right: `blip="1 + x"`, `propensity="x"` and `censoring="x"`. No linear outcome model is.

    Args:
        psi: The blip's intercept and slope. With (0, 0), every rule is as good as any other.
        loss: About the share lost to follow-up, more often when x is high.

    Example:
        >>> study = jc.simulate.decision_study(200)
        >>> study.data()
        Panel(200 subjects, 2 periods)
    """
    check_shares(loss=loss)
    generator = np.random.default_rng(seed)
    surprise = generator.standard_normal((n, periods))
    x, a = surprise.copy(), np.zeros((n, periods), np.int8)
    for m in range(periods):
        x[:, m] += 0.5 * a[:, m - 1] * (m > 0)
        a[:, m] = generator.random(n) < expit(0.8 * x[:, m] - 0.2)
    blip = psi[0] + psi[1] * x
    y = 10 + surprise.sum(axis=1) - (np.maximum(blip, 0) - a * blip).sum(axis=1)
    y += generator.standard_normal(n)
    odds = ((1 - loss) ** (-1 / periods) - 1) * np.exp(0.5 * x - 0.2)
    frame = until_lost(generator.random(x.shape) * (1 + odds) < 1, y, {}, {"x": x, "a": a})
    truth = {"mean": 10.0}
    for m in range(periods):
        truth |= {f"psi[{m}, Intercept]": psi[0], f"psi[{m}, x]": psi[1]}
    return Study(frame, pd.Series(truth), dict(PANEL_ROLES))
