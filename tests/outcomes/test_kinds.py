"""The kind of outcome is chosen once, from the data."""

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from jaxcausal.estimators.fitting import prepared
from jaxcausal.outcomes.event_by_period import EventByPeriod
from jaxcausal.outcomes.event_in_time import EventInTime
from jaxcausal.outcomes.measured import Measured, MeasuredAtEnd

FRAME = pd.DataFrame(
    {"id": range(40), "y": np.arange(40.0), "died": [0, 1] * 20, "a": 0, "stop": np.arange(1, 41)}
)
MEASURED, EVENT = jc.Panel(FRAME, outcome="y"), jc.Panel(FRAME, event="died")
NESTED = jc.ContinuousSNMM(hazard="1")


def episodes(**roles):
    return jc.Episodes(FRAME, id="id", stop="stop", treatment="a", **roles)


@pytest.mark.parametrize(
    ("estimator", "data", "kind"),
    [
        (jc.ITT(), MEASURED, Measured),
        (jc.ITT(), EVENT, EventByPeriod),
        (jc.ITT(), episodes(event="died", outcome="y"), EventInTime),
        (NESTED, episodes(event="died", outcome="y"), MeasuredAtEnd),
    ],
)
def test_it_is_the_kind_in_the_data_that_the_estimator_builds_for(estimator, data, kind):
    assert type(prepared(estimator, data).outcome) is kind


@pytest.mark.parametrize(
    ("estimator", "data", "words"),
    [
        (jc.SNMM(propensity="1"), EVENT, "with outcome=, but these data have event=. For a risk"),
        (jc.SNMM(propensity="1"), episodes(outcome="y"), "to_panel"),
        (jc.RPSFTM(), EVENT, r"needs jc.Episodes\(df, ...\), not a Panel"),
        (jc.RPSFTM(), episodes(), r"with event=\.$"),
        (jc.ITT(), episodes(outcome="y"), "with event= or recurrent=, .* use ContinuousSNMM"),
        (jc.IPW(timing="rows"), EVENT, "timing= is for Episodes"),
        (jc.ITT(covariates="y"), EVENT, r"fit.adjusted\('y'\)"),
    ],
)
def test_another_kind_is_refused_with_a_way_forward(estimator, data, words):
    with pytest.raises(jc.DataError, match=words):
        estimator.fit(data)


def test_a_count_that_shows_two_values_in_one_arm_is_not_a_proportion():
    rare = np.r_[np.zeros(39), 1]
    frame = pd.DataFrame(
        {"arm": np.repeat(["new", "old"], 40), "y": np.r_[rare, np.arange(40) % 5]}
    )
    with pytest.warns(jc.DataWarning, match="Very few subjects carry"):
        fit = jc.ITT().fit(jc.Panel(frame, outcome="y", arm="arm", control="old"))
    lower, upper = fit.conf_int().loc["mean[new]"]
    assert (lower + upper) / 2 == pytest.approx(rare.mean())
