"""Regime means and marginal structural models."""

import dataclasses
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxcausal as jc
from validation.case import Case

trial = partial(jc.simulate.equivalence_trial, loss=0.15)
cohort = partial(jc.simulate.sequential_study, loss=0.15)
stopping = {"propensity": "C(time) + x", "censoring": "x"}
flares = {"propensity": "z + x + lag(a)", "censoring": "x + a"}
OUTCOME = "z + cum(x) + a + cum(a)"
GROUPS = "I(score <= 8) + I(score >= 17)"


def during_flare(df: pd.DataFrame) -> pd.Series:
    return df["x"]


def home_visits(df: pd.DataFrame) -> np.ndarray:
    return np.select([df["score"] <= 8, df["score"] <= 16], [16, 8], 4)


def one_arm(n: int, **options: Any) -> jc.simulate.Study:
    """The equivalence trial, whose effect of a period off therapy is also a marginal one."""
    study = trial(n, stopping=0.4, **options)
    truth = study.truth.rename({"mean": "beta[Intercept]", "psi[Intercept]": "beta[cum(a)]"})
    return dataclasses.replace(study, truth=truth)


mixed = jc.MixedRegime(home_visits, observed=jc.Regression(GROUPS, per_period=True), h=0.6)

CASES = [
    Case("ICE, compliers", jc.ICE(outcome="x + cum(x)"), trial, 500, "difference"),
    Case(
        "ICE, borrowing, random regime",
        jc.ICE(
            outcome=OUTCOME,
            regime=jc.RandomRegime({0: "0.8 - 0.6 * x", 1: "0.2 + 0.6 * x"}),
            censoring="x + a",
        ),
        partial(cohort, regime=(0.2, 0.8)),
        1000,
        "mean",
    ),
    Case("IPW", jc.IPW(**stopping), trial, 500, "difference"),
    Case("IPW, dynamic regime", jc.IPW(regime=during_flare, **flares), cohort, 1000, "mean"),
    Case("DoublyRobust", jc.DoublyRobust(outcome="x", **stopping), trial, 500, "difference"),
    Case(
        "DoublyRobust, Fast Track",
        jc.DoublyRobust(
            regime={"control": 0, "intervention": mixed},
            propensity=f"{GROUPS} + C(lag(visits, fill=8)) + C(site) + stress",
            outcome=jc.Regression("problems + cum(stress)", per_period=False),
            structural="problems + arm",
        ),
        partial(jc.simulate.fast_track, h=0.6),
        202,
        "beta[arm[T.intervention]]",
    ),
    Case(
        "MSM",
        jc.MSM(structural="cum(a)", numerator="lag(a)", **flares),
        cohort,
        1000,
        "beta[cum(a)]",
    ),
    Case(
        "MSM, no resuming",
        jc.MSM(structural="cum(a)", numerator="C(time)", **stopping),
        one_arm,
        1000,
        "beta[cum(a)]",
    ),
]
