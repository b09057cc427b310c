import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import jaxcausal as jc
from tests import datasets
from tests.assertions import assert_matches, assert_recovers, assert_same, stacked_sandwich

pytestmark = pytest.mark.slow

MODELS = {
    "structural": "cum(a)",
    "propensity": "z + x + lag(a)",
    "numerator": "lag(a)",
    "censoring": "x + a",
}


@pytest.fixture(scope="module")
def study():
    return jc.simulate.sequential_study(8000, loss=0.15, regime=(1, 1), seed=7)


@pytest.fixture(scope="module")
def fit(study):
    return jc.MSM(**MODELS).fit(study.data())


NHEFS = {  # of delicatessen 4.3
    "completers": {"estimate": [1.779978, 3.440535], "se": [0.2181058, 0.4870726]},
    "ipcw": {"estimate": [1.66199, 3.496493], "se": [0.2224948, 0.4854802]},
    "death": {"estimate": [-1.490451, 0.03011981], "se": [0.074679, 0.1360338]},
    "continuous": {
        "estimate": [2.004525, -0.1089889, 0.002694941],
        "se": [0.2869286, 0.02946332, 0.002261259],
    },
}


@pytest.mark.parametrize("entry", NHEFS)
def test_matches_nhefs(entry):
    frame, confounders = datasets.nhefs(), datasets.NHEFS_CONFOUNDERS
    roles, options = {"outcome": "wt82_71", "treatment": "qsmk"}, {"structural": "qsmk"}
    if entry == "ipcw":
        options["censoring"] = f"qsmk + {confounders}"
    else:
        frame = frame.dropna(subset="wt82_71")
    if entry == "death":
        roles["outcome"], options["link"] = "death", "logit"
    if entry == "continuous":
        frame = frame[frame["smokeintensity"] <= 25]
        roles["treatment"] = dose = "smkintensity82_71"
        options["structural"] = f"{dose} + I({dose}**2)"
    fit = jc.MSM(propensity=confounders, **options).fit(jc.Panel(frame, **roles))
    assert_matches(fit, fit.params.index, NHEFS[entry])


def test_recovers_the_truth_that_regression_misses(study, fit):
    assert list(fit.params.index) == ["beta[Intercept]", "beta[cum(a)]"]
    assert_recovers(fit, study.truth)
    last = study.frame.assign(total=study.frame.groupby("id")["a"].cumsum()).dropna(subset="y")
    naive = np.polyfit(last["total"], last["y"], 1)[0]
    assert abs(naive - study.truth["beta[cum(a)]"]) > 5 * fit.se["beta[cum(a)]"]


def test_predictions_for_a_history(study, fit):
    predicted = fit.predict({"late": [0, 0, 1], "always": 1})
    expected = fit.contrast(
        lambda p: {
            "always": p["beta[Intercept]"] + 3 * p["beta[cum(a)]"],
            "gap": 2 * p["beta[cum(a)]"],
        }
    )
    entry = {"estimate": expected.params, "se": expected.sandwich().se}
    assert_matches(predicted, ["mean[always]", "difference"], entry)
    with pytest.raises(jc.SpecificationError, match="3 periods"):
        fit.predict([0, 1])
    with pytest.raises(jc.SpecificationError, match="not a covariate"):
        fit.predict(1, at={"z": 0})
    with pytest.warns(jc.PositivityWarning, match="extrapolation"):
        fit.predict({"never": 0, "double": 2})


def test_log_link_and_its_standardised_mean_match_stacked_equations():
    study = jc.simulate.sequential_study(500, periods=2, seed=8)
    frame = study.frame.assign(y=1e4 * np.exp(study.frame["y"] / 4))
    x, a, z, y = (frame[name].to_numpy(float).reshape(-1, 2) for name in "xazy")
    one = np.ones_like(x)
    below, above = np.stack([one, z, x], 2), np.stack([one, z], 2)
    design = np.column_stack([one[:, 0], z[:, 0], a.sum(axis=1)])

    def equations(theta):
        alpha, gamma, beta, (mean,) = np.split(theta, [3, 5, 8])
        p, q = expit(below @ alpha), expit(above @ gamma)
        w = np.where(a == 1, q / p, (1 - q) / (1 - p)).prod(axis=1)
        scores = [((a - m)[:, :, None] * c).sum(axis=1) for m, c in ((p, below), (q, above))]
        main = (w * (y[:, 1] - np.exp(design @ beta)) / 1e4)[:, None] * design
        predicted = np.exp(design[:, :2] @ beta[:2] + 2 * beta[2])
        return np.column_stack([*scores, main, predicted / 1e4 - mean])

    theta, se = stacked_sandwich(equations, [0, 0, 0, 0, 0, 10, 0, 0, 0])
    estimator = jc.MSM(structural="z + cum(a)", propensity="z + x", numerator="z", link="log")
    fit = estimator.fit(jc.Panel(frame, **study.roles))
    assert_matches(fit, fit.params.index, {"estimate": theta[5:8], "se": se[5:8]})
    entry = {"estimate": 1e4 * theta[8], "se": 1e4 * se[8]}
    assert_matches(fit.predict(1), ["mean"], entry)
    assert fit.predict(0, at={"z": 1}).params["mean"] == pytest.approx(np.exp(theta[5:7].sum()))


def test_truncation_is_at_the_quantiles_and_is_reported():
    study = jc.simulate.sequential_study(450, periods=1, seed=9)
    frame = study.frame.assign(p=expit(-0.8 + 0.3 * study.frame["z"] + 1.2 * study.frame["x"]))
    estimator = jc.MSM(propensity=jc.Known("p"), numerator=None, truncate=(0.05, 0.9))
    fit = estimator.fit(jc.Panel(frame, **study.roles))
    weights = 1 / np.where(frame["a"] == 1, frame["p"], 1 - frame["p"])
    pulled = np.clip(weights, *np.quantile(weights, [0.05, 0.9], method="inverted_cdf"))
    expected = np.polyfit(frame["a"], frame["y"], 1, w=np.sqrt(pulled))[::-1]
    np.testing.assert_allclose(fit.params, expected, rtol=1e-9)
    assert f"changes {(pulled != weights).sum()} of them" in " ".join(str(fit).split())


def test_arms_share_a_regression_but_not_their_weights():
    study = jc.simulate.equivalence_trial(2000, difference=3, loss=0.1, seed=10)
    estimator = jc.MSM(structural="arm + cum(a)", propensity="x", censoring="x")
    fit = estimator.fit(study.data())
    assert_recovers(fit, {"beta[Intercept]": 50, "beta[arm[T.new]]": 3, "beta[cum(a)]": -4})
    models = set(fit.diagnostics().weights["model"])
    assert {"propensity [new]", "censoring [standard]"} <= models
    assert "left out of the treatment models" in " ".join(str(fit).split())


@given(scale=st.floats(1e-3, 1e4), seed=st.integers(0, 99))
def test_row_order_and_units_do_not_matter(study, fit, scale, seed):
    frame = study.frame.sample(frac=1, random_state=seed)
    frame = frame.assign(z=frame["z"] / scale + 100, y=frame["y"] * scale)
    other = jc.MSM(**MODELS).fit(jc.Panel(frame, **study.roles))
    np.testing.assert_allclose(other.params / scale, fit.params, rtol=1e-7)
    np.testing.assert_allclose(other.se / scale, fit.se, rtol=1e-6)


def test_stored_summaries_of_treatment_are_not_covariates(study, fit):
    by_subject = study.frame.groupby("id")["a"]
    frame = study.frame.assign(total=by_subject.cumsum(), before=by_subject.shift(fill_value=0))
    estimator = jc.MSM(**{**MODELS, "structural": "total", "numerator": "before"})
    stored = estimator.fit(jc.Panel(frame, **study.roles))
    assert_same(stored, fit)
    with pytest.raises(jc.SpecificationError, match="follows from the treatment history"):
        stored.predict(1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"structural": "cum(a) + x"}, r"baseline\(x\)"),
        ({"structural": "cum(a) + y"}, "cannot use the outcome"),
        ({"structural": "cum(a) + I(2 * cum(a))"}, "not identified"),
        ({"censoring": None}, "Give censoring="),
        ({"link": "logit"}, "from 0 to 1"),
        ({"truncate": 0.99}, "either side of 0.5"),
        ({"truncate": (1, 99)}, "either side of 0.5"),
        ({"numerator": jc.Regression("1", family="normal")}, "both be densities"),
    ],
)
def test_bad_input(study, options, message):
    with pytest.raises(jc.JaxCausalError, match=message):
        jc.MSM(**{**MODELS, **options}).fit(study.data())
