"""Data and formulas that mean something other than they seem to."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxcausal as jc
from tests.checks.test_rules import warnings_of

ROLES = {"outcome": "y", "treatment": "a", "id": "id", "time": "time"}


@pytest.fixture(scope="module")
def frame():
    rng, n, rows = np.random.default_rng(0), 300, []
    x, a = np.zeros(n), np.zeros(n)
    for k in range(4):
        x = 0.5 * x + rng.normal(size=n)
        a = 1.0 * (rng.random(n) < expit(-0.7 + 0.6 * x + 2 * a))
        columns = {"id": np.arange(n), "time": k, "x": x, "a": a, "y": x + rng.normal(size=n)}
        rows.append(pd.DataFrame(columns).assign(fails=1.0 * (rng.random(n) < 0.15)))
    frame = pd.concat(rows, ignore_index=True)
    return frame.assign(arm=np.where(frame["id"] % 2, "new", "old"), cd4=500 + 50 * frame["x"])


def after_event(frame):
    return frame.groupby("id")["fails"].cumsum() > frame["fails"]


@pytest.mark.parametrize(
    "layout",
    [
        lambda f: f.assign(y=f["fails"])[~after_event(f)],
        lambda f: f.assign(y=1 - f["fails"])[~after_event(f)],
        lambda f: f.assign(y=f["fails"].mask(after_event(f))),
        lambda f: f.assign(y=f.groupby("id")["fails"].cummax(), a=f["a"].mask(after_event(f))),
    ],
    ids=["rows stop", "alive", "blank outcome", "blank treatment"],
)
@pytest.mark.parametrize("estimator", [jc.ITT(censoring="1"), jc.SNMM(propensity="x")], ids=repr)
def test_survival_rows_are_not_an_outcome(frame, layout, estimator):
    with pytest.raises(jc.DataError, match="looks like an event"):
        estimator.fit(jc.Panel(layout(frame), **ROLES))


def test_a_final_status_on_every_row_warns(frame):
    rows = frame.assign(y=frame.groupby("id")["fails"].transform("max"))[~after_event(frame)]
    (message,) = warnings_of(jc.ITT(censoring="1"), jc.Panel(rows, **ROLES))
    assert "stop at an event" in message


def test_a_repeated_binary_outcome_is_accepted(frame):
    rows = frame.assign(y=frame["fails"])[frame["time"] <= 1 + frame["id"] % 5]
    assert not warnings_of(jc.ITT(censoring="1"), jc.Panel(rows, **ROLES))


@pytest.mark.parametrize(
    "make", [lambda f: jc.ICE(outcome=f), lambda f: jc.ITT(censoring=f"C(time) + {f}")]
)
def test_loss_is_explained_by_the_current_outcome_not_its_lag(frame, make):
    data = jc.Panel(frame[frame["time"] <= frame["id"] % 7], outcome="y", id="id", time="time")
    (message,) = warnings_of(make("lag(y)"), data)
    assert "lagged outcome" in message
    assert not warnings_of(make("y + lag(y)"), data)


def test_arm_terms_that_vanish(frame):
    data = jc.Panel(frame, **ROLES, arm="arm")
    with pytest.raises(jc.SpecificationError, match="those terms vanish"):
        jc.SNMM(blip="arm", propensity="x + lag(a)").fit(data)
    assert not warnings_of(jc.SNMM(propensity="arm + x + lag(a)"), data)


def test_an_ordered_arm_keeps_its_order(frame):
    arm = pd.Categorical(frame["arm"], ["old", "new"], ordered=True)
    data = jc.Panel(frame.assign(arm=arm), **ROLES, arm="arm")
    means = frame[frame["time"] == 3].groupby("arm")["y"].mean()
    assert data.arms == ("old", "new")
    assert jc.ITT().fit(data).params["difference"] == pytest.approx(means["new"] - means["old"])


def test_requests_that_cannot_be_met_name_what_can(frame):
    with pytest.raises(jc.SpecificationError, match="Several treatments at once need a Panel"):
        jc.Episodes(frame, id="id", stop="time", event="fails", treatment=["a", "x"])
    with pytest.raises(jc.SpecificationError, match="grace period"):
        jc.IPW(propensity="x", regime=[None, 1, 1, 1]).fit(jc.Panel(frame, **ROLES))
