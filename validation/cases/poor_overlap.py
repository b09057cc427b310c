"""Overlap weights, trimming and truncation, where some subjects are nearly sure of a treatment."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxcausal as jc
from jaxcausal.simulate import Study
from validation.case import Case


def poor_overlap_study(
    n: int,
    *,
    strength: float = 2.5,
    length: int = 1,
    overlap: bool = False,
    trim: float = 0.0,
    seed: int = 0,
) -> Study:
    """A treatment chosen at entry, whose effect varies with x. Several periods record an event.

    The truth is for the population that `overlap` and `trim` define. `length` is in periods.
    """

    def propensity(x: np.ndarray) -> np.ndarray:
        return np.asarray(expit(strength * x - 1))

    def mean(x: np.ndarray, a: np.ndarray | int) -> np.ndarray:
        return np.asarray(x + a * (1 + 2 * x))

    def hazard(x: np.ndarray, a: np.ndarray | int) -> np.ndarray:
        return np.asarray(expit(0.6 * x - a * (0.8 - 0.5 * x) - 1.5))

    grid = np.linspace(-7, 7, 56001)
    e = propensity(grid)
    tilt = np.exp(-(grid**2) / 2) * (e * (1 - e)) ** overlap * (np.minimum(e, 1 - e) >= trim)
    each = [mean(grid, a) if length == 1 else 1 - (1 - hazard(grid, a)) ** length for a in (0, 1)]
    never, always = np.average(each, axis=1, weights=tilt)
    name = "mean" if length == 1 else "risk"
    truth = {f"{name}[never]": never, f"{name}[always]": always, "difference": always - never}

    generator = np.random.default_rng(seed)
    x = generator.normal(size=n)
    a = generator.binomial(1, propensity(x))
    frame, roles = (
        pd.DataFrame({"id": np.arange(n), "x": x, "a": a}),
        {"id": "id", "treatment": "a"},
    )
    if length == 1:
        frame["y"] = mean(x, a) + generator.normal(size=n)
        return Study(frame, pd.Series(truth), roles | {"outcome": "y"})
    event, loss = generator.geometric(hazard(x, a)), generator.geometric(expit(0.4 * x - 2.5))
    frame = frame.loc[frame.index.repeat(np.minimum(np.minimum(event, loss), length))]
    frame = frame.assign(time=frame.groupby("id").cumcount() + 1).reset_index(drop=True)
    frame["y"] = (frame["time"] == event[frame["id"]]) * 1
    return Study(frame, pd.Series(truth), roles | {"time": "time", "event": "y"})


REGIMES = {"never": 0, "always": 1}
weighted = partial(jc.IPW, regime=REGIMES, propensity="x")
augmented = partial(jc.DoublyRobust, regime=REGIMES, propensity="x", outcome="x")


def case(name: str, estimator: object, **design: float) -> Case:
    return Case(name, estimator, partial(poor_overlap_study, **design), 1000, "difference")


CASES = [
    case("IPW, overlap weights", weighted(population="overlap"), overlap=True),
    case("IPW, trimmed", weighted(trim=0.1), trim=0.1),
    case("IPW, trimmed risk", weighted(trim=0.1, censoring="x"), trim=0.1, length=3),
    case("DoublyRobust, overlap weights", augmented(population="overlap"), overlap=True),
    case("DoublyRobust, trimmed", augmented(trim=0.05), trim=0.05),
    case("DoublyRobust, truncated", augmented(truncate=0.95), strength=1.5),
    case(
        "DoublyRobust, risk with overlap weights",
        augmented(population="overlap", censoring="x"),
        overlap=True,
        length=3,
    ),
]
