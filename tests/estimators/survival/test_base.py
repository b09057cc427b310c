"""What SNFTM and CoxMSM must both do."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import jaxcausal as jc
from tests.assertions import assert_biased, assert_recovers, assert_same
from tests.estimators.survival.cohorts import MODELS

PSI = "psi[Intercept]"


def test_both_recover_the_truth_and_agree(study, nested, marginal):
    assert_recovers(nested, study.truth)
    assert_recovers(marginal, study.truth)
    assert abs(nested.params[PSI] - marginal.params["beta[a]"]) < 2 * marginal.se["beta[a]"]
    noise = study.frame.assign(x=np.random.default_rng(0).integers(2, size=len(study.frame)))
    for estimator in (nested.estimator, marginal.estimator):
        assert_biased(estimator.fit(jc.Episodes(noise, **study.roles)), study.truth)


def any_moment(n, phi3=0.0):
    """Treatment starts, and follow-up is lost, at any moment and sooner for the sick."""
    generator = np.random.default_rng(0)
    untreated = generator.exponential(5, n)
    x = (generator.random(n) < expit(2 - 0.6 * untreated)) * 1
    begins = generator.exponential(12 * np.exp(-1.5 * x))
    death = np.where(begins < untreated, begins + (untreated - begins) * np.exp(0.5), untreated)
    lost = generator.exponential(30 * np.exp(-x + phi3 * np.minimum(death, 6)))
    stop = np.minimum(np.minimum(death, lost), 6)
    on = begins < stop
    rows = pd.DataFrame({"id": np.arange(n), "start": begins * on, "stop": stop, "x": x})
    rows = rows.assign(a=on * 1, event=(stop == death) * 1)
    frame = pd.concat([rows, rows[on].assign(start=0.0, stop=begins[on], a=0, event=0)])
    return jc.Episodes(
        frame, id="id", start="start", stop="stop", treatment="a", event="event", end=6
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", [jc.SNFTM, pytest.param(jc.CoxMSM, marks=pytest.mark.slow)])
def test_treatment_and_loss_at_any_moment(kind):
    fit = kind(**MODELS).fit(any_moment(30_000))
    assert "propensity: Cox" in repr(fit) and "censoring: Cox" in repr(fit)
    assert_recovers(fit, {PSI: -0.5, "beta[a]": -0.5})


@pytest.mark.slow
@pytest.mark.parametrize("kind", [jc.SNFTM, pytest.param(jc.CoxMSM, marks=pytest.mark.slow)])
def test_loss_that_depends_on_survival(kind):
    fit = kind(**MODELS, phi3=-0.3).fit(any_moment(30_000, phi3=-0.3))
    assert_recovers(fit, {PSI: -0.5, "beta[a]": -0.5})


@pytest.mark.slow
def test_competing_events_have_their_own_model(study):
    last = ~study.frame["id"].duplicated(keep="last")
    leaves = last & (study.frame["event"] == 0) & (study.frame["stop"] < 8)
    frame = study.frame.assign(other=(leaves & (study.frame["id"] % 2 == 0)) * 1)
    data = jc.Episodes(frame, **study.roles, competing="other")
    fit = jc.SNFTM(**MODELS, competing="x", effect="direct").fit(data)
    assert_recovers(fit, study.truth)
    assert set(fit.nuisance) == {"propensity", "censoring", "competing"}


def test_an_end_that_nobody_reaches_is_flagged(study):
    with pytest.raises(jc.IdentificationError, match=r"Positivity fails|stand for only"):
        jc.SNFTM(**MODELS).fit(study.data(end=20))


@given(unit=st.floats(0.01, 400), origin=st.integers(-100, 100), seed=st.integers(0, 99))
def test_order_and_clock_do_not_matter(study, nested, marginal, unit, origin, seed):
    frame = study.frame.assign(end=8.0).sample(frac=1, random_state=seed)
    frame[["start", "stop", "end"]] = origin + unit * frame[["start", "stop", "end"]]
    data = jc.Episodes(frame, **study.roles | {"end": "end"})
    for fit in (nested, marginal):
        assert_same(fit, fit.estimator.fit(data), rtol=1e-6)


@pytest.mark.parametrize(
    ("estimator", "words"),
    [
        (jc.SNFTM(propensity="x"), "censoring="),
        (jc.CoxMSM(propensity="x"), "censoring="),
        (jc.SNFTM(propensity="x + a"), "precedes"),
        (jc.SNFTM(propensity="x + stop"), "not known when a row starts"),
        (jc.SNFTM(propensity="x", censoring="event"), "not known when a row starts"),
        (jc.SNFTM(**MODELS, decisions="x"), "wherever treatment changes"),
        (jc.CoxMSM(**MODELS, structural="a + lag(x)"), "changes over time"),
        (jc.CoxMSM(**MODELS, numerator="x"), "changes over time"),
        (jc.SNFTM(**MODELS, blip="1 + x", artificial_censoring="indicator"), "one term"),
    ],
)
def test_refusals(study, estimator, words):
    with pytest.raises(jc.DataError, match=words):
        estimator.fit(study.data())


@pytest.mark.slow
def test_a_longer_life_counts_as_the_benefit(nested, marginal):
    for fit in (nested, marginal, jc.pool([nested, nested])):
        assert fit.equivalence(0.1, fit.params.index[0]).non_inferior
    assert not nested.equivalence(0.1, better="higher").non_inferior
    assert jc.posterior_probabilities(nested.posterior(draws=10))["benefit"] == 1
