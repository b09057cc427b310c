"""The effect in a subgroup, or among the treated."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxcausal as jc
from tests.assertions import (
    assert_biased,
    assert_matches,
    assert_recovers,
    assert_same,
    stacked_sandwich,
)
from tests.regimes.test_grace_period import built
from validation.cases.target_trials import TREATED, WEIGHTS, treated_study

BOTH, LABELS = TREATED["regime"], ["mean[never]", "mean[always]"]


@pytest.fixture(scope="module")
def study():
    return treated_study(600, seed=1)


@pytest.mark.parametrize("among", ["a == 1", "x >= 2"])
@pytest.mark.parametrize("kind", ["IPW", pytest.param("DoublyRobust", marks=pytest.mark.slow)])
def test_estimates_match_stacked_equations(study, kind, among):
    x, a, y = (study.frame[name].to_numpy() for name in "xay")
    design = np.column_stack([np.ones_like(x), x, a])

    def equations(theta):
        p, residual = expit(theta[0] + theta[1] * x), y - design @ theta[2:5]
        inside, chance = (a, p) if among == "a == 1" else (x >= 2, x >= 2)
        means = []
        for level, mean in enumerate(theta[5:]):
            weight = chance * (a == level) / np.where(a, p, 1 - p)
            predicted = theta[2] + theta[3] * x + theta[4] * level
            robust = inside * (predicted - mean) + weight * residual
            means.append(weight * (y - mean) if kind == "IPW" else robust)
        return np.column_stack([a - p, (a - p) * x, design * residual[:, None], *means])

    theta, se = stacked_sandwich(equations, np.zeros(7))
    outcome = {} if kind == "IPW" else {"outcome": "x + a"}
    fit = getattr(jc, kind)(**TREATED | {"among": among}, **outcome).fit(study.data())
    assert_matches(fit, LABELS, {"estimate": theta[5:], "se": se[5:]})


@pytest.mark.slow
def test_the_effect_among_the_treated_is_not_that_in_everyone():
    study = treated_study(5000, seed=2)
    data = study.data()
    for model in [
        jc.IPW(**TREATED),
        jc.ICE(regime=BOTH, among="a == 1", outcome="x * a"),
        jc.DoublyRobust(**TREATED | {"propensity": "1"}, outcome="x * a"),
        jc.TMLE(**TREATED, outcome="a"),
    ]:
        assert_recovers(model.fit(data), study.truth)
    assert_biased(jc.IPW(regime=BOTH, propensity="x").fit(data), study.truth)


@pytest.mark.slow
def test_risks_among_the_treated_and_in_a_subgroup():
    study = jc.simulate.threshold_cohort(4000, periods=4, loss=0.1, seed=1)
    frame, data = study.frame, study.data()
    regimes = {"natural": jc.ModifiedRegime("a"), "never": 0}
    fit = jc.IPW(propensity="cd4", regime=regimes, among="a == 1", censoring="1").fit(data)
    starters = frame[frame.groupby("id")["a"].transform("first") == 1]
    observed = jc.ITT().fit(jc.Panel(starters, **study.roles)).curve().table
    curve = fit.curve().table.query("parameter == 'risk[natural]'")
    np.testing.assert_allclose(curve[["estimate", "se"]], observed[["estimate", "se"]], 1e-6)

    robust = jc.DoublyRobust(**WEIGHTS, outcome="cd4 + a", link="logit")
    whole = robust.fit(data).params["risk"]
    low = frame.query("time == 0")["cd4"] < 450
    parts = [
        jc.DoublyRobust(**vars(robust) | {"among": among}).fit(data).params["risk"]
        for among in ("cd4 < 450", "cd4 >= 450")
    ]
    assert parts[0] > whole > parts[1]
    assert np.dot(parts, [low.mean(), 1 - low.mean()]) == pytest.approx(whole)


def test_positivity_is_needed_only_for_the_subgroup(study):
    frame = study.frame.assign(a=study.frame["a"] * (study.frame["x"] > 0))
    data, model = jc.Panel(frame, **study.roles), TREATED | {"propensity": "I(x > 0)"}
    assert_same(
        jc.IPW(**model).fit(data), jc.IPW(**model | {"among": "x > 0"}).fit(data), rtol=1e-5
    )
    with pytest.raises(jc.IdentificationError, match="'always': Nobody who can stand for those"):
        jc.IPW(**model | {"among": "x == 0"}).fit(data)


@pytest.mark.parametrize(
    ("among", "error", "message"),
    [
        ("x", jc.SpecificationError, "true or false"),
        ("x > 9", jc.IdentificationError, "leaves none"),
        ("y > 1", jc.SpecificationError, "reads the outcome"),
        ("treated", jc.SpecificationError, "follows from the treatment"),
        ("gaps > 0", jc.DataError, "among= is missing"),
        (lambda rows: rows["x"] > 0, jc.SpecificationError, "must be a column"),
    ],
)
def test_a_subgroup_that_would_mislead_is_refused(study, among, error, message):
    frame = study.frame
    frame = frame.assign(treated=frame["a"] == 1, gaps=frame["x"].mask(frame.index == 5))
    with pytest.raises(error, match=message):
        jc.IPW(**TREATED | {"among": among}).fit(jc.Panel(frame, **study.roles))


def test_the_ever_treated_are_no_subgroup():
    study = jc.simulate.threshold_cohort(300)
    frame = study.frame.assign(ever=study.frame.groupby("id")["a"].transform("max"))
    with pytest.raises(jc.SpecificationError, match="stay event-free"):
        jc.IPW(propensity="cd4", regime=1, among="ever == 1").fit(jc.Panel(frame, **study.roles))


def test_the_outcome_model_must_read_it_and_arms_cannot_be_compared_among_the_treated(study):
    frame = study.frame.assign(sex=pd.Series(np.random.default_rng(0).integers(2, size=600)))
    data = jc.Panel(frame, **study.roles)
    with pytest.raises(jc.SpecificationError, match="reads 'sex', but the outcome model does not"):
        jc.ICE(outcome="x * a", among="sex == 1").fit(data)
    assert not built(jc.ICE(outcome="(x + sex) * a", among="sex == 1"), data)
    with pytest.raises(jc.SpecificationError, match="follows randomisation"):
        jc.IPW(**TREATED).fit(jc.Panel(frame, **study.roles, arm="sex"))
    assert not built(jc.IPW(**TREATED), jc.Panel(frame.query("sex == 1"), **study.roles))


def test_the_treated_stand_for_the_untreated():
    generator = np.random.default_rng(0)
    x = generator.integers(2, size=400)
    a = (generator.random(400) < 0.3 + 0.4 * x) * 1
    frame = pd.DataFrame({"x": x, "a": a, "y": x + a + generator.normal(size=400)})
    data = jc.Panel(frame, outcome="y", treatment="a")
    fit = jc.IPW(regime=1, propensity="x", among="a == 0").fit(data)
    treated = frame[a == 1].groupby("x")["y"].mean()
    assert fit.params["mean"] == pytest.approx(treated[x[a == 0]].mean())
