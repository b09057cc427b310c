"""The posterior from the influence function, which a fit with a Learner has."""

import numpy as np
import numpyro.distributions as dist
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression

import jaxcausal as jc
from jaxcausal.engine.problem import Problem
from jaxcausal.results.posteriors.linearised import linearised_draws
from jaxcausal.results.posteriors.priors import Prior

pytestmark = pytest.mark.slow

STUDY = jc.simulate.feedback_study(600, periods=2)
LEARNED = jc.DoublyRobust(
    regime={"never": 0, "always": 1},
    propensity=jc.Learner(LogisticRegression(), "x + lag(a)"),
    outcome=jc.Learner(LinearRegression(), "x + a"),
)
TRIAL = jc.simulate.equivalence_trial(500).data()


def linearised(fit, draws, **priors):
    prior = Prior.of(fit.estimator, fit._analysis, priors, None)
    chunks = prior.analysis.subjects.sample.bootstrap(draws, 0, bayesian=True)
    return linearised_draws(prior.analysis, prior.coordinates, prior.draw(draws, 0), chunks, False)


def assert_has_its_intervals(fit):
    """In centre and width. Unlike the intervals, the draws have the influence function's skew."""
    summary = jc.posterior_summary(fit.posterior(draws=4000))
    assert ((summary["mean"] - fit.params) / fit.se).abs().max() < 0.06  # 3.5 Monte Carlo errors
    widths = [x["upper"] - x["lower"] for x in (summary, fit.conf_int())]
    np.testing.assert_allclose(*widths, rtol=0.055)  # the same


@pytest.mark.parametrize("design", [{}, {"weights": "w"}, {"cluster": "centre"}])
def test_with_no_prior_a_learners_posterior_has_the_fits_intervals(design, monkeypatch):
    frame = STUDY.frame.assign(
        w=1 + 9 * (STUDY.frame["id"] % 4 == 0), centre=STUDY.frame["id"] % 100
    )
    frame["y"] += np.random.default_rng(0).normal(0, 3, 100)[frame["centre"]] * frame["a"]
    fit = LEARNED.fit(jc.Panel(frame, **STUDY.roles, **design))
    for learner in (LinearRegression, LogisticRegression):
        monkeypatch.setattr(learner, "fit", lambda *_, **__: pytest.fail("trained again"))
    assert_has_its_intervals(fit)
    assert fit.posterior(draws=10).posterior.attrs["method"] == "influence function"


def test_a_contrast_is_taken_of_each_draw():
    fit = LEARNED.fit(STUDY.data()).sandwich()
    means = fit.posterior(draws=50).posterior["mean"]
    ratio = fit.contrast(lambda p: p["mean[always]"] / p["mean[never]"]).posterior(draws=50)
    (drawn,) = ratio.posterior.data_vars.values()
    np.testing.assert_allclose(drawn, means.sel(regime="always") / means.sel(regime="never"))


@pytest.mark.parametrize(
    ("estimator", "priors"),
    [
        (jc.SNMM(propensity="C(time) + x"), {"eta": dist.Normal(0, 1)}),
        (jc.IPCW(propensity="C(time) + x"), {"alpha3": {"new": dist.Normal(0, 0.02)}}),
    ],
)
def test_each_draw_is_close_to_the_refit_under_the_same_weights(estimator, priors):
    fit = estimator.fit(TRIAL).sandwich()
    refitted = jc.posterior_summary(posterior := fit.posterior(draws=200, **priors))
    found = linearised(fit, 200, **priors)
    column = list(fit.params.index).index("difference")
    gaps = found.values[:, column] - posterior.posterior["difference"].values[0]
    assert gaps.std() < 0.15 * fit.se["difference"]  # second order: a few times 1 / sqrt(n)
    np.testing.assert_allclose(
        found.values.std(0, ddof=1), refitted["sd"][fit.params.index], rtol=0.05
    )


def test_an_affine_model_is_solved_only_at_the_corners(monkeypatch):
    fit = jc.SNMM(propensity="C(time) + x").fit(TRIAL).adjusted("baseline(x)")
    priors = {"eta": {"new": dist.Normal(0, 1), "standard": dist.Uniform(0, 2)}}
    sizes, grid = [], Problem.grid
    monkeypatch.setattr(Problem, "grid", lambda p, x, s: sizes.append(len(x)) or grid(p, x, s))
    by_corners = linearised(fit, 20, **priors)
    assert sizes == [3, 3]
    monkeypatch.setattr(type(fit._parts[0].model), "affine_in", lambda _: ())
    np.testing.assert_allclose(by_corners, linearised(fit, 20, **priors), atol=1e-6)
    assert sizes[2:] == [20, 20]
