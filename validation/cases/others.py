"""Worst-case bounds and a user's own equations, on one period of a trial with a binary outcome."""

from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxcausal as jc
from validation.case import Case

STAYS, RESPONDS = np.array([0.6, 0.85]), np.array([0.3, 0.6])  # by x, which is 1 for half


def trial(n: int, *, seed: int) -> jc.simulate.Study:
    generator = np.random.default_rng(seed)
    x = generator.integers(2, size=n)
    stays, responds = (generator.random(n) < chance[x] for chance in (STAYS, RESPONDS))
    frame = pd.DataFrame({"x": x, "a": 1 - stays, "y": 1.0 * (stays & responds)})
    odds = np.log(STAYS / (1 - STAYS))
    truth = {"lower": STAYS @ RESPONDS / 2, "mean": RESPONDS.mean(), "slope": odds[1] - odds[0]}
    return jc.simulate.Study(frame, pd.Series(truth), {"outcome": "y", "treatment": "a"})


def plain_rows(n: int, *, seed: int) -> jc.simulate.Study:
    """The same as a bare data frame."""
    study = trial(n, seed=seed)
    return jc.simulate.Study(study.frame, study.truth, {}, pd.DataFrame)


def weighted_mean(params: dict[str, Any], data: dict[str, Any]) -> tuple[Any, ...]:
    stays = 1 - data["a"]
    chance = jax.nn.sigmoid(params["intercept"] + params["slope"] * data["x"])
    residual = stays - chance
    return residual, residual * data["x"], stays / chance * (data["y"] - params["mean"])


def log_chance(params: dict[str, Any], data: dict[str, Any]) -> Any:
    log_odds = params["intercept"] + params["slope"] * data["x"]
    return jax.nn.log_sigmoid((1 - 2 * data["a"]) * log_odds)


START = {"intercept": 0.0, "slope": 0.0}
CASES = [
    Case("Bounds", jc.Bounds(), trial, 500, "lower"),
    Case(
        "EstimatingEquation, a weighted mean",
        jc.EstimatingEquation(function=weighted_mean, start={**START, "mean": 0.0}),
        plain_rows,
        500,
        "mean",
    ),
    Case(
        "Likelihood, a logistic model",
        jc.Likelihood(function=log_chance, start=START),
        plain_rows,
        500,
        "slope",
    ),
]
