"""Small simulated studies on which other software has been run. A change here voids its numbers.

They use RandomState, whose draws NumPy keeps the same in every release.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

COHORT_ROLES = {"id": "id", "time": "time", "treatment": "a", "event": "y"}


def cohort(*, competing=False, censored=False):
    """Five periods, in each of which come a marker x, a dose, a treatment a and an event y.

    `competing` adds an event d that comes before y, and `censored` a loss that comes after it.
    """
    random, n, rows = np.random.RandomState(0), 2000, []
    z, x, a, dose = random.normal(size=n), np.zeros(n), np.zeros(n), np.zeros(n)
    followed, treated = np.ones(n, bool), np.zeros(n, bool)

    def drawn(log_odds):
        return (random.uniform(size=n) < expit(log_odds)) * 1

    for time in range(5):
        x = drawn(-0.3 + x - 0.7 * a + 0.4 * z)
        dose = 0.3 + 0.3 * dose + 0.2 * x + 0.2 * random.normal(size=n)
        a = drawn(-1 + 1.6 * a + 0.7 * x + 0.2 * z)
        d = drawn(-3 + 0.5 * x + 0.3 * a) * competing
        y = drawn(-2 + 0.8 * x - 0.6 * a + 0.3 * z - 0.8 * dose) * (1 - d)
        c = drawn(-2.8 + 0.7 * x - 0.3 * z) * (1 - y) * (1 - d) * censored
        columns = {"id": 1000 + np.arange(n), "time": time, "z": z, "x": x, "dose": dose, "a": a}
        columns |= {"d": d, "y": y, "censored": c, "eligible": 1 - treated}
        rows.append(pd.DataFrame(columns)[followed])
        followed, treated = followed & (y + d + c == 0), treated | (a == 1)
    return pd.concat(rows).sort_values(["id", "time"], ignore_index=True)


def two_stages():
    """Two treatments in turn, whose effects depend on a marker, and an outcome at the end."""
    random, n = np.random.RandomState(0), 600
    x1 = random.normal(size=n)
    a1 = random.binomial(1, expit(0.5 * x1))
    x2 = 0.4 * x1 + 0.5 * a1 + random.normal(size=n)
    a2 = random.binomial(1, expit(-0.2 + 0.5 * x2))
    y = x1 + 0.5 * x2 + a1 * (0.5 + 2 * x1) + a2 * (1 + 2 * x2) + random.normal(size=n)
    return pd.DataFrame({"X1": x1, "A1": a1, "X2": x2, "A2": a2, "Y": y})


def switching_trial():
    """A row for each patient. Controls may switch to the drug soon after they progress."""
    random, n = np.random.RandomState(0), 400
    arm, risk, marker = np.arange(n) % 2, random.binomial(1, 0.4, n), random.normal(size=n)
    untreated = 30 * random.weibull(1.4, n) * np.exp(-0.5 * risk - 0.2 * marker)
    progression = untreated * random.uniform(0.2, 0.6, n)
    switch = progression + random.exponential(1.5, n)
    switches = (arm == 0) & (random.uniform(size=n) < expit(0.6 * marker)) & (switch < untreated)
    start = np.where(arm == 1, 0, np.where(switches, switch, untreated))
    death, end = start + (untreated - start) * np.exp(0.5), random.uniform(30, 50, n)
    time, progression = np.minimum(death, end), progression * np.exp(0.5 * arm)
    columns = {"id": np.arange(n), "arm": arm, "risk": risk, "marker": marker, "end": end}
    columns["progression"] = np.where(progression < time, progression, np.nan)
    columns["switch"] = np.where(switches & (switch < time), switch, np.nan)
    return pd.DataFrame(columns | {"time": time, "event": (death <= end) * 1})


def switching_at_visits():
    """That trial as start-stop rows, with progression and switches put off to the next visit."""
    patients = switching_trial()
    for name in ("progression", "switch"):
        patients[name] = np.ceil(patients[name]).where(lambda x: x < patients["time"])
    rows = patients.merge(pd.Series(np.arange(50.0), name="start"), "cross").query("start < time")
    stop = np.minimum(rows["start"] + 1, rows["time"])
    return rows.assign(time=stop, event=rows["event"] * (stop == rows["time"]))
