"""The default standard errors, against the textbook and the full jackknife."""

from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import jaxcausal as jc
from jaxcausal.engine.compilation import Program
from jaxcausal.engine.problem import Problem

MODELS = {"propensity": "x", "censoring": "x"}


def two_arms(n, **columns):
    arm = np.arange(n) % 2
    y = np.random.default_rng(0).uniform(size=n) * (1 + arm)
    return pd.DataFrame({"arm": arm, "y": y, **columns})


def itt(frame, **roles):
    return jc.ITT().fit(jc.Panel(frame, outcome="y", arm="arm", control=0, **roles))


@pytest.fixture(scope="module")
def trial():
    return jc.simulate.equivalence_trial(60, periods=2, loss=0.15).data()


def test_two_plain_means_get_welchs_test():
    frame = two_arms(70)
    fit = itt(frame)
    welch = stats.ttest_ind(frame.y[frame.arm == 1], frame.y[frame.arm == 0], equal_var=False)
    assert fit.df["difference"] == pytest.approx(welch.df)
    assert fit.summary().loc["difference", "p_value"] == pytest.approx(welch.pvalue)
    np.testing.assert_allclose(fit.conf_int().loc["difference"], welch.confidence_interval())
    assert "corrected sandwich" in repr(fit)


def test_few_unequal_clusters_are_all_left_out():
    frame = two_arms(200)
    frame["site"] = frame["arm"] + 2 * np.searchsorted([10, 30, 80], frame.index, "right")
    fit, variance = itt(frame, cluster="site"), 0.0
    for _, own in frame.groupby("arm"):
        variance += 3 * np.var([own.y[own.site != site].mean() for site in own.site.unique()])
    assert fit.se["difference"] == pytest.approx(np.sqrt(variance))
    assert fit.df["mean[0]"] == pytest.approx(3)


def test_a_few_refits_come_near_the_whole_jackknife(trial):
    fit = jc.IPCW(**MODELS).fit(trial)
    np.testing.assert_allclose(fit.se, fit.jackknife().se, rtol=0.02)
    assert (fit.se > 1.01 * fit.sandwich().se).all()


def test_the_plain_sandwich_is_kept_by_what_is_made_from_it(trial):
    plain = jc.IPCW(**MODELS).fit(trial).sandwich()
    np.testing.assert_allclose(plain.cov, plain.influence.T @ plain.influence, atol=1e-12)
    assert "corrected" not in repr(plain)
    for made in (
        plain.ratio(),
        plain.contrast(lambda p: p["difference"]),
        plain.adjusted("baseline(x)"),
    ):
        assert np.isinf(made.df).all()
    np.testing.assert_allclose(plain.sensitivity(alpha3=[0.0]).table["se"], plain.se)


def test_a_large_study_is_not_refitted(monkeypatch):
    monkeypatch.delattr(Problem, "refits")
    fit = itt(two_arms(1000))
    pd.testing.assert_frame_equal(fit.summary(), fit.sandwich().summary())
    assert "corrected" not in repr(fit)


def test_the_refits_run_the_fits_own_program(monkeypatch):
    programs, executable = set(), Program.executable

    def noted(self, *arguments, **options):
        programs.add(found := executable(self, *arguments, **options))
        return found

    monkeypatch.setattr(Program, "executable", noted)
    assert np.isfinite(itt(two_arms(70)).df).all()
    assert len(programs) == 2  # the roots and the derivatives


def test_many_covariates_are_corrected_for_in_a_larger_study():
    x = np.random.default_rng(1).normal(size=(25, 800))
    columns = {f"x{i}": values for i, values in enumerate(x)}
    fit = itt(two_arms(800, **columns)).adjusted(" + ".join(columns))
    assert fit.se["difference"] == pytest.approx(fit.jackknife().se["difference"], rel=0.03)
    unbiased = fit.sandwich().se["difference"] / np.sqrt(1 - 26 / 400)
    assert fit.se["difference"] == pytest.approx(unbiased, rel=0.01)


@pytest.mark.parametrize(
    ("kind", "name", "grid"), [(jc.IPCW, "alpha3", [0, 0.05]), (jc.SNMM, "eta", [-4, 0, 1, 4])]
)
def test_each_point_of_a_curve_has_the_interval_of_a_fit_there(trial, kind, name, grid):
    table = kind(**MODELS).fit(trial).sensitivity(**{name: grid}).table
    there = kind(**MODELS, **{name: grid[-1]}).fit(trial)
    found = table[table[name] == grid[-1]][["lower", "upper"]]
    np.testing.assert_allclose(found, there.conf_int(), rtol=1e-5)


@pytest.mark.slow
def test_a_posterior_has_the_corrected_interval_and_stays_coherent():
    frame = two_arms(160, site=np.arange(160) % 12, a=(np.arange(160) % 7 == 0) * 1)
    data = jc.Panel(frame, outcome="y", arm="arm", control=0, treatment="a", cluster="site")
    fit = jc.IPCW(propensity="1").fit(data)
    posterior = fit.posterior(draws=2000, alpha3=dist.Normal(0, 1e-6))
    lower, upper = jc.posterior_summary(posterior).loc["mean[1]", ["lower", "upper"]]
    assert upper - lower == pytest.approx(np.ptp(fit.conf_int().loc["mean[1]"]), rel=0.1)
    draws = posterior.posterior
    np.testing.assert_allclose(draws["difference"], np.diff(draws["mean"])[..., 0], atol=1e-12)


def test_a_step_function_takes_t_limits_over_few_clusters():
    study = jc.simulate.switching_trial(160)
    frame = study.frame.sort_values("arm", kind="stable")
    frame["site"] = pd.factorize(frame["id"])[0] // 40
    fit = jc.RPSFTM().fit(jc.Episodes(frame, **study.roles, cluster="site"))
    assert fit.confidence_set().threshold == pytest.approx(stats.t.ppf(0.975, 6))


def test_a_heavy_weight_is_refitted_although_its_residual_is_small():
    frame = pd.read_csv(Path(__file__).parents[2] / "plans/format1/trial.csv", na_values="ND")
    roles = {"outcome": "y", "treatment": "a", "id": "id", "time": "time", "arm": "arm"}
    fit = jc.IPCW(propensity="x", alpha3=0.03).fit(jc.Panel(frame, **roles))
    np.testing.assert_allclose(fit.se, fit.jackknife().se, rtol=0.03)
