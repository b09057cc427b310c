"""Likelihoods that integrate out the outcomes of those lost to follow-up, and their posteriors."""

import dataclasses
import re

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, special, stats

import jaxcausal as jc
from tests import datasets
from tests.assertions import assert_biased, assert_recovers, assert_same

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*(effective draws|R-hat)")]

Likelihood = jc.MarginalLikelihood
X, BORROWED = {"x": "lag(x)"}, {"x": "lag(x) + lag(a)"}
SHORT = {"method": "nuts", "chains": 1, "warmup": 100, "draws": 500}


def trial(n, **options):
    return jc.simulate.equivalence_trial(n, **{"stopping": 0.4, "loss": 0.3} | options)


def named_fit(fit, data, **priors):
    """The fit in the call that the refusal gives, and the refusal."""
    with pytest.raises(jc.SpecificationError, match="weighted for loss") as refusal:
        fit.posterior(method="nuts", **priors)
    call = re.search(r"by (dataclasses.*)\.posterior\(method='nuts'\)", str(refusal.value))[1]
    return eval(call, {"dataclasses": dataclasses, "fit": fit, "data": data}), str(refusal.value)


def assert_near_the_maximum(posterior, fit, spread=None):
    summary, spread = jc.posterior_summary(posterior), fit.se if spread is None else spread
    assert not posterior.sample_stats["diverging"].any()
    assert ((summary["mean"] - fit.params) / spread).abs().max() < 0.25
    np.testing.assert_allclose(summary["sd"][fit.params.index], spread, rtol=0.25)


def test_a_blip_with_loss_recovers_the_truth():
    study = trial(8000)
    fit = Likelihood(covariates=BORROWED, blip="1", borrow=True, integrate_loss=True)
    assert_recovers(fit.fit(study.data()), study.truth)
    naive = dataclasses.replace(fit, integrate_loss=False, censoring="1")
    assert_biased(naive.fit(study.data()), {"mean": study.truth["mean"]})


def test_phi3_as_a_factor_recovers_the_truth():
    study = trial(4000, periods=1, phi3=0.1)
    fit = Likelihood(covariates={"x": "1"}, censoring="x", integrate_loss=True)
    assert_recovers(dataclasses.replace(fit, phi3=0.1).fit(study.data()), {"mean": 50})
    assert_biased(fit.fit(study.data()), {"mean": 50})


def test_a_blip_a_scale_and_phi3_match_the_likelihood_written_out():
    study = trial(400, periods=1, phi3=0.05)
    options = {"outcome": "1", "blip": "1", "scale": "1", "censoring": "a", "phi3": 0.05}
    fit = Likelihood(**options, integrate_loss=True).fit(study.data())
    y, a = study.frame[["y", "a"]].to_numpy(float).T
    seen, (nodes, shares) = ~np.isnan(y), np.polynomial.hermite_e.hermegauss(60)

    def minus_log_likelihood(p):
        h, staying = (y - 50 - p[2] * a) * np.exp(-p[3] * a) + 50, p[4] + p[5] * a
        known = stats.norm.logpdf(h, p[0], p[1]) - p[3] * a
        known += special.log_expit(staying + 0.05 * (h - 50))
        lost = special.expit(-staying[:, None] - 0.05 * (p[0] + p[1] * nodes - 50))
        return -known[seen].sum() - np.log(lost @ shares / shares.sum())[~seen].sum()

    best = optimize.minimize(minus_log_likelihood, [50, 10, -4, 0, 1, 0])
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-4)
    assert fit.params["mean"] == pytest.approx(best.x[0], abs=1e-3)


def test_an_ignorable_model_of_loss_moves_no_estimate():
    data = trial(500).data()
    factor = Likelihood(covariates=X, censoring="x", integrate_loss=True)
    assert_same(factor.fit(data), Likelihood(covariates=X).fit(data))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outcome": "1", "censoring": "x"}, "does not adjust for x"),
        ({"covariates": X, "blip": "1"}, "depend on x, which the likelihood no longer models"),
        ({"covariates": X, "blip": "1", "censoring": "x"}, "no longer models"),
        ({"covariates": X, "phi3": 0.1}, "needs censoring="),
    ],
)
def test_loss_that_the_likelihood_does_not_explain_is_refused(options, message):
    with pytest.raises(jc.SpecificationError, match=message):
        Likelihood(**options, integrate_loss=True).fit(trial(300).data())


def test_the_named_call_drops_a_blip_that_cannot_be_kept():
    data = trial(500).data()
    fit, words = named_fit(Likelihood(covariates=X, blip="1", censoring="x").fit(data), data)
    assert "leaves out the blip" in words and "borrow=True" in words
    assert_near_the_maximum(fit.posterior(**SHORT), fit)


def test_the_named_call_models_what_the_weights_adjusted_for():
    data = trial(500, stopping=0.0).data()
    fit, _ = named_fit(Likelihood(censoring="x").fit(data), data)
    assert_same(fit, Likelihood(covariates=X).fit(data))


def test_a_prior_on_phi3_needs_no_other_fit_if_no_leaver_has_an_outcome():
    study = trial(300, periods=1)
    data = jc.Panel(study.frame.assign(y=lambda x: x["y"].where(x["a"] == 0)), **study.roles)
    fit = Likelihood(covariates={"x": "1"}, censoring="x", nodes=24).fit(data)
    posterior = fit.posterior(**SHORT, phi3=dist.Normal(0.05, 1e-4))
    assert_near_the_maximum(posterior, dataclasses.replace(fit.estimator, phi3=0.05).fit(data))


def test_with_sampling_weights_the_default_method_is_named():
    study = trial(200)
    data = jc.Panel(study.frame.assign(w=1 + study.frame["id"] % 2), **study.roles, weights="w")
    fit = Likelihood(covariates=X).fit(data)
    with pytest.raises(jc.SpecificationError, match=r"sampling weights\. Call fit\.posterior\(\)"):
        fit.posterior(method="nuts")
    assert fit.posterior(draws=10).posterior.sizes["draw"] == 10


class TestACTG175:
    @pytest.fixture
    def frame(self):
        return datasets.actg175()

    @staticmethod
    def panel(frame):
        return jc.Panel(frame, outcome="cd496", arm="arms", control=0, treatment="offtrt")

    @pytest.mark.parametrize("blip", [None, "1"])
    def test_the_named_call_samples_about_least_squares(self, frame, blip):
        data = self.panel(frame)
        weighted = Likelihood(outcome="cd420", blip=blip, censoring="cd420 + age").fit(data)
        fit, _ = named_fit(weighted, data)
        arm = frame.query("arms == 1")
        used = arm.dropna(subset="cd496").query("offtrt < 2" if blip else "offtrt == 0")
        columns = ["cd420", "age", "offtrt"][: 3 if blip else 2]
        slopes = np.linalg.lstsq(used[columns].assign(one=1), used["cd496"], rcond=None)[0]
        mean = arm.assign(offtrt=0)[columns].assign(one=1).mean() @ slopes
        assert fit.params["mean[1]"] == pytest.approx(mean, rel=1e-7)
        posterior = fit.posterior(**SHORT)
        summary = jc.posterior_summary(posterior)
        assert ((summary["mean"] - fit.params) / fit.se).abs().max() < 0.25
        means = [name for name in fit.params.index if not name.startswith("psi")]
        np.testing.assert_allclose(summary["sd"][means], fit.se[means], rtol=0.25)

    def test_a_prior_on_phi3_widens_it_as_the_slope_predicts(self, frame):
        data = jc.Panel(frame.query("arms == 1"), outcome="cd496", treatment="offtrt")
        weighted = Likelihood(outcome="cd420", censoring="cd420", nodes=24).fit(data)
        fit, words = named_fit(weighted, data, phi3=(prior := dist.Normal(0, 0.002)))
        assert "phi3 multiplies Y(d)" in words
        posterior = fit.posterior(**SHORT, phi3=prior)
        phi3 = jc.posterior_summary(posterior).loc["phi3"]
        there = dataclasses.replace(fit.estimator, phi3=phi3["mean"]).fit(data)
        spread = np.hypot(there.se, there.slopes("phi3")["phi3"] * phi3["sd"])
        assert_near_the_maximum(posterior, there, spread)
        assert [ax.get_xlabel() for ax in jc.plot_posterior(posterior).axes] == ["mean", "phi3"]
