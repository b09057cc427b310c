"""Trials in which compliance depends on unrecorded prognosis, so that only randomisation helps."""

from __future__ import annotations

from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import expit

from jaxcausal.errors import SpecificationError, one_of
from jaxcausal.simulate.study import (
    PANEL_ROLES,
    Study,
    check_chances,
    check_shares,
    excess_spread,
    until_lost,
)


def two_active_trial(
    n: int = 500,
    *,
    psi: tuple[float, float] = (-8.0, -5.0),
    sd: float | None = None,
    separation: float = 1.0,
    ratio: float = 1.0,
    confounding: float = 3.0,
    contamination: float = 0.0,
    arm_effect: float = 0.0,
    loss: float = 0.0,
    seed: int = 0,
) -> Study:
    """A trial of drugs A and B with `n` subjects on each, as in Fischer et al. (2011).

    `dose` is the share of the assigned drug that was taken, and `recent` is that share in the last
    week, which has no effect of its own. `dose_a` and `dose_b` are the shares of each drug. The
    baseline covariates x1 to x4 are standard normal, and the outcome is
    y = 20 + 2 x1 + x2 - confounding u + psi_A dose_a + psi_B dose_b + noise, where the unrecorded
    u also raises the dose. So `TwoActiveSMM(exposure="dose", covariates="x1 + x2")` is right.

    Args:
        sd: Of the outcome with neither drug. By default it is sqrt(9 + confounding^2), and another
            value scales all its random terms alike.
        separation: At 1, x1 predicts the dose in arm A and x2 in arm B. At 0, x1 does so in both,
            and the two effects are not identified.
        ratio: Multiplies the doses in arm B: it is k when `separation` is 0.
        contamination: The share of subjects who make up their missed doses with the other drug.
        arm_effect: A constant effect of assignment to B, which breaks the exclusion restriction.
        loss: About the share without an outcome, more often with a low dose or a high x1, so that
            `censoring="dose + x1"` is right.

    Example:
        >>> study = jc.simulate.two_active_trial(200)
        >>> study.data()
        Panel(400 subjects, 1 period, arms A, B)
    """
    check_shares(loss=loss)
    check_chances(contamination=contamination)
    generator = np.random.default_rng(seed)
    x1, x2, x3, x4, u, habit, lapse, noise = generator.standard_normal((8, 2 * n))
    in_b, angle = np.arange(2 * n) >= n, separation * np.pi / 2
    predictor = np.where(in_b, np.cos(angle) * x1 + np.sin(angle) * x2, x1)
    tendency = 0.7 + 1.5 * predictor + 0.8 * u + 0.5 * habit
    dose = expit(tendency) * np.where(in_b, ratio, 1.0)
    recent = expit(0.6 * tendency + 1.5 * np.where(in_b, x4, x3) + 0.5 * lapse)
    borrowed = (generator.random(2 * n) < contamination) * expit(-tendency)
    dose_a, dose_b = np.where(in_b, borrowed, dose), np.where(in_b, dose, borrowed)
    y = 20 + 2 * x1 + x2 - confounding * u + 2 * noise
    y += excess_spread(sd, np.hypot(3, confounding)) * (y - 20)
    y += psi[0] * dose_a + psi[1] * dose_b + arm_effect * in_b
    if loss:
        log_odds = np.log(loss / (1 - loss)) - 2 * (dose - 0.62) + 0.4 * x1
        y[generator.random(2 * n) < expit(log_odds)] = np.nan
    frame = pd.DataFrame({"arm": np.where(in_b, "B", "A"), "x1": x1, "x2": x2, "x3": x3, "x4": x4})
    frame = frame.assign(dose=dose, recent=recent, dose_a=dose_a, dose_b=dose_b, y=y)
    truth = {"psi[A, dose_a]": psi[0], "psi[B, dose_b]": psi[1]}
    if not contamination:
        truth = {"psi[A, dose]": psi[0], "psi[B, dose]": psi[1]}
    if arm_effect:
        truth["psi[B, Intercept]"] = arm_effect
    truth["difference"] = psi[1] - psi[0] + arm_effect
    return Study(frame, pd.Series(truth), {"outcome": "y", "arm": "arm"})


def instrument_trial(
    n: int = 1000,
    *,
    periods: int = 1,
    psi: float | None = None,
    sd: float | None = None,
    modification: float = 0.0,
    compliers: float = 0.6,
    link: Literal["identity", "log"] = "identity",
    stratified: bool = False,
    loss: float = 0.0,
    seed: int = 0,
) -> Study:
    """`n` subjects prescribed treatment (z) at random in each period, who may not take it (a).

    In each period a subject is a complier, or else takes the treatment if an unrecorded prognosis
    is good. The columns are id, time, x, p (the chance that z = 1), z, a and y. One period's
    treatment adds psi + modification x to y, or to its log mean. So `instrument="z"` is right.

    Args:
        psi: By default 2, or 0.4 with the log link.
        sd: Of a normal outcome without treatment. By default it is sqrt(10).
        compliers: Their share, which sets the strength of the instrument.
        link: "identity" for a normal outcome, "log" for a count.
        stratified: The chance of z = 1 depends on x, so that `propensity="x"` is needed.
        loss: About the share lost to follow-up, so that `censoring="a + x"` is right.

    Example:
        >>> study = jc.simulate.instrument_trial(200)
        >>> study.data()
        Panel(200 subjects, 1 period)
    """
    one_of("link", link, ("identity", "log"))
    check_shares(loss=loss)
    check_chances(compliers=compliers)
    if sd is not None and link == "log":
        raise SpecificationError(
            "sd= is for link='identity'. The spread of a count follows its mean."
        )
    psi = (2.0 if link == "identity" else 0.4) if psi is None else psi
    generator, shape = np.random.default_rng(seed), (n, periods)
    u, baseline = generator.standard_normal((2, n, 1))
    x = 0.8 * baseline + 0.6 * generator.standard_normal(shape)
    p = expit(x) if stratified else np.full(shape, 0.5)
    z = generator.random(shape) < p
    a = np.where(
        generator.random(shape) < compliers, z, generator.random(shape) < expit(2 * u - 0.5)
    )
    effect = (a * (psi + modification * x)).sum(axis=1)
    prognosis = (0.8 * u + 0.6 * baseline)[:, 0]
    if link == "identity":
        mean = 10.0
        y = mean + 3 * prognosis + effect + generator.standard_normal(n)
        y += excess_spread(sd, np.sqrt(10)) * (y - mean - effect)
    else:
        mean = 3.0
        y = generator.poisson(mean * np.exp(0.5 * prognosis - 0.125 + effect))
    rate = 1 - (1 - loss) ** (1 / periods)
    odds = rate / (1 - rate) * np.exp(0.4 - a - 0.4 * x)
    kept = generator.random(shape) < 1 / (1 + odds)
    frame = until_lost(
        kept, y, {}, {"x": x, "p": p, "z": z.astype(np.int8), "a": a.astype(np.int8)}
    )
    truth = pd.Series({"mean": mean, "psi[Intercept]": psi, "psi[x]": modification})
    return Study(frame, truth, dict(PANEL_ROLES))
