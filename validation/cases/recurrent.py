"""Mean counts and rates of events that recur, in continuous time."""

import dataclasses
from functools import partial

import numpy as np
import pandas as pd

import jaxcausal as jc
from jaxcausal.simulate import Study
from validation.case import Case

EARLIER = "np.minimum(cum(lag(event)), 2)"
RATE_RATIO = 0.7
PHI3 = -0.15


def trial(n: int, *, seed: int = 0, **options: float) -> Study:
    study = jc.simulate.admissions_trial(n // 2, rate_ratio=RATE_RATIO, seed=seed, **options)
    truth = pd.concat([study.truth, pd.Series({"ratio": RATE_RATIO, "rate_ratio": RATE_RATIO})])
    return dataclasses.replace(study, truth=truth)


def losing_the_often_admitted(n: int, *, seed: int = 0) -> Study:
    """One arm, whose hazard of loss grows with the count by 2 years, as `PHI3` says."""
    study = jc.simulate.admissions_trial(n, stopping=0, loss=0, seed=seed)
    frame = study.frame.query("arm == 'new'")
    counts = (frame["event"] * (frame["stop"] <= 2)).groupby(frame["id"]).sum()
    lost = frame["id"].map(
        np.random.default_rng([seed, 1]).exponential(3, n) * np.exp(PHI3 * counts)
    )
    seen = frame["stop"] <= lost
    frame = frame.assign(
        stop=np.minimum(frame["stop"], lost), event=frame["event"] * seen, died=frame["died"] * seen
    )
    roles = {**study.roles, "arm": None, "control": None}
    truth = pd.Series({"count": study.truth["count[new]"]})
    return Study(frame[frame["start"] < lost], truth, roles, jc.Episodes)


def true_difference(study: Study, times: np.ndarray) -> np.ndarray:
    """Half of the patients have twice the rate of admission, and twice the hazard of death."""

    def shape(time: np.ndarray | float) -> np.ndarray:
        return np.expm1(-0.1 * time) + np.expm1(-0.2 * time)

    return study.truth["difference"] * shape(np.asarray(times)) / shape(2.0)


ADHERENT = partial(trial, stopping=0, loss=0)
ITT = jc.ITT(horizon=2)
IPCW = jc.IPCW(regime="assigned", propensity=EARLIER, censoring=EARLIER, horizon=2)
IPW = jc.IPW(regime={"placebo": 0, "new": 1}, propensity=EARLIER, censoring=EARLIER, horizon=2)

CASES = [
    Case("ITT, recurrent events", ITT, ADHERENT, 400, "difference", curve=true_difference),
    Case("ITT, rate while alive", ITT, ADHERENT, 400, "rate[new]", lambda fit: fit.rate()),
    Case("ITT, rate ratio", ITT, ADHERENT, 400, "rate_ratio", lambda fit: fit.rate_ratio()),
    Case(
        "ITT, recurrent events, phi3",
        jc.ITT(horizon=2, phi3=PHI3),
        losing_the_often_admitted,
        400,
        "count",
        most_studies=400,
    ),
    Case("IPCW, recurrent events", IPCW, trial, 400, "count[new]", most_studies=400),
    Case(
        "IPW, ratio of rates while alive",
        IPW,
        trial,
        400,
        "ratio",
        lambda fit: fit.rate().ratio(),
        most_studies=400,
    ),
]
