"""Estimates that rest on a few subjects or clusters."""

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc

N = 400


def study(seed=0, **columns):
    return pd.DataFrame({"y": np.random.default_rng(seed).normal(size=N), **columns})


def itt(frame, **roles):
    return jc.ITT().fit(jc.Panel(frame, outcome="y", **roles))


def test_few_clusters_in_one_arm_need_no_warning_but_one_is_refused():
    site = np.arange(N) // 20
    fit = itt(study(site=site, arm=np.where(site < 3, "new", "old")), arm="arm", cluster="site")
    assert fit.df["mean[new]"] == pytest.approx(2)
    with pytest.raises(jc.DataError, match="Arm 'new' lies in a single cluster"):
        frame = study(site=site, arm=np.where(site < 1, "new", "old"), x=np.arange(N) % 7)
        jc.ITT(covariates="x").fit(jc.Panel(frame, outcome="y", arm="arm", cluster="site"))


def test_followers_who_are_all_in_one_cluster_or_are_one_subject():
    estimator, roles = jc.ICE(outcome="1", regime=1), {"outcome": "y", "treatment": "a"}
    frame = study(site=np.arange(N) // 20, a=(np.arange(N) < 20) * 1)
    with pytest.raises(jc.IdentificationError, match="mean rests on only one cluster"):
        estimator.fit(jc.Panel(frame, **roles, cluster="site"))
    with pytest.raises(jc.IdentificationError, match="outcome of one subject"):
        estimator.fit(jc.Panel(frame.assign(a=(frame.index == 0) * 1), **roles))


@pytest.mark.slow
def test_a_learned_fit_is_corrected_too():
    from sklearn.linear_model import LinearRegression

    x = np.random.default_rng(1).normal(size=N)
    frame = study(site=np.arange(N) // 40, a=np.arange(N) % 2, x=x)
    estimator = jc.DoublyRobust(propensity="x", outcome=jc.Learner(LinearRegression(), "x"))
    fit = estimator.fit(jc.Panel(frame, outcome="y", treatment="a", cluster="site"))
    assert fit.df["mean"] <= 9 and fit.se["mean"] > fit.sandwich().se["mean"]


def test_heavy_sampling_weights():
    with pytest.warns(jc.DataWarning, match="Very few subjects carry mean"):
        fit = itt(study(w=np.where(np.arange(N) < 3, 1000, 1)), weights="w")
    assert fit.df["mean"] < 4


def test_clusters_of_weight_zero_do_not_count():
    site = np.arange(N) // 10
    frame = study(site=site, w=(site % 10 == 3) * 1)
    weighted, kept = (
        itt(frame, cluster="site", weights="w"),
        itt(frame[frame.w > 0], cluster="site"),
    )
    assert weighted.df["mean"] == pytest.approx(3)
    pd.testing.assert_frame_equal(weighted.summary(), kept.summary())
    pd.testing.assert_frame_equal(weighted.jackknife().summary(), kept.jackknife().summary())
    pd.testing.assert_frame_equal(weighted.bootstrap(20).draws, kept.bootstrap(20).draws)


def test_a_measurement_that_never_varies_shows_no_margin():
    with pytest.warns(jc.DataWarning, match=r"mean\[0\], mean\[1\] is 0"):
        fit = itt(study(y=5.0, arm=np.arange(N) % 2), arm="arm")
    with pytest.raises(jc.IdentificationError, match="no margin"):
        fit.equivalence(0.1)


def test_a_coefficient_that_one_subject_determines():
    frame = study(a=np.arange(N) % 2, rare=np.arange(N) == 0)
    with pytest.raises(jc.IdentificationError, match="rests on one subject"):
        jc.MSM(structural="a + rare", propensity="1").fit(
            jc.Panel(frame, outcome="y", treatment="a")
        )


@pytest.mark.parametrize("transform", [lambda y: y, np.exp, lambda y: (y > 1.3) * 1])
@pytest.mark.parametrize("cluster", [None, "site"])
@pytest.mark.filterwarnings("ignore::jaxcausal.DataWarning")
@pytest.mark.slow
def test_sound_studies_seldom_warn(transform, cluster):
    design = {"site": np.arange(N) // 10, "arm": np.arange(N) // 200}
    frames = (study(seed, **design) for seed in range(100))
    fits = [itt(f.assign(y=transform(f.y)), arm="arm", cluster=cluster) for f in frames]
    assert sum(bool(fit.warnings) for fit in fits) <= 2


def test_no_events_in_a_users_equation():
    estimator = jc.EstimatingEquation(function=lambda p, d: d["y"] - p["risk"], start={"risk": 0.1})
    with pytest.warns(jc.DataWarning, match="risk is 0"):
        estimator.fit(study(y=np.zeros(N)))
