"""Trials with dropout, against SAS, nlme 3.1 and the method of rbmi 1.5.2."""

import numpy as np
import pytest

import jaxcausal as jc
from tests.estimators.trials.test_mmrm import assert_visits_match, by_visit

pytestmark = pytest.mark.slow

ANTIDEPRESSANT = {"id": "PATIENT", "time": "VISIT", "outcome": "CHANGE", "arm": "THERAPY"}
ANTIDEPRESSANT |= {"control": "PLACEBO", "gaps": "missing"}
AT_RANDOM = {"strategy": "missing_at_random"}


@pytest.mark.parametrize(
    ("entry", "covariates"),
    [
        ("mmrm_antidepressant_reml", "BASVAL"),
        ("mmrm_antidepressant_shared_reml", "BASVAL * C(VISIT) + GENDER"),
    ],
)
def test_matches_sas_and_nlme(reference, entry, covariates):
    expected = reference[entry]["own_converged"]
    data = jc.Panel(reference.frame("antidepressant"), **ANTIDEPRESSANT)
    fit = jc.MMRM(covariates=covariates).fit(data)
    keys = ("estimate", "se_kenward_roger", "df_satterthwaite", "covariance")
    assert_visits_match(fit, *(expected[key] for key in keys))
    sandwich = np.linalg.norm(fit.influence["difference"])
    assert sandwich == pytest.approx(expected["se_sandwich"][-1], rel=0.01)


def test_matches_sas_when_some_subjects_have_no_outcome(reference):
    roles = {"id": "USUBJID", "time": "AVISIT", "outcome": "FEV1", "arm": "ARMCD"}
    data = jc.Panel(reference.frame("fev_data"), **roles, control="PBO", gaps="missing")
    found = by_visit(jc.MMRM(covariates="RACE + SEX + C(AVISIT)", se="model").fit(data))
    expected = reference.frame("fev_sas_differences")
    np.testing.assert_allclose(found[["estimate", "se"]], expected[["estimate", "se"]], atol=2e-4)
    np.testing.assert_allclose(found["df"], expected["df"], atol=0.5)  # SAS prints whole numbers


@pytest.mark.parametrize(
    ("entry", "options"),
    [
        ("mar", AT_RANDOM),
        ("jr", {}),
        ("cr", {"strategy": "copy_reference"}),
        ("cir", {"strategy": "copy_increments"}),
        ("mar_delta", AT_RANDOM | {"delta": {"DRUG": 2}}),
        ("mar_delta_cumulative", AT_RANDOM | {"delta": {"DRUG": 1}, "delta_accumulates": True}),
        ("jr_anchored", {"se": "anchored"}),
    ],
)
def test_matches_rbmi(reference, entry, options):
    expected = reference[f"condmean_antidepressant_{entry}_reml"]
    data = jc.Panel(reference.frame("antidepressant"), **ANTIDEPRESSANT)
    fit = jc.ReferenceBased(**{"covariates": "BASVAL"} | options).fit(data)
    table = fit.curve().table.set_index("parameter")
    jackknife = fit.jackknife()
    for label, key in (("mean[DRUG]", "active_mean"), ("mean[PLACEBO]", "control_mean")):
        np.testing.assert_allclose(table["estimate"][label], expected[key], atol=1e-6)
        assert jackknife.se[label] == pytest.approx(expected[f"{key}_se"][-1], rel=1e-4)
    assert jackknife.se["difference"] == pytest.approx(expected["se"][-1], rel=1e-4)
    assert fit.se["difference"] == pytest.approx(expected["se"][-1], rel=0.03)
