"""Models of treatment that the data contradict, and dicts of regimes that mislead."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import jaxcausal as jc
from tests.assertions import assert_recovers, assert_same
from tests.checks.test_rules import warnings_of

slow = pytest.mark.slow
DRUGS = {"A": 0, "B": 1, "C": 2}


@pytest.fixture(scope="module")
def drugs():
    """The sick get the middle drug. None of the three does anything."""
    rng, n = np.random.default_rng(0), 3000
    x = rng.normal(size=n)
    drug = (rng.random((n, 1)) > softmax(np.outer(x, [0, 1, 0]), axis=1).cumsum(axis=1)).sum(axis=1)
    return pd.DataFrame({"x": x, "a": drug, "y": x + rng.normal(size=n)})


@pytest.mark.parametrize("ordered", [False, True])
def test_levels_are_not_taken_to_have_proportional_odds(drugs, ordered):
    frame = drugs.assign(a=pd.Categorical(drugs["a"], ordered=True)) if ordered else drugs
    fit = jc.IPW(regime=DRUGS, propensity="x").fit(jc.Panel(frame, outcome="y", treatment="a"))
    assert_recovers(fit, pd.Series({"difference[B]": 0.0, "difference[C]": 0.0}))


def test_a_known_probability_of_another_level_is_refused(drugs):
    data = jc.Panel(drugs.eval("a = 1 * (x > 1)"), outcome="y", treatment="a")
    for estimator in (jc.IPW(propensity=jc.Known(0.84)), jc.SNMM(propensity=jc.Known(0.84))):
        with pytest.raises(jc.DataError, match=r"averages 0\.84, but 'a' has .* on 1\d%"):
            warnings_of(estimator, data)
    assert not warnings_of(jc.IPW(propensity=jc.Known(0.16)), data)
    (message,) = warnings_of(jc.DoublyRobust(propensity=jc.Known(0.84), outcome="x"), data)
    assert "Check which level" in message

    three = jc.Panel(drugs, outcome="y", treatment="a")
    with pytest.raises(jc.DataError, match="has level 0 on"):
        warnings_of(jc.IPW(propensity=jc.Known({0: 0.6, 1: 0.2, 2: 0.2})), three)


@slow
def test_a_model_that_misses_that_treatment_goes_on_is_refused():
    study = jc.simulate.feedback_study(2000)
    options = {"regime": {"never": 0, "always": 1}}
    for estimator in (jc.IPW(propensity="x + z", **options), jc.SNMM(propensity="x + z")):
        with pytest.raises(jc.SpecificationError, match=r"Add lag\(a\)"):
            estimator.fit(study.data())
    fit = jc.IPW(propensity="x + z + lag(a)", **options).fit(study.data())
    assert_recovers(fit, study.truth[fit.params.index.intersection(study.truth.index)])


@pytest.mark.parametrize(
    "make",
    [
        lambda: jc.IPW(propensity="z + x + lag(a)"),
        pytest.param(lambda: jc.IPCW(propensity="z + x"), marks=slow),
        pytest.param(lambda: jc.MSM(structural="cum(a)", propensity="z + x + lag(a)"), marks=slow),
    ],
)
def test_a_period_in_which_nobody_is_treated_is_certain(make):
    study = jc.simulate.sequential_study(500)
    before = study.frame.query("time == 0").assign(time=-1, a=0, y=np.nan)
    fit = make().fit(jc.Panel(pd.concat([before, study.frame]), **study.roles))
    assert_same(fit, make().fit(study.data()))
    assert "All do the same at time -1" in str(fit)


def test_each_arm_may_have_its_own_copy_of_one_rule(drugs):
    data = jc.Panel(drugs.assign(arm=drugs.index % 2), outcome="y", treatment="a", arm="arm")
    regime = {arm: lambda rows: np.where(rows["x"] > 0, 1, 0) for arm in (0, 1)}
    assert not warnings_of(jc.IPW(propensity="x", regime=regime), data)
