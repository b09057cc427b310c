import pytest

import jaxcausal as jc
from tests.estimators.survival.cohorts import MODELS


@pytest.fixture(scope="session")
def study():
    return jc.simulate.survival_cohort(4000, loss=0.2, confounding=1.5)


@pytest.fixture(scope="session")
def nested(study):
    return jc.SNFTM(**MODELS).fit(study.data())


@pytest.fixture(scope="session")
def marginal(study):
    return jc.CoxMSM(**MODELS).fit(study.data())
