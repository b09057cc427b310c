"""Two treatments at once."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import jaxcausal as jc
from tests.assertions import (
    assert_matches,
    assert_recovers,
    assert_same,
    stacked_sandwich,
)
from tests.regimes.test_grace_period import built
from validation.cases.target_trials import PAIRS, pair_study

OUTCOME = "x + a * b"
A_ALONE = {"a": 1, "b": jc.ModifiedRegime("b")}


@pytest.fixture(scope="module")
def study():
    return pair_study(800, seed=1)


def weighted(data, regime, propensity="x"):
    return jc.IPW(regime=regime, propensity=propensity).fit(data)


@pytest.mark.parametrize("b_is_set", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_weights_match_stacked_equations(study, b_is_set):
    wide = study.frame.pivot(index="id", columns="time")
    x, a, b, y = (wide[name].to_numpy() for name in "xaby")
    choosing = np.column_stack([np.ones(len(a)), 1 - a[:, 0]])

    def equations(theta):
        p = np.where(choosing, expit(theta[0] + theta[1] * x), 1)
        q0, q1 = (expit(theta[2] + theta[3] * x + theta[4] * level) for level in (0, 1))
        first, second = choosing * (a - p), b - np.where(a, q1, q0)
        scores = [(r * z).sum(axis=1) for r, z in [(first, 1), (first, x), (second, 1)]]
        scores += [(second * z).sum(axis=1) for z in (x, a)]
        wanted = 1.0 if b_is_set else p * q1 + (1 - p) * q0
        weight = (a / p * np.where(b, wanted / q1, (1 - wanted) / (1 - q1))).prod(axis=1)
        return np.column_stack([*scores, weight * (y[:, -1] - theta[5])])

    theta, se = stacked_sandwich(equations, np.zeros(6))
    fit = weighted(study.data(), PAIRS["both"] if b_is_set else A_ALONE)
    assert_matches(fit, ["mean"], {"estimate": theta[5:], "se": se[5:]})
    if not b_is_set:
        np.testing.assert_allclose(fit.nuisance["propensity of b"]["estimate"], theta[2:5], 1e-5)
        assert fit.diagnostics().weights["weighted"].iloc[-1] == a.all(axis=1).sum()


@pytest.mark.parametrize(
    "regime",
    [
        (1, 0),
        {"b": [0, 0], "a": jc.GracePeriod(1)},
        lambda rows: rows[["x"]].assign(b=0, a=1),
        lambda rows: (1, 0 * rows["x"]),
        {"a": 1, "b": jc.RandomRegime({0: 1.0, 1: 0.0})},
    ],
)
def test_the_ways_to_write_a_regime_agree(study, regime):
    models = {"a": "x", "b": "x + C(a)"}
    assert_same(weighted(study.data(), regime, models), weighted(study.data(), {"a": 1, "b": 0}))


@pytest.mark.slow
@given(seed=st.integers(0, 99))
def test_names_labels_and_the_order_of_rows_do_not_matter(study, seed):
    frame = study.frame.sample(frac=1, random_state=seed).rename(columns={"a": "drug A"})
    frame["b"] = frame["b"].map({0: "placebo", 1: "active"})
    before = frame.copy()
    data = jc.Panel(frame, **study.roles | {"treatment": ["drug A", "b"]})
    fit = weighted(data, {"drug A": 1, "b": "placebo"})
    assert_same(fit, weighted(study.data(), (1, 0)))
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.slow
def test_the_truth_is_recovered_where_ignoring_confounding_is_biased():
    study = pair_study(10_000, seed=2)
    data = study.data()
    combination = jc.Regression("x + lag(a)", family="multinomial")
    for model in [
        jc.IPW(propensity="x", regime=PAIRS),
        jc.ICE(outcome=OUTCOME, regime=PAIRS),
        jc.DoublyRobust(propensity=combination, outcome=OUTCOME, regime=PAIRS),
        jc.TMLE(propensity="x", outcome="a * b", regime=PAIRS),
    ]:
        assert_recovers(model.fit(data), study.truth)
    with pytest.raises(jc.IdentificationError, match=r"weights under regime .* have mean"):
        weighted(data, PAIRS, {"a": "x", "b": "1"})


@pytest.mark.slow
def test_leaving_both_alone_gives_the_observed_mean(study):
    natural = jc.ModifiedRegime(lambda rows: rows[["a", "b"]])
    for model in (jc.IPW(propensity="x", regime=natural), jc.ICE(outcome=OUTCOME, regime=natural)):
        assert model.fit(study.data()).params["mean"] == pytest.approx(study.frame["y"].mean())


@pytest.mark.slow
def test_a_second_treatment_that_is_left_alone_changes_no_risk():
    study = jc.simulate.event_study(1000, periods=3, loss=0.1)
    frame = study.frame.assign(b=np.random.default_rng(0).integers(3, size=len(study.frame)))
    data = jc.Panel(frame, **study.roles | {"treatment": ["a", "b"]})
    grace = jc.GracePeriod(2, uniform=True)
    one = jc.IPW(propensity="x + lag(a)", regime=grace, horizon=1, censoring="1").fit(study.data())
    both = {"a": grace, "b": jc.ModifiedRegime("b")}
    two = jc.IPW(
        propensity={"a": "x + lag(a)", "b": "x"}, regime=both, horizon=1, censoring="1"
    ).fit(data)
    assert_same(one, two)
    regressions = jc.ICE(outcome="x * a + b", link="logit", regime=both, horizon=1).fit(data)
    assert_recovers(regressions, one.params)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (jc.IPW(propensity="x", regime={"a": 1}), "must give each a rule"),
        (jc.IPW(propensity="x", regime=[1, 0]), "must give each a rule"),
        (jc.IPW(propensity="x", regime=jc.GracePeriod(2)), "must give each a rule"),
        (jc.IPW(propensity="x", regime=lambda rows: rows["x"]), "must set every treatment"),
        (jc.IPW(propensity="x", regime=(1, 2)), "sets 'b' to 2"),
        (jc.IPW(propensity="x", regime={"a": 1, "b": lambda rows: rows["a"]}), "value of 'a'"),
        (jc.IPW(propensity="x + b"), "current value of 'b'"),
        (jc.IPW(propensity={"a": "x + b", "b": "x"}), "comes after it"),
        (jc.IPW(propensity={"a": "x"}), "for each of 'a' and 'b'"),
        (jc.IPW(propensity={"a": "x", "b": jc.Known("x / 2")}, regime=A_ALONE), "Use a formula"),
        (jc.MSM(structural="a", propensity="x"), "takes one treatment"),
        (jc.SNMM(propensity="x"), "takes one treatment"),
        (jc.IPCW(propensity="x"), "takes one treatment"),
    ],
)
def test_mistakes_are_refused(study, model, message):
    with pytest.raises(jc.DataError, match=message):
        model.fit(study.data())


def test_the_checks_cover_each_treatment(study):
    with pytest.raises(
        jc.IdentificationError, match=r"Under regime 'stop': .* nobody ever changes"
    ):
        weighted(study.data(), {"stop": {"a": [1, 0], "b": 0}})
    with pytest.raises(jc.SpecificationError, match="assume that treatment has no effect"):
        built(jc.ICE(outcome="x + a", regime=(1, 1)), study.data())
    frame = study.frame.assign(b=study.frame["b"].mask(study.frame.index == 3))
    with pytest.raises(jc.DataError, match="column 'b', which is missing for subject 3"):
        weighted(jc.Panel(frame, **study.roles), (1, 1))
    with pytest.raises(jc.DataError, match="30 combinations"):
        study.data(treatment=["a", "id"])
    with pytest.raises(jc.SpecificationError, match="different columns"):
        study.data(treatment=["a", "a"])


@pytest.mark.slow
def test_learners_take_two_treatments_a_natural_value_and_a_subgroup():
    from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

    data = pair_study(4000, seed=3).data()
    shared = {"regime": A_ALONE, "among": "b == 1"}
    learned = jc.TMLE(
        propensity=jc.Learner(DecisionTreeClassifier(), "x + lag(a)"),
        outcome=jc.Learner(DecisionTreeRegressor(), "x + a + b"),
        **shared,
    ).fit(data)
    modelled = jc.DoublyRobust(propensity="x", outcome=OUTCOME, **shared).fit(data)
    assert abs(learned.params - modelled.params).item() < modelled.se.item()


@pytest.mark.slow
def test_visits_on_any_day_may_have_two_treatments(study):
    frame = study.frame.assign(day=30 * study.frame["time"] + study.frame["id"] % 5)
    roles = {"id": "id", "time": "day", "outcome": "y", "treatment": ["a", "b > 0"]}
    data = jc.Panel.from_visits(frame, visits=[0, 30], **roles)
    assert_same(weighted(data, (1, 0)), weighted(study.data(), (1, 0)))
