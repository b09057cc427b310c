import dataclasses

import numpy as np
import pytest
from scipy.special import expit

import jaxcausal as jc
from tests import datasets
from tests.assertions import assert_biased, assert_recovers, assert_same

BOTH = {"never": 0, "always": 1}
LTMLE_ORDER = [1, 0, 2]  # it gives the treatment before the control
SMALL = jc.simulate.feedback_study(400, periods=2)  # these two share the common checks' programs
SIMPLE = jc.TMLE(outcome="x + a", propensity=["x", "x + lag(a)"], regime=BOTH)
slow = pytest.mark.slow


def assert_like_ltmle(fit, entry, rtol):
    """Its standard errors take the fitted models as known."""
    np.testing.assert_allclose(fit.params, np.array(entry["estimate"])[LTMLE_ORDER], atol=1e-6)
    np.testing.assert_allclose(fit.sandwich().se, np.array(entry["se"])[LTMLE_ORDER], rtol=rtol)


@slow
def test_matches_ltmle_on_the_campaigns():
    """ltmle 1.3-0."""
    data = jc.Panel(datasets.campaigns(), id="id", time="time", outcome="y", treatment="a")
    terms = "poll + inc + frac"
    model = jc.TMLE(regime=BOTH, propensity=f"{terms} + before", outcome=f"{terms} + a", bound=0.01)
    with pytest.warns(jc.PositivityWarning, match="14 of 114"):
        fit = model.fit(data)
    peer = {
        "estimate": [47.69500886, 50.2096031, -2.514594232],
        "se": [1.281446652, 1.007754876, 1.44623278],
    }
    assert_like_ltmle(fit, peer, 0.25)


def logistic(x, y, weights, offset=0.0):
    theta = np.zeros(x.shape[1])
    for _ in range(30):
        mean = expit(offset + x @ theta)
        theta += np.linalg.solve(
            (x.T * weights * mean * (1 - mean)) @ x, x.T @ (weights * (y - mean))
        )
    return theta


def by_hand(frame, weights, bound):
    """`SIMPLE` under "always", and the rows whose weight is cut."""
    x, a, y = (frame[name].to_numpy(float).reshape(-1, 2).T for name in "xay")
    ones, (low, high) = np.ones_like(weights), (y[1].min(), y[1].max())
    pasts = np.c_[ones, x[0]], np.c_[ones, x[1], a[0]]
    chances = np.cumprod([expit(p @ logistic(p, a[t], weights)) for t, p in enumerate(pasts)], 0)
    follows, q = np.cumprod(a, 0), (y[1] - low) / (high - low)
    for t in (1, 0):
        linear = np.c_[ones, x[t], ones] @ logistic(np.c_[ones, x[t], a[t]], q, weights)
        clever = weights * follows[t] / np.maximum(chances[t], bound)
        q = expit(linear + logistic(ones[:, None], q, clever, linear))
    return low + (high - low) * np.average(q, weights=weights), (follows * (chances < bound)).sum()


@pytest.mark.filterwarnings("ignore::jaxcausal.PositivityWarning")
@pytest.mark.parametrize("bound", [0.01, 0.06])
def test_the_estimate_and_its_influence_agree_with_numpy(bound):
    fit, ones = dataclasses.replace(SIMPLE, bound=bound).fit(SMALL.data()), np.ones(400)
    estimate, cut = by_hand(SMALL.frame, ones, bound)
    assert fit.params["mean[always]"] == pytest.approx(estimate, rel=1e-8)
    assert f"acts on {cut:.0f} of the" in " ".join(str(fit).split())
    influence = fit.influence["mean[always]"]
    for i in (0, 1, influence.argmax(), influence.argmin()):
        up, down = (
            by_hand(SMALL.frame, ones + h * np.eye(400)[i], bound)[0] for h in (1e-4, -1e-4)
        )
        assert influence.iloc[i] == pytest.approx((up - down) / 2e-4, rel=1e-4)


def test_a_bound_that_removes_much_weight_is_refused():
    with pytest.raises(jc.IdentificationError, match=r"bound of 0.3 removes"):
        dataclasses.replace(SIMPLE, bound=0.3).fit(SMALL.data())


@slow
@pytest.mark.filterwarnings("ignore::jaxcausal.JaxCausalWarning")
def test_the_estimate_stays_in_range_where_augmentation_leaves_it():
    refusals = []
    for seed in range(25):
        study = jc.simulate.feedback_study(120, periods=2, seed=seed)
        frame = study.frame.assign(y=(study.frame["y"] > 13.5).where(study.frame["y"].notna()))
        data = jc.Panel(frame.astype(float), **study.roles)
        keywords = {"outcome": "x + a", "propensity": "x + lag(a)", "regime": 1}
        try:
            jc.DoublyRobust(**keywords, link="identity").fit(data)
        except jc.IdentificationError as error:
            refusals.append(str(error))
        assert 0 <= jc.TMLE(**keywords, bound=0).fit(data).params.item() <= 1
    assert any("TMLE" in refusal for refusal in refusals)


PROPENSITY, OUTCOME = "z + x + lag(a)", "z + cum(x) + a + cum(a)"


@slow
@pytest.mark.parametrize("propensity_right", [True, False])
@pytest.mark.parametrize("outcome_right", [True, False])
def test_one_right_model_is_enough(propensity_right, outcome_right):
    study = jc.simulate.sequential_study(20_000, regime=(0, 0), seed=3)
    frame = study.frame.assign(noise=np.random.default_rng(0).normal(size=len(study.frame)))
    fit = jc.TMLE(
        propensity=PROPENSITY if propensity_right else PROPENSITY.replace("x", "noise"),
        outcome=OUTCOME if outcome_right else OUTCOME.replace("x", "noise"),
        link="identity",
    ).fit(jc.Panel(frame, **study.roles))
    (assert_recovers if propensity_right or outcome_right else assert_biased)(fit, study.truth)


COIN = jc.RandomRegime({0: "0.8 - 0.6 * x", 1: "0.2 + 0.6 * x"})


@slow
@pytest.mark.parametrize(
    ("regime", "chances", "keywords"),
    [
        (lambda df: df["x"], (0, 1), {"outcome": "z"}),
        (COIN, (0.2, 0.8), {"outcome": "z + a"}),
        (COIN, (0.2, 0.8), {"outcome": jc.Regression("z + a", per_period=False)}),
        (jc.MixedRegime(1, observed="1", h=1.0), (1, 1), {"outcome": "z + a"}),
        (0, (0, 0), {"outcome": "z + a", "phi3": 0.3}),
    ],
    ids=["dynamic", "random", "shared", "mixed", "phi3"],
)
def test_targeting_repairs_a_wrong_outcome_model(regime, chances, keywords):
    options = {"regime": chances, "loss": 0.2, "phi3": keywords.get("phi3", 0.0)}
    study = jc.simulate.sequential_study(20_000, **options)
    model = jc.TMLE(regime=regime, propensity=PROPENSITY, censoring="x + a", **keywords)
    assert_recovers(model.fit(study.data()), study.truth)


@slow
def test_a_mixed_regime_agrees_with_augmented_weighting():
    data = jc.simulate.sequential_study(5000).data()
    mixed = jc.MixedRegime(1, observed=PROPENSITY, h=0.5)
    keywords = {"regime": mixed, "propensity": PROPENSITY, "outcome": OUTCOME}
    fit, other = (kind(**keywords).fit(data) for kind in (jc.TMLE, jc.DoublyRobust))
    assert abs(fit.params - other.params).item() < 0.2 * other.se.item()
    assert fit.se.item() == pytest.approx(other.se.item(), rel=0.05)
    assert fit.bootstrap(200).se.item() == pytest.approx(fit.se.item(), rel=0.15)


@slow
@pytest.mark.parametrize("effect", ["total", "direct"])
@pytest.mark.parametrize("outcome", ["a", jc.Regression("C(time) + a", per_period=False)])
def test_risks_are_recovered_at_every_time(effect, outcome):
    study = jc.simulate.event_study(20_000, periods=4, loss=0.2, competing=0.15, effect=effect)
    competing = "x + a" if effect == "direct" else None
    keywords = {"propensity": "x + lag(a)", "censoring": "x", "competing": competing}
    fit = jc.TMLE(regime=BOTH, outcome=outcome, effect=effect, **keywords).fit(study.data())
    table = fit.curve().table.set_index(["time", "parameter"])
    assert (
        (table["estimate"] - study.curves.rename_axis(columns="parameter").stack()).abs()
        / table["se"]
    ).max() < 3.5
    assert fit.hazard_ratio().params.item() < 1 < fit.rmst().ratio().params.item()


@slow
def test_with_saturated_models_censoring_between_periods_gives_the_weighted_risk():
    frame = (study := jc.simulate.event_study(3000, periods=3)).frame
    stops = np.random.default_rng(0).random(len(frame)) < 0.1 + 0.3 * frame["x"]
    frame = frame[stops.groupby(frame["id"]).cumsum() - stops == 0]
    history = "x * lag(x) * lag(x, 2)"
    each = jc.Regression(history, per_period=True)
    keywords = {"propensity": each, "censoring": each, "outcome": history, "borrow": False}
    data = jc.Panel(frame, **study.roles)
    assert_same(jc.TMLE(**keywords).fit(data), jc.DoublyRobust(**keywords).fit(data), 1e-5)


def test_a_list_gives_each_period_its_formula_and_its_own_columns():
    frame = SMALL.frame.assign(later=SMALL.frame["x"].where(SMALL.frame["time"] == 1))
    listed = dataclasses.replace(
        SIMPLE, propensity=["x", "later + lag(a)"], outcome=["x + a", "x + a"]
    )
    fit = listed.fit(jc.Panel(frame, **SMALL.roles))
    assert_same(fit, SIMPLE.fit(SMALL.data()))
    assert "x | later + lag(a)" in str(fit)


@slow
@pytest.mark.parametrize("kind", [jc.IPW, jc.ICE, jc.DoublyRobust])
def test_a_list_of_one_formula_is_a_regression_for_each_period(kind):
    data = jc.simulate.feedback_study(600, periods=3, loss=0.2).data()
    formulas = {"propensity": "x + lag(a)", "censoring": "x", "outcome": "x + cum(a)"}
    formulas = {key: x for key, x in formulas.items() if key in kind.__dataclass_fields__}
    listed = kind(**{key: [x] * 3 for key, x in formulas.items()}).fit(data)
    each = kind(**{key: jc.Regression(x, per_period=True) for key, x in formulas.items()}).fit(data)
    assert_same(listed, each, 1e-6)
    assert "x at time 1" in listed.nuisance["censoring"].index
    assert len(listed.diagnostics().balance)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"bound": 1}, "one probability"),
        ({"bound": (0.01, 0.99)}, "one probability"),
        ({"range": (0, 1)}, "outside range"),
        ({"range": (1, 0)}, "two finite numbers"),
        ({"structural": "x"}, "no structural"),
        ({"outcome": ["x", "z", "a"]}, "a list of 3, but .* there are 2"),
        ({"outcome": ["x", 1]}, "must be a formula"),
        ({"propensity": ["x", "0 + x"]}, "removed at time 1"),
        ({"propensity": ["x", "a"]}, "current value"),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(jc.DataError, match=message):
        dataclasses.replace(SIMPLE, **keywords).fit(SMALL.data())


def test_other_estimators_refuse_a_list():
    with pytest.raises(jc.SpecificationError, match="must be a formula"):
        jc.SNMM(propensity=["x", "x"]).fit(SMALL.data())
