"""An observational cohort shaped like Yang and Lok's, with hidden confounding of known size."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import expit

from jaxcausal.simulate.study import Study, check_shares


def initiation_cohort(
    n: int = 1762,
    *,
    periods: int = 24,
    psi: Sequence[float] = (25.0, -0.4),
    eta: Sequence[float] = (0.0, 0.0, 0.0),
    loss: float = 0.01,
    seed: int = 0,
) -> Study:
    """Monthly data on starting a treatment that never stops: id, month, left, cd4, a and y.

    Starting in month m, with `left` months to go, adds (psi[0] + psi[1] m) left to the final CD4
    count y: the coarse blip "0 + left + left:month". The log odds of starting are linear in month
    and cd4, and those of staying in follow-up are linear in cd4.

    Args:
        eta: Those who start in a month would, untreated, have ended higher than those who do not by
            eta[0] + eta[1] month + eta[2] cd4: the bias formula "1 + month + cd4".
        loss: About the monthly chance of being lost to follow-up.

    Example:
        >>> study = jc.simulate.initiation_cohort(200)
        >>> study.data()
        Panel(200 subjects, 24 periods)
    """
    check_shares(loss=loss)
    generator = np.random.default_rng(seed)
    untreated = generator.normal(550, 170, n)
    on, followed = np.zeros(n, bool), np.ones(n, bool)
    hidden, effect, rate, frames = np.zeros(n), np.zeros(n), np.zeros(n), []
    for month in range(periods):
        cd4 = untreated + effect
        chance = expit(-2.6 - 1.0 * month / periods - 0.004 * (cd4 - 500))
        starts = ~on & (generator.random(n) < chance)
        hidden += ~on * (starts - chance) * (eta[0] + eta[1] * month + eta[2] * cd4)
        rate[starts], on = psi[0] + psi[1] * month, on | starts
        columns = {"id": np.arange(n), "month": month, "left": periods - month, "cd4": cd4}
        frames.append(pd.DataFrame(columns).assign(a=on.astype(np.int8))[followed])
        odds = loss / (1 - loss) * np.exp(-0.001 * (cd4 - 550))
        followed &= generator.random(n) >= odds / (1 + odds)
        untreated = 400 + 0.97 * (untreated - 400) + generator.normal(0, 35, n)
        effect += rate
    frames[-1]["y"] = np.where(followed, untreated + hidden + effect, np.nan)[frames[-1]["id"]]
    truth = {"mean": 400 + 150 * 0.97**periods, "psi[left]": psi[0], "psi[left:month]": psi[1]}
    roles = {"outcome": "y", "treatment": "a", "id": "id", "time": "month"}
    frame = pd.concat(frames).sort_values(["id", "month"], ignore_index=True)
    return Study(frame, pd.Series(truth), roles)
