"""Regimes that read the natural value of treatment."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcausal as jc
from tests.assertions import (
    assert_biased,
    assert_matches,
    assert_recovers,
    assert_same,
    stacked_sandwich,
)
from tests.regimes.test_grace_period import built
from validation.cases.target_trials import CAP, CAPPED, ITERATED, dose_study

ESTIMATORS = {
    "IPW": jc.IPW(propensity="x"),
    "ICE": jc.ICE(outcome=ITERATED),
    "DoublyRobust": jc.DoublyRobust(propensity="x", outcome=ITERATED),
    "TMLE": jc.TMLE(propensity="x", outcome=ITERATED, link="identity"),
}


@pytest.fixture(scope="module")
def study():
    return dose_study(600, seed=1)


def fitted(name, regime, data, **changes):
    return dataclasses.replace(ESTIMATORS[name], regime=regime, **changes).fit(data)


@pytest.mark.parametrize(
    "name",
    ["IPW", "ICE", *(pytest.param(x, marks=pytest.mark.slow) for x in ("DoublyRobust", "TMLE"))],
)
def test_the_rule_that_changes_nothing_gives_the_observed_mean(study, name):
    fit, y = fitted(name, jc.ModifiedRegime("a"), study.data()), study.frame["y"].dropna()
    expected = {"estimate": [y.mean()], "se": [y.std(ddof=0) / np.sqrt(len(y))]}
    assert_matches(fit, ["mean"], expected)


def test_the_standard_error_allows_for_the_fitted_treatment_model_on_both_sides(study):
    wide = study.frame.pivot(index="id", columns="time")
    x, a, y = wide["x"].to_numpy(), wide["a"].to_numpy(), wide["y"].to_numpy()[:, -1]

    def chances(theta):
        above = 1 / (1 + np.exp(np.array([0, theta[2]]) - (theta[0] + theta[1] * x)[..., None]))
        return -np.diff(above, axis=2, prepend=1.0, append=0.0)

    def log_likelihood(theta):
        return np.log(np.take_along_axis(chances(theta), a[..., None], 2)).sum(axis=(1, 2))

    def equations(theta):
        scores = [log_likelihood(theta[:3] + 1e-20j * h).imag * 1e20 for h in np.eye(3)]
        p = chances(theta)
        weight = np.select([a == 0, a == 1], [1, 1 + p[..., 2] / p[..., 1]], 0).prod(axis=1)
        return np.column_stack([*scores, weight * (y - theta[3])])

    theta, se = stacked_sandwich(equations, [0, 1.6, 1.2, 2])
    fit = fitted("IPW", CAP, study.data(), propensity=jc.Regression("x", family="ordinal"))
    assert_matches(fit, ["mean"], {"estimate": theta[3:], "se": se[3:]})


@pytest.mark.slow
def test_a_cap_is_recovered_with_either_model_right():
    study = dose_study(10_000, seed=2)
    data = study.data()
    for name in ESTIMATORS:
        assert_recovers(fitted(name, CAPPED, data), study.truth)
    assert_biased(fitted("IPW", CAPPED, data, propensity="1"), study.truth)
    assert_biased(fitted("ICE", CAPPED, data, outcome="a"), study.truth)
    assert_recovers(fitted("DoublyRobust", CAPPED, data, propensity="1"), study.truth)
    assert_recovers(fitted("DoublyRobust", CAPPED, data, outcome="a"), study.truth)


def test_a_function_sees_the_natural_value_now_and_the_given_one_before(study):
    def no_rise(rows):
        return np.minimum(rows["a"], rows.groupby("id")["a"].shift(fill_value=1) + 1)

    regimes = [jc.ModifiedRegime(no_rise), jc.ModifiedRegime("minimum(a, lag(a, fill=1) + 1)")]
    assert_same(*(fitted("IPW", regime, study.data()) for regime in regimes))


@given(seed=st.integers(0, 99), kind=st.sampled_from(["int8", "Int64", "float32", "category"]))
def test_the_order_of_rows_and_the_coding_of_levels_do_not_matter(study, seed, kind):
    frame = study.frame.sample(frac=1, random_state=seed)
    if kind == "category":
        levels = pd.CategoricalDtype(["none", "low", "high"], ordered=True)
        frame["a"] = pd.Categorical.from_codes(frame["a"], dtype=levels)
        rule = jc.ModifiedRegime(lambda rows: rows["a"].where(rows["a"] != "high", "low"))
    else:
        frame["a"] = (10 * frame["a"]).astype(kind)
        rule = jc.ModifiedRegime(lambda rows: rows["a"].clip(upper=10))
    assert_same(
        fitted("IPW", rule, jc.Panel(frame, **study.roles)), fitted("IPW", CAP, study.data())
    )


@pytest.mark.slow
def test_a_rule_for_an_adherence_column_is_in_that_columns_terms():
    study = jc.simulate.event_study(800, periods=3)
    frame = study.frame.assign(on=study.frame["a"] == 0)
    adherence = jc.Panel(frame, id="id", time="time", adherence="on", event="y")
    stay = jc.ModifiedRegime(lambda rows: rows["on"] | (rows["x"] == 0))
    assert_same(
        jc.IPW(propensity="x + lag(a)", regime=stay).fit(adherence),
        jc.IPW(propensity="x + lag(a)", regime=jc.ModifiedRegime("a * x")).fit(study.data()),
    )


def continuous_dose(n):
    generator = np.random.default_rng(0)
    x = generator.normal(size=n)
    a = x + generator.normal(size=n)
    frame = pd.DataFrame({"x": x, "a": a, "y": 2 * a + x + generator.normal(size=n)})
    return jc.Panel(frame, treatment="a", outcome="y")


@pytest.mark.slow
def test_iterated_regressions_take_a_shift_of_a_dose():
    regimes = {"natural": jc.ModifiedRegime("a"), "more": jc.ModifiedRegime("a + 0.5")}
    fit = jc.ICE(outcome="x + a", regime=regimes).fit(continuous_dose(2000))
    assert_recovers(fit, {"difference": 1.0, "mean[natural]": 0.0})


def test_a_shift_far_beyond_the_observed_doses_is_warned_of():
    model = jc.ICE(outcome="x + a", regime={"far": jc.ModifiedRegime("a + 4")})
    (warning,) = built(model, continuous_dose(500))
    assert "Under regime 'far'" in warning
    assert "outside its observed range" in warning


@pytest.mark.parametrize(
    ("rule", "error", "message"),
    [
        ("a + 1", jc.IdentificationError, "never observed"),
        ("minimum(copy, 1)", jc.SpecificationError, "reads 'copy'"),
        (lambda rows: rows["copy"], jc.SpecificationError, "reads 'copy'"),
        (
            lambda rows: rows["a"].clip(upper=rows["a"].quantile(0.5)),
            jc.SpecificationError,
            "other subjects",
        ),
        (
            lambda rows: rows.groupby("id")["a"].transform("min"),
            jc.SpecificationError,
            "later rows",
        ),
        (lambda rows: rows["a"].map({0: 0, 1: 1}), jc.DataError, "gives no treatment level"),
        (2, jc.SpecificationError, "needs an expression"),
    ],
)
def test_rules_that_would_mislead_are_refused(study, rule, error, message):
    data = jc.Panel(study.frame.assign(copy=study.frame["a"]), **study.roles)
    with pytest.raises(error, match=message):
        fitted("IPW", jc.ModifiedRegime(rule), data)


def test_a_rule_may_not_read_the_column_that_the_treatment_is_made_from(study):
    with pytest.raises(jc.SpecificationError, match="from which the treatment"):
        fitted("IPW", jc.ModifiedRegime("minimum(a, 1) * x"), study.data(treatment="a > 0"))


def test_a_rule_may_not_stop_a_treatment_that_nobody_stops():
    data = jc.simulate.threshold_cohort(300).data()
    with pytest.raises(jc.IdentificationError, match="nobody ever changes"):
        jc.IPW(propensity="cd4", regime=jc.ModifiedRegime("a * (cd4 < 500)")).fit(data)
