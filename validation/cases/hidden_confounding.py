"""Every estimator of a regime, at the true eta of a cohort with hidden confounding."""

import numpy as np
import pandas as pd

import jaxcausal as jc
from jaxcausal.simulate import Study
from jaxcausal.simulate.study import PANEL_ROLES, until_lost
from validation.case import Case
from validation.cases.risks import truth_of

BOTH = {"never": 0, "always": 1}
ETA, LOG_RATIO = 0.5, 0.25
MARKED = np.array([0.6, 0.35])  # the chance that x is 1, by the treatment before
TREATED = np.array([0.4, 0.62])  # by x
STAYS = np.array([0.97, 0.93])  # by x
HAZARDS = np.array([[0.08, 0.06], [0.16, 0.11]])  # by x and treatment


def _histories(generator: np.random.Generator, n: int, periods: int) -> tuple[np.ndarray, ...]:
    x, a = np.zeros((2, n, periods), int)
    for t in range(periods):
        x[:, t] = generator.random(n) < MARKED[a[:, t - 1] if t else 0]
        a[:, t] = generator.random(n) < TREATED[x[:, t]]
    return x, a, generator.random((n, periods)) < STAYS[x]


def cohort(n: int, *, periods: int = 3, eta: float = ETA, seed: int = 0) -> Study:
    """The treated would have had an outcome that is higher by eta, in each period."""
    generator = np.random.default_rng(seed)
    x, a, kept = _histories(generator, n, periods)
    y = (x - a + eta * (a - TREATED[x])).sum(axis=1) + generator.normal(size=n)
    never, always = (MARKED[0] + (periods - 1) * MARKED[d] - periods * d for d in (0, 1))
    truth = pd.Series({"mean[always]": always, "difference": always - never})
    return Study(until_lost(kept, y, {}, {"x": x, "a": a}), truth, PANEL_ROLES)


def _risks(d: int, periods: int) -> np.ndarray:
    """Through each period under treatment d, by the first x, from the definition of eta."""
    factor = (1 - TREATED) * np.exp(-d * LOG_RATIO) + TREATED * np.exp((1 - d) * LOG_RATIO)
    found, later = [], 0.0
    for _ in range(periods):
        found.append(factor * (HAZARDS[:, d] + (1 - HAZARDS[:, d]) * later))
        later = found[-1] @ [1 - MARKED[d], MARKED[d]]
    return np.array(found)


def events(n: int, *, periods: int = 3, trials: int = 1, seed: int = 0) -> Study:
    """With two `trials`, the truth is for those at risk in either of the first two periods."""
    generator = np.random.default_rng(seed)
    x, a, kept = _histories(generator, n, periods)
    y = generator.random((n, periods)) < HAZARDS[x, a]
    ends = y | ~kept
    subject, time = np.nonzero(np.cumsum(ends, axis=1) == ends)
    columns = {name: value[subject, time] * 1 for name, value in {"x": x, "a": a, "y": y}.items()}
    entries = first = np.array([1 - MARKED[0], MARKED[0]])
    if trials == 2:
        going_on = (first * STAYS) @ (np.column_stack([1 - TREATED, TREATED]) * (1 - HAZARDS))
        entries = first + going_on @ np.column_stack([1 - MARKED, MARKED])
    never, always = (_risks(d, periods - trials + 1) @ entries / entries.sum() for d in (0, 1))
    curves = pd.DataFrame({"difference": always - never})
    roles = {"id": "id", "time": "time", "treatment": "a", "event": "y"}
    frame = pd.DataFrame({"id": subject, "time": time, **columns})
    return Study(frame, curves.iloc[-1], roles, curves=curves)


def at_entry(n: int, *, seed: int = 0) -> Study:
    """Exponential times, with censoring at random."""
    generator = np.random.default_rng(seed)
    x, a, _ = (values[:, 0] for values in _histories(generator, n, 1))
    time, end = generator.exponential(1 / HAZARDS[x, a]), generator.uniform(2, 6, n)
    frame = pd.DataFrame({"x": x, "a": a, "stop": np.minimum(time, end), "y": (time < end) * 1})
    truth = pd.Series({"difference": float(_difference_at(np.array([3.0]))[0])})
    return Study(frame, truth, {"stop": "stop", "treatment": "a", "event": "y"}, jc.Episodes)


def _difference_at(times: np.ndarray) -> np.ndarray:
    factors = [
        1 - TREATED + TREATED * np.exp(LOG_RATIO),
        TREATED + (1 - TREATED) / np.exp(LOG_RATIO),
    ]
    never, always = (-np.expm1(-np.outer(times, HAZARDS[:, d])) * factors[d] for d in (0, 1))
    return (always - never) @ [1 - MARKED[0], MARKED[0]]


def compared(fit: jc.Fit) -> jc.Fit:
    return fit.predict(BOTH)  # type: ignore[attr-defined]


weights = {"regime": BOTH, "propensity": "x", "censoring": "x"}
linear, logistic = {"outcome": "cum(x) + cum(a)"}, {"outcome": "x * a"}
simulated = {"covariates": {"x": "lag(a)"}, "regime": BOTH, "propensity": "x"}
SATURATED = "C(time) + a + time:a + lag(a) + lag(a):a"
OF_MEANS = {
    "IPW": jc.IPW(**weights, eta=ETA),
    "IPCW": jc.IPCW(**weights, eta=ETA),
    "ICE": jc.ICE(regime=BOTH, **linear, eta=ETA),
    "DoublyRobust": jc.DoublyRobust(**weights, outcome="x + a", eta=ETA),
    "TMLE": jc.TMLE(**weights, **linear, eta=ETA),
    "GFormula": jc.GFormula(**simulated, **linear, eta=ETA),
}
OF_RISKS = {
    "IPW": jc.IPW(**weights, eta=LOG_RATIO),
    "IPCW": jc.IPCW(**weights, eta=LOG_RATIO),
    "ICE": jc.ICE(regime=BOTH, **logistic, censoring="x", eta=LOG_RATIO),
    "DoublyRobust": jc.DoublyRobust(**weights, outcome="a", eta=LOG_RATIO),
    "TMLE": jc.TMLE(**weights, **logistic, eta=LOG_RATIO),
    "GFormula": jc.GFormula(**simulated, **logistic, eta=LOG_RATIO),
}
CASES = [
    *(Case(f"{name}, eta", x, cohort, 1500, "difference") for name, x in OF_MEANS.items()),
    Case(
        "MSM, eta",
        jc.MSM(structural="cum(a) + a", propensity="x", censoring="x", eta=ETA),
        cohort,
        1500,
        "difference",
        compared,
    ),
    *(
        Case(f"{name}, eta, risk", x, events, 2500, "difference", curve=truth_of("difference"))
        if name == "IPW"
        else Case(f"{name}, eta, risk", x, events, 2500, "difference")
        for name, x in OF_RISKS.items()
    ),
    Case(
        "MSM, eta, risk",
        jc.MSM(structural=SATURATED, propensity="x", censoring="x", eta=LOG_RATIO),
        lambda n, seed: events(n, periods=2, seed=seed),
        2500,
        "difference",
        compared,
    ),
    Case(
        "SequentialTrials, eta",
        jc.SequentialTrials(
            eligible="time <= 1",
            outcome="a * x * C(followup)",
            estimand="per_protocol",
            propensity="x",
            censoring="x",
            max_followup=1,
            eta=LOG_RATIO,
        ),
        lambda n, seed: events(n, trials=2, seed=seed),
        2500,
        "difference",
    ),
    Case(
        "IPW, eta, on Episodes",
        jc.IPW(regime=BOTH, propensity="x", horizon=3, eta=LOG_RATIO),
        at_entry,
        1000,
        "difference",
    ),
]
