"""Weights whose mean is plainly not 1 are refused, and those that are so by chance are not."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxcausal as jc
from tests.assertions import assert_recovers

slow = pytest.mark.slow
NOT_ONE = r"weights have mean 0\.[567]\d* .*where it should be 1"


@pytest.fixture(scope="module")
def frame():
    """Nobody with x above 0 stays untreated, which a logistic model in x hides."""
    rng, n = np.random.default_rng(0), 3000
    x = rng.uniform(-1, 1, n)
    a = (rng.random(n) < 0.05) | (x > 0)
    return pd.DataFrame({"x": x, "a": a * 1, "y": (rng.random(n) < expit(x)) * 1})


@pytest.mark.parametrize("role", ["outcome", pytest.param("event", marks=slow)])
@pytest.mark.parametrize("kind", [jc.IPCW, pytest.param(jc.IPW, marks=slow)])
def test_a_mean_and_a_risk_are_refused_alike(frame, kind, role):
    with pytest.raises(jc.IdentificationError, match=NOT_ONE):
        kind(propensity="x").fit(jc.Panel(frame, treatment="a", **{role: "y"}))
    narrower = jc.Panel(frame.query("x < 0"), treatment="a", **{role: "y"})
    fit = kind(propensity="x").fit(narrower)
    assert abs(fit.params.item() - frame.query("x < 0")["y"].mean()) < 3 * fit.se.item()


@slow
def test_weights_for_loss_are_checked_too(frame):
    data = jc.Panel(frame.assign(y=frame["y"].where(frame["a"] == 0)), outcome="y")
    with pytest.raises(jc.IdentificationError, match=NOT_ONE):
        jc.ITT(censoring="x").fit(data)


@slow
def test_a_doubly_robust_estimate_is_right_by_its_outcome_model(frame):
    estimator = jc.DoublyRobust(propensity="x", outcome="x", link="logit")
    with pytest.raises(jc.IdentificationError, match="Positivity fails"):
        estimator.fit(jc.Panel(frame, treatment="a", outcome="y"))
    by_coin = jc.Panel(frame.assign(a=frame.index % 2, p=0.2), treatment="a", outcome="y")
    with pytest.warns(jc.JaxCausalWarning) as caught:
        fit = jc.DoublyRobust(propensity=jc.Known("p"), outcome="x").fit(by_coin)
    assert any("weights have mean 0.625" in str(x.message) for x in caught)
    assert_recovers(fit, pd.Series({"mean": 0.5}))


@slow
@pytest.mark.filterwarnings("ignore::jaxcausal.PositivityWarning")
def test_a_sample_that_lacks_its_rare_large_weights_is_not_refused():
    """Two subjects of 1,000 are expected to be treated, and by chance none is."""
    rng, chance = np.random.default_rng(0), np.repeat([0.002, 0.5], 1000)
    a = (rng.random(2000) < chance) & (chance > 0.1)
    data = jc.Panel(
        pd.DataFrame({"p": chance, "a": a * 1, "y": rng.random(2000)}), outcome="y", treatment="a"
    )
    with pytest.warns(jc.ModelWarning, match="can do so by chance"):
        jc.IPW(propensity=jc.Known("p"), regime=1).fit(data)


@slow
@pytest.mark.filterwarnings("ignore::jaxcausal.JaxCausalWarning")
def test_a_few_randomised_clusters_may_fall_unevenly():
    site = np.arange(2000) % 10
    frame = pd.DataFrame({"site": site, "a": (site < 2) * 1, "y": np.sin(np.arange(2000))})
    data = jc.Panel(frame, outcome="y", treatment="a", cluster="site")
    fit = jc.IPW(propensity=jc.Known(0.5), regime=1).fit(data)
    assert fit.params.item() == pytest.approx(frame["y"][site < 2].mean())


def test_a_model_that_plainly_needs_an_intercept_gets_one():
    rng, n = np.random.default_rng(0), 3000
    x = rng.normal(size=n)
    frame = pd.DataFrame({"x": x, "a": (rng.random(n) < expit(x - 1.5)) * 1, "y": x})
    data = jc.Panel(frame, outcome="y", treatment="a")
    with pytest.warns(jc.ModelWarning, match="weights would not average 1"):
        fit = jc.IPCW(propensity="0 + x").fit(data)
    pd.testing.assert_frame_equal(fit.summary(), jc.IPCW(propensity="x").fit(data).summary())
    assert_recovers(fit, pd.Series({"mean": 0.0}))

    even = jc.Panel(frame.assign(a=(rng.random(n) < expit(x)) * 1), outcome="y", treatment="a")
    assert list(jc.IPCW(propensity="0 + x").fit(even).nuisance["propensity"].index) == ["x"]
