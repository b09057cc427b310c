"""MMRM and ReferenceBased on the Beat the Blues trial, against R's mmrm 0.3.18."""

import numpy as np
import pytest

import jaxcausal as jc
from tests import datasets
from tests.estimators.trials.test_mmrm import assert_visits_match, by_visit

ROLES = datasets.BLUES_ROLES | {"gaps": "missing"}
SHARED = "base * C(month) + drug"  # one coefficient of drug serves all the visits
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def data():
    return jc.Panel(datasets.beat_the_blues(), **ROLES)


DIFFERENCES = {  # by visit, with vcov="Kenward-Roger-Linear"
    "base": {
        "estimate": [-3.95436082, -3.42198247, -2.50018501, -1.54136805],
        "se": [1.7066604, 2.09472954, 2.20792194, 2.1228295],
        "df": [94.0, 83.6018549, 73.7549469, 65.4197924],
        "covariance": [
            [69.9971475, 52.1657314, 54.3119927, 43.9200005],
            [52.1657314, 88.9711413, 65.0034433, 51.3676691],
            [54.3119927, 65.0034433, 88.6748739, 60.4885365],
            [43.9200005, 51.3676691, 60.4885365, 72.3639943],
        ],
    },
    SHARED: {
        "estimate": [-3.14414386, -2.62508, -1.71871597, -0.705023227],
        "se": [1.7833034, 2.15369099, 2.26096477, 2.20689961],
        "df": [95.0446115, 87.9224786, 76.3368302, 67.8294363],
        "covariance": [
            [68.6781341, 50.5910661, 52.7219293, 43.528976],
            [50.5910661, 87.1939565, 63.0507614, 50.4850913],
            [52.7219293, 63.0507614, 86.7123286, 59.7129019],
            [43.528976, 50.4850913, 59.7129019, 72.9093851],
        ],
    },
}


@pytest.mark.parametrize("covariates", ["base", pytest.param(SHARED, marks=slow)])
def test_differences_with_kenward_roger_errors(data, covariates):
    fit, peer = jc.MMRM(covariates=covariates).fit(data), DIFFERENCES[covariates]
    assert_visits_match(fit, **peer)


@pytest.mark.parametrize(
    ("visits", "peer"),
    [
        (None, [-2.85447409, 1.70240074, 87.5202726]),
        ([6, 8], [-2.02077653, 1.98035298, 73.3464725]),
    ],
)
def test_the_average_over_visits(data, visits, peer):
    average = jc.MMRM(covariates="base").fit(data).average(visits)
    found = [x["difference"] for x in (average.params, average.se, average.df)]
    np.testing.assert_allclose(found, peer, rtol=1e-6)
    assert "Kenward-Roger" in repr(average)


@slow
def test_model_based_errors_in_three_arms_with_skipped_visits():
    peer = {
        "BtheB": [
            [-4.08180585, -2.52580585, -2.95484914, -1.48001605],
            [1.99360246, 2.50475005, 2.41796751, 2.46093314],
        ],
        "odd": [
            [-3.78386375, -2.65948364, 1.17348783, -0.847880162],
            [2.188291, 2.82886756, 2.74540401, 2.72052564],
        ],
    }
    data = jc.Panel(datasets.blues_with_skipped_visits(), **ROLES)
    fit = jc.MMRM(covariates="base", se="model").fit(data)
    for arm, (estimates, errors) in peer.items():
        found = by_visit(fit, f"difference[{arm}]")
        np.testing.assert_allclose(found["estimate"], estimates, atol=1e-5)
        np.testing.assert_allclose(found["se"], errors, rtol=1e-4)


AT_RANDOM = {"strategy": "missing_at_random"}
OPTIONS = {
    "mar": AT_RANDOM,
    "jr": {},
    "cr": {"strategy": "copy_reference"},
    "cir": {"strategy": "copy_increments"},
    "delta": AT_RANDOM | {"delta": {"BtheB": 2}},
    "cumulative": AT_RANDOM | {"delta": {"BtheB": 1}, "delta_accumulates": True},
    "anchored": {"se": "anchored"},
}
# Conditional means from mmrm's fit and then lm, by the conventions of rbmi. Each has the means of
# the two arms by visit, and the jackknife's errors of the last means and of their difference.
IMPUTED = {
    ("mar", "base"): [
        [19.1431134, 17.5331716, 15.9427951, 13.453924],
        [15.1887525, 14.1111892, 13.44261, 11.912556],
        [1.87241, 1.41847, 2.1203],
    ],
    ("jr", "base"): [
        [19.1431134, 17.534206, 15.9371202, 13.4522626],
        [15.1887525, 15.0973447, 14.5536994, 12.6551319],
        [1.87058, 1.29219, 1.12257],
    ],
    ("cr", "base"): [
        [19.1431134, 17.5333152, 15.9446826, 13.4556586],
        [15.1887525, 14.2480686, 13.1538273, 11.440559],
        [1.87107, 1.19096, 1.47503],
    ],
    ("cir", "base"): [
        [19.1431134, 17.5330107, 15.9447264, 13.4568888],
        [15.1887525, 13.957767, 12.8795385, 10.8875607],
        [1.87146, 1.32468, 1.68623],
    ],
    ("delta", "base"): [
        [19.1431134, 17.5337761, 15.9382555, 13.4517683],
        [15.1887525, 14.6875542, 14.3314158, 12.8760843],
        [1.87247, 1.47039, 2.15649],
    ],
    ("cumulative", "base"): [
        [19.1431134, 17.5334739, 15.9408275, 13.4508786],
        [15.1887525, 14.3993717, 14.1751954, 13.1269055],
        [1.87249, 1.49146, 2.17094],
    ],
    ("anchored", "base"): [
        [19.1431134, 17.534206, 15.9371202, 13.4522626],
        [15.1887525, 15.0973447, 14.5536994, 12.6551319],
        [1.87245, 1.45743, 2.14741],
    ],
    ("mar", SHARED): [
        [18.6190166, 16.9891584, 15.414002, 13.1529026],
        [15.6205454, 14.561179, 13.8832717, 12.2189612],
        [1.83465, 1.48457, 2.14647],
    ],
    ("jr", SHARED): [
        [18.6190166, 16.9782228, 15.403059, 13.1492578],
        [15.6205454, 15.3285081, 14.6535743, 12.561279],
        [1.82614, 1.26303, 1.09755],
    ],
    ("cr", SHARED): [
        [18.6190166, 16.9878713, 15.4187566, 13.1601835],
        [15.6205454, 14.6514953, 13.5484522, 11.5875528],
        [1.82972, 1.2256, 1.46581],
    ],
    ("cir", SHARED): [
        [18.6190166, 16.9913207, 15.4219352, 13.1660762],
        [15.6205454, 14.4094531, 13.3253271, 11.1688269],
        [1.83093, 1.38534, 1.71431],
    ],
}


@pytest.mark.parametrize(
    ("name", "covariates"),
    [pytest.param(*x, marks=[slow] * (x[0] == "anchored" or x[1] == SHARED)) for x in IMPUTED],
)
def test_reference_based_imputation(data, name, covariates):
    *means, errors = IMPUTED[name, covariates]
    fit = jc.ReferenceBased(covariates=covariates, **OPTIONS[name]).fit(data)
    table = fit.curve().table.set_index("parameter")
    arms = ["mean[TAU]", "mean[BtheB]"]
    np.testing.assert_allclose([table["estimate"][arm] for arm in arms], means, atol=1e-6)
    np.testing.assert_allclose(fit.jackknife().se[[*arms, "difference"]], errors, rtol=1e-4)
    assert fit.se["difference"] == pytest.approx(errors[-1], rel=0.03)
