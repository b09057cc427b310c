import numpy as np
import pytest

import jaxcausal as jc
from tests.assertions import assert_recovers, assert_same
from tests.estimators.survival.cohorts import MODELS, crossover_trial, episodes, wide

PSI = "psi[Intercept]"


def test_cox_msm_matches_a_weighted_cox_fit_and_its_own_derivative(study, marginal):
    x, a, event, length, decides, exposed, lost = wide(study)
    who, when = np.nonzero(event)
    at_risk = length[:, when] >= length[who, when]

    def beta(counts):
        def ratio(y, rows):
            cells = [counts[:, None] * rows * (x == level) for level in (0, 1)]
            p = np.choose(x.astype(int), [(c * y).sum() / c.sum() for c in cells])
            top = (sum(cells) * y).sum() / sum(cells).sum()
            return np.where(rows, np.where(y, top / p, (1 - top) / (1 - p)), 1)

        staying = ratio(lost, exposed)
        w = counts[:, None] * np.cumprod(ratio(a, decides) * staying, axis=1) / staying
        on, off = ((at_risk * (w * z)[:, when]).sum(axis=0) for z in (a, 1 - a))
        value = 0.0
        for _ in range(20):
            share = on / (on + off * np.exp(-value))
            value += w[who, when] @ (a[who, when] - share) / (w[who, when] @ (share - share**2))
        return value

    ones, step = np.ones(len(x)), 1e-3 * np.random.default_rng(0).standard_normal(len(x))
    assert marginal.params["beta[a]"] == pytest.approx(beta(ones), rel=1e-7)
    slope = (beta(ones + step) - beta(ones - step)) / 2
    assert marginal.influence["beta[a]"] @ step == pytest.approx(slope, rel=1e-4)
    assert marginal.hazard_ratio().params.iloc[0] == pytest.approx(np.exp(beta(ones)))
    table = marginal.diagnostics().weights.query("model == 'propensity'")
    np.testing.assert_array_equal(table["at_risk"], decides.sum(axis=0))


@pytest.mark.slow
def test_a_trial_with_crossover_gets_one_model_over_its_arms():
    fit = jc.CoxMSM(propensity="x").fit(episodes(crossover_trial(6000), arm="arm", end=10))
    assert_recovers(fit, {"beta[a]": -0.5})
    assert fit.se["beta[a]"] < 0.06
    assert set(fit.nuisance) == {"propensity numerator [usual]", "propensity [usual]"}


@pytest.mark.slow
def test_arm_terms_use_weights_by_arm():
    study = jc.simulate.survival_cohort(1000, loss=0.2)
    frame = study.frame.assign(arm=np.where(study.frame["id"] % 3, "a", "b"))
    data = jc.Episodes(frame, **study.roles, arm="arm", control="b")
    fit = jc.CoxMSM(structural="arm * a", **MODELS).fit(data)
    assert list(fit.params.index) == ["beta[arm[T.a]]", "beta[a]", "beta[arm[T.a]:a]"]
    crossed = dict.fromkeys(MODELS, "arm * x")
    pooled = jc.CoxMSM(structural="arm * a", numerator="arm", **crossed)
    table = fit.diagnostics().weights.query("model == 'propensity' and period == 0")
    assert table.set_index("arm")["at_risk"].to_dict() == {"a": 666, "b": 334}
    complete = jc.simulate.survival_cohort(1000).frame
    complete["arm"] = np.where(complete["id"] % 3, "a", "b")
    by_arm = fit.estimator.fit(jc.Episodes(complete, **study.roles, arm="arm"))
    assert_same(by_arm.sandwich(), pooled.fit(jc.Episodes(complete, **study.roles)).sandwich())


def test_the_hazard_ratio_keeps_the_jackknife():
    frame = jc.simulate.survival_cohort(1000).frame
    data = episodes(frame.assign(site=frame["id"] % 20), end=8, cluster="site")
    fit = jc.CoxMSM(propensity="x").fit(data).jackknife()
    np.testing.assert_allclose(fit.hazard_ratio().conf_int(), np.exp(fit.conf_int()))
