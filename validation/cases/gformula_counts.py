"""The g-formula's mean counts, where overdispersed events feed back into all that follows them."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

import jaxcausal as jc
from jaxcausal.simulate import Study
from validation.case import Case
from validation.cases.risks import BOTH, truth_of

DISPERSION = 0.8
COUNTS = np.arange(400)  # the chance of more in one period is negligible


def marker(x: np.ndarray, y: np.ndarray, a: np.ndarray | int) -> np.ndarray:
    """The chance that it is high, given the period before."""
    return expit(-0.8 + 1.2 * x + 0.8 * (y > 0) - 0.6 * a)


def rate(x: np.ndarray, y: np.ndarray, a: np.ndarray | int, periods: int) -> np.ndarray:
    return 4 / periods * np.exp(-0.5 + 0.6 * x - 0.5 * a + 0.5 * np.log1p(y))


def dying(x: np.ndarray, y: np.ndarray, periods: int) -> np.ndarray:
    return expit(np.log(0.12 / periods) + 0.7 * x + 0.6 * np.log1p(y))


def true_counts(a: int, periods: int, effect: str) -> np.ndarray:
    """By a sum over the states of the living: the marker, and the count of the period before."""
    x, y, added = np.array([[0], [1]]), COUNTS[None], []
    alive, mean = np.full((2, 1), 0.5) * (y == 0), rate(x, y, a, periods)
    law = stats.nbinom.pmf(COUNTS, 1 / DISPERSION, 1 / (1 + DISPERSION * mean[..., None]))
    for _ in range(periods):
        added.append((alive * mean).sum())
        spared = alive * (1 - dying(x, y, periods) * (effect == "total"))
        counted, high = np.einsum("xy,xyn->xn", spared, law), marker(x, y, a)
        alive = np.array([(counted * (1 - high)).sum(axis=0), (counted * high).sum(axis=0)])
    return np.cumsum(added)


def relapses(n: int, *, periods: int = 4, effect: str = "total", seed: int = 0) -> Study:
    """Relapses lead to a high marker, treatment, loss, death and more relapses."""
    generator, rows = np.random.default_rng(seed), []

    def drawn(chance: np.ndarray) -> np.ndarray:
        return (generator.random(len(chance)) < chance) * 1

    ids, x, a, y = np.arange(n), drawn(np.full(n, 0.5)), np.zeros(n, int), np.zeros(n)
    for time in range(1, periods + 1):
        a = drawn(expit(-1.5 + 1.2 * x + 1.2 * (y > 0) + 1.5 * a))
        lost = drawn(expit(np.log(0.1 / periods) + x + 0.5 * (y > 0))) == 1
        d = drawn(dying(x, y, periods)) * ~lost
        chance = 1 / (1 + DISPERSION * rate(x, y, a, periods))
        y = np.where(lost, np.nan, generator.negative_binomial(1 / DISPERSION, chance))
        rows.append(pd.DataFrame({"id": ids, "time": time, "x": x, "a": a, "y": y, "d": d}))
        ids, x, a, y = (each[~lost & (d == 0)] for each in (ids, x, a, y))
        x = drawn(marker(x, y, a))
    counts = {f"count[{name}]": true_counts(a, periods, effect) for name, a in BOTH.items()}
    curves = pd.DataFrame(counts, pd.RangeIndex(1, periods + 1, name="time"))
    curves["difference"] = curves["count[always]"] - curves["count[never]"]
    frame = pd.concat(rows).sort_values(["id", "time"], ignore_index=True)
    roles = {"id": "id", "time": "time", "treatment": "a", "count": "y", "competing": "d"}
    return Study(frame, curves.iloc[-1].rename(None), roles, curves=curves)


estimator = partial(
    jc.GFormula,
    covariates={"x": "lag(x) + I(lag(y) > 0) + lag(a)"},
    outcome="x + a + log1p(lag(y))",
    regime=BOTH,
    simulations=4000,
)

CASES = [
    Case(
        "GFormula, count", estimator(), relapses, 1000, "difference", curve=truth_of("difference")
    ),
    Case(
        "GFormula, count with death prevented",
        estimator(effect="direct", censoring="x + I(lag(y) > 0)"),
        partial(relapses, effect="direct"),
        1000,
        "count[never]",
        curve=truth_of("count[never]"),
    ),
]
