"""The link, the law and the structural terms are right by default, or are asked for."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxcausal as jc
from tests.unsolved import setups

slow = pytest.mark.slow


def checked(estimator, data):
    """The description of the models, which are built and not fitted."""
    return setups(estimator, data)[0].account.models


def panel(outcome, treatment="a", **columns):
    """From arrays of periods by subjects."""
    periods, n = np.shape(columns[treatment])
    columns |= {"y": outcome, "id": np.arange(n), "t": np.arange(periods)[:, None]}
    frame = pd.DataFrame({k: np.broadcast_to(x, (periods, n)).ravel() for k, x in columns.items()})
    return jc.Panel(frame, id="id", time="t", outcome="y", treatment=treatment)


def binary_study(n, periods=1):
    """Treatment does nothing, and the untreated are mostly those at low risk."""
    generator = np.random.default_rng(0)
    x = generator.normal(size=n)
    a = (generator.random((periods, n)) < expit(2 * x)) * 1
    return x, a, (generator.random(n) < expit(-3 + 1.5 * x)) * 1


@pytest.mark.parametrize(("low", "high"), [(0, 1), (1, 2)])
def test_ice_is_logistic_for_an_outcome_with_two_values(low, high):
    x, a, y = binary_study(16000)
    fit = jc.ICE(outcome="x").fit(panel(low + (high - low) * y, x=x, a=a))
    design, beta = np.column_stack([np.ones_like(x), x]), np.zeros(2)
    for _ in range(12):
        chance = expit(design @ beta)
        information = (design.T * (a[0] == 0) * chance * (1 - chance)) @ design
        beta += np.linalg.solve(information, design.T @ ((a[0] == 0) * (y - chance)))
    assert fit.params["mean"] == pytest.approx(low + expit(design @ beta).mean())
    assert abs(fit.params["mean"] - low - expit(-3 + 1.5 * x).mean()) < 3 * fit.se["mean"]


@pytest.mark.parametrize(
    "estimator", [jc.ICE(outcome="x"), jc.DoublyRobust(outcome="x", propensity="x")]
)
def test_the_link_follows_the_outcome(estimator):
    x, a, y = binary_study(300)
    assert checked(estimator, panel(y, x=x, a=a))["outcome"].startswith("logistic")
    assert checked(estimator, panel(y + x, x=x, a=a))["outcome"].startswith("linear")
    assert checked(estimator, jc.simulate.event_study(300).data())["outcome"].startswith("logistic")


@slow
@pytest.mark.parametrize("role", ["outcome", "event"])
def test_an_impossible_risk_is_refused(role):
    generator = np.random.default_rng(1)
    x = generator.normal(size=3000)
    a, y = generator.random((2, 3000)) < expit(4 * x + [[4], [6]])
    frame = pd.DataFrame({"x": x, "a": a * 1, "y": y * 1, "id": np.arange(3000), "t": 0})
    data = jc.Panel(frame, id="id", time="t", treatment="a", **{role: "y"})
    with pytest.raises(jc.IdentificationError, match="must lie from 0 to 1"):
        jc.ICE(outcome="x", link="identity").fit(data)
    assert 0.5 < jc.ICE(outcome="x").fit(data).params.iloc[0] < 1


def test_a_structural_model_of_two_values_needs_its_link_unless_it_is_saturated():
    x, a, y = binary_study(300, periods=2)
    data = panel(y, x=x, a=a)
    with pytest.raises(jc.SpecificationError, match="link='identity' for risk differences"):
        checked(jc.MSM(structural="cum(a)", propensity="x"), data)
    with pytest.raises(jc.SpecificationError, match="structural_link='identity'"):
        checked(jc.IPW(structural="x", propensity="x"), data)
    checked(jc.MSM(structural="cum(a)", propensity="x", link="identity"), data)
    checked(jc.IPW(structural="x", propensity="x", structural_link="logit"), data)
    checked(jc.MSM(structural="a * lag(a)", propensity="x"), data)


def test_msm_asks_for_its_structural_model_unless_there_is_only_one():
    x, a, _ = binary_study(300, periods=2)
    estimator = jc.MSM(propensity="x")
    for data in (panel(x, x=x, a=a), panel(x, x=x, a=a.sum(axis=0)[None])):
        with pytest.raises(jc.SpecificationError, match="needs structural="):
            checked(estimator, data)
    with pytest.raises(jc.SpecificationError, match=r"C\(time\) \+ cum\(a\)"):
        checked(estimator, jc.simulate.event_study(300).data())
    for once in (a[:1], a[[0, 0]], np.array(["p", "q", "r"])[a.sum(axis=0)][None]):
        checked(estimator, panel(x, x=x, a=once))


@pytest.mark.parametrize("term", ["C(t)", "t", "a:C(t)", "a:I(t + 1)"])
def test_a_time_term_is_not_dropped_from_a_regression_of_one_outcome(term):
    x, a, _ = binary_study(300, periods=2)
    data = panel(x, x=x, a=a)
    with pytest.raises(jc.SpecificationError, match="'t' is 1 in all"):
        checked(jc.MSM(structural=f"cum(a) + {term}", propensity="x"), data)
    checked(jc.MSM(structural="I(cum(a) / (t + 1)) + cum(a * t)", propensity="x"), data)


@slow
def test_a_natural_spline_in_an_msm():
    generator = np.random.default_rng(2)
    x = generator.normal(size=4000)
    a = 0.3 * x + generator.normal(size=4000)
    data = panel(x + np.abs(a) * a / 4 + generator.normal(size=4000), x=x, a=a[None])
    means = [
        jc.MSM(structural=text, propensity="x").fit(data).predict(1.0)
        for text in ("cr(a, df=5)", "0 + cr(a, df=5)")
    ]
    assert means[0].params["mean"] == pytest.approx(means[1].params["mean"])
    assert abs(means[0].params["mean"] - 0.25) < 3 * means[0].se["mean"]


@pytest.mark.parametrize(
    ("estimator", "message", "mended"),
    [
        (
            jc.MSM(structural="cum(a)", propensity="z + x", numerator="z"),
            "structural model does not",
            {"structural": "cum(a) + z"},
        ),
        (
            jc.MSM(structural="cum(a) + baseline(x)", propensity="z + x", numerator="x"),
            "changes over time",
            {"numerator": "baseline(x)"},
        ),
        (jc.ICE(outcome="x + lag(a)"), "no effect", {"borrow": False}),
        (jc.ICE(outcome="x", borrow=True), "no effect", {"outcome": "x + a"}),
        (jc.ICE(outcome="x", structural="z"), "lost its effect", {"outcome": "x + z"}),
        (
            jc.GFormula(covariates={"x": "lag(x)"}, outcome="x", borrow=True),
            "No model mentions",
            {"outcome": "x + a"},
        ),
    ],
)
def test_a_specification_that_is_known_to_be_biased_is_refused(estimator, message, mended):
    data = jc.simulate.sequential_study(300).data()
    with pytest.raises(jc.SpecificationError, match=message):
        checked(estimator, data)
    checked(type(estimator)(**vars(estimator) | mended), data)


def test_a_column_that_follows_from_a_term_counts_as_in_the_model():
    x, a, _ = binary_study(300, periods=2)
    data = panel(x, x=x, a=a, high=(x > 0) * 1, later=np.array([[0], [7]]))
    checked(jc.ICE(outcome="x", structural="high"), data)
    checked(jc.MSM(structural="x + cum(a)", propensity="x", numerator="high + later"), data)


def heaped_doses(most, n):
    """Doses taken out of `most`: mostly none or all."""
    generator = np.random.default_rng(3)
    x = generator.normal(size=(2, n))
    a = ((x + generator.logistic(size=(2, n)))[..., None] > np.linspace(-0.8, 0.8, most)).sum(-1)
    return x, a, x[1] + generator.normal(size=n)


def capped(propensity="x", rule="minimum(a, 3)", **options):
    return jc.GFormula(
        covariates={"x": "lag(x)"},
        outcome="a + lag(a) + x",
        propensity=propensity,
        regime=jc.ModifiedRegime(rule),
        **options,
    )


@slow
@pytest.mark.parametrize("most", [12, 20])
def test_a_dose_with_many_levels_is_drawn_by_level(most):
    x, a, rest = heaped_doses(most, 6000)
    fit = capped().fit(panel(a.sum(axis=0) + rest, x=x, a=a))
    truth = (np.minimum(a, 3).sum(axis=0) + rest).mean()
    assert abs(fit.params["mean"] - truth) < 2 * fit.se["mean"]


@slow
def test_a_dose_with_many_levels_is_weighted_by_level():
    x, a, rest = heaped_doses(12, 6000)
    fit = jc.MSM(structural="a", propensity="x").fit(panel(3 * rest, x=x[1:], a=a[1:]))
    assert abs(fit.params["beta[a]"]) < 3 * fit.se["beta[a]"]


def test_a_heaped_dose_is_not_taken_for_normal():
    x, a, rest = heaped_doses(60, 500)
    data = panel(rest, x=x, a=a)
    for model in ("x", jc.Regression("x", family="normal")):
        with pytest.raises(jc.SpecificationError, match="drawn from a normal law"):
            checked(capped(model), data)
        with pytest.raises(jc.IdentificationError, match="normal density cannot"):
            checked(jc.MSM(structural="cum(a)", propensity=model), data)
    checked(capped(bounds={"a": (0, 60)}), data)
    checked(capped(rule="a / 2"), data)  # only the mean of the natural dose matters
    checked(jc.MSM(structural="cum(a)", propensity="x"), panel(rest, x=x, a=a // 10))


def test_a_skewed_dose_is_refused_and_a_normal_one_is_not():
    generator = np.random.default_rng(4)
    x = generator.normal(size=(2, 1000))
    a = 0.3 * x + generator.normal(size=x.shape)
    for estimator in (capped(), jc.MSM(structural="cum(a)", propensity="x")):
        with pytest.raises(jc.JaxCausalError, match="skewed"):
            checked(estimator, panel(x[1], x=x, a=np.exp(a)))
        for sound in (a, np.round(10 * a)):
            checked(estimator, panel(x[1], x=x, a=sound))


@pytest.mark.parametrize("levels", [3, 13, 40])
def test_a_covariate_with_levels_needs_its_law_where_the_shape_matters(levels):
    a, score, rest = heaped_doses(levels - 1, 500)
    data = panel(rest, score=score, a=(a > 0) * 1)

    def estimator(law="lag(score)", outcome="a + cum(score)", **options):
        return jc.GFormula(covariates={"score": law}, outcome=outcome, **options)

    checked(estimator(), data)
    for bent in ({"outcome": "a + I(score > 1)"}, {"regime": lambda rows: rows["score"] > 1}):
        with pytest.raises(jc.SpecificationError, match="family="):
            checked(estimator(**bent), data)
        checked(estimator(**bent, bounds={"score": (0, levels - 1)}), data)
        if levels <= 30:
            checked(estimator(jc.Regression("lag(score)", family="ordinal"), **bent), data)


@slow
def test_the_g_formula_gives_first_rows_their_own_term():
    """The first period's hazard has nothing to do with the missing lag, so no fill may matter."""
    frame = jc.simulate.event_study(1000).frame
    frame["cd4"] = 500 + 50 * np.random.default_rng(5).normal(size=len(frame))
    data = jc.Panel(frame, id="id", time="time", treatment="a", event="y")
    fits = [
        jc.GFormula(covariates={"cd4": "1"}, outcome=f"a + {terms}", simulations=100).fit(data)
        for terms in ("lag(cd4)", "lag(cd4, fill=500) + I(time == 0)")
    ]
    np.testing.assert_allclose(fits[0].summary(), fits[1].summary(), rtol=1e-6)


def test_too_many_simulations_are_refused():
    with pytest.raises(jc.SpecificationError, match="limit is 10,000,000"):
        jc.GFormula(outcome="a", simulations=10**10)
