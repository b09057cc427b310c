"""Populations and grace periods on start-stop rows, where treatment may start at any moment."""

import functools
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxcausal as jc
from jaxcausal.simulate import Study
from jaxcausal.simulate.study import EPISODE_ROLES
from validation.case import Case

END, GRACE, LAST = 360.0, 90.0, 30.0
FALLING_ILL = 1 / 200


def at_entry(x: np.ndarray) -> np.ndarray:
    return np.asarray(expit(1.2 * x - 1))


def starting(x: np.ndarray, ill: np.ndarray | int) -> np.ndarray:
    return np.asarray(np.exp(0.3 * x + 0.8 * ill) / 200)


def failing(x: np.ndarray, ill: np.ndarray | int, a: np.ndarray | int) -> np.ndarray:
    return np.asarray(np.exp(0.5 * x + ill - a * (1 - 0.2 * x)) / 700)


@functools.cache
def _risks(regime: str) -> tuple[np.ndarray, np.ndarray]:
    """A grid of x and the risk at each, from short steps through the states of (ill, a)."""
    x, step = np.linspace(-6, 6, 1201), 0.25
    first = {"never": 0 * x, "always": 1 + 0 * x, "grace": at_entry(x)}[regime]
    alive, ill = np.array([[1 - first, first], [0 * x, 0 * x]]), np.arange(2)[:, None]
    half = np.exp(-failing(x, ill[:, None], np.arange(2)[:, None]) * step / 2)
    rate, falls = starting(x, ill), -np.expm1(-FALLING_ILL * step)
    for time in np.arange(0, END, step):
        alive *= half
        alive += np.array([-alive[0], alive[0]]) * falls
        if regime == "grace" and time < GRACE:
            in_time = -np.expm1(-rate * (GRACE - time)) if time >= GRACE - LAST else 1.0
            starts = alive[:, 0] * -np.expm1(-rate * step) / in_time
            alive += np.stack([-starts, starts], axis=1)
        alive *= half
    return x, 1 - alive.sum(axis=(0, 1))


def waiting_cohort(
    n: int, *, later: bool = True, population: str = "all", loss: bool = True, seed: int = 0
) -> Study:
    """Some are treated at entry, and with `later` others start, the sooner once they are ill.

    The truth is for a `population`: "all", "treated", "overlap" or "trimmed" (at 0.1).
    """
    truth = {}
    for regime in ("never", "always", "grace"):
        x, risk = _risks(regime)
        e = at_entry(x)
        tilt = {"all": 1, "treated": e, "overlap": e * (1 - e), "trimmed": abs(e - 0.5) <= 0.4}
        truth[f"risk[{regime}]"] = np.average(risk, weights=np.exp(-(x**2) / 2) * tilt[population])
    truth["difference"] = truth["risk[always]"] - truth["risk[never]"]

    generator = np.random.default_rng(seed)
    x = generator.normal(size=n)
    rows = pd.DataFrame(
        {"id": range(n), "x": x, "ill": 0, "a": generator.binomial(1, at_entry(x)), "start": 0.0}
    )
    frames = []
    while len(rows):
        x, ill, a = (rows[name].to_numpy() for name in ("x", "ill", "a"))
        rates = [failing(x, ill, a), loss * np.exp(0.7 * ill) / 1500]
        rates += [FALLING_ILL * (1 - ill), later * starting(x, ill) * (1 - a)]
        waits = generator.exponential(size=(4, len(rows))) / np.maximum(rates, 1e-12)
        stop = np.minimum(rows["start"] + waits.min(axis=0), END)
        what = np.where(stop < END, waits.argmin(axis=0), -1)
        frames.append(rows.assign(stop=stop, event=1 * (what == 0)))
        rows = rows.assign(start=stop, ill=ill + (what == 2), a=a + (what == 3))[what >= 2]
    frame = pd.concat(frames).sort_values(["id", "start"], ignore_index=True).assign(end=END)
    roles = EPISODE_ROLES | {"event": "event", "end": "end"}
    return Study(frame, pd.Series(truth), roles, jc.Episodes)


REGIMES = {"never": 0, "always": 1}
weighted = partial(jc.IPW, regime=REGIMES, propensity="x", censoring="ill", horizon=END)


def case(name: str, estimator: object, population: str) -> Case:
    study = partial(waiting_cohort, later=False, population=population)
    return Case(f"IPW on Episodes, {name}", estimator, study, 1000, "difference")


CASES = [
    case("among the treated", weighted(among="a == 1"), "treated"),
    case("overlap weights", weighted(population="overlap"), "overlap"),
    case("trimmed", weighted(trim=0.1), "trimmed"),
    Case(
        "IPW on Episodes, grace period",
        weighted(
            regime={"never": 0, "grace": jc.GracePeriod(time=GRACE, last=LAST)},
            propensity="x + ill",
        ),
        waiting_cohort,
        1000,
        "risk[grace]",
    ),
]
