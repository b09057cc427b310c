import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.weightstats import ztost

import jaxcausal as jc
from tests.assertions import assert_same

STUDY = jc.simulate.equivalence_trial(200, loss=0.1)
SNMM = jc.SNMM(propensity="C(time) + x", censoring="x")
COMPLETE = jc.simulate.equivalence_trial(200)
OUTCOMES = {arm: own["y"].dropna() for arm, own in COMPLETE.frame.groupby("arm")}


@pytest.fixture(scope="module")
def fit():
    return SNMM.fit(STUDY.data())


def panel(frame, **changes):
    return jc.Panel(frame, **{**STUDY.roles, **changes})


def test_labels_and_tables(fit):
    assert list(fit.params.index) == [
        "mean[new]",
        "psi[new, Intercept]",
        "mean[standard]",
        "psi[standard, Intercept]",
        "difference",
    ]
    assert fit.params["difference"] == pytest.approx(
        fit.params["mean[new]"] - fit.params["mean[standard]"]
    )
    fit = fit.sandwich()
    np.testing.assert_allclose(fit.influence.T @ fit.influence, fit.cov, atol=1e-12)
    np.testing.assert_allclose(
        fit.conf_int(0.9)["upper"], fit.params + stats.norm.ppf(0.95) * fit.se
    )
    assert all(word in str(fit) for word in ("subjects: 200", "C(time) + x", "Assumptions"))
    assert "<table" in fit._repr_html_()
    with pytest.raises(jc.SpecificationError, match="level=95"):
        fit.conf_int(95)


def test_the_default_control_is_the_first_arm(fit):
    other = SNMM.fit(STUDY.data(control=None))
    assert other.params["difference"] == pytest.approx(-fit.params["difference"])


def test_each_arm_is_fitted_alone(fit):
    alone = SNMM.fit(panel(STUDY.frame.query("arm == 'new'"), arm=None, control=None))
    np.testing.assert_allclose(alone.summary(), fit.summary().iloc[:2], rtol=1e-9)


def test_influence_is_the_derivative_in_a_sampling_weight(fit):
    nudged = STUDY.frame.assign(w=1 + 1e-5 * (STUDY.frame["id"] == 7))
    change = SNMM.fit(panel(nudged, weights="w")).params - fit.params
    np.testing.assert_allclose(change / 1e-5, fit.influence.loc[7], atol=1e-6)


def test_weights_are_copies_within_a_cluster():
    frame = STUDY.frame.assign(w=STUDY.frame["id"] % 3)
    copies = [
        frame[frame["w"] > i].assign(copy=lambda df, i=i: df["id"] + 1000 * i) for i in (0, 1)
    ]
    repeated = panel(pd.concat(copies), id="copy", cluster="id")
    assert_same(SNMM.fit(panel(frame, weights="w")), SNMM.fit(repeated))


def test_clusters_may_span_arms(fit):
    clustered = SNMM.fit(panel(STUDY.frame.assign(site=STUDY.frame["id"] % 40), cluster="site"))
    summed = fit.influence.groupby(fit.influence.index % 40).sum()
    np.testing.assert_allclose(clustered.sandwich().cov, summed.T @ summed, atol=1e-12)
    assert (clustered.df <= 39 + 1e-9).all()


@pytest.mark.parametrize("log", [np.log, pytest.importorskip("jax.numpy").log])
def test_contrasts_use_the_delta_method(fit, log):
    ratio = fit.contrast(lambda p: log(p["mean[new]"] / p["mean[standard]"]))
    arms = ["mean[new]", "mean[standard]"]
    assert ratio.se["contrast"] == pytest.approx(np.hypot(*(fit.se / fit.params)[arms]))
    draws = fit.bootstrap(20).draws
    np.testing.assert_allclose(
        ratio.bootstrap(20).draws["contrast"], np.log(draws[arms[0]] / draws[arms[1]])
    )


def test_equivalence_is_two_one_sided_tests():
    result = jc.ITT().fit(COMPLETE.data()).equivalence((-1, 8))
    p, lower, upper = ztost(OUTCOMES["new"], -1, 8, x2=OUTCOMES["standard"], ddof=0)
    np.testing.assert_allclose(
        [result.p_value, result.p_lower, result.p_upper], [p, lower[1], upper[1]]
    )
    assert result.equivalent == (result.lower > -1 and result.upper < 8)
    fit = jc.ITT().fit(COMPLETE.data())
    assert fit.equivalence(0.5).non_inferior
    assert not fit.equivalence(0.5).equivalent
    assert not fit.equivalence(0.5, better="lower").non_inferior


def test_the_jackknife_of_two_means_is_welchs_test():
    small = jc.ITT().fit(COMPLETE.data()).jackknife()
    welch = stats.ttest_ind(OUTCOMES["new"], OUTCOMES["standard"], equal_var=False)
    assert small.df["difference"] == pytest.approx(welch.df)
    np.testing.assert_allclose(small.conf_int().loc["difference"], welch.confidence_interval())
    np.testing.assert_allclose(small.confidence_set().intervals[0], welch.confidence_interval())


def test_a_replicate_is_a_fit_to_a_resample(fit):
    weights = next(fit._analysis.subjects.sample.bootstrap(3, 5))[2]
    refit = SNMM.fit(panel(STUDY.frame.assign(w=weights[STUDY.frame["id"]]), weights="w"))
    np.testing.assert_allclose(fit.bootstrap(3, seed=5).draws.iloc[2], refit.params, rtol=1e-6)


def test_the_bootstrap_agrees_with_the_sandwich(fit, capsys):
    result = fit.bootstrap(400, progress=True)
    assert "Bootstrap" in capsys.readouterr().err
    assert result.failed == 0
    np.testing.assert_allclose(result.se, fit.se, rtol=0.15)
    pd.testing.assert_frame_equal(result.draws, fit.bootstrap(400).draws)


@pytest.mark.slow
def test_a_rare_level_is_ordinary_but_a_lost_effect_is_counted():
    frame = STUDY.frame.query("arm == 'standard'")
    subjects = frame.query("time == 0 and id in @frame.dropna().id")
    rare = subjects.groupby("a").head(2)["id"]
    data = panel(frame.assign(rare=frame["id"].isin(rare)), arm=None, control=None)
    models = {"propensity": "C(time) + x + rare", "censoring": "x + rare"}
    assert jc.SNMM(**models).fit(data).bootstrap(100).failed == 0
    with pytest.warns(jc.DataWarning, match=r"Very few subjects carry psi\[rare\]"):
        fit = jc.SNMM(blip="1 + rare", **models).fit(data)
    with pytest.warns(jc.ConvergenceWarning, match="bootstrap replicates had no solution"):
        result = fit.bootstrap(100)
    assert result.failed == 100 - len(result.draws) > 0
    assert result.draws.notna().all(axis=None)


def test_diagnostics():
    study = jc.simulate.equivalence_trial(4000, stopping=0.5)
    fit = jc.IPCW(propensity="C(time) + x").fit(study.data())
    found, flow = fit.diagnostics(), study.data().flow()
    np.testing.assert_array_equal(found.weights["events"], flow["leave"])
    np.testing.assert_array_equal(found.weights["weighted"], flow["on_protocol"])
    np.testing.assert_allclose(found.weights["mean_weight"], 1, atol=0.02)
    assert (found.weights["effective_size"] < found.weights["weighted"]).all()
    first = study.frame.query("time == 0")
    before = (first.query("a == 0")["x"].mean() - first["x"].mean()) / first["x"].std(ddof=0)
    assert found.balance["before"][0] == pytest.approx(before)
    assert found.balance["after"].abs().max() < found.balance["before"].min() / 4
    assert len(found.plot().axes) == 2
