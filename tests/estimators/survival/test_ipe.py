import numpy as np
import pytest

import jaxcausal as jc
from tests.estimators.survival.trials import TRIAL, failure_time_slope, with_frame
from validation.cases import switching

PSI = "psi[Intercept]"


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
