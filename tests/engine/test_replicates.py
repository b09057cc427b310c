"""What a replicate needs of its subjects: it fails without those, and may drop the others."""

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from jaxcausal.engine import problem, programs


@pytest.fixture(scope="module")
def frame():
    """Two of site C's eight subjects are untreated."""
    rng, n = np.random.default_rng(0), 120
    a = rng.binomial(1, 0.3, n)
    a[-8:] = [0, 0, 1, 1, 1, 1, 1, 1]
    site = np.repeat(["A", "B", "C"], [56, 56, 8])
    return pd.DataFrame({"site": site, "a": a, "y": rng.uniform(0.2, 0.8, n)})


@pytest.mark.parametrize(
    "estimator",
    [
        jc.ICE(outcome="site"),
        jc.ICE(outcome="site", link="logit"),
        jc.ICE(outcome=jc.Regression("site", per_period=False)),
        jc.GFormula(outcome="site"),
    ],
    ids=repr,
)
def test_a_prediction_with_nobody_behind_it(frame, estimator):
    fit = estimator.fit(jc.Panel(frame, outcome="y", treatment="a"))
    weights = np.ones((3, len(frame)))
    weights[0, -8:-6] = 0  # the site's followers are gone, but others there need a prediction
    weights[1, -8:] = 0  # the whole site is gone, and nobody needs one
    uninformed, without_site, whole = fit._analysis.replicates(weights).ravel()
    kept = frame[:-8]
    means = kept[kept["a"] == 0].groupby("site")["y"].mean()
    assert np.isnan(uninformed)
    assert without_site == pytest.approx(means.mean(), rel=1e-5)
    assert whole == pytest.approx(fit.params["mean"])


@pytest.mark.parametrize("size", [1, 12])
def test_a_parameter_with_nobody_behind_it(size):
    group = np.arange(240) % 12
    data = {"in": np.eye(12)[group, :size], "y": np.random.default_rng(0).uniform(1, 2, 240)}
    fit = jc.EstimatingEquation(
        function=lambda p, d: d["in"] * (d["y"][:, None] - p["m"] ** 3), start={"m": np.ones(size)}
    ).fit(data)
    weights = np.array([group != 0, np.arange(240) != 0], float)
    emptied, thinned = fit._analysis.replicates(weights)[:, 0]
    assert np.isnan(emptied).all()
    assert np.isfinite(thinned).all()


def test_a_replicate_is_the_same_in_a_batch_that_it_does_not_fill():
    analysis = jc.SNMM(**WEIGHTS).fit(trial())._analysis
    weights = next(analysis.subjects.sample.bootstrap(50, seed=0))
    np.testing.assert_array_equal(
        analysis.replicates(weights[:27]), analysis.replicates(weights)[:27]
    )


WEIGHTS = {"propensity": "C(time) + x", "censoring": "x"}
BOTH = {"never": 0, "always": 1}


def trial():
    return jc.simulate.equivalence_trial(500, loss=0.15).data()


def cohort():
    return jc.simulate.event_study(1000, loss=0.2, competing=0.15).data()


def measured():
    return jc.simulate.feedback_study(1000).data()


def one_period():
    return jc.simulate.feedback_study(3000, periods=1).data()


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("estimator", "data", "drops"),
    [
        (jc.SNMM(**WEIGHTS), trial, True),
        slow(jc.SNMM(**WEIGHTS, q="optimal", outcome="x"), trial, True),
        slow(jc.SNDM(**WEIGHTS, g="bounded"), trial, True),
        slow(jc.IPCW(**WEIGHTS), trial, True),
        slow(jc.DoublyRobust(**WEIGHTS, outcome="x"), trial, True),
        slow(jc.IPW(propensity="x + lag(a)", censoring="x", regime=BOTH), cohort, True),
        slow(
            jc.TMLE(propensity="x + lag(a)", outcome="x * a", regime=0, censoring="1"), cohort, True
        ),
        slow(
            jc.MSM(structural="cum(a)", propensity="x + lag(a)", numerator="lag(a)", truncate=0.05),
            measured,
            True,
        ),
        slow(jc.IPW(propensity="x", regime=BOTH, among="a == 1"), one_period, True),
        slow(jc.SNMM(**WEIGHTS, alpha3=0.03), trial, False),
        slow(jc.IPCW(**WEIGHTS, phi3=0.03), trial, False),
    ],
    ids=lambda x: type(x).__name__ if hasattr(x, "fit") else "",
)
def test_a_resample_is_the_same_without_those_whom_it_did_not_draw(
    monkeypatch, estimator, data, drops
):
    fit, used = estimator.fit(data()), set()
    call_each = problem.Problem._call_each

    def noted(self, program, *rest):
        used.add(program)
        return call_each(self, program, *rest)

    everyone = fit.bootstrap(10, progress=False).draws
    monkeypatch.setattr(problem.Problem, "_call_each", noted)
    monkeypatch.setattr(problem, "DRAWN_CELLS", 0)
    drawn = fit.bootstrap(10, progress=False).draws
    assert (programs.replicates_of_drawn in used) == drops
    pd.testing.assert_frame_equal(drawn, everyone, rtol=1e-7)
