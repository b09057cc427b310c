"""The equivalence trial of Robins (1998): two drugs, and stopping that is tied to prognosis."""

from __future__ import annotations

import functools
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import expit

from jaxcausal.simulate.study import (
    PANEL_ROLES,
    Study,
    check_chances,
    check_sd,
    check_shares,
    columns_until_lost,
)

MEAN = 50.0  # of Y(d) in the first arm
CARRY, SIGNAL, NOISE = 0.4, 0.5, 0.8  # x = CARRY lag(x) + SIGNAL standardised Y(d) + NOISE e


def _course(
    generator: np.random.Generator, n: int, periods: int, sd: float
) -> tuple[np.ndarray, np.ndarray]:
    """Y(d) less its mean, and the marker of a subject who stays on protocol."""
    standard, marker = generator.standard_normal(n), np.zeros((n, periods + 1))
    for m in range(periods):
        noise = NOISE * generator.standard_normal(n)
        marker[:, m + 1] = CARRY * marker[:, m] + SIGNAL * standard + noise
    return sd * standard, marker[:, 1:]


@functools.cache
def _intercept(share: float, periods: int, slope: float, selection: float, sd: float) -> float:
    """The log odds of staying at which about `share` of the subjects leave at some time."""
    from scipy.optimize import brentq

    if share == 0:
        return np.inf
    outcome, marker = _course(np.random.default_rng(0), max(500, 100_000 // periods), periods, sd)
    linear = slope * marker + selection * outcome[:, None]
    return brentq(lambda c: 1 - expit(c + linear).prod(axis=1).mean() - share, -30, 40)


def equivalence_trial(
    n: int = 1000,
    *,
    periods: int = 4,
    stopping: Mapping[str, float] | float | None = None,
    difference: float = 0.0,
    sd: float = 10.0,
    psi: float = -4.0,
    confounding: float = 0.8,
    resuming: float = 0.0,
    loss: float = 0.0,
    alpha3: float = 0.0,
    phi3: float = 0.0,
    seed: int = 0,
) -> Study:
    """A trial with `n` subjects in each arm, and columns id, arm, time, x, a (off therapy) and y.

    Y(d) is normal with mean 50 and standard deviation `sd`. The marker is
    x = 0.4 lag(x) + 0.5 (Y(d) - 50) / sd - 0.3 lag(a) + normal noise, and y = Y(d) + psi sum(a). So
    `propensity="x"`, `censoring="x"`, `blip="1"` and `covariates={"x": "lag(x)"}` are right, as is
    a regression of Y(d) on "x + cum(x)" in each period.

    Args:
        stopping: The share who stop therapy, by arm, with the control first. By default half of
            "standard" and a fifth of "new". One number gives a study without arms.
        difference: E[Y(d)] in the other arms minus that in the control arm.
        psi: The effect of one period off therapy.
        confounding: The slope in x of the log odds of staying on therapy.
        resuming: The chance, in each period, that someone off therapy goes back on it.
        loss: About the share lost to follow-up, more often when x is low.
        alpha3, phi3: The slopes in Y(d) of the log odds of staying on therapy, and in y of those of
            staying in follow-up. They are confounding that the data do not record.

    Example:
        >>> study = jc.simulate.equivalence_trial(200)
        >>> study.data()
        Panel(400 subjects, 4 periods, arms new, standard)
    """
    check_chances(resuming=resuming)
    check_sd(sd)
    generator = np.random.default_rng(seed)
    stopping = {"standard": 0.5, "new": 0.2} if stopping is None else stopping
    arms: dict = dict(stopping) if isinstance(stopping, Mapping) else {None: stopping}
    each, truth = [], {}
    for number, (arm, share) in enumerate(arms.items()):
        check_shares(stopping=share, loss=loss)
        centred, marker = _course(generator, n, periods, sd)
        staying = _intercept(share, periods, confounding, alpha3, sd) + alpha3 * centred
        off, harm = np.zeros((n, periods + 1), bool), np.zeros(n)
        for m in range(periods):
            harm = CARRY * harm - 0.3 * off[:, m]
            marker[:, m] += harm
            leaves = generator.random(n) > expit(staying + confounding * marker[:, m])
            off[:, m + 1] = np.where(off[:, m], generator.random(n) >= resuming, leaves)
        mean, change = MEAN + difference * (number > 0), centred + psi * off.sum(axis=1)
        followed = _intercept(loss, periods, 0.5, phi3, sd) + 0.5 * marker + phi3 * change[:, None]
        kept = generator.random((n, periods)) < expit(followed)
        varying = {"x": marker, "a": off[:, 1:].astype(np.int8)}
        each.append(columns_until_lost(kept, mean + change, {}, varying))
        each[-1]["id"] += number * n
        truth["mean" if arm is None else f"mean[{arm}]"] = mean
        truth["psi[Intercept]" if arm is None else f"psi[{arm}, Intercept]"] = psi
    roles = dict(PANEL_ROLES)
    columns = {name: np.concatenate([x[name] for x in each]) for name in each[0]}
    if None not in arms:
        columns = {"id": columns["id"], "arm": pd.Index(arms).take(columns["id"] // n)} | columns
        roles |= {"arm": "arm", "control": next(iter(arms))}
    if len(arms) == 2:
        truth["difference"] = difference
    return Study(pd.DataFrame(columns), pd.Series(truth), roles)
