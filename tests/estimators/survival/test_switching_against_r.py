"""The methods for switching on a seeded trial, against R's survival 3.8-12.

Each method was put together from survdiff, survreg, coxph, survfit, glm and uniroot, by the
conventions of trtswitch.
"""

import numpy as np
import pytest

import jaxcausal as jc
from tests import seeded
from tests.estimators.survival.trials import cox_ratio

ROLES = {"id": "id", "time": "time", "event": "event", "arm": "arm", "switch": "switch"}
ROLES |= {"end": "end", "control": 0}
PATIENTS = seeded.switching_trial()
PSI = "psi[Intercept]"
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def data():
    return jc.Episodes.from_switching(PATIENTS, **ROLES)


@pytest.fixture(scope="module")
def visits():
    return jc.Episodes.from_switching(seeded.switching_at_visits(), start="start", **ROLES)


@pytest.mark.parametrize(
    ("recensor", "z", "psi_and_limits"),
    [
        (
            True,
            [2.614315, 0.4639657, -1.809972, -4.31084, -6.921367],
            [-0.5585702, -0.8908981, -0.2804881],
        ),
        (
            "all",
            [2.614315, 0.4639657, -1.809972, -4.31084, -6.70604],
            [-0.5585702, -0.8908981, -0.2804881],
        ),
        (
            False,
            [3.109459, 0.401276, -1.868273, -4.31084, -7.269871],
            [-0.5472382, -0.8190668, -0.2891396],
        ),
    ],
)
def test_rpsftm(data, recensor, z, psi_and_limits):
    fit = jc.RPSFTM(recensor=recensor).fit(data)
    np.testing.assert_allclose(fit.z([-1, -0.6, -0.3, 0, 0.5]), z, atol=1e-5)
    found = fit.summary().loc[PSI, ["estimate", "lower", "upper"]]
    np.testing.assert_allclose(found, psi_and_limits, atol=5e-4)
    if not recensor:  # with it, the root is on a jump of the hazard ratio
        assert cox_ratio(fit.counterfactual("assigned"), 1) == pytest.approx(0.508593108, 1e-5)


@pytest.mark.parametrize(
    ("recensor", "psi", "events", "ratio_and_limits"),
    [
        (True, -0.562701495, [118, 115], [0.52618766, 0.39296568, 0.704574135]),
        (False, -0.561650726, [156, 115], [0.507477207, 0.372804704, 0.690798995]),
    ],
)
def test_ipe(data, recensor, psi, events, ratio_and_limits):
    fit = jc.IPE(recensor=recensor).fit(data)
    assert fit.params[PSI] == pytest.approx(psi, abs=1e-6)
    assert list(fit.counterfactual("assigned").groupby("arm")["event"].sum()) == events
    ratio = fit.hazard_ratio(method="itt").summary().iloc[0]
    np.testing.assert_allclose(ratio[["estimate", "lower", "upper"]], ratio_and_limits, 1e-5)
    assert ratio["p_value"] == pytest.approx(1.62635877e-05, 1e-5)


@pytest.mark.parametrize(("recensor", "ratio"), [(True, 0.479066201), (False, 0.470629794)])
def test_the_simple_two_stage_method(data, recensor, ratio):
    options = {"covariates": "risk + marker", "recensor": recensor, "method": "simple"}
    fit = jc.TwoStage(progression="progression", **options).fit(data)
    assert fit.params.item() == pytest.approx(-0.73043238, 1e-6)
    assert cox_ratio(fit.counterfactual(), 1, PATIENTS["risk"]) == pytest.approx(ratio, 1e-5)


def test_two_stage_g_estimation(visits):
    covariates = "risk + marker + I(start - progression)"
    fit = jc.TwoStage(progression="progression", covariates=covariates, method="g").fit(visits)
    # The step function changes sign three times. These are the hazard ratios at each.
    ratios = {-0.501395: 0.501134679, -0.5012508: 0.501300559, -0.5011395: 0.501307967}
    (ratio,) = (x for psi, x in ratios.items() if abs(fit.params.item() - psi) < 1e-5)
    assert cox_ratio(fit.counterfactual(), 1, PATIENTS["risk"]) == pytest.approx(ratio, 1e-5)


def assert_weighted(data, baseline, ratio, risks):
    """The stabilised hazard ratio, and the control arm's weighted Kaplan-Meier risks."""
    model = jc.IPCW(
        regime="assigned", propensity=f"{baseline} + marker", numerator=baseline, censoring="1"
    )
    fit = model.fit(data)
    assert fit.hazard_ratio(covariates="risk").params.item() == pytest.approx(ratio, 1e-6)
    np.testing.assert_allclose(fit.curve(times=[10, 20, 30]).table["estimate"][:3], risks, 1e-6)


@slow
def test_weights_from_a_cox_model_of_switching(data):
    assert_weighted(data, "risk", 0.593986379, [0.19669222, 0.390387934, 0.609556091])


@slow
def test_weights_from_a_logistic_model_of_switching(visits):
    assert_weighted(visits, "start + risk", 0.601363554, [0.195054844, 0.385216336, 0.607876587])
