import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from tests.estimators.trials.test_mmrm import STUDY


@pytest.fixture(scope="module")
def fit():
    model = jc.ReferenceBased(covariates="base", delta={"drug": -1}, delta_accumulates=True)
    return model.fit(STUDY.data())


def test_it_is_the_mean_of_the_visits_and_of_their_influence(fit):
    average, each = fit.average(), [fit.at(visit) for visit in (1, 2, 3, 4)]
    np.testing.assert_allclose(average.params, sum(x.params for x in each) / 4)
    np.testing.assert_allclose(average.influence, sum(x.influence for x in each) / 4, atol=1e-9)
    pd.testing.assert_frame_equal(fit.average([2]).summary(), each[1].summary())
    assert "averaged over visit 1, 2, 3, 4" in repr(average)


def test_what_is_made_from_it(fit):
    average = fit.average()
    pd.testing.assert_frame_equal(average.ratio().at(2).summary(), fit.at(2).ratio().summary())
    assert "averaged" not in repr(average.at(2))
    pd.testing.assert_frame_equal(average.curve().table, fit.curve().table)
    pd.testing.assert_frame_equal(
        fit.adjusted("base").average().summary(), average.adjusted("base").summary()
    )
    assert np.isinf(fit.sandwich().average().df).all()


@pytest.mark.slow
def test_its_sensitivity_curve_is_of_the_average(fit):
    curve = fit.average().sensitivity(delta={"drug": [-3, 0]}).table
    moved = jc.ReferenceBased(covariates="base", delta={"drug": -3}, delta_accumulates=True)
    expected = moved.fit(STUDY.data()).average().summary()
    np.testing.assert_allclose(curve[["estimate", "se"]][:3], expected[["estimate", "se"]])


@pytest.mark.parametrize(("visits", "message"), [([9], "9"), ([], "must list"), (3, "must list")])
def test_refusals(fit, visits, message):
    with pytest.raises(jc.JaxCausalError, match=message):
        fit.average(visits)
