"""Trials with treatment switching: psi, and the hazard ratios and curves that follow from it."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxcausal as jc
from jaxcausal.simulate import Study
from validation.case import Case
from validation.cases.episode_risks import cohort, cohort_risks

DRAWS = 200
PSI, CONTROL_PSI = "psi[Intercept]", "psi[control, Intercept]"
RATIO, RISK = "hazard_ratio", "risk[control]"


def untreated_risk(study: Study, times: Any) -> np.ndarray:
    """T(0) is exponential with the mean 2 exp(-risk / 2), for a standard normal risk score."""
    scores, weights = np.polynomial.hermite_e.hermegauss(40)
    return -np.expm1(-np.outer(times, np.exp(scores / 2) / 2)) @ weights / weights.sum()


def at_progression(n: int, *, seed: int = 0, **options: float) -> Study:
    """Controls with a low marker are likelier to switch, and do so as they progress."""
    study, times = jc.simulate.switching_trial(n, progression=True, seed=seed, **options), 1000
    middles = (np.arange(times) + 0.5) / times
    study.truth[RISK] = untreated_risk(study, [1.0])[0]
    study.truth["rmst[control]"] = 1 - untreated_risk(study, middles).mean()
    return study


def after_a_wait(n: int, *, seed: int = 0) -> Study:
    """The same trial, but the hazard of switching falls with the time since progression.

    It is three times as high for those who are `frail`, which means a marker below 0.
    """
    study = at_progression(n, seed=seed, switching=0.0)
    frame = study.frame.assign(frail=(study.frame["marker"] < 0) * 1)
    left = np.random.default_rng([seed, 1]).exponential(1 / (0.4 + 0.8 * frame["frail"]))
    moment = frame["start"] - 0.3 * np.log1p(-left, out=np.full(len(left), -np.inf), where=left < 1)
    switches = (frame["arm"] == "control") & (frame["start"] > 0) & (moment < frame["stop"])
    after = frame.assign(start=moment, a=1)[switches]
    death = after["start"] + (after["stop"] - after["start"]) / np.exp(study.truth[PSI])
    after["event"] *= death <= after["end"]
    after["stop"] = np.minimum(death, after["end"])
    frame.loc[switches, "stop"], frame.loc[switches, "event"] = moment[switches], 0
    frame = pd.concat([frame, after]).sort_values(["id", "start"], ignore_index=True)
    return Study(frame, study.truth, study.roles, jc.Episodes)


def conditional_ratio(fit: Any) -> jc.Fit:
    return fit.hazard_ratio(covariates="risk")


def resampled_ratio(fit: Any) -> jc.Fit:
    return fit.hazard_ratio(covariates="risk", draws=DRAWS)


def risk_at(time: float, fit: Any) -> jc.Fit:
    return fit.at(time, draws=DRAWS)


def cohort_read_early(n: int, *, seed: int = 0) -> Study:
    """With its truth at time 1.5, which recensoring leaves within reach."""
    study = cohort(n, seed=seed)
    study.truth["risk[never]"] = never_treated(study, 1.5)
    return study


def never_treated(study: Study, times: Any) -> np.ndarray:
    return cohort_risks(np.asarray(times, float))["risk[never]"]


iterative = jc.IPE(covariates="risk")
simple = jc.TwoStage(progression="progression", covariates="risk + marker")
g_estimation = jc.TwoStage(progression="progression", covariates="frail", method="g")
logistic = jc.IPCW(propensity="marker", regime="assigned", horizon=1)
cox = jc.IPCW(propensity="frail", regime="assigned", progression="progression", numerator="risk")

CASES = [
    Case("IPCW of switches, risk", logistic, at_progression, 200, RISK, curve=untreated_risk),
    Case("IPCW of later switches, hazard ratio", cox, after_a_wait, 150, RATIO, conditional_ratio),
    Case("IPE", iterative, at_progression, 200, PSI),
    Case("IPE, hazard ratio", iterative, at_progression, 120, RATIO, resampled_ratio),
    Case("TwoStage", simple, at_progression, 200, CONTROL_PSI),
    Case("TwoStage, hazard ratio", simple, at_progression, 120, RATIO, resampled_ratio),
    Case("TwoStage, risk", simple, at_progression, 120, RISK, partial(risk_at, 1), untreated_risk),
    Case("TwoStage by g-estimation", g_estimation, after_a_wait, 250, CONTROL_PSI),
    Case(
        "TwoStage by g-estimation, hazard ratio",
        g_estimation,
        after_a_wait,
        250,
        RATIO,
        resampled_ratio,
    ),
    Case(
        "RPSFTM, hazard ratio",
        jc.RPSFTM(),
        at_progression,
        120,
        RATIO,
        resampled_ratio,
    ),
    Case(
        "SNFTM, risk",
        jc.SNFTM(propensity="x", censoring="x"),
        cohort_read_early,
        500,
        "risk[never]",
        partial(risk_at, 1.5),
        never_treated,
    ),
]
