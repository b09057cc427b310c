"""Mean counts on a Panel, with the bands of their curves."""

from functools import partial

import numpy as np
import pandas as pd

import jaxcausal as jc
from jaxcausal.simulate import Study
from validation.case import Case
from validation.cases.risks import truth_of

SICKNESS = "x + I(lag(y) > 0)"
weights = {"propensity": SICKNESS, "censoring": SICKNESS}
trial = jc.simulate.exacerbation_trial


def plain_trial(n: int, *, mean: float, frailty: float, periods: int = 4, seed: int = 0) -> Study:
    """`n` in each arm, with negative binomial counts, and follow-up that ends at random."""
    generator, time = np.random.default_rng(seed), np.arange(1, periods + 1)
    arm, means = np.repeat([0, 1], n), mean * np.array([1.0, 0.6])
    rates = means[arm] / periods * generator.gamma(1 / frailty, frailty, 2 * n)
    followed = time <= generator.geometric(0.2 / periods, (2 * n, 1))
    subject, period = np.nonzero(followed)
    columns = {"id": subject, "time": time[period], "arm": arm[subject]}
    frame = pd.DataFrame(columns | {"y": generator.poisson(rates[subject])})
    curves = pd.DataFrame({"count[1]": means[1], "difference": means[1] - means[0]}, time)
    curves = curves.mul(time / periods, axis=0)
    truth = curves.iloc[-1].copy()
    truth["ratio"] = 0.6
    roles = {"id": "id", "time": "time", "arm": "arm", "count": "y"}
    return Study(frame, truth, roles, curves=curves)


def case(
    name: str, estimator: object, study: partial[Study], n: int, label: str, *, hard: bool = False
) -> Case:
    return Case(name, estimator, study, n, label, curve=truth_of(label), hard=hard)


usual = partial(plain_trial, mean=2.0, frailty=0.7)
rare = partial(plain_trial, mean=0.08, frailty=1.0)
scarce = partial(plain_trial, mean=0.4, frailty=1.0)  # about 22 and 13 events among 60 an arm
skewed = partial(plain_trial, mean=30.0, frailty=2.0)

CASES = [
    case("ITT, count by period", jc.ITT(), usual, 200, "count[1]"),
    Case("ITT, ratio of counts by period", jc.ITT(), usual, 200, "ratio", lambda x: x.ratio()),
    case(
        "PerProtocol, count by period",
        jc.PerProtocol(censoring=SICKNESS),
        partial(trial, stopping=0),
        300,
        "difference",
    ),
    case("IPCW, count by period", jc.IPCW(**weights), partial(trial), 500, "count[new]"),
    case("IPW, count by period", jc.IPW(**weights), partial(trial), 500, "difference"),
    case(
        "IPCW, count by period with death prevented",
        jc.IPCW(**weights, effect="direct", competing="x"),
        partial(trial, death=0.25, effect="direct"),
        500,
        "count[standard]",
    ),
    case("ITT, count by period with few events", jc.ITT(), rare, 60, "count[1]", hard=True),
    case(
        "ITT, difference of counts by period with few events",
        jc.ITT(),
        rare,
        60,
        "difference",
        hard=True,
    ),
    case(
        "ITT, difference of counts with 10 to 20 events",
        jc.ITT(),
        scarce,
        60,
        "difference",
        hard=True,
    ),
    case("ITT, skewed count by period", jc.ITT(), skewed, 30, "count[1]", hard=True),
]
