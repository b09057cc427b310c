import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.duration.hazard_regression import PHReg

import jaxcausal as jc
from tests.assertions import assert_biased, assert_recovers, assert_same

PSI = "psi[Intercept]"


@pytest.fixture(scope="module")
def study():
    return jc.simulate.continuous_trial(2000)


@pytest.fixture(scope="module")
def fit(study):
    return jc.ContinuousSNMM(hazard="x").fit(study.data())


def test_recovers_the_truth(study, fit):
    assert_recovers(fit, study.truth)
    noise = study.frame.assign(x=np.random.default_rng(0).standard_normal(len(study.frame)))
    assert_biased(fit.estimator.fit(jc.Episodes(noise, **study.roles)), study.truth)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_h_has_no_coefficient_in_the_cox_model(study, ties):
    frame = study.frame.assign(
        **{x: np.ceil(study.frame[x] * 200) / 200 for x in ("start", "stop")}
    )
    frame = frame[frame["stop"] > frame["start"]].copy()
    frame["y"] = frame["id"].map(study.frame.groupby("id")["y"].last())
    estimator = jc.ContinuousSNMM(hazard="x", ties=ties, covariates="before")
    fit = estimator.fit(jc.Episodes(frame, **study.roles))
    taken = (frame["a"] * (frame["stop"] - frame["start"])).groupby(frame["id"]).transform("sum")
    frame["h"] = frame["y"] - fit.params[PSI] * taken
    frame["leaves"] = frame.groupby("id")["a"].shift(-1, fill_value=0)
    rows = frame[frame["a"] == 0]
    options = {"status": rows["leaves"], "entry": rows["start"] + 1e-6, "ties": ties}
    slope, theta = PHReg(rows["stop"], rows[["x", "h"]], **options).fit().params
    assert theta == pytest.approx(0, abs=1e-7)
    assert fit.nuisance["hazard"].loc["x", "estimate"] == pytest.approx(slope, rel=1e-6)
    assert fit.params["mean"] == pytest.approx(frame.groupby("id")["h"].first().mean())


@given(unit=st.floats(0.01, 400), seed=st.integers(0, 99))
def test_the_unit_of_time_only_rescales_psi(study, fit, unit, seed):
    frame = study.frame.sample(frac=1, random_state=seed)
    frame[["start", "stop"]] *= unit
    other = fit.estimator.fit(jc.Episodes(frame, **study.roles | {"end": 2 * unit}))
    np.testing.assert_allclose(other.params * [unit, 1], fit.params, rtol=1e-7)
    np.testing.assert_allclose(other.se * [unit, 1], fit.se, rtol=1e-6)


@pytest.mark.slow
def test_it_is_the_limit_of_the_discrete_estimate():
    study = jc.simulate.continuous_trial(500)
    limit, gaps = jc.ContinuousSNMM(hazard="x").fit(study.data()), []
    for periods in (8, 512):
        middle = (np.arange(periods) + 0.5) * 2 / periods
        cells = pd.DataFrame({"id": np.tile(np.arange(500), periods), "t": middle.repeat(500)})
        rows = study.frame.sort_values("start")
        cells = pd.merge_asof(cells, rows, left_on="t", right_on="start", by="id")
        cells["y"] = cells["id"].map(study.frame.groupby("id")["y"].last())
        panel = jc.Panel(cells, outcome="y", treatment="a", id="id", time="t")
        psi = jc.SNMM(propensity="C(t) + x").fit(panel).params[PSI] * periods / 2
        gaps.append(abs(psi - limit.params[PSI]) / limit.se[PSI])
    assert gaps[1] < min(0.03, gaps[0])


@pytest.mark.slow
def test_doses_add_a_second_estimate():
    study = jc.simulate.continuous_trial(2000, doses=True, loss=0.2)
    fit = jc.ContinuousSNMM(hazard="x", dose="x", censoring="x").fit(study.data())
    parts = list(fit.sandwich().components().values())
    for each in (fit, *parts):
        assert_recovers(each, study.truth)
    estimates, precisions = np.array([(x.params[PSI], x.se[PSI] ** -2) for x in parts]).T
    assert fit.params[PSI] == pytest.approx(np.average(estimates, weights=precisions))
    assert fit.se[PSI] < min(x.se[PSI] for x in parts)


def linear(y, t, psi, row):
    return row["a"] * (psi["Intercept"] + psi["scale:Intercept"] * y)


@pytest.mark.slow
def test_integration_matches_the_closed_form():
    study = jc.simulate.continuous_trial(2000, scale=0.1, doses=True)
    closed = jc.ContinuousSNDM(hazard="x", scale="1").fit(study.data())
    assert_recovers(closed, study.truth)
    assert_same(closed, jc.ContinuousSNDM(hazard="x", blip=linear).fit(study.data()), rtol=1e-6)


@pytest.mark.slow
def test_an_effect_that_changes_with_time():
    study = jc.simulate.continuous_trial(8000, psi=0)
    frame = study.frame
    effect = frame["a"] * (
        -6 * (frame["stop"] - frame["start"]) + 2 * (frame["stop"] ** 2 - frame["start"] ** 2)
    )
    frame = frame.assign(y=frame["y"] + effect.groupby(frame["id"]).transform("sum"))
    data = jc.Episodes(frame, **study.roles)
    fit = jc.ContinuousSNMM(blip=lambda t, psi: psi["a"] + psi["b"] * t, hazard="x").fit(data)
    assert_recovers(fit, {"psi[a]": -6, "psi[b]": 4, "mean": 50})
    rough = jc.ContinuousSNMM(blip=lambda t, psi: psi["a"] * (t > 0.7), hazard="x")
    with pytest.raises(jc.ConvergenceError, match="steps="):
        rough.fit(data)


@pytest.mark.slow
def test_visit_data_need_the_same_row():
    study = jc.simulate.equivalence_trial(4000, periods=12, stopping=0.3)
    frame = study.frame.assign(stop=study.frame["time"] + 1)
    data = jc.Episodes(frame, id="id", start="time", stop="stop", treatment="a", outcome="y")
    with pytest.raises(jc.SpecificationError, match="same_row"):
        jc.ContinuousSNMM(hazard="x").fit(data)
    assert_recovers(jc.ContinuousSNMM(hazard="x", covariates="same_row").fit(data), study.truth)


def test_irregular_visits_need_the_order_too():
    study = jc.simulate.equivalence_trial(1000, periods=6, stopping=0.5)
    pace = 1 + study.frame["id"] / 1e4
    frame = study.frame.assign(start=study.frame["time"] * pace, end=6 * pace)
    frame["stop"] = (frame["time"] + 1) * pace
    roles = {"id": "id", "start": "start", "stop": "stop", "end": "end"}
    with pytest.raises(jc.SpecificationError, match="same_row"):
        jc.ContinuousSNMM(hazard="x").fit(jc.Episodes(frame, **roles, treatment="a", outcome="y"))


def test_refusals(study):
    with pytest.raises(jc.SpecificationError, match="Use ContinuousSNMM"):
        frame = study.frame.assign(y=study.frame["y"] // 50)
        jc.ContinuousSNDM(hazard="x").fit(jc.Episodes(frame, **study.roles))
    with pytest.raises(jc.SpecificationError, match="hazard="):
        jc.ContinuousSNMM()
    with pytest.raises(jc.IdentificationError, match="same size"):
        jc.ContinuousSNMM(hazard="x", dose="x").fit(study.data())
    with pytest.raises(jc.SpecificationError, match="in that order"):
        jc.ContinuousSNDM(blip=lambda psi, y, t: psi["a"], hazard="x").fit(study.data())
    with pytest.raises(jc.SpecificationError, match="outcome="):
        jc.ContinuousSNMM(hazard="x").fit(study.data(outcome=None))
    with pytest.raises(jc.DataError, match="censoring="):
        jc.ContinuousSNMM(hazard="x").fit(jc.simulate.continuous_trial(100, loss=0.3).data())


@pytest.mark.slow
def test_time_counts_from_entry_whatever_the_origin(study):
    estimator = jc.ContinuousSNMM(blip=lambda t, psi: psi["a"] + psi["b"] * t, hazard="x")
    frame = study.frame.assign(start=study.frame["start"] + 18, stop=study.frame["stop"] + 18)
    later = estimator.fit(jc.Episodes(frame, **study.roles | {"end": 20}))
    assert_same(later, estimator.fit(study.data()), rtol=1e-6)
