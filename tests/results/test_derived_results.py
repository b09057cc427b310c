"""What is made from a fit keeps its methods, its draws and its checks."""

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc

slow = pytest.mark.slow
ROLES = {"stop": "stop", "event": "event", "arm": "arm"}


def trial(seed=0, n=300):
    random, arm = np.random.default_rng(seed), np.arange(n) % 2
    x = random.normal(size=n)
    death = random.exponential(np.exp(0.5 * arm - x))
    frame = {"stop": np.minimum(death, 2), "event": 1 * (death < 2), "arm": arm, "a": arm, "x": x}
    return pd.DataFrame(frame)


@pytest.fixture(scope="module")
def fits():
    return [jc.ITT().fit(jc.Episodes(trial(seed), **ROLES)) for seed in range(3)]


@slow
def test_an_adjusted_cox_model_keeps_its_methods():
    fit = jc.CoxMSM(propensity="1").fit(jc.Episodes(trial(), **ROLES, treatment="a"))
    adjusted = fit.adjusted("x")
    assert adjusted.hazard_ratio().params.item() == pytest.approx(np.exp(adjusted.params.item()))
    assert fit.hazard_ratio().adjusted("x").params.item() == pytest.approx(
        np.exp(adjusted.params.item())
    )
    pd.testing.assert_frame_equal(adjusted.at(1).summary(), fit.at(1).adjusted("x").summary())
    assert adjusted.at(1).se["difference"] < fit.at(1).se["difference"]


def test_a_curve_that_was_drawn_before_does_not_undo_an_adjustment(fits):
    fits[0].rmst()
    adjusted = fits[0].adjusted("x")
    table = adjusted.curve(times=[2]).table
    np.testing.assert_allclose(table["estimate"], adjusted.params)


@slow
def test_an_adjusted_g_estimate_keeps_its_methods_and_its_interval_is_adjusted():
    study = jc.simulate.equivalence_trial(300, periods=1)
    frame = study.frame.assign(z=study.frame["x"])
    fit = jc.SNMM(propensity="x").fit(jc.Panel(frame, **study.roles))
    adjusted, name = fit.adjusted("z"), fit._tested(None)[0]
    assert type(adjusted) is type(fit)
    (found,) = adjusted.confidence_set(name).intervals
    np.testing.assert_allclose(found, adjusted.conf_int().loc[name], 1e-4)


@slow
def test_a_contrast_uses_the_replicates_of_what_it_is_made_from():
    fit = jc.RPSFTM().fit(jc.simulate.switching_trial(100).data())
    risk = fit.at(1.0, draws=60, seed=7)
    twice = risk.contrast(lambda p: 2 * p["difference"]).contrast(lambda p: p["contrast"])
    assert twice.se.item() == pytest.approx(2 * risk.se["difference"])
    ratio = risk.ratio()
    same = ratio.contrast(lambda p: p["ratio"])
    np.testing.assert_allclose(same.summary(), ratio.summary())
    with pytest.raises(jc.SpecificationError, match="different times"):
        jc.pool([risk, fit.at(0.5, draws=60)])


@slow
def test_what_is_read_off_bootstrapped_curves_is_read_again_with_the_same_replicates():
    fit, drawn = jc.RPSFTM().fit(jc.simulate.switching_trial(100).data()), {"draws": 30, "seed": 7}
    risk = fit.at(1.0, **drawn)
    for found, expected in (
        (risk.ratio().at(1.5), fit.at(1.5, **drawn).ratio()),
        (risk.rmst(), fit.rmst(1.0, **drawn)),
        (fit.ratio(**drawn), fit.at(**drawn).ratio()),
    ):
        pd.testing.assert_frame_equal(found.summary(), expected.summary())
    with pytest.raises(jc.SpecificationError, match="needs a fit of risks"):
        risk.rmst().at(1.5)
    assert type(fit.hazard_ratio(method="itt")) is jc.Fit


def test_a_derived_fit_keeps_all_that_is_not_named():
    fit = jc.ITT().fit(jc.Episodes(trial(), **ROLES, control=0, better="lower"))
    ratio = fit.sandwich().adjusted("x").rmst(1).ratio()
    printed = repr(ratio)
    assert "Adjusted for chance imbalance in x" in printed and "from time 0 to 1" in printed
    assert np.isinf(ratio.df).all() and ratio.equivalence(1.25).better == "higher"
    assert "Adjusted" not in repr(fit)


def test_a_bootstrap_has_contrasts(fits):
    replicates = fits[0].bootstrap(10)
    found = replicates.contrast(lambda p: p["risk[1]"] - p["risk[0]"])
    np.testing.assert_allclose(found.draws["contrast"], replicates.draws["difference"])


def test_a_pooled_fit_is_read_at_other_times(fits):
    pooled = jc.pool(fits, df=50)
    for method, arguments in (("at", [1]), ("rmst", [1]), ("ratio", []), ("hazard_ratio", [])):
        expected = jc.pool([getattr(x, method)(*arguments) for x in fits], df=50)
        found = getattr(pooled, method)(*arguments)
        pd.testing.assert_frame_equal(found.summary(), expected.summary())
    plain = jc.pool([x.sandwich() for x in fits])
    curve = plain.curve(times=[1]).table
    np.testing.assert_allclose(curve[["estimate", "se"]], plain.at(1).summary().iloc[:, :2])
    doubled = pooled.contrast(lambda p: 2 * p["difference"]).at(1)
    assert doubled.params.item() == pytest.approx(2 * pooled.at(1).params["difference"])


def test_pooling_compares_what_is_estimated_and_not_how_it_was_asked_for(fits):
    direct = jc.ITT(horizon=1).fit(jc.Episodes(trial(1), **ROLES))
    expected = jc.pool([x.at(1) for x in fits[:2]]).params
    pd.testing.assert_series_equal(jc.pool([fits[0].at(1.0), direct]).params, expected)
    with pytest.raises(jc.SpecificationError, match=r"differ in adjusted\(\)"):
        jc.pool([fits[0], fits[1].adjusted("x")])
    with pytest.raises(jc.SpecificationError, match="all follow-up and 1"):
        jc.pool([fits[0].hazard_ratio(), direct.hazard_ratio()])


@pytest.mark.parametrize("terms", ["x + x:arm", "x + x:a", "x + product"])
def test_a_hazard_ratio_takes_no_interaction_with_the_arm(terms):
    frame = trial().assign(product=lambda x: x["x"] * x["arm"])
    fit = jc.ITT().fit(jc.Episodes(frame, **ROLES))
    with pytest.raises(jc.SpecificationError, match="tells the arm"):
        fit.hazard_ratio(covariates=terms)


def test_absurd_sizes_are_refused_at_once(fits):
    with pytest.raises(jc.SpecificationError, match="1,000,000,000 draws"):
        fits[0].bootstrap(10**9)
    with pytest.raises(jc.SpecificationError, match="1,000,000,000 times"):
        fits[0].curve(times=range(10**9))


@slow
def test_a_jackknife_of_a_huge_study_is_refused():
    fit = jc.ITT().fit(jc.Panel(trial(n=100_002), outcome="x"))
    with pytest.raises(jc.SpecificationError, match="100,002 subjects to leave out"):
        fit.jackknife()
