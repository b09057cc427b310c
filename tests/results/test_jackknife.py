"""What is made from a jackknifed fit keeps its variance and its degrees of freedom."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import jaxcausal as jc
from tests.assertions import assert_same

pytestmark = pytest.mark.filterwarnings("ignore::jaxcausal.JaxCausalWarning")  # of few clusters


def clustered(**roles):
    random = np.random.default_rng(0)
    site, a = np.repeat(np.arange(8), 30), random.binomial(1, 0.4, 240)
    y = a + random.normal(size=8)[site] + random.normal(size=240)
    frame = pd.DataFrame({"site": site, "arm": site % 2, "a": a, "y": y})
    return jc.Panel(frame, outcome="y", treatment="a", cluster="site", **roles)


@pytest.fixture(scope="module")
def sndm():
    return jc.SNDM(propensity="1").fit(clustered(arm="arm"))


@pytest.mark.slow
def test_a_prediction():
    fit = jc.MSM(structural="a", propensity="1").fit(clustered()).jackknife()
    np.testing.assert_allclose(fit.predict(0).conf_int().iloc[0], fit.conf_int().iloc[0])
    assert "jackknife" in repr(fit.predict(0))


def test_quantiles_and_ranks_borrow_the_correction_of_the_means(sndm):
    small, means = sndm.jackknife(), ["mean[0]", "mean[1]"]
    inflation = (small.se / sndm.sandwich().se)[means].max()
    for method in ("quantile", "rank_comparison"):
        plain, corrected = getattr(sndm.sandwich(), method)(), getattr(small, method)()
        np.testing.assert_allclose(corrected.se, inflation * plain.se)
        np.testing.assert_allclose(corrected.df, 3)
    np.testing.assert_allclose(sndm.quantile().se, np.sqrt(4 / 3) * sndm.sandwich().quantile().se)
    assert_same(sndm.quantile().jackknife(), small.quantile())


def test_a_score_set(sndm):
    name, small = "psi[0, Intercept]", sndm.jackknife()
    plain, corrected = sndm.sandwich().confidence_set(name), small.confidence_set(name)
    assert corrected.threshold == pytest.approx(stats.t.ppf(0.975, 3))
    assert corrected.lower < plain.lower and plain.upper < corrected.upper


def test_bounds():
    fit = jc.Bounds(range=(-100, 100)).fit(clustered()).jackknife()
    reach = fit.bounds().loc["mean", "lower"] - fit.bounds().loc["mean", "ci_lower"]
    assert reach == pytest.approx(stats.t.ppf(0.95, 7) * fit.se["lower"], rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("priors", [{}, {"alpha3": dist.Normal(0, 1e-6)}])
def test_a_posterior_has_the_jackknifes_interval(priors):
    fit = jc.IPCW(propensity="1").fit(clustered()).jackknife()
    found = jc.posterior_summary(fit.posterior(draws=2000, **priors)).loc["mean"]
    expected = fit.conf_int().loc["mean"]
    width = found["upper"] - found["lower"]
    assert width == pytest.approx(expected["upper"] - expected["lower"], rel=0.1)
