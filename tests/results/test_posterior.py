import os
import subprocess
import sys

import matplotlib
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import jaxcausal as jc
from jaxcausal.results.posteriors.posterior import arviz

trial = jc.simulate.equivalence_trial
SNDM = jc.SNDM(propensity="C(time) + x")


@pytest.fixture(scope="module")
def fit():
    return SNDM.fit(trial(500).data())


@pytest.fixture(scope="module")
def wide(fit):
    return fit.posterior(alpha3=dist.Normal(0, 0.03))


@pytest.mark.slow
def test_a_near_point_prior_gives_the_frequentist_interval(fit):
    summary = jc.posterior_summary(fit.posterior(alpha3=dist.Normal(0, 1e-6))).loc[fit.params.index]
    gaps = (summary[["lower", "upper"]] - fit.conf_int()).div(fit.se, axis=0)
    assert gaps.abs().max(axis=None) < 0.3  # 3.5 Monte Carlo errors of a quantile


def test_a_wide_prior_widens_it_as_the_slope_predicts(fit, wide):
    predicted = np.hypot(fit.se, 0.03 * fit.slopes("alpha3")["alpha3"])
    np.testing.assert_allclose(
        jc.posterior_summary(wide)["sd"][fit.params.index], predicted, rtol=0.1
    )
    np.testing.assert_array_equal(wide.posterior["alpha3"], wide.prior["alpha3"])


def test_arviz_reads_it(wide, tmp_path):
    assert set(wide.posterior.data_vars) == {"mean", "psi", "difference", "alpha3"}
    assert wide.posterior["psi"].dims == ("chain", "draw", "arm", "term")
    assert "psi[new, Intercept]" in arviz().summary(wide, kind="stats").index
    jc.save_posterior(wide, tmp_path / "draws.nc")
    again = arviz().from_netcdf(tmp_path / "draws.nc")
    assert jc.posterior_summary(again).equals(jc.posterior_summary(wide))
    assert [path.name for path in tmp_path.iterdir()] == ["draws.nc"]


def test_probabilities(wide):
    draws = wide.posterior["difference"].values
    found = jc.posterior_probabilities(wide, 1, better="lower")
    assert found.tolist() == [(draws < 0).mean(), (abs(draws) < 1).mean(), (draws < 1).mean()]


def test_the_seed_fixes_the_draws(fit):
    first, same, other = (
        fit.posterior(alpha3=dist.Uniform(0, 0.05), draws=10, seed=seed).posterior["mean"].values
        for seed in (1, 1, 2)
    )
    np.testing.assert_array_equal(first, same)
    assert not np.isclose(first, other).any()


@pytest.mark.slow
def test_priors_by_arm(fit):
    def hierarchy():
        centre = numpyro.sample("centre", dist.Normal(0, 0.04))
        numpyro.sample("alpha3", dist.Normal(centre, 0.02).expand([2]))

    joint = fit.posterior(model=hierarchy, draws=300).posterior["alpha3"]
    assert np.corrcoef(joint.values[0].T)[0, 1] == pytest.approx(0.8, abs=0.07)
    one = jc.posterior_summary(fit.posterior(alpha3={"standard": dist.Delta(0.05)}, draws=300))
    expected = jc.SNDM(propensity="C(time) + x", alpha3={"standard": 0.05}).fit(trial(500).data())
    assert ((one["mean"] - expected.params) / expected.se).abs().max() < 0.2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha3": 0.1}, "NumPyro distribution"),
        ({"alpha3": dist.Normal(np.zeros(3), 1)}, r"shape \(3,\)"),
        ({"model": lambda: numpyro.sample("b", dist.Normal())}, "site named alpha3"),
        ({"method": "nuts"}, "full likelihood"),
        ({"phi3": dist.Normal()}, "nobody is lost"),
    ],
)
def test_bad_priors_are_refused(fit, options, message):
    with pytest.raises(jc.SpecificationError, match=message):
        fit.posterior(**options)


@pytest.mark.slow
def test_intervals_cover_when_the_truth_is_drawn_from_the_prior(monkeypatch):
    monkeypatch.setenv("JAXCAUSAL_COMPILE", "full")
    prior, covered = dist.Normal(0, 0.03), []
    for seed, alpha3 in enumerate(np.random.default_rng(0).normal(0, 0.03, 300)):
        fit = SNDM.fit(trial(500, stopping=0.5, alpha3=alpha3, seed=seed).data())
        limits = jc.posterior_summary(fit.posterior(alpha3=prior, draws=400, seed=seed)).loc["mean"]
        covered.append(limits["lower"] <= 50 <= limits["upper"])
    print(f"coverage {np.mean(covered):.3f}")
    assert abs(np.mean(covered) - 0.95) < 3.3 * np.sqrt(0.95 * 0.05 / 300)


@pytest.mark.slow
def test_arviz_needs_no_cache_folder(tmp_path):
    (tmp_path / "file").touch()
    nowhere = str(tmp_path / "file" / "folder")
    settings = {"HOME": nowhere, "XDG_CACHE_HOME": nowhere}
    settings["MPLCONFIGDIR"] = matplotlib.get_cachedir()  # spares a search for fonts
    code = "from jaxcausal.results.posteriors.posterior import arviz; arviz().summary"
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | settings)
