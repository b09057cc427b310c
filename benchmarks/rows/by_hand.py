"""Two regimes' risks with their sandwich, against what a careful programmer would write in NumPy.

The peer takes the rows as sorted and clean, checks nothing, and touches only the rows in use.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxcausal as jc
from benchmarks.timing import Times, first_and_compiled, timed

SUBJECTS, PERIODS = 100_000, 60


class Logistic(NamedTuple):
    columns: np.ndarray
    chances: np.ndarray
    residuals: np.ndarray
    influence: np.ndarray  # of the coefficients: terms by subjects

    @classmethod
    def fit(cls, columns: np.ndarray, y: np.ndarray, subject: np.ndarray) -> Logistic:
        coefficients, step = np.zeros(len(columns)), np.ones(1)
        coefficients[0] = np.log(y.mean() / (1 - y.mean()))
        while np.abs(step).max() > 1e-6:
            chances = expit(coefficients @ columns)
            inverse = np.linalg.inv(columns * (chances * (1 - chances)) @ columns.T)
            residuals = y - chances
            coefficients += (step := inverse @ (columns @ residuals))
        scores = [np.bincount(subject, x * residuals, SUBJECTS) for x in columns]
        return cls(columns, chances, residuals, inverse @ scores)


def running_total(values: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Within each subject, whose rows have the times 0, 1, ..."""
    total = np.cumsum(values)
    return total - (total - values)[np.arange(len(time)) - time]


def numpy_risks(frame: pd.DataFrame, covariates: Sequence[str]) -> np.ndarray:
    """Each regime's risk and its standard error."""
    time, a, y = (frame[name].to_numpy() for name in ("time", "a", "y"))
    subject, found = np.cumsum(time == 0) - 1, []
    columns = np.array(
        [np.ones(len(a)), *(frame[x] for x in covariates), np.roll(a, 1) * (time > 0)]
    )
    treatment, treated = Logistic.fit(columns, a, subject), running_total(a.astype(np.int32), time)
    for level in (0, 1):
        rows = np.flatnonzero(treated == level * (time + 1))
        who, when, seen = subject[rows], time[rows], ~np.isnan(y[rows])
        loss = Logistic.fit(columns[:-1].take(rows, axis=1), seen, who)
        taken = treatment.chances[rows] if level else 1 - treatment.chances[rows]
        weights = seen * np.exp(-running_total(np.log(taken * loss.chances), when))
        event = y[rows] == 1
        at_risk = np.bincount(when, weights)
        hazards = np.bincount(when, weights * event) / at_risk
        survival = np.prod(1 - hazards)
        shares = weights * (event - hazards[when]) * (survival / (1 - hazards) / at_risk)[when]
        influence = np.bincount(who, shares, SUBJECTS)
        onward = influence[who] - running_total(shares, when) + shares
        influence -= (
            columns.take(rows, axis=1) @ (onward * treatment.residuals[rows]) @ treatment.influence
        )
        influence -= loss.columns @ (onward * loss.residuals) @ loss.influence
        found.append([1 - survival, np.linalg.norm(influence)])
    return np.array(found)


def _compared(frame: pd.DataFrame, covariates: Sequence[str]) -> Times:
    terms = " + ".join(covariates)
    estimator = jc.IPW(
        propensity=f"{terms} + lag(a)", censoring=terms, regime={"never": 0, "always": 1}
    )

    def ours() -> pd.DataFrame:
        data = jc.Panel(frame, id="id", time="time", treatment="a", event="y")
        return estimator.fit(data).summary()

    first, compiled, table = first_and_compiled(ours, 3)
    peer, expected = timed(lambda: numpy_risks(frame, covariates), 3)
    np.testing.assert_allclose(table[["estimate", "se"]][:2], expected, rtol=1e-4)
    return Times(peer, first, compiled)


def risks() -> Times:
    return _compared(jc.simulate.event_study(SUBJECTS, periods=PERIODS, loss=0.2).frame, ["x"])


def risks_with_a_marker() -> Times:
    frame = jc.simulate.event_study(SUBJECTS, periods=PERIODS, loss=0.2).frame
    noise = np.random.default_rng(0).normal(size=len(frame))
    return _compared(frame.assign(marker=frame["x"] + noise), ["x", "marker"])
