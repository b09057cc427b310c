import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import SurvfuncRight, survdiff

import jaxcausal as jc

PSI = "psi[Intercept]"


@pytest.fixture(scope="module")
def study():
    return jc.simulate.switching_trial(500, stopping=0.1)


@pytest.fixture(scope="module")
def fit(study):
    return jc.RPSFTM().fit(study.data())


def refit(study, frame, estimator=None, **roles):
    return (estimator or jc.RPSFTM()).fit(jc.Episodes(frame, **study.roles | roles))


def test_recovers_the_effect_that_switching_hides():
    study = jc.simulate.switching_trial(500, psi=-1.0, switching=0.8)
    low, high = jc.RPSFTM().fit(study.data()).conf_int(0.99).loc[PSI]
    assert low < -1 < high
    as_randomised = study.frame.assign(a=(study.frame["arm"] == "new") * 1)
    assert refit(study, as_randomised).conf_int().loc[PSI, "lower"] > -1


@pytest.mark.slow
def test_stratified_and_adjusted_tests_match_statsmodels(study):
    frame = study.frame.assign(
        **{x: np.ceil(study.frame[x] * 50) for x in ("start", "stop", "end")}
    )
    frame = frame[frame["stop"] > frame["start"]]
    base = frame.groupby("id").first()
    fit = refit(study, frame, jc.RPSFTM(strata="site"))
    times = fit.counterfactual("never", psi=-0.3)
    time, new = times["time"].round(8), (times["arm"] == "new") * 1
    chi2, _ = survdiff(time, times["event"], new, strata=base["site"])
    assert fit.z(-0.3) ** 2 == pytest.approx(chi2)
    fit = refit(study, frame, jc.RPSFTM(strata="site", covariates="risk"))
    options = {"status": times["event"], "strata": base["site"], "ties": "efron"}
    null = np.append(0, PHReg(time, base[["risk"]], **options).fit().params)
    full = PHReg(time, np.column_stack([new, base["risk"]]), **options)
    z = full.score(null)[0] * np.sqrt(np.linalg.inv(-full.hessian(null))[0, 0])
    assert fit.z(-0.3) == pytest.approx(z, rel=1e-5)


def test_curves_and_recensoring(study, fit):
    times = fit.counterfactual().query("arm == 'control'")
    expected = SurvfuncRight(times["time"], times["event"])
    curve = fit.survival().query("arm == 'control'").set_index("time")["survival"]
    np.testing.assert_allclose(curve[expected.surv_times], expected.surv_prob)
    events, lost = fit.recensoring.loc["control"]
    assert events == study.frame.query("arm == 'control'")["event"].sum()
    assert lost == events - times["event"].sum() > 0
    assert len(fit.plot_survival().lines) == 2
    assert fit.plot().get_xlabel() == PSI


@pytest.mark.slow
def test_inference_without_a_sandwich(fit):
    with pytest.raises(jc.SpecificationError, match="step function"):
        _ = fit.cov
    assert fit.bootstrap(200).se[PSI] == pytest.approx(fit.se[PSI], rel=0.2)
    doubled = fit.contrast(lambda p: 2 * p[PSI])
    assert doubled.se["contrast"] == pytest.approx(2 * fit.bootstrap().se[PSI])
    assert "Standard errors: bootstrap" in str(doubled)
    assert "inverts the test" in repr(fit)
    lower = fit.conf_int(0.9).loc[PSI, "lower"]
    assert fit.equivalence((lower - 0.01, 1)).equivalent
    assert not fit.equivalence((lower + 0.01, 1)).equivalent


def test_a_limit_that_does_not_exist_is_infinite(study):
    frame = study.frame.groupby("id", as_index=False).last().assign(start=0.0)
    frame["a"] = (frame["arm"] == "new") * 1
    frame["event"] = frame["id"].isin([0, 1, 500, 700]) * 1
    frame["stop"] = np.where(frame["event"] == 1, 1 + frame["id"] / 1e3, 2.0)
    frame["end"] = 2.0
    fit = refit(study, frame, jc.RPSFTM(recensor="all"))
    assert np.isinf(fit.conf_int().loc[PSI]).all()
    assert "unbounded" in repr(fit)


def test_no_root_is_an_error(study):
    with pytest.raises(jc.ConvergenceError, match="Widen search"):
        refit(study, study.frame, jc.RPSFTM(search=(1, 2)))


def test_modifier_rescales_psi(study, fit):
    doubled = refit(study, study.frame.assign(k=2.0), jc.RPSFTM(modifier="k"))
    assert doubled.z(-0.2) == pytest.approx(fit.z(-0.4))


def test_copies_in_one_cluster_add_nothing(study, fit):
    half = study.frame[study.frame["id"] % 2 == 0].assign(family=lambda x: x["id"])
    twins = pd.concat([half, half.assign(id=half["id"] + 1)])
    independent, clustered = (refit(study, twins, cluster=x).z(0.0) for x in (None, "family"))
    assert independent / clustered == pytest.approx(np.sqrt(2), rel=0.03)


@given(unit=st.floats(0.01, 400), origin=st.integers(-100, 100), seed=st.integers(0, 99))
def test_order_and_clock_do_not_matter(study, fit, unit, origin, seed):
    frame = study.frame.sample(frac=1, random_state=seed)
    frame[["start", "stop", "end"]] = origin + unit * frame[["start", "stop", "end"]]
    assert refit(study, frame).params[PSI] == pytest.approx(fit.params[PSI], abs=1e-7)


def test_refusals(study):
    frame = study.frame
    with pytest.raises(jc.DataError, match="end="):
        refit(study, frame, end=None)
    with pytest.raises(jc.SpecificationError, match="arm="):
        refit(study, frame, arm=None, control=None)
    with pytest.raises(jc.DataError, match="coded 0 or 1"):
        refit(study, frame.assign(a=frame["a"] / 2))
    with pytest.raises(jc.IdentificationError, match="on every row"):
        refit(study, frame.assign(a=0))
    with pytest.raises(jc.IdentificationError, match="determine the arm"):
        refit(study, frame, jc.RPSFTM(strata="arm"))
    with pytest.raises(jc.DataError, match="exactly at the end"):
        refit(study, frame.assign(end=frame.groupby("id")["stop"].transform("max")))
