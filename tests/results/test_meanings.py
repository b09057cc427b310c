"""Derived results keep the direction of benefit, the control and the default parameter."""

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from jaxcausal.results.posteriors.posterior import arviz

pytestmark = pytest.mark.slow


def trial_frame():
    """The new arm is worse by 2, and the outcome rises steeply with its baseline value."""
    random = np.random.default_rng(0)
    arm, base = np.repeat(["standard", "new"], 100), random.normal(size=200)
    y = 20 + 3 * base - 2 * (arm == "new") + random.normal(size=200)
    a = random.binomial(1, 0.2, 200)
    return pd.DataFrame(
        {"arm": arm, "coded": 1 * (arm == "standard"), "base": base, "y": y, "a": a}
    )


def trial(arm="arm", control="standard"):
    roles = {"outcome": "y", "treatment": "a", "better": "higher"}
    return jc.Panel(trial_frame(), arm=arm, control=control, **roles)


CONTROL = "arm new minus arm standard, the control"


@pytest.fixture(scope="module")
def fit():
    return jc.IPCW(propensity="1").fit(trial())


@pytest.fixture(scope="module")
def harmful():
    data = jc.simulate.survival_cohort(300, psi=0.9).data()
    return jc.CoxMSM(structural="a", propensity="x").fit(data)


@pytest.mark.parametrize(
    ("function", "better"),
    [
        (lambda p: p["difference"], "higher"),
        (lambda p: -p["difference"], "lower"),
        (lambda p: p["mean[new]"] / p["mean[standard]"], "higher"),
        (lambda p: np.log(p["mean[standard]"] / p["mean[new]"]), "lower"),
        (lambda p: p["mean[standard]"] - p["mean[new]"], "lower"),
        (lambda p: -p["difference"] / p["mean[new]"], "lower"),
        (lambda p: p["mean[standard]"], "higher"),
        (lambda p: p["mean[new]"] + p["mean[standard]"], "higher"),
        (lambda p: p["difference"] ** 2, None),
        (lambda p: abs(p["difference"]), None),
        (lambda p: 1 / p["difference"], None),
    ],
)
def test_a_contrast_takes_its_direction_from_its_slopes(fit, function, better):
    assert fit.contrast(function).equivalence(2).better == better
    assert jc.pool([fit, fit]).contrast(function).equivalence(2).better == better


def test_without_a_clear_direction_there_is_no_verdict_on_non_inferiority(fit):
    square = fit.contrast(lambda p: p["difference"] ** 2)
    result = square.equivalence(100)
    assert result.equivalent and "no verdict" in repr(result)
    with pytest.raises(jc.SpecificationError, match="better="):
        bool(result.non_inferior)
    with pytest.raises(jc.SpecificationError, match="better="):
        jc.posterior_probabilities(square.posterior(draws=10))
    assert square.equivalence(100, better="lower").non_inferior


def test_the_first_regime_is_not_assumed_to_be_the_users_control():
    data = jc.Panel(trial_frame(), outcome="y", treatment="a", better="higher")
    fit = jc.IPW(propensity="1", regime={"always": 1, "never": 0}).fit(data)
    assert "regime never minus regime always, the control" in repr(fit.equivalence(1))
    forwards = fit.contrast(lambda p: p["mean[never]"] / p["mean[always]"])
    backwards = fit.contrast(lambda p: p["mean[always]"] / p["mean[never]"])
    assert [x.equivalence(2).better for x in (forwards, backwards)] == ["higher", None]


def test_a_harmful_treatment_is_never_non_inferior(harmful, tmp_path):
    ratio = harmful.contrast(lambda p: np.exp(p["beta[a]"]))
    inverse = ratio.contrast(lambda p: 1 / p["contrast"])
    for result in (ratio, inverse, jc.pool([ratio, ratio])):
        assert not result.equivalence((0.8, 1.25)).non_inferior
    pooled = jc.pool([harmful.bootstrap(20, seed) for seed in (0, 1)])
    assert not pooled.equivalence(np.log(1.25)).non_inferior
    draws = harmful.posterior(draws=20).posterior["beta"].to_numpy()
    for result in (harmful, ratio, inverse):
        jc.save_posterior(result.posterior(draws=20), tmp_path / "draws.nc")
        with arviz().rc_context({"data.load": "eager"} if arviz().__version__ < "1" else {}):
            saved = arviz().from_netcdf(tmp_path / "draws.nc")
        assert jc.posterior_probabilities(saved)["benefit"] == (draws < 0).mean() < 0.1


def test_the_benefit_of_a_ratio_is_judged_against_one(fit):
    ratio = fit.contrast(lambda p: p["mean[new]"] / p["mean[standard]"])
    chances = [jc.posterior_probabilities(x.posterior(draws=20))["benefit"] for x in (fit, ratio)]
    assert chances[0] == chances[1] < 0.1


def test_a_contrasts_function_is_not_read_again(fit):
    scale = {"by": 2.0}
    doubled = fit.contrast(lambda p: float(p["difference"]) * scale["by"])
    scale["by"] = 100.0
    expected = 2 * fit.bootstrap(5).draws["difference"]
    np.testing.assert_allclose(doubled.bootstrap(5).draws["contrast"], expected)


def test_every_printed_difference_names_its_control(fit, tmp_path):
    curve, halved = fit.sensitivity(alpha3=[0, 0.1]), fit.contrast(lambda p: p["difference"] / 2)
    results = jc.report(fit, tmp_path, margin=1, sensitivity=curve)
    printed = [
        *(fit, halved, fit.bootstrap(5), jc.pool([fit, fit]), jc.compare(fit), results),
        *(fit.equivalence(1), halved.equivalence(1), curve, curve.tipping_point()),
        jc.pool([fit.bootstrap(5), fit.bootstrap(5)]),
        fit.confidence_set(),
        jc.posterior_probabilities(fit.posterior(draws=20)),
        jc.Bounds(range=(0, 50)).fit(trial()),
    ]
    for result in printed:
        assert CONTROL in repr(result)
    for html in (fit._repr_html_(), (tmp_path / "report.html").read_text("utf-8")):
        assert CONTROL in html


def test_bootstraps_with_different_controls_are_not_pooled(fit):
    other = fit.estimator.fit(trial(control="new"))
    with pytest.raises(jc.SpecificationError, match="different control"):
        jc.pool([fit.bootstrap(5), other.bootstrap(5)])


def test_the_default_parameter_is_the_arms_effect(tmp_path):
    fit = jc.IPW(propensity="1", structural="base + arm").fit(trial())
    effect = "beta[arm[T.new]]"
    assert fit.confidence_set().parameter == jc.compare(fit).parameter == effect
    assert jc.report(fit, tmp_path).parameters == [effect]
    assert jc.posterior_probabilities(fit.posterior(draws=20)).name == effect
    assert effect in fit.test().name


def test_an_adjusted_fit_tips_the_arms_effect():
    frame = trial_frame()
    frame.loc[::7, "y"] = np.nan
    data = jc.Panel(frame, outcome="y", arm="arm", control="standard")
    fit = jc.IPW(censoring="base", structural="base + arm").fit(data)
    assert fit.sensitivity(phi3=[0, 0.1]).tipping_point().parameter == "beta[arm[T.new]]"
    assert fit.sensitivity_guide().covariates["parameter"].item() == "beta[arm[T.new]]"
    both, one = fit.slopes("phi3"), fit.sensitivity(phi3={"new": [0], "standard": [0]}).slopes
    np.testing.assert_allclose(one.filter(like="slope").sum(axis=1), both["phi3"], rtol=1e-6)


@pytest.mark.parametrize(("term", "effect"), [("coded", "coded"), ("C(coded)", "C(coded)[T.1]")])
def test_a_coefficient_of_the_control_arm_is_better_when_lower(term, effect):
    fit = jc.IPW(propensity="1", structural=f"base + {term}").fit(trial("coded", 1))
    result = fit.equivalence(1, f"beta[{effect}]")
    assert result.estimate > 1 and not result.non_inferior
    assert "compares arm 1 with arm 0; the control is arm 1" in repr(result)


def test_the_default_parameter_is_the_treatments_effect():
    data = jc.Panel(trial_frame(), outcome="y", treatment="a")
    fit = jc.MSM(structural="base + base:a + a", propensity="1").fit(data)
    assert fit.confidence_set().parameter == "beta[a]"


@pytest.mark.parametrize("structural", ["base", "0 + arm + base"])
def test_without_an_effect_the_user_is_asked(structural, tmp_path):
    fit = jc.IPW(propensity="1", structural=structural).fit(trial())
    comparison = jc.compare(fit)
    for method in (fit.confidence_set, fit.test, comparison.summary):
        with pytest.raises(jc.SpecificationError, match="Name the parameter"):
            method()
    assert "Name the parameter" in repr(comparison)
    with pytest.warns(jc.DataWarning, match="Name the parameter"):
        results = jc.report(fit, tmp_path, posterior=fit.posterior(draws=20))
    assert results.parameters == []
