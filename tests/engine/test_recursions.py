"""A curve of iterated regressions from one program is the same as a fit for each time."""

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from jaxcausal.engine import problem
from validation.cases.risks import trial

WEIGHTS = {"propensity": "x + lag(a)", "censoring": "x"}
SELECTION = {"censoring": "1", "phi3": -1.5}
slow = pytest.mark.slow


@pytest.mark.parametrize(
    "estimator",
    [
        jc.DoublyRobust(outcome="x * a", link="logit", regime=0, **WEIGHTS),
        pytest.param(jc.ICE(outcome="x * a", regime=1, horizon=2), marks=slow),
        pytest.param(jc.TMLE(outcome="x * a", regime=0, **WEIGHTS), marks=slow),
        pytest.param(
            jc.ICE(outcome=jc.Regression("x * a", per_period=False), regime=0), marks=slow
        ),
        pytest.param(jc.DoublyRobust(outcome="x", regime=0, phi3=0.4, **WEIGHTS), marks=slow),
    ],
    ids=["DoublyRobust", "ICE", "TMLE", "shared coefficients", "phi3"],
)
def test_one_program_equals_a_fit_for_each_time(monkeypatch, estimator):
    data = jc.simulate.event_study(800, loss=0.2, competing=0.15).data()
    apart, fit = estimator.fit(data).curve().table, estimator.fit(data)
    monkeypatch.setattr(problem, "REFITTED_CELLS", 0)
    monkeypatch.delattr(problem.Problem, "solve")
    together = fit.curve().table
    assert apart["se"].nunique() == len(apart) > 2
    for column in ("estimate", "se", "band_lower"):
        np.testing.assert_allclose(together[column], apart[column], rtol=1e-6)


@pytest.mark.slow
def test_an_earlier_time_reports_its_own_regressions_alone():
    data = jc.simulate.event_study(500, periods=4).data()
    moved = jc.ICE(outcome="x", regime=0).fit(data).at(1).nuisance["outcome"]
    fitted = jc.ICE(outcome="x", regime=0, horizon=1).fit(data).nuisance["outcome"]
    assert len(moved) == 4
    pd.testing.assert_frame_equal(moved, fitted)


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator",
    [
        jc.ICE(outcome="1", **SELECTION),
        pytest.param(jc.DoublyRobust(outcome="1", propensity="lag(a)", **SELECTION), marks=slow),
        pytest.param(jc.TMLE(outcome="1", propensity="lag(a)", **SELECTION), marks=slow),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_phi3_concerns_the_event_by_the_horizon_at_every_time_of_a_curve(estimator):
    study = trial(40_000, periods=4, phi3=-1.5)
    fit = estimator.fit(study.data())
    curve = fit.curve()
    found = curve.table[curve.table["parameter"] == "risk[1]"].set_index("time")
    assert ((found["estimate"] - study.curves["risk[1]"]).abs() < 3 * found["se"]).all()
    assert fit.at(1).params["risk[1]"] - study.curves["risk[1]"][1] > 4 * found["se"][1]
    assert fit.rmst(4).params["rmst[1]"] == pytest.approx(4 - found["estimate"].sum())
    assert curve.notes == ["phi3 concerns the event by time 3, so the curve ends there."]
