"""Where Wald's interval would fail, the fit's interval is its confidence set."""

import numpy as np
import pytest

import jaxcausal as jc

PSI = "psi[Intercept]"
pytestmark = pytest.mark.filterwarnings("ignore::jaxcausal.IdentificationWarning")  # fragile


def instrumented(compliers):
    study = jc.simulate.instrument_trial(1000, compliers=compliers)
    return study.frame, jc.SNMM(instrument="z").fit(study.data())


@pytest.fixture(scope="module")
def middling():
    return instrumented(0.15)


def test_the_limits_are_anderson_and_rubins(middling):
    frame, fit = middling
    for limit in fit.conf_int().loc[PSI]:
        groups = (frame["y"] - limit * frame["a"]).groupby(frame["z"])
        z = groups.mean().diff().iloc[1] / np.sqrt((groups.var(ddof=0) / groups.size()).sum())
        assert abs(z) == pytest.approx(1.96, abs=0.02)
    assert "its test does not reject" in repr(fit)
    plain = fit.sandwich().conf_int().loc[PSI]
    assert plain.mean() == pytest.approx(fit.params[PSI])


def test_what_is_made_from_psi_follows_its_limits(middling):
    _, fit = middling
    limits = fit.conf_int().loc[PSI].to_numpy()
    found = fit.contrast(lambda p: -3 * p[PSI]).conf_int().iloc[0]
    np.testing.assert_allclose(found, -3 * limits[::-1])
    verdict = fit.equivalence((limits[0], np.inf), PSI)
    assert verdict.p_non_inferior == pytest.approx(0.025, rel=1e-3)


def test_a_useless_instrument_limits_nothing():
    _, fit = instrumented(0.0)
    assert np.isinf(fit.conf_int()).all(axis=None)
    assert np.isinf(jc.pool([fit, fit]).conf_int()).all(axis=None)
    assert len(jc.compare({"it": fit}).plot().texts) == 2  # an arrow to each edge
    assert not fit.equivalence(1000, PSI).equivalent
    with pytest.raises(jc.IdentificationError, match="no limit"):
        fit.posterior(draws=20)


def test_a_strong_instrument_keeps_walds_interval():
    _, fit = instrumented(0.6)
    np.testing.assert_array_equal(fit.conf_int(), fit.sandwich().conf_int())


@pytest.mark.slow
def test_each_term_of_a_failure_time_model_has_a_score_interval():
    data = jc.simulate.survival_cohort(1500).data()
    fit = jc.SNFTM(propensity="x", blip="1 + I(x > 0)").fit(data)
    region = fit.confidence_set().table.query("accepted")
    for name, (lower, upper) in fit.conf_int().iterrows():
        assert region[name].min() < lower < fit.params[name] < upper < region[name].max()


@pytest.mark.slow
def test_a_sensitivity_curve_passes_through_the_interval():
    data = jc.simulate.instrument_trial(1000, compliers=0.15, loss=0.1).data()
    fit = jc.SNMM(instrument="z", censoring="a + x").fit(data)
    table = fit.sensitivity(phi3=[0.0]).table
    np.testing.assert_allclose(table[["lower", "upper"]], fit.conf_int(), rtol=1e-5)
