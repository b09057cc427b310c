"""Curves with their bands on large studies: over many periods, and in continuous time."""

from __future__ import annotations

import numpy as np
import pandas as pd

import jaxcausal as jc
from benchmarks.timing import Times, first_and_compiled, timed

WEIGHTED = jc.IPW(propensity="x + lag(a)", censoring="x", regime={"never": 0, "always": 1})
BY_PERIOD = jc.IPW(
    propensity="C(time) + x + lag(a)", censoring="C(time) + x", regime=WEIGHTED.regime
)
ITERATED = jc.DoublyRobust(propensity="x + lag(a)", censoring="x", outcome="x * a", link="logit")


def _beside_the_fit(estimator: jc.IPW | jc.DoublyRobust, subjects: int, periods: int = 60) -> Times:
    data = jc.simulate.event_study(subjects, periods=periods, loss=0.2).data()
    first, compiled, curve = first_and_compiled(lambda: estimator.fit(data).curve(), 2)
    assert curve.table["time"].nunique() == periods
    return Times(first_and_compiled(lambda: estimator.fit(data), 1)[1], first, compiled)


def with_band() -> Times:
    return _beside_the_fit(WEIGHTED, 100_000)


def with_intercepts() -> Times:
    return _beside_the_fit(BY_PERIOD, 100_000)


def daily() -> Times:
    return _beside_the_fit(BY_PERIOD, 10_000, periods=365)


def iterated() -> Times:
    return _beside_the_fit(ITERATED, 10_000)


def distinct_times(n: int = 100_000) -> pd.DataFrame:
    """Two arms, in which everyone has the event at a time of their own."""
    arm = np.arange(n) % 2
    time = np.random.default_rng(0).exponential(1 + 0.3 * arm)
    return pd.DataFrame({"arm": arm, "time": time, "event": 1})


def product_limit(frame: pd.DataFrame) -> pd.DataFrame:
    data = jc.Episodes(frame, stop="time", event="event", arm="arm")
    return jc.ITT(horizon=1).fit(data).curve().table


def kaplan_meier() -> Times:
    from lifelines import KaplanMeierFitter

    def theirs() -> list[KaplanMeierFitter]:
        return [KaplanMeierFitter().fit(x["time"], x["event"]) for _, x in frame.groupby("arm")]

    frame = distinct_times()
    first, compiled, table = first_and_compiled(lambda: product_limit(frame))
    peer, fits = timed(theirs, 5)
    ours = table[table["parameter"] == "risk[0]"].set_index("time")["estimate"]
    np.testing.assert_allclose(
        1 - ours[fits[0].timeline], fits[0].survival_function_.iloc[:, 0], 0, 1e-9
    )
    return Times(peer, first, compiled)
