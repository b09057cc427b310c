"""Score limits, against statsmodels."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.proportion import confint_proportions_2indep, proportion_confint

import jaxcausal as jc
from jaxcausal.results.intervals import few_events
from jaxcausal.results.intervals.base import WaldInterval
from jaxcausal.results.intervals.few_events import score_limits
from jaxcausal.results.intervals.standard_errors import Estimated


def trial(events, n=20):
    y = np.concatenate([np.arange(n) < count for count in events]) * 1
    return pd.DataFrame({"arm": np.repeat(np.arange(len(events)), n), "y": y})


def itt(events, estimator=None):
    data = jc.Panel(trial(events), outcome="y", arm="arm", control=0, better="lower")
    return (estimator or jc.ITT()).fit(data)


def in_time(failures, censored=()):
    """Forty an arm, followed to time 10. Some in arm 1 fail, or are censored, at these times."""
    times = [*failures, *censored]
    stop = np.concatenate([np.full(40, 10.0), times, np.full(40 - len(times), 10.0)])
    frame = pd.DataFrame({"arm": np.arange(80) // 40, "t": stop, "d": 0})
    frame.loc[40 : 39 + len(failures), "d"] = 1
    return jc.Episodes(frame, stop="t", event="d", arm="arm", control=0)


@pytest.mark.parametrize("n", [10, 40, 1000])
def test_exact_coverage_of_a_rare_event(n):
    counts = np.arange(n + 1)
    lower, upper = score_limits(counts / n, n, stats.norm.ppf(0.975))
    for risk in np.linspace(0.02, 6, 300) / n:
        assert stats.binom.pmf(counts, n, risk) @ ((lower <= risk) & (risk <= upper)) > 0.93


def test_no_events_get_wilsons_and_newcombes_limits():
    fit = itt([0, 0])
    limits = fit.conf_int()
    np.testing.assert_allclose(limits.loc["mean[0]"], proportion_confint(0, 20, method="wilson"))
    newcombe = confint_proportions_2indep(0, 20, 0, 20, method="newcomb")
    np.testing.assert_allclose(limits.loc["difference"], newcombe)
    assert not fit.equivalence(0.01).equivalent
    assert "score limits" in repr(fit)


def test_every_test_agrees_with_the_interval():
    fit = itt([1, 7])
    p_value = fit.summary().loc["difference", "p_value"]
    assert fit.conf_int(1 - p_value).loc["difference", "lower"] == pytest.approx(0, abs=1e-6)
    assert fit.test().p_value == pytest.approx(p_value)
    lower, upper = fit.conf_int().loc["difference"]
    assert fit.confidence_set().intervals == ((lower, upper),)
    assert fit.equivalence((-np.inf, upper)).p_non_inferior == pytest.approx(0.025, rel=1e-4)


def test_contrasts_and_posteriors_follow():
    fit = itt([0, 0])
    percent = fit.contrast(lambda p: 100 * (p["mean[1]"] - p["mean[0]"]))
    np.testing.assert_allclose(percent.conf_int().iloc[0], 100 * fit.conf_int().loc["difference"])
    drawn = jc.posterior_summary(fit.posterior(draws=1000)).loc["mean[0]", "upper"]
    assert drawn == pytest.approx(fit.conf_int().loc["mean[0]", "upper"], rel=0.02)


def test_three_arms_are_tested_together_without_a_standard_error():
    assert itt([0, 0, 0]).test().p_value == 1
    assert itt([0, 0, 9]).test().p_value < 0.01


def test_the_plain_sandwich_shows_no_margin_without_events():
    with pytest.raises(jc.IdentificationError, match="standard error of difference is 0"):
        itt([0, 0]).sandwich().equivalence(0.01)


def test_bounds_allow_for_events_that_were_not_seen():
    assert itt([0, 0], jc.Bounds()).bounds().loc["difference", "ci_upper"] > 0.16


def test_only_those_who_follow_the_regime_could_have_shown_an_event():
    frame = pd.DataFrame({"a": (np.arange(100) < 20) * 1, "y": (np.arange(100) > 70) * 1})
    data = jc.Panel(frame, outcome="y", treatment="a")
    for estimator in (jc.IPW(propensity="1", regime=1), jc.ICE(outcome="1", regime=1)):
        upper = estimator.fit(data).conf_int().loc["mean", "upper"]
        assert upper == pytest.approx(proportion_confint(0, 20, method="wilson")[1], rel=1e-5)


def test_in_continuous_time_only_those_still_followed_count():
    fit = jc.ITT(horizon=8).fit(in_time([6.0], censored=[1.0] * 25))
    for time, followed in ((0.5, 40), (3, 15)):
        wilson = proportion_confint(0, followed, method="wilson")
        np.testing.assert_allclose(fit.at(time).conf_int().loc["risk[1]"], wilson)
        table = fit.curve(times=[time]).table.set_index("parameter")
        np.testing.assert_allclose(table.loc["risk[1]", ["lower", "upper"]].astype(float), wilson)
    assert fit.rmst(3).conf_int().loc["rmst[1]", "lower"] == pytest.approx(3 * (1 - wilson[1]))


def test_a_curve_passes_through_the_fit_and_near_its_other_times():
    fit = jc.ITT(horizon=8).fit(in_time([2.0, 4.0, 6.0]))
    table = fit.curve().table.set_index("time")[["lower", "upper"]]
    np.testing.assert_allclose(table.loc[6.0], fit.conf_int())
    np.testing.assert_allclose(table.loc[4.0], fit.at(4).conf_int(), rtol=0.01)


@pytest.mark.slow
def test_counterfactual_risks_before_the_first_event():
    fit = jc.RPSFTM().fit(jc.simulate.switching_trial(160).data()).at(1e-9, draws=20)
    np.testing.assert_allclose(fit.conf_int().iloc[0], proportion_confint(0, 160, method="wilson"))


def test_pooling_and_the_bootstrap_keep_the_score_limits():
    fit = itt([5, 0])
    np.testing.assert_allclose(jc.pool([fit] * 3).conf_int(), fit.conf_int(), atol=1e-12)
    np.testing.assert_allclose(fit.bootstrap(20).conf_int(), fit.conf_int())
    pooled = jc.pool([itt([count, 0]) for count in (1, 4, 2)])
    assert 0 < pooled.conf_int().loc["mean[0]", "lower"] < 0.02
    doubled = pooled.contrast(lambda p: 2 * p["mean[1]"]).conf_int().iloc[0]
    np.testing.assert_allclose(doubled, 2 * fit.conf_int().loc["mean[1]"])


def test_a_covariate_of_pure_noise_lends_an_arm_without_events_no_precision():
    frame = trial([2, 0], 35).assign(x=np.random.default_rng(0).normal(size=70))
    fit = jc.ITT(covariates="x").fit(jc.Panel(frame, outcome="y", arm="arm", control=0))
    assert fit.summary().loc["difference", "p_value"] > 0.15


def test_clusters_that_happen_to_be_alike_add_no_precision():
    frame = trial([7], 36).assign(site=np.arange(36) % 3)
    fit = jc.ITT().fit(jc.Panel(frame, outcome="y", cluster="site"))
    assert fit.conf_int().loc["mean", "upper"] > proportion_confint(7, 36, method="wilson")[1]


def test_a_ratio_of_zero_is_refused():
    with pytest.raises(jc.IdentificationError, match="comes out as 0"):
        itt([7, 0]).contrast(lambda p: p["mean[1]"] / p["mean[0]"])


def test_the_limits_of_a_difference_of_counts_take_no_step_as_the_events_become_many():
    def limits(events):
        values = np.array([1.26, events / 63])
        covariance = np.diag([0.26**2, events / 63**2])
        matrix = np.array([[-1.0, 1.0]])
        usual = WaldInterval(values[1] - values[0], np.sqrt(np.trace(covariance)), 8.6)
        found = few_events.of_functions(
            Estimated(values, covariance, np.array([6.5, 6.3])),
            {i: few_events.Proportion((0.0, np.inf), lambda: 63.0) for i in range(2)},
            lambda x: (matrix @ x, matrix),
            [usual],
            None,
        )
        return found.get(0, usual).limits(0.95), usual.limits(0.95)

    own, usual = np.moveaxis([limits(x) for x in np.arange(8, 22, 0.05)], 1, 0)
    assert np.abs(np.diff(own, axis=0)).max() < 0.005
    assert (own[0] < usual[0]).all()  # the larger count may well be larger still
    assert (own[-1] == usual[-1]).all()
