"""Strata, truncation and risks of the marginal structural Cox model."""

import lifelines
import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from validation.cases import episode_risks as studies


@pytest.mark.slow
def test_strata_and_risks_match_an_ordinary_cox_model():
    generator = np.random.default_rng(0)
    frame = studies.trial(300).frame.drop(columns="end")
    frame["z"], frame["site"] = generator.standard_normal(300), generator.integers(2, size=300)
    data = jc.Episodes(frame, stop="stop", event="event", treatment="arm")
    fit = jc.CoxMSM(structural="arm + z", propensity="1", strata="site", horizon=2).fit(data)
    peer = lifelines.CoxPHFitter().fit(frame, "stop", "event", strata="site")
    np.testing.assert_allclose(fit.params, peer.params_, 1e-4)
    time = frame["stop"][frame["stop"] <= 2].max()
    expected = [
        1 - peer.predict_survival_function(frame.assign(arm=a), [time]).mean(axis=None)
        for a in (0, 1)
    ]
    np.testing.assert_allclose(fit.at(2).params[:2], expected, 1e-4)

    ratio = fit.hazard_ratio()
    np.testing.assert_allclose(ratio.conf_int(), np.exp(fit.conf_int()))
    np.testing.assert_allclose(ratio.summary()["p_value"], fit.summary()["p_value"])
    with pytest.raises(jc.SpecificationError, match="not a baseline covariate"):
        fit.predict(1, at={"site": 0})


@pytest.mark.slow
def test_the_curves_recover_a_known_truth():
    study = studies.cohort(8000)
    fit = jc.CoxMSM(propensity="x", censoring="x").fit(study.data())
    naive = jc.CoxMSM(propensity="1", censoring="1").fit(study.data()).at(2)
    assert (abs(fit.at(2).params - study.truth) < 3 * fit.at(2).se).all()
    assert abs(naive.params - study.truth)["difference"] > 4 * naive.se["difference"]
    mean = fit.rmst(2)
    assert abs(mean.params.iloc[0] - 4.4 * study.truth["risk[never]"]) < 3 * mean.se.iloc[0]
    table = fit.curve(times=[1, 2]).table.query("time == 2")
    np.testing.assert_allclose(table["se"], fit.at(2).se)


@pytest.mark.slow
def test_a_history_that_changes_has_the_hazard_of_each_period():
    study = jc.simulate.survival_cohort(600, periods=3, stopping=True)
    fit = jc.CoxMSM(structural="cum(a)", propensity="x + lag(a)").fit(study.data())
    never = fit.predict(0).curve(times=[1, 2, 3]).table["estimate"]
    steps = np.diff(-np.log1p(-never), prepend=0)
    expected = -np.expm1(-steps @ np.exp(fit.params.item() * np.array([1, 1, 2])))
    assert fit.predict([1, 0, 1]).params.item() == pytest.approx(expected)
    np.testing.assert_allclose(fit.ratio().bootstrap(400).draws.std(), fit.ratio().se, 0.2)


@pytest.mark.slow
def test_truncation_moves_the_estimate_towards_the_unweighted_one():
    data = studies.cohort(2000).data()
    fits = [
        jc.CoxMSM(propensity="x", censoring="x", truncate=x).fit(data) for x in (None, (0, 1), 0.2)
    ]
    naive = jc.CoxMSM(propensity="1", censoring="1").fit(data)
    pd.testing.assert_frame_equal(fits[0].summary(), fits[1].summary())
    assert fits[0].params.item() < fits[2].params.item() < naive.params.item()
    assert "Weights are truncated" in repr(fits[2])
