import numpy as np
import pytest

import jaxcausal as jc
from tests.estimators.survival.trials import TRIAL, cox_ratio, failure_time_slope, with_frame
from validation.cases import switching

PSI = "psi[Intercept]"


def immdef(reference):
    roles = {"time": "progyrs", "event": "prog", "arm": "imm", "switch": "xoyrs", "end": "censyrs"}
    return jc.Episodes.from_switching(reference.frame("immdef"), switched="xo", control=0, **roles)


@pytest.mark.parametrize(("name", "recensor"), [("ipe", True), ("ipe_no_recensoring", False)])
def test_psi_and_the_times_match_trtswitch(reference, name, recensor):
    fit, peer = jc.IPE(recensor=recensor).fit(immdef(reference)), reference[name]
    times = fit.counterfactual("assigned")
    assert fit.params[PSI] == pytest.approx(peer["psi"], abs=1e-6)
    assert list(times.groupby("arm")["event"].sum()) == [*peer["events_in_outcome_data"].values()]
    assert cox_ratio(times, 1) == pytest.approx(peer["hazard_ratio"], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "estimator"),
    [
        ("ipe", jc.IPE()),
        ("ipe_no_recensoring", jc.IPE(recensor=False)),
        ("rpsftm_logrank", jc.RPSFTM()),
    ],
)
def test_intervals_match_trtswitch(reference, name, estimator):
    fit, peer = estimator.fit(immdef(reference)), reference[name]
    ratio = fit.hazard_ratio(method="itt").summary().iloc[0]
    expected = [peer["hazard_ratio"], *peer["hazard_ratio_ci"]]
    np.testing.assert_allclose(ratio[["estimate", "lower", "upper"]], expected, 1e-5)
    assert ratio["p_value"] == pytest.approx(peer["itt_logrank_p"], 1e-5)
    if name == "rpsftm_logrank":
        np.testing.assert_allclose(fit.z(peer["z_psi"]), peer["z"], 1e-6)
        found = fit.summary().loc[PSI, ["estimate", "lower", "upper"]]
        np.testing.assert_allclose(found, [peer["psi"], *peer["psi_ci"]], atol=1e-5)
    else:  # the peer's interval of psi is made from the p-value, and ours inverts a test
        np.testing.assert_allclose(fit.conf_int().loc[PSI], peer["psi_ci"], atol=0.025)


@pytest.mark.slow
@pytest.mark.parametrize("distribution", ["weibull", "exponential", "lognormal", "loglogistic"])
def test_psi_is_the_fixed_point_of_the_iteration(distribution):
    fit = jc.IPE(covariates="risk", distribution=distribution, recensor=False).fit(TRIAL.data())
    times, risk = fit.counterfactual("assigned"), TRIAL.frame.groupby("id")["risk"].first()
    columns = np.column_stack([times["arm"] == "new", risk])
    slope = failure_time_slope(distribution, columns, times["time"], times["event"])
    assert fit.params[PSI] == pytest.approx(-slope, abs=1e-5)


@pytest.mark.slow
def test_recovers_the_effect_that_switching_hides():
    study = switching.at_progression(4000, psi=-0.8, stopping=0.15)
    fit = jc.IPE(covariates="risk").fit(study.data())
    assert abs(fit.z(-0.8)) < 3
    as_randomised = study.frame.assign(a=(study.frame["arm"] == "new") * 1)
    assert abs(jc.IPE(covariates="risk").fit(with_frame(as_randomised)).z(-0.8)) > 5


def test_refusals():
    with pytest.raises(jc.SpecificationError, match="loglogistic"):
        jc.IPE(distribution="gamma")
    with pytest.raises(jc.SpecificationError, match="one number"):
        jc.IPE(effect_ratio=[0.5, 1])
    with pytest.raises(jc.IdentificationError, match="determine the arm"):
        jc.IPE(covariates="arm").fit(TRIAL.data())
    with pytest.raises(jc.DataError, match="end="):
        jc.IPE().fit(TRIAL.data(end=None))
    with pytest.raises(jc.SpecificationError, match="no control is ever treated"):
        jc.IPE(effect_ratio=0.5).fit(switching.at_progression(160, switching=0.0).data())
