"""Risks in continuous time, with the bands of their curves."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxcausal as jc
from jaxcausal.simulate import Study
from validation.case import Case

HORIZON = 2.0
BOTH = {"never": 0, "always": 1}
TrueCurves = Callable[[np.ndarray], dict[str, np.ndarray]]


def trial_risks(times: np.ndarray, competing: float = 0.0) -> dict[str, np.ndarray]:
    control, new = (x / (x + competing) * -np.expm1(-(x + competing) * times) for x in (0.4, 0.25))
    return {"risk[0]": control, "risk[1]": new, "difference": new - control}


def trial(n: int, *, competing: float = 0.0, phi3: float = 0.0, seed: int = 0) -> Study:
    """One row for each subject. Loss grows with time, and may depend on the event by `HORIZON`."""
    generator, arm = np.random.default_rng(seed), np.arange(n) % 2
    failure = generator.exponential(1 / np.array([0.4, 0.25])[arm])
    other = generator.exponential(1 / max(competing, 1e-9), n)
    fails = (failure <= HORIZON) & (failure < other)
    loss = 3.5 * np.sqrt(generator.exponential(np.exp(phi3 * fails)))
    end = generator.uniform(1, 6, n)
    stop = np.min([failure, other, loss, end], axis=0)
    frame = pd.DataFrame({"arm": arm, "stop": stop, "end": end, "event": (stop == failure) * 1})
    roles = {"stop": "stop", "end": "end", "event": "event", "arm": "arm"}
    if competing:
        frame["other"], roles["competing"] = (stop == other) * 1, "other"
    truth = pd.Series(trial_risks(np.float64(HORIZON), competing))
    truth["hazard_ratio"] = 0.25 / 0.4
    if not competing:
        truth["rmst[1]"] = truth["risk[1]"] / 0.25
    return Study(frame, truth, roles, jc.Episodes)


def trial_with_stopping(n: int, *, seed: int = 0) -> Study:
    """Some leave the protocol at random, and have no event after that."""
    study = trial(n, seed=seed)
    frame = study.frame.assign(id=np.arange(n), start=0.0, a=0)
    moment = np.random.default_rng([seed, 1]).exponential(5, n)
    leaves = moment < frame["stop"]
    after = frame.assign(start=moment, a=1, event=0)[leaves]
    frame.loc[leaves, "stop"], frame.loc[leaves, "event"] = moment[leaves], 0
    roles = {**study.roles, "id": "id", "start": "start", "treatment": "a"}
    return Study(pd.concat([frame, after], ignore_index=True), study.truth, roles, jc.Episodes)


PROGRESSION, DEATH, DEATH_AFTER = 0.5, 0.1, 0.7  # hazards without treatment


def progression_risks(times: np.ndarray) -> dict[str, np.ndarray]:
    well = np.exp(-(PROGRESSION + DEATH) * times)
    ill = PROGRESSION / (DEATH_AFTER - PROGRESSION - DEATH) * (well - np.exp(-DEATH_AFTER * times))
    return {"risk": 1 - well - ill}


def progression(n: int, *, switching: float = 0.1, loss: float = 0.08, seed: int = 0) -> Study:
    """After progression (x = 1), subjects are likelier to die, to start treatment and to be lost.

    Each may happen at any moment. Treatment halves the hazards of progression and of death.
    """
    generator = np.random.default_rng(seed)
    subject, now, frames = np.arange(n), np.zeros(n), []
    x, a = np.zeros((2, n), int)
    while len(subject):
        rates = [
            PROGRESSION * (1 - x) / (1 + a),
            switching * (1 - a) * (1 + 3 * x),
            np.where(x, DEATH_AFTER, DEATH) / (1 + a),
            loss * (1 + 3 * x),
        ]
        waits = generator.standard_exponential((4, len(subject))) / np.maximum(rates, 1e-12)
        stop = np.minimum(now + waits.min(axis=0), 3.0)
        first = np.where(stop < 3.0, waits.argmin(axis=0), 4)
        columns = {"id": subject, "start": now, "stop": stop, "x": x, "a": a}
        frames.append(pd.DataFrame({**columns, "event": (first == 2) * 1}))
        on = first < 2
        subject, now, x, a = subject[on], stop[on], (x + (first == 0))[on], (a + (first == 1))[on]
    roles = {name: name for name in ("id", "start", "stop", "event")} | {"treatment": "a"}
    frame = pd.concat(frames).sort_values(["id", "start"], ignore_index=True)
    truth = pd.Series(progression_risks(np.float64(HORIZON)))
    return Study(frame, truth, roles | {"end": 3.0}, jc.Episodes)


def cohort_risks(times: np.ndarray) -> dict[str, np.ndarray]:
    never, always = (-np.expm1(-times * np.exp(psi) / 4.4) for psi in (0.0, -0.5))
    return {"risk[never]": never, "risk[always]": always, "difference": always - never}


def cohort(n: int, *, seed: int = 0) -> Study:
    """Treatment is chosen at yearly visits, by a marker that it then lowers."""
    study = jc.simulate.survival_cohort(n, periods=4, loss=0.2, seed=seed)
    return dataclasses.replace(study, truth=pd.Series(cohort_risks(np.float64(HORIZON))))


def with_band(
    name: str, estimator: Any, study: Callable[..., Study], n: int, label: str, truth: TrueCurves
) -> Case:
    def curve(study: Study, times: Any) -> np.ndarray:
        return truth(np.asarray(times, float))[label]

    return Case(f"{name}, on Episodes", estimator, study, n, label, curve=curve)


def at_horizon(fit: Any) -> jc.Fit:
    return fit.at(HORIZON)


itt = jc.ITT(horizon=HORIZON)
modelled = {"propensity": "x", "censoring": "x", "horizon": HORIZON}

CASES = [
    with_band("ITT, risk", itt, trial, 600, "risk[1]", trial_risks),
    with_band("ITT, difference", itt, trial, 600, "difference", trial_risks),
    with_band(
        "ITT, competing events",
        itt,
        partial(trial, competing=0.2),
        600,
        "risk[0]",
        partial(trial_risks, competing=0.2),
    ),
    with_band(
        "ITT, loss by a marker",
        jc.ITT(censoring="x", horizon=HORIZON),
        partial(progression, switching=0.0),
        400,
        "risk",
        progression_risks,
    ),
    with_band(
        "PerProtocol",
        jc.PerProtocol(horizon=HORIZON),
        trial_with_stopping,
        600,
        "difference",
        trial_risks,
    ),
    with_band(
        "IPCW",
        jc.IPCW(**modelled, timing="continuous"),
        progression,
        400,
        "risk",
        progression_risks,
    ),
    with_band("IPW", jc.IPW(**modelled, regime=BOTH), cohort, 2000, "difference", cohort_risks),
    dataclasses.replace(
        with_band("CoxMSM, risk", jc.CoxMSM(**modelled), cohort, 1000, "difference", cohort_risks),
        result=at_horizon,
    ),
    Case("ITT, rmst, on Episodes", itt, trial, 600, "rmst[1]", lambda fit: fit.rmst()),
    Case(
        "ITT, hazard ratio, on Episodes",
        itt,
        trial,
        600,
        "hazard_ratio",
        lambda x: x.hazard_ratio(),
    ),
    Case(
        "ITT, phi3, on Episodes",
        jc.ITT(phi3=-1.0, horizon=HORIZON),
        partial(trial, phi3=-1.0),
        1000,
        "risk[1]",
    ),
]
