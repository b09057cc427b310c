"""Baseline adjustment: fit.adjusted(), and ITT(covariates=)."""

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from tests import datasets

COVARIATES = "cd40 + age + wtkg + karnof"
STUDY = jc.simulate.dropout_trial(150)
LOSS = {"censoring": "C(visit) + base"}
INTERACTED = f"C(arms) * ({COVARIATES} + C(strat))"
# On ACTG 175. The estimates are RobinCar2 0.2.2's, and the errors are from stacked equations.
PEER = {
    ("cd420", COVARIATES): {
        "means": [334.1724221, 404.3315584, 370.1777927, 376.8485465],
        "differences": [70.15913628, 36.00537054, 42.67612434],
        "se": [4.74028618, 6.119502, 4.99403717, 5.22296765],
        "difference_se": [7.37295419, 6.37130003, 6.46937187],
    },
    ("cd420", INTERACTED): {
        "means": [334.4630551, 404.2139962, 371.0421143, 376.7886519],
        "differences": [69.75094108, 36.57905921, 42.32559681],
        "se": [4.65557438, 6.0454507, 4.90550907, 5.21577271],
        "difference_se": [7.19786754, 6.2003993, 6.36074936],
    },
    ("cens", COVARIATES): {
        "means": [0.3422755423, 0.1958448294, 0.2101259563, 0.2261098349],
        "differences": [-0.1464307129, -0.132149586, -0.1161657074],
        "se": [0.0202451381, 0.0171910914, 0.017333756, 0.0171749352],
        "difference_se": [0.026466695, 0.0264360303, 0.0263287906],
    },
    ("cens", INTERACTED): {
        "means": [0.3395790202, 0.1977932208, 0.2114219851, 0.2261926281],
        "differences": [-0.1417857995, -0.1281570351, -0.1133863921],
        "se": [0.0199929993, 0.0171428242, 0.0171079786, 0.0171736529],
        "difference_se": [0.0261890983, 0.0260180765, 0.026179441],
    },
}


def assert_matches(fit, expected):
    np.testing.assert_allclose(fit.params, expected["means"] + expected["differences"], rtol=1e-7)
    np.testing.assert_allclose(fit.se, expected["se"] + expected["difference_se"], rtol=1e-6)


@pytest.mark.parametrize(("outcome", "formula"), PEER)
def test_one_regression_standardised_over_four_arms(outcome, formula):
    data = jc.Panel(datasets.actg175(), outcome=outcome, arm="arms")
    assert_matches(jc.ITT(covariates=formula).fit(data), PEER[outcome, formula])


def test_an_adjusted_mean_is_the_interacted_analysis_of_covariance():
    data = jc.Panel(datasets.actg175(), outcome="cd420", arm="arms")
    fit = jc.ITT().fit(data).adjusted(f"{COVARIATES} + C(strat)")
    assert_matches(fit, PEER["cd420", INTERACTED])


def test_weights_clusters_and_replicates_agree_with_the_regression():
    frame = STUDY.frame.query("visit == 1").assign(
        w=lambda x: x["id"] % 3, site=lambda x: x["id"] // 2
    )
    data = jc.Panel(frame, **STUDY.roles, weights="w", cluster="site")
    adjusted, direct = (
        jc.ITT().fit(data).adjusted("base"),
        jc.ITT(covariates="arm * base").fit(data),
    )
    pd.testing.assert_frame_equal(adjusted.summary(), direct.summary(), rtol=1e-6)
    pd.testing.assert_frame_equal(adjusted.bootstrap(5).draws, direct.bootstrap(5).draws, rtol=1e-6)
    pd.testing.assert_frame_equal(adjusted.ratio().summary(), direct.ratio().summary(), rtol=1e-6)


@pytest.mark.slow
def test_what_is_made_from_an_adjusted_fit_stays_adjusted():
    data = STUDY.data()
    fit = jc.ITT(**LOSS).fit(data).adjusted("base")
    expected = jc.ITT(**LOSS, phi3=0.1).fit(data).adjusted("base")
    row = fit.sensitivity(phi3=[0, 0.1]).table.query("phi3 > 0").set_index("parameter")
    pd.testing.assert_frame_equal(row[["estimate", "se"]], expected.summary()[["estimate", "se"]])
    earlier = jc.ITT(**LOSS, horizon=2).fit(data)
    pd.testing.assert_frame_equal(fit.at(2).summary(), earlier.adjusted("base").summary())
    assert (fit.at(2).se < earlier.se).all()
    assert "Adjusted for chance imbalance in base" in repr(fit.contrast(lambda p: p["difference"]))


@pytest.mark.slow
def test_a_regression_over_the_arms_takes_phi3_by_arm():
    data, grid = STUDY.data(), {"drug": [0.0, 0.2], "placebo": [-0.1]}
    joint = jc.ITT(**LOSS, covariates="1").fit(data).sensitivity(phi3=grid)
    apart = jc.ITT(**LOSS).fit(data).sensitivity(phi3=grid)
    pd.testing.assert_frame_equal(joint.table, apart.table, rtol=1e-6)
    pd.testing.assert_frame_equal(joint.outcome_units(), apart.outcome_units(), rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("later", "changes after baseline"),
        ("y", "not known at baseline"),
        ("off", "the treatment"),
        ("arm + base", "leave the arm"),
        ("1", "no term"),
        ("one_sided", "no slope in it"),
    ],
)
def test_refusals(formula, message):
    frame = STUDY.frame.assign(later=lambda x: x["y"], off=0, one_sided=lambda x: x["id"] < 9)
    fit = jc.ITT(**LOSS).fit(jc.Panel(frame, **STUDY.roles, treatment="off"))
    with pytest.raises(jc.JaxCausalError, match=message):
        fit.adjusted(formula)


def test_a_covariate_that_the_arm_has_moved_is_noticed():
    frame = STUDY.frame.assign(response=lambda x: x["base"] + 5 * (x["arm"] == "drug"))
    data = jc.Panel(frame, **STUDY.roles)
    fit = jc.ITT(**LOSS).fit(data)
    for adjust in (
        lambda: fit.adjusted("response"),
        lambda: jc.ITT(**LOSS, covariates="response").fit(data),
    ):
        with pytest.warns(jc.DataWarning, match="measured after baseline"):
            adjust()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["alpha3", "phi3"])
def test_a_selection_parameter_in_the_outcomes_units(name):
    """Tilting a normal outcome by exp(-a y) moves its mean by -a times its variance."""
    generator = np.random.default_rng(0)
    x, left = generator.normal(size=20_000), generator.random(20_000) < 0.3
    frame = pd.DataFrame({"x": x, "a": left * 1, "y": 5 * x + 2 * generator.normal(size=20_000)})
    frame.loc[left, "y"] = np.nan
    model = jc.IPCW(propensity="x") if name == "alpha3" else jc.ITT(censoring="x")
    fit = model.fit(jc.Panel(frame, outcome="y", treatment="a" if name == "alpha3" else None))
    grid = fit.sensitivity(**{name: [-0.1, 0, 0.1]})
    np.testing.assert_allclose(grid.outcome_units()["difference"], [0.4, 0, -0.4], atol=0.02)
    assert grid.plot(outcome_units=True).get_xlim()[1] > 0.35


def test_a_risk_and_all_that_follows_from_it_are_adjusted():
    generator = np.random.default_rng(0)
    x, arm = generator.normal(size=400), np.arange(400) % 2
    time = np.ceil(10 * generator.exponential(np.exp(0.3 * arm - x)))
    frame = pd.DataFrame({"x": x, "arm": arm, "t": time.clip(max=30), "d": time <= 30})
    plain = jc.ITT(horizon=20).fit(jc.Episodes(frame, stop="t", event="d", arm="arm"))
    fit = plain.adjusted("x")

    # With no censoring, a risk is a mean.
    mean = jc.ITT(covariates="C(arm) * x", link="identity")
    expected = mean.fit(jc.Panel(frame, outcome="t <= 10", arm="arm"))
    for found in (fit.at(10).summary(), fit.curve().table.query("time == 10")):
        np.testing.assert_allclose(found["estimate"], expected.params)
        np.testing.assert_allclose(found["se"], expected.se)
    expected = mean.fit(jc.Panel(frame, outcome="minimum(t, 25)", arm="arm"))
    np.testing.assert_allclose(fit.rmst(25).summary(), expected.summary())
    assert fit.hazard_ratio().se.item() < 0.9 * plain.hazard_ratio().se.item()
