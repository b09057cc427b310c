import numpy as np
import pytest
from scipy.special import expit

import jaxcausal as jc
from jaxcausal.results.intervals.confidence import invert
from tests.assertions import stacked_sandwich

Z = 1.959963984540054
trial = jc.simulate.equivalence_trial


@pytest.mark.parametrize(
    ("statistic", "intervals", "roots"),
    [
        (lambda x: 1 - x, [(1 - Z, 1 + Z)], [1]),
        (
            lambda x: x**2 - 9,
            [(-np.sqrt(9 + Z), -np.sqrt(9 - Z)), (np.sqrt(9 - Z), np.sqrt(9 + Z))],
            [-3, 3],
        ),
        (lambda x: np.exp(x) - 1, [(-np.inf, np.log(1 + Z))], [0]),
        (np.tanh, [(-np.inf, np.inf)], [0]),
        (lambda x: 3 + x**2, [], []),
        (lambda x: np.floor(x) + 0.5, [(-2, 2)], [0]),
    ],
    ids=["interval", "pieces", "ray", "everything", "empty", "steps"],
)
def test_sets_are_reported_as_they_are(statistic, intervals, roots):
    found = invert(statistic, "psi", np.linspace(-10, 10, 40), 0.95)
    np.testing.assert_allclose(found.intervals, intervals, atol=1e-6)
    np.testing.assert_allclose(found.roots, roots, atol=1e-6)
    assert found.empty == (not intervals) == ("empty" in str(found))
    assert found.bounded == np.isfinite(intervals).all() == ("unbounded" not in str(found))
    assert found.plot().get_xlabel() == "psi"


@pytest.fixture(scope="module")
def point_treatment():
    study = trial(500, stopping=0.4, periods=1)
    return study.frame, jc.SNMM(blip="1 + x", propensity="x").fit(study.data())


def score_statistic(frame, psi, free=False):
    """The robust score statistic, with the slope of the blip estimated if `free`."""
    x, a, y = (frame[name].to_numpy() for name in "xay")

    def equations(theta):
        residual = a - expit(theta[0] + theta[1] * x)
        score = residual * (y - a * (psi[0] + (theta[3] if free else psi[1]) * x))
        return np.column_stack(
            [residual, residual * x, score - theta[2], score * x - (0 if free else theta[3])]
        )

    theta, se = stacked_sandwich(equations, np.zeros(4))
    return theta[2] / se[2]


def test_limits_are_where_the_robust_score_test_rejects():
    study = trial(500, stopping=0.4, periods=1)
    found = jc.SNMM(propensity="x").fit(study.data()).confidence_set()
    limits = [score_statistic(study.frame, [psi, 0]) for psi in found.intervals[0]]
    np.testing.assert_allclose(limits, [Z, -Z], rtol=1e-5)


def test_one_of_two_parameters(point_treatment):
    frame, fit = point_treatment
    found = fit.sandwich().confidence_set("psi[Intercept]")
    np.testing.assert_allclose(found.roots, [fit.params["psi[Intercept]"]], rtol=1e-6)
    limits = [score_statistic(frame, [psi], free=True) for psi in found.intervals[0]]
    np.testing.assert_allclose(np.abs(limits), Z, rtol=1e-5)


def test_a_joint_region_is_close_to_the_wald_ellipse(point_treatment):
    _, fit = point_treatment
    region, names = fit.confidence_set(), ["psi[Intercept]", "psi[x]"]
    assert region.bounded
    assert region.pieces == 1
    for direction in np.linalg.cholesky(fit.cov.loc[names, names]).T * np.sqrt(region.threshold):
        assert fit.params[names] + 0.8 * direction in region
        assert fit.params[names] - 1.25 * direction not in region
    assert region.plot().get_ylabel() == "psi[x]"


@pytest.mark.slow
def test_tests_of_fit_hold_their_size_and_see_a_missing_term():
    estimator = jc.SNMM(propensity="C(time) + x")

    def p_values(frame, errors=lambda fit: fit):
        fit = errors(
            estimator.fit(jc.Panel(frame, outcome="y", treatment="a", id="id", time="time"))
        )
        tests = fit.goodness_of_fit(blip="1 + time"), fit.overidentification_test("time")
        assert [test.df for test in tests] == [1, 1]
        return [test.p_value for test in tests]

    frames = [trial(500, stopping=0.5, seed=seed).frame for seed in range(100)]
    rejected = (np.array([p_values(frame) for frame in frames]) < 0.1).mean(axis=0)
    np.testing.assert_allclose(rejected, 0.1, atol=3.3 * 0.03)
    late = (frames[0]["a"] * frames[0]["time"]).groupby(frames[0]["id"]).transform("sum")
    wrong = frames[0].assign(y=frames[0]["y"] + 5 * late)
    assert max(p_values(wrong, jc.Fit.sandwich)) < 1e-3
    assert max(p_values(wrong)) < 0.01  # t has longer tails


@pytest.mark.slow
def test_a_moment_that_the_fit_solved_does_not_change_the_test_of_the_others():
    data = jc.simulate.equivalence_trial(1000, stopping=0.5).data()
    fit = jc.SNMM(propensity="C(time) + x", outcome="C(time) + x + cum(x)").fit(data)
    with_solved, without = map(fit.overidentification_test, ("x + time", "0 + x + time"))
    assert with_solved.statistic == pytest.approx(without.statistic, rel=1e-4)
    assert with_solved.p_value == pytest.approx(without.p_value, rel=0.05)
