"""Studies in which treatment responds to a covariate that earlier treatment has changed."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import expit

from jaxcausal.simulate.study import PANEL_ROLES, Study, check_shares, until_lost

FLARE, RELIEF, HARM = 0.6, 0.4, 2.0  # P(x = 1) = FLARE - RELIEF lag(a); each x adds HARM to y


def sequential_study(
    n: int = 1000,
    *,
    periods: int = 3,
    regime: tuple[float, float] = (0.0, 1.0),
    effect: float = -1.0,
    loss: float = 0.0,
    phi3: float = 0.0,
    seed: int = 0,
) -> Study:
    """A cohort with columns id, time, z (baseline), x (a flare, 0 or 1), a (0 or 1) and y.

    A flare makes treatment likelier and raises y, and treatment makes the next flare rarer. These
    models are right: `propensity="z + x + lag(a)"`, `outcome="z + cum(x) + a + cum(a)"`,
    `structural="cum(a)"` and `censoring="x + a"`.

    Args:
        regime: The chances of treating without and with a flare, for the truth of `mean`. The
            default is the rule "treat during a flare".
        effect: The total effect on y of one period of treatment.
        loss: About the share lost to follow-up, more often during a flare or off treatment.
        phi3: The slope in y of the log odds of staying in follow-up.

    Example:
        >>> study = jc.simulate.sequential_study(200)
        >>> study.data()
        Panel(200 subjects, 3 periods)
    """
    check_shares(loss=loss)
    generator = np.random.default_rng(seed)
    z = generator.standard_normal(n)
    x, a = np.zeros((2, n, periods + 1), np.int8)  # a[:, -1] stays 0, and serves as the first lag
    for m in range(periods + 1):
        x[:, m] = generator.random(n) < FLARE - RELIEF * a[:, m - 1]
        if m < periods:
            linear = -0.8 + 0.3 * z + 1.2 * x[:, m] + 0.5 * a[:, m - 1]
            a[:, m] = generator.random(n) < expit(linear)
    y = z + HARM * x.sum(axis=1) + (effect + HARM * RELIEF) * a.sum(axis=1)
    y += generator.standard_normal(n)
    untreated, x, a = HARM * FLARE * (periods + 1), x[:, :-1], a[:, :-1]
    odds = np.expm1(-np.log1p(-loss) / periods)
    odds = odds * np.exp(x - 0.5 * a - 0.3 - phi3 * (y - y.mean())[:, None])
    kept = generator.random((n, periods)) < 1 / (1 + odds)
    frame = until_lost(kept, y, {"z": z}, {"x": x, "a": a})
    treated = total = 0.0
    for _ in range(periods):
        treated = regime[0] + (regime[1] - regime[0]) * (FLARE - RELIEF * treated)
        total += treated
    truth = {
        "mean": untreated + effect * total,
        "beta[Intercept]": untreated,
        "beta[cum(a)]": effect,
    }
    return Study(frame, pd.Series(truth), dict(PANEL_ROLES))
