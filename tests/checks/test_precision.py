"""Intervals that rest on a few subjects or clusters."""

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc

N = 400


def study(seed=0, **columns):
    return pd.DataFrame({"y": np.random.default_rng(seed).normal(size=N), **columns})


def itt(frame, **roles):
    return jc.ITT().fit(jc.Panel(frame, outcome="y", **roles))


def test_few_clusters_in_one_arm():
    site = np.arange(N) // 20
    with pytest.warns(jc.DataWarning, match="Arm 'new' has only 3 clusters"):
        itt(study(site=site, arm=np.where(site < 3, "new", "old")), arm="arm", cluster="site")


@pytest.mark.slow
def test_a_learned_fit_is_not_sent_straight_to_the_jackknife():
    from sklearn.linear_model import LinearRegression

    x = np.random.default_rng(1).normal(size=N)
    frame = study(site=np.arange(N) // 40, a=np.arange(N) % 2, x=x)
    estimator = jc.DoublyRobust(propensity="x", outcome=jc.Learner(LinearRegression(), "x"))
    with pytest.warns(jc.DataWarning, match="only 10 clusters.*in place of the Learner"):
        estimator.fit(jc.Panel(frame, outcome="y", treatment="a", cluster="site"))


def test_heavy_sampling_weights():
    with pytest.warns(jc.DataWarning, match="effective number is 3.8"):
        itt(study(w=np.where(np.arange(N) < 3, 1000, 1)), weights="w")


def test_clusters_of_weight_zero_do_not_count():
    site = np.arange(N) // 10
    frame = study(site=site, w=(site % 10 == 3) * 1)
    with pytest.warns(jc.DataWarning, match="only 4 clusters"):
        weighted, kept = (
            itt(frame, cluster="site", weights="w"),
            itt(frame[frame.w > 0], cluster="site"),
        )
    assert weighted.jackknife().df["mean"] == pytest.approx(3)
    pd.testing.assert_frame_equal(weighted.jackknife().summary(), kept.jackknife().summary())
    pd.testing.assert_frame_equal(weighted.bootstrap(20).draws, kept.bootstrap(20).draws)


@pytest.mark.parametrize(("events", "message"), [(0, "no events"), (3, "Very few subjects")])
def test_few_events(events, message):
    with pytest.warns(jc.DataWarning, match=message):
        itt(study(y=(np.arange(N) < events) * 1))


def test_no_events_under_a_logistic_model():
    a = np.arange(N) % 2
    frame = study(a=a, x=study()["y"], y=(1 - a) * (np.arange(N) % 3 == 0))
    with pytest.warns(jc.DataWarning, match="no events"):
        jc.ICE(outcome="x", link="logit", regime=1).fit(jc.Panel(frame, outcome="y", treatment="a"))


def test_a_coefficient_that_one_subject_determines():
    frame = study(a=np.arange(N) % 2, rare=np.arange(N) == 0)
    with pytest.warns(jc.IdentificationWarning, match="rests on one subject"):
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
    with pytest.warns(jc.DataWarning, match="risk is 0.*no events"):
        estimator.fit(study(y=np.zeros(N)))
