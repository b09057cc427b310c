"""The doubly robust risk in continuous time, with either side of its models wrong."""

import dataclasses
from functools import partial

import numpy as np
import pandas as pd

import jaxcausal as jc
from jaxcausal.simulate import Study
from validation.case import Case
from validation.cases.episode_risks import BOTH, HORIZON, with_band


def hazards(x: np.ndarray, a: np.ndarray | int, competing: float) -> tuple[np.ndarray, np.ndarray]:
    return 0.25 * np.exp(0.8 * x - 0.5 * a), competing * np.exp(-0.3 * x + 0.3 * a)


def true_risks(times: np.ndarray, competing: float = 0.0) -> dict[str, np.ndarray]:
    x, shares = np.polynomial.legendre.leggauss(30)

    def risk(a: int) -> np.ndarray:
        event, other = hazards(1.5 * x, a, competing)
        ended = -np.expm1(-np.multiply.outer(times, event + other))
        return ended @ (shares / 2 * event / (event + other))

    return {"risk[never]": risk(0), "risk[always]": risk(1), "difference": risk(1) - risk(0)}


def new_users(n: int, *, competing: float = 0.0, seed: int = 0) -> Study:
    """A high x leads to treatment, to the event and to loss. z leads to nothing."""
    generator = np.random.default_rng(seed)
    x, z = generator.uniform(-1.5, 1.5, (2, n))
    a = (generator.random(n) < 1 / (1 + np.exp(-0.8 * x))) * 1
    rates = [*hazards(x, a, max(competing, 1e-12)), 0.15 * np.exp(0.7 * x + 0.3 * a)]
    waits = generator.standard_exponential((3, n)) / rates
    stop = waits.min(axis=0).clip(max=3.0)
    frame = pd.DataFrame({"id": np.arange(n), "x": x, "z": z, "a": a, "stop": stop})
    frame["event"] = (stop == waits[0]) * 1
    roles = {"id": "id", "stop": "stop", "event": "event", "treatment": "a", "end": 3.0}
    if competing:
        frame["other"], roles["competing"] = (stop == waits[1]) * 1, "other"
    return Study(frame, pd.Series(true_risks(np.float64(HORIZON), competing)), roles, jc.Episodes)


def robust(weights: str = "x", outcome: str = "x") -> jc.DoublyRobust:
    return jc.DoublyRobust(
        regime=BOTH,
        propensity=weights,
        censoring=f"a + {weights}",
        outcome=f"a + {outcome}",
        horizon=HORIZON,
    )


CASES = [
    *(
        Case(f"DoublyRobust, {name}, on Episodes", estimator, new_users, 500, "difference")
        for name, estimator in {
            "outcome model wrong": robust(outcome="z"),
            "weights wrong": robust(weights="z"),
        }.items()
    ),
    dataclasses.replace(
        with_band(
            "DoublyRobust, competing events",
            robust(),
            partial(new_users, competing=0.15),
            500,
            "difference",
            partial(true_risks, competing=0.15),
        ),
        most_studies=400,
    ),
]
