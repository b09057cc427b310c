import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxcausal as jc
from tests import datasets
from tests.assertions import assert_recovers, assert_same, stacked_sandwich
from tests.estimators.survival.cohorts import MODELS, episodes, wide

PSI = "psi[Intercept]"


def logistic(theta, x, y, rows):
    p = expit(theta[0] + theta[1] * x)
    return p, [((y - p) * rows * z).sum(axis=1) for z in (1, x)]


def onwards(values):
    return np.cumsum(values[:, ::-1], axis=1)[:, ::-1]


def test_snftm_matches_stacked_equations(study, nested):
    x, a, event, length, decides, exposed, lost = wide(study)
    remaining = 8.0 - np.arange(8)

    def equations(theta):
        p, treatment = logistic(theta[:2], x, a, decides)
        stay, loss = logistic(theta[2:4], x, ~lost, exposed)
        w = np.exp(-onwards(np.log(stay) * exposed)) * ~lost.any(axis=1)[:, None] * decides
        time = np.where(event.any(axis=1)[:, None], onwards(length * np.exp(theta[6] * a)), np.inf)
        centred = np.minimum(time, remaining * min(1, np.exp(theta[6]))) - theta[4]
        centred -= theta[5] * remaining
        rest = [(w * centred * z).sum(axis=1) for z in (1, remaining, a - p)]
        return np.column_stack(treatment + loss + rest)

    theta, se = stacked_sandwich(equations, [-2, 1, 4, -1, 0, 0.5, -0.5])
    assert nested.params[PSI] == pytest.approx(theta[6], rel=1e-6)
    assert nested.se[PSI] == pytest.approx(se[6], rel=1e-3)


@pytest.mark.slow
def test_curves_and_the_median_ratio(nested):
    for regime, rate in (("never", 1.0), ("always", np.exp(-0.5))):
        curve = nested.survival().set_index("regime").loc[regime]
        np.testing.assert_allclose(
            curve["survival"], np.exp(-rate * curve["time"] / 8.8), atol=0.04
        )
    estimate, lower, upper = nested.median_ratio().loc["median_ratio"]
    assert lower < estimate == pytest.approx(np.exp(-nested.params[PSI])) and estimate < upper


@pytest.mark.slow
def test_exponential_check(nested):
    assert nested.exponential_test().p_value > 0.001
    ageing = jc.simulate.survival_cohort(3600, loss=0.2, confounding=1.5, shape=1.3)
    assert nested.estimator.fit(ageing.data()).exponential_test().p_value < 1e-4


@pytest.mark.slow
def test_interaction_and_its_joint_region():
    study = jc.simulate.survival_cohort(4000, interaction=0.4, stopping=True)
    fit = jc.SNFTM(blip="1 + x", propensity="C(start) + x + lag(a)").fit(study.data())
    assert_recovers(fit, study.truth)
    np.testing.assert_allclose(fit.estimating_function(fit.params), 0, atol=1e-5)
    assert fit.score_test([-0.5, 0.4]).p_value > 0.001 > fit.score_test(0).p_value


def test_nhefs():
    """Program 17.5 of Hernán and Robins (2020), run in R 4.2.2."""
    frame = datasets.nhefs()
    frame = frame.assign(t0=0, t1=((frame["yrdth"] - 83) * 12 + frame["modth"]).fillna(120))
    data = jc.Episodes(
        frame, id="seqn", start="t0", stop="t1", treatment="qsmk", event="death", end=120
    )
    model = jc.SNFTM(propensity=datasets.NHEFS_CONFOUNDERS, artificial_censoring="indicator")
    fit = model.fit(data)
    np.testing.assert_allclose(
        fit.estimating_function([-0.3, -0.2, -0.1, -0.05]),
        [16.41918, 11.46159, 3.770524, 0.3670675],
        atol=1e-5,
    )
    np.testing.assert_allclose(
        fit.estimating_function([-0.04, 0, 0.1, 0.2, 0.3]),
        [-0.3702266, -1.906678, -3.346658, -7.707249, -12.44606],
        atol=1e-5,
    )
    assert -0.0426 < fit.params[PSI] < -0.0425  # where the peer's function changes sign
    assert fit.conf_int().loc[PSI, "lower"] < 0 < fit.conf_int().loc[PSI, "upper"]


def test_staggered_entry_on_a_calendar_clock_changes_nothing(study, nested):
    entry = np.random.default_rng(0).uniform(0, 3, 4000)[study.frame["id"]]
    frame = study.frame.assign(**{x: study.frame[x] + entry for x in ("start", "stop")})
    data = jc.Episodes(frame.assign(end=8 + entry), **{**study.roles, "end": "end"})
    assert_same(jc.SNFTM(**MODELS, timing="rows").fit(data), nested)


def test_arm_terms_of_the_blip_are_refused(study):
    frame = study.frame.assign(arm=np.where(study.frame["id"] % 2, "p", "q"))
    with pytest.raises(jc.SpecificationError, match="each arm is fitted apart"):
        jc.SNFTM(**MODELS, blip="1 + arm").fit(jc.Episodes(frame, **study.roles, arm="arm"))


@pytest.mark.slow
def test_a_replicate_without_treated_subjects_fails():
    frame = pd.DataFrame({"id": range(100), "start": 0, "stop": np.linspace(0.1, 14, 100)})
    frame = frame.assign(a=frame["id"].isin([20, 30]) * 1, event=(frame["stop"] < 10) * 1)
    frame["x"] = np.random.default_rng(0).standard_normal(100)
    data = episodes(frame.assign(stop=frame["stop"].clip(upper=10)), end=10)
    with pytest.warns(jc.JaxCausalWarning):
        fit = jc.SNFTM(propensity="x", artificial_censoring="indicator").fit(data)
        draws = fit.bootstrap(100).draws
    counts = np.concatenate(list(fit._analysis.subjects.sample.bootstrap(100, 0)))
    informative = counts[:, [20, 30]].any(axis=1)
    assert not informative.all() and informative[draws.index].all()
