"""Risks on a Panel, with the bands of their curves."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxcausal as jc
from jaxcausal.simulate import Study
from validation.case import Case

BOTH = {"never": 0, "always": 1}
cohort = partial(jc.simulate.event_study, loss=0.2, competing=0.15)
weights = {"propensity": "x + lag(a)", "censoring": "x", "regime": BOTH}
regressions = {"outcome": "x * a", "link": "logit"}


def truth_of(label: str) -> Callable[[Study, np.ndarray], pd.Series]:
    return lambda study, times: study.curves.loc[times, label]


def trial(n: int, *, periods: int = 6, phi3: float = 0.0, seed: int = 0) -> Study:
    """Constant hazards, leaving at random, and loss that may depend on the event to come."""
    generator, period = np.random.default_rng(seed), np.arange(periods)
    hazards, arm = np.array([0.6, 0.4]) / periods, np.arange(n) % 2
    failure = generator.geometric(hazards[arm])[:, None] - 1
    left = period >= generator.geometric(0.3 / periods, (n, 1)) - 1
    stays = expit(np.log(4 * periods) + phi3 * (failure < periods))
    losses = np.cumsum(generator.random((n, periods)) > stays, axis=1)
    present = (period <= failure) & (np.cumsum(losses > 0, axis=1) <= 1)
    subject, time = np.nonzero(present)
    event = np.where(losses > 0, np.nan, period == failure)[present]
    columns = {"id": subject, "time": time, "arm": arm[subject], "a": left[present] * 1, "y": event}
    risks = 1 - (1 - hazards) ** (period[:, None] + 1)
    curves = pd.DataFrame({"risk[1]": risks[:, 1], "difference": risks[:, 1] - risks[:, 0]})
    truth = curves.iloc[-1].copy()
    truth["rmst[1]"], truth["ratio"] = (1 - risks[:, 1]).sum(), risks[-1, 1] / risks[-1, 0]
    truth["hazard_ratio"] = np.log1p(-hazards[1]) / np.log1p(-hazards[0])
    roles = {"id": "id", "time": "time", "arm": "arm", "treatment": "a", "event": "y"}
    return Study(pd.DataFrame(columns), truth, roles, curves=curves)


def with_band(name: str, estimator: Any, study: Callable[..., Study], n: int, label: str) -> Case:
    return Case(f"{name}, risk", estimator, study, n, label, curve=truth_of(label))


def whole_area(fit: Any) -> jc.Fit:
    return fit.rmst(fit.curve().table["time"].max() + 1)


CASES = [
    with_band("ITT", jc.ITT(), trial, 600, "risk[1]"),
    with_band("PerProtocol", jc.PerProtocol(), trial, 600, "difference"),
    with_band("IPCW", jc.IPCW(**weights), cohort, 2000, "risk[never]"),
    with_band("IPW", jc.IPW(**weights), cohort, 2000, "difference"),
    with_band(
        "IPW, direct effect",
        jc.IPW(**weights, effect="direct", competing="x + a"),
        partial(cohort, effect="direct"),
        2000,
        "difference",
    ),
    with_band("ICE", jc.ICE(**regressions, regime=BOTH), cohort, 2000, "difference"),
    with_band(
        "DoublyRobust", jc.DoublyRobust(**weights, **regressions), cohort, 2000, "difference"
    ),
    dataclasses.replace(
        with_band(
            "MSM",
            jc.MSM(
                structural="a * lag(a)", propensity="x + lag(a)", numerator="lag(a)", censoring="x"
            ),
            partial(cohort, persistence=0.0),
            2000,
            "difference",
        ),
        result=lambda fit: fit.predict(BOTH),
    ),
    with_band(
        "IPW, an intercept for each of 12 periods",
        jc.IPW(propensity="C(time) + x + lag(a)", censoring="C(time) + x", regime=BOTH),
        partial(cohort, periods=12),
        2000,
        "difference",
    ),
    with_band(
        "DoublyRobust with phi3",
        jc.DoublyRobust(propensity="lag(a)", outcome="1", censoring="1", phi3=-0.7),
        partial(trial, phi3=-0.7),
        1000,
        "risk[1]",
    ),
    Case("ITT, risk ratio", jc.ITT(), trial, 600, "ratio", lambda fit: fit.ratio()),
    Case("ITT, hazard ratio", jc.ITT(), trial, 600, "hazard_ratio", lambda fit: fit.hazard_ratio()),
    Case(
        "ITT, restricted mean with phi3",
        jc.ITT(phi3=-0.7),
        partial(trial, phi3=-0.7),
        600,
        "rmst[1]",
        whole_area,
    ),
]
