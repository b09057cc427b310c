"""An estimator that weights for treatment must be told why subjects were lost."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from tests.unsolved import setups

STUDY = jc.simulate.event_study(1000, periods=3, loss=0.2)
BLANK = STUDY.frame
STOPPED = BLANK.dropna()
OUTCOME = {"outcome": "x * a", "link": "logit"}
WEIGHTED = [
    jc.IPW(propensity="x + lag(a)"),
    jc.IPCW(propensity="x"),
    jc.DoublyRobust(propensity="x + lag(a)", **OUTCOME),
    jc.TMLE(propensity="x + lag(a)", outcome="x * a"),
    jc.MSM(structural="a", propensity="x + lag(a)"),
    jc.SequentialTrials(eligible="time == 0", outcome="a + x"),
]


def built(estimator, data):
    data = jc.Panel(data, **STUDY.roles) if isinstance(data, pd.DataFrame) else data
    return setups(estimator, data)[0]


@pytest.mark.parametrize("frame", [BLANK, STOPPED], ids=["blank", "stopped"])
@pytest.mark.parametrize("estimator", WEIGHTED, ids=lambda x: type(x).__name__)
def test_loss_needs_a_model(estimator, frame):
    with pytest.raises(jc.SpecificationError, match="censoring='1' states"):
        built(estimator, frame)
    built(dataclasses.replace(estimator, censoring="1"), frame)


def test_kaplan_meier_and_models_of_the_past_need_none():
    gformula = jc.GFormula(covariates={"x": "lag(x) + lag(a)"}, outcome="x + a")
    for estimator in (jc.ITT(), gformula, jc.ICE(**OUTCOME)):
        built(estimator, BLANK)
    with pytest.raises(jc.SpecificationError, match="censoring="):
        built(jc.ICE(**OUTCOME), STOPPED)


def test_a_risk_before_the_first_loss_needs_none():
    fit = jc.IPW(propensity="x + lag(a)", horizon=0).fit(jc.Panel(STOPPED, **STUDY.roles))
    assert fit._curves.timeline.reach == 0
    with pytest.raises(jc.SpecificationError, match="censoring="):
        fit.at(1)


def test_loss_after_the_last_time_of_a_trial_needs_none():
    built(dataclasses.replace(WEIGHTED[-1], max_followup=0), STOPPED)


def cohort_that_closes(n, **roles):
    generator = np.random.default_rng(0)
    failure, end = generator.exponential(500, n), generator.uniform(150, 500, n)
    columns = {"day": np.minimum(failure, end), "died": failure <= end, "end": end}
    frame = pd.DataFrame(columns).assign(a=np.arange(n) % 2)
    return jc.Episodes(frame, stop="day", event="died", treatment="a", **roles).to_panel(100)


def test_the_end_of_the_study_is_no_loss():
    built(jc.IPW(propensity="1"), cohort_that_closes(300, end="end"))
    with pytest.raises(jc.SpecificationError, match="as when the study ended"):
        built(jc.IPW(propensity="1"), cohort_that_closes(300))


@pytest.mark.slow
@pytest.mark.parametrize(("roles", "censoring"), [({"end": "end"}, None), ({}, "1")])
def test_random_censoring_may_have_any_rate_in_each_period(roles, censoring):
    data = cohort_that_closes(2000, **roles)
    expected = jc.IPW(propensity="1", censoring=censoring).fit(data).params
    found = jc.ICE(outcome="1", link="logit", censoring=censoring).fit(data).params
    np.testing.assert_allclose(found, expected, atol=1e-7)
