import dataclasses
import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.special import expit, logit
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestRegressor, StackingClassifier, StackingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

import jaxcausal as jc
from jaxcausal.processes.learners.metadata import weight_keyword
from jaxcausal.processes.learners.super_learner import ridge_logistic
from tests import datasets
from tests.assertions import assert_biased, assert_recovers, assert_same
from tests.estimators.common.fits import fitted
from tests.estimators.examples import EXAMPLES
from validation.cases.target_trials import CAPPED, ITERATED, dose_study

BOTH = {"never": 0, "always": 1}
LOGISTIC = ridge_logistic(0.0).set_params(tol=1e-12)
STUDY = jc.simulate.feedback_study(400, periods=2, loss=0.15)
FRAME = STUDY.frame.assign(fold=STUDY.frame["id"] % 3, centre=STUDY.frame["id"] % 40)
DATA = jc.Panel(FRAME, **STUDY.roles)
MODELS = {
    "propensity": jc.Learner(LOGISTIC, "x + lag(a)"),
    "censoring": jc.Learner(LOGISTIC, "x"),
    "outcome": jc.Learner(LinearRegression(), "x + a"),
}
SIMPLE = jc.TMLE(regime=1, **MODELS)
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("learner", "estimate", "se"),
    [("glm", 3.43773939, 0.515369283), ("tree", 3.68673827, 0.622974637)],
)
def test_matches_doubleml(learner, estimate, se):
    """DoubleML 0.11.4, with the same folds and learners."""
    frame = datasets.nhefs().eval("fold = seqn % 5").dropna(subset="wt82_71")
    features, regressor = datasets.NHEFS_CONFOUNDERS, LinearRegression()
    classifier = make_pipeline(StandardScaler(), LOGISTIC)
    if learner == "tree":
        features = "sex + race + age + education + smokeintensity + smokeyrs + exercise + active"
        features += " + wt71"
        options = {"max_depth": 3, "min_samples_leaf": 30, "random_state": 0}
        regressor, classifier = DecisionTreeRegressor(**options), DecisionTreeClassifier(**options)
    fit = jc.DoublyRobust(
        regime=BOTH,
        propensity=jc.Learner(classifier, features),
        outcome=jc.Learner(regressor, features),
        folds="fold",
    ).fit(jc.Panel(frame, outcome="wt82_71", treatment="qsmk"))
    assert fit.params["difference"] == pytest.approx(estimate, abs=1e-5)
    assert fit.sandwich().se["difference"] == pytest.approx(se, rel=1e-5)


def by_hand(targeted, weights):
    """`MODELS` under "always", in the folds of the column: the estimate and its influence."""
    wide = FRAME.set_index(["id", "time"]).unstack()
    x, a, y = wide["x"].to_numpy(), wide["a"].to_numpy(), wide["y"][1].to_numpy()
    fold, present = np.arange(len(y)) % 3, ~np.isnan(x)
    x, a = np.nan_to_num(x), np.nan_to_num(a)
    stays, before = np.c_[present[:, 1], ~np.isnan(y)], np.c_[np.zeros(len(y)), a[:, 0]]
    y = np.where(stays[:, 1], y, np.nanmean(y))
    chance, g = np.ones_like(x), np.zeros_like(x)
    for k in range(3):
        train, rows = fold != k, present & (fold != k)[:, None]
        by_row = np.broadcast_to(weights[:, None], x.shape)[rows]
        for features, done in ((np.dstack([x, before]), a), (x[:, :, None], stays)):
            model = clone(LOGISTIC).fit(features[rows], done[rows], by_row)
            for t in (0, 1):
                chance[~train, t] *= model.predict_proba(features[~train, t])[:, 1]
        q = y
        for t in (1, 0):
            seen = train & stays[:, t]
            model = LinearRegression().fit(np.c_[x[:, t], a[:, t]][seen], q[seen], weights[seen])
            q = model.predict(np.c_[x[:, t], np.ones(len(y))])
            g[~train, t] = q[~train]
    w = np.cumprod(a * stays, axis=1) / np.maximum(np.cumprod(chance, axis=1), 0.01)
    low, span, q, score = y.min(), np.ptp(y), y, 0.0
    for t in (1, 0):
        moved = g[:, t]
        if targeted:
            offset = logit(np.clip((moved - low) / span, 1e-5, 1 - 1e-5))

            def left(shift, t=t, q=q, offset=offset):
                return (weights * w[:, t]) @ (q - low - span * expit(offset + shift))

            moved = low + span * expit(offset + brentq(left, -5, 5, xtol=1e-14))
        score, q = score + w[:, t] * (q - moved), moved
    estimate = np.average(q + score, weights=weights)
    return estimate, weights * (q + score - estimate) / weights.sum()


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("kind", [jc.TMLE, pytest.param(jc.DoublyRobust, marks=slow)])
def test_two_periods_with_loss_agree_with_numpy(kind, weighted):
    weights = 1.0 + weighted * (np.arange(400) % 4)
    data = jc.Panel(FRAME.assign(w=weights[FRAME["id"]]), **STUDY.roles, weights="w")
    fit = kind(regime=1, folds="fold", **MODELS).fit(data)
    estimate, influence = by_hand(kind is jc.TMLE, weights)
    assert fit.params["mean"] == pytest.approx(estimate, rel=1e-8)
    np.testing.assert_allclose(fit.influence["mean"], influence, atol=1e-8)


class Spy(RegressorMixin, BaseEstimator):
    """Predicts a mean, and notes the first feature of the rows that it meets."""

    calls = []  # noqa: RUF012

    def fit(self, X, y):
        self.mean_, self.trained_ = y.mean(), set(X[:, 0])
        return self

    def predict(self, X):
        self.calls.append((self.trained_, set(X[:, 0])))
        return np.full(len(X), self.mean_)


@pytest.mark.filterwarnings("ignore::jaxcausal.ModelWarning")
def test_no_cluster_is_predicted_by_a_learner_that_saw_it_and_regimes_share_the_work():
    Spy.calls.clear()
    model = dataclasses.replace(
        SIMPLE, regime=BOTH, propensity=jc.Learner(Spy(), "centre"), folds=4
    )
    model.fit(jc.Panel(FRAME, **STUDY.roles, cluster="centre"))
    assert [(len(trained), len(held)) for trained, held in Spy.calls] == [(30, 10)] * 4
    assert not any(trained & held for trained, held in Spy.calls)


def test_the_seed_decides_all_and_the_users_object_is_left_alone():
    forest = RandomForestRegressor(3, min_samples_leaf=20)
    before, state = pickle.dumps(forest), np.random.get_state()[1].copy()
    model = dataclasses.replace(SIMPLE, outcome=jc.Learner(forest, "x + a"))
    fit = model.fit(DATA)
    assert pickle.dumps(forest) == before and (np.random.get_state()[1] == state).all()
    forest.set_params(min_samples_leaf=1)
    assert_same(fit.estimator.fit(DATA), fit, 1e-12)
    assert dataclasses.replace(fit.estimator, seed=1).fit(DATA).params.item() != fit.params.item()


@slow
@given(st.integers(0, 100), st.floats(0.01, 100))
def test_row_order_and_units_do_not_matter(seed, factor):
    frame = FRAME.sample(frac=1, random_state=seed).assign(y=lambda df: df["y"] * factor)
    found, usual = SIMPLE.fit(jc.Panel(frame, **STUDY.roles)), SIMPLE.fit(DATA)
    np.testing.assert_allclose(
        [found.params, found.se], factor * np.array([usual.params, usual.se])
    )


def test_the_losses_are_reported():
    fit = SIMPLE.fit(DATA)
    losses = fit.diagnostics().losses.set_index(["model", "period"])
    assert losses.loc["outcome", "measure"].eq("squared error").all() and len(losses) == 6
    assert losses.loc["propensity", "rows"].sum() == len(FRAME)
    assert (losses["loss"] < losses["constant"])[["propensity", "outcome"]].all()
    mean = np.average(losses.loc["propensity", "loss"], weights=losses.loc["propensity", "rows"])
    text = " ".join(str(fit).split())
    assert f"log loss {mean:.4g}" in text and "efficient influence function" in text
    assert len(fit.diagnostics().balance) and not fit.nuisance


def test_a_learner_that_overfits_is_named():
    model = dataclasses.replace(SIMPLE, propensity=jc.Learner(DecisionTreeClassifier(), "x"))
    with pytest.warns(jc.JaxCausalWarning) as caught:
        model.fit(DATA)
    assert any(
        "propensity learner predicts worse than a constant" in str(x.message) for x in caught
    )


def test_pipelines_may_choose_columns_by_name_and_lists_give_one_for_each_period():
    chosen = make_column_transformer(("passthrough", ["x", "a"]))
    named = jc.Learner(make_pipeline(chosen, LinearRegression()), "z + x + a")
    fit = dataclasses.replace(SIMPLE, outcome=[named, MODELS["outcome"]]).fit(DATA)
    assert_same(fit, SIMPLE.fit(DATA))


@pytest.mark.parametrize(
    ("estimator", "keyword"),
    [
        (Ridge(), "sample_weight"),
        (make_pipeline(StandardScaler(), Ridge()), "ridge__sample_weight"),
        (GridSearchCV(Ridge(), {}), "sample_weight"),
        (GridSearchCV(make_pipeline(StandardScaler(), Ridge()), {}), "ridge__sample_weight"),
        (StackingRegressor([("a", Ridge()), ("b", DecisionTreeRegressor())]), "sample_weight"),
        (RandomForestRegressor(2), "sample_weight"),
        (KNeighborsRegressor(), None),
        (make_pipeline(StandardScaler(), KNeighborsRegressor()), None),
        (StackingRegressor([("a", Ridge()), ("b", KNeighborsRegressor())]), None),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_sampling_weights_reach_the_learner_or_are_refused(estimator, keyword):
    assert weight_keyword(estimator) == keyword
    if keyword is not None:
        x, weights = np.random.default_rng(0).normal(size=(40, 1)), np.tile([1, 1e-9], 20)
        copy = clone(estimator).fit(x, np.tile([0.0, 1.0], 20), **{keyword: weights})
        assert np.median(copy.predict(x[::2])) < 0.01
        return
    data = jc.Panel(FRAME.assign(w=1 + FRAME["fold"]), **STUDY.roles, weights="w")
    with pytest.raises(jc.SpecificationError, match="sampling weights 'w'"):
        dataclasses.replace(SIMPLE, outcome=jc.Learner(estimator, "x + a")).fit(data)


@slow
def test_stacks_and_processes_serve_too():
    members = [("linear", LogisticRegression()), ("tree", DecisionTreeClassifier(max_depth=2))]
    stack = jc.Learner(StackingClassifier(members, cv=2), "x + lag(a)")
    model = dataclasses.replace(SIMPLE, propensity=stack, outcome=jc.Learner("default", "x + a"))
    with joblib.parallel_config(backend="loky"):
        apart = model.fit(DATA)
    assert_same(apart, model.fit(DATA), 1e-9)
    assert_recovers(apart, {"mean": STUDY.truth["mean[always]"]})


def test_what_cannot_be_right_is_refused():
    fit = SIMPLE.fit(DATA)
    for call in (
        fit.bootstrap,
        fit.jackknife,
        fit.contrast(lambda p: p["mean"]).bootstrap,
    ):
        with pytest.raises(jc.SpecificationError, match="no bootstrap or jackknife"):
            call()
    for call in (
        lambda: fit.sensitivity(phi3=[0, 1]),
        lambda: fit.slopes("phi3"),
        lambda: dataclasses.replace(SIMPLE, phi3=0.1).fit(DATA),
    ):
        with pytest.raises(jc.SpecificationError, match="phi3 cannot be used with a Learner"):
            call()


def test_every_other_estimator_refuses_a_learner_and_says_why():
    learner, tried = jc.Learner(Ridge(), "x"), set()
    for example in (x for x in EXAMPLES if not isinstance(x.estimator, jc.DoublyRobust)):
        for keyword in ("propensity", "censoring", "outcome", "numerator", "hazard"):
            on_episodes_only = isinstance(example.estimator, jc.IPCW) and keyword == "numerator"
            if hasattr(example.estimator, keyword) and not on_episodes_only:
                tried.add(example.name)
                with pytest.raises(jc.SpecificationError, match="unless the estimator is doubly"):
                    fitted(
                        example, None, dataclasses.replace(example.estimator, **{keyword: learner})
                    )
    assert len(tried) > 15


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"folds": 1}, "folds"),
        ({"outcome": Ridge()}, "wrap it"),
        ({"folds": 401}, "more than the 400 subjects"),
        ({"folds": "fould"}, "Did you mean 'fold'"),
        ({"folds": "time"}, "changes within subject"),
        ({"propensity": jc.Learner(LinearSVC(), "x")}, "no predict_proba"),
        ({"propensity": jc.Learner(LOGISTIC, "x + a")}, "current value"),
        ({"outcome": jc.Learner(LOGISTIC, "x + a")}, "not 0 or 1"),
        ({"outcome": jc.Learner(Ridge(alpha=-1), "x + a")}, "at time 1, Learner.* failed"),
        ({"outcome": jc.Learner(Ridge(), "x"), "borrow": True}, "must use the treatment"),
        ({"outcome": [MODELS["outcome"], "x + a"]}, "mixes Learners and formulas"),
        ({"regime": jc.MixedRegime(1, observed=MODELS["censoring"], h=0.5)}, "observed model"),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(jc.DataError, match=message):
        dataclasses.replace(SIMPLE, **keywords).fit(DATA)


def test_folds_may_not_split_a_cluster():
    with pytest.raises(jc.DataError, match="splits the cluster"):
        dataclasses.replace(SIMPLE, folds="fold").fit(
            STUDY.layout(FRAME, **STUDY.roles, cluster="centre")
        )


@pytest.mark.parametrize(
    "arguments", [(Ridge, "x"), ("x + z", Ridge()), ("forest", "x"), (Ridge(), ["x"])]
)
def test_a_learner_needs_an_estimator_and_a_formula(arguments):
    with pytest.raises(jc.SpecificationError, match="Learner"):
        jc.Learner(*arguments)


def test_the_default_stack_removes_confounding_that_is_not_linear():
    study, stack = jc.simulate.nonlinear_study(1500), jc.Learner("default", "x + z")
    fit = jc.DoublyRobust(regime=BOTH, propensity=stack, outcome=stack, folds=2).fit(study.data())
    assert_recovers(fit, study.truth)
    naive = study.frame.groupby("a")["y"].mean().diff().iloc[-1]
    assert naive - study.truth["difference"] > 5 * fit.se["difference"]


@slow
def test_the_default_stack_over_two_periods_with_loss():
    study, stack = (
        jc.simulate.nonlinear_study(4000, periods=2, loss=0.2),
        jc.Learner("default", "x + z"),
    )
    keywords = ("propensity", "censoring", "outcome")
    assert_recovers(
        jc.TMLE(regime=BOTH, **dict.fromkeys(keywords, stack)).fit(study.data()), study.truth
    )
    assert_biased(
        jc.TMLE(regime=BOTH, **dict.fromkeys(keywords, "x + z")).fit(study.data()), study.truth
    )


@slow
@pytest.mark.parametrize("kind", [jc.TMLE, jc.DoublyRobust])
@pytest.mark.parametrize(
    "regime",
    [
        jc.RandomRegime({0: "0.8 - 0.6 * x", 1: "0.2 + 0.6 * x"}),
        jc.MixedRegime(1, observed="x + lag(a)", h=0.5),
    ],
    ids=["random", "mixed"],
)
def test_learners_that_are_the_right_formulas_give_what_those_do(kind, regime):
    data = jc.simulate.sequential_study(10_000, loss=0.2).data()
    formulas = {
        "propensity": "z + x + lag(a)",
        "censoring": "x + a",
        "outcome": "z + cum(x) + a + cum(a)",
    }
    learners = {key: jc.Learner(MODELS[key].estimator, x) for key, x in formulas.items()}
    usual = jc.DoublyRobust(regime=regime, **formulas).fit(data)
    for models in (learners, formulas | {"outcome": learners["outcome"]}):
        fit = kind(regime=regime, **models).fit(data)
        assert abs(fit.params - usual.params).item() < 0.2 * usual.se.item()
        assert fit.se.item() == pytest.approx(usual.se.item(), rel=0.03)


@slow
@pytest.mark.parametrize(
    ("kind", "estimator"), [(jc.TMLE, LOGISTIC), (jc.DoublyRobust, LinearRegression())]
)
def test_a_risk_is_learned_at_every_time_although_rows_stop_early(kind, estimator):
    """The propensity model is wrong, so the outcome learner must get the risks right."""
    study = jc.simulate.event_study(20_000, periods=3, loss=0.2, competing=0.15)
    stops = np.random.default_rng(0).random(len(study.frame)) < 0.05 + 0.3 * study.frame["x"]
    frame = study.frame[stops.groupby(study.frame["id"]).cumsum() - stops == 0]
    fit = kind(
        regime=BOTH, propensity="lag(a)", censoring="x", outcome=jc.Learner(estimator, "x * a")
    ).fit(jc.Panel(frame, **study.roles))
    table = fit.curve().table.set_index(["time", "parameter"])
    truth = study.curves.rename_axis(columns="parameter").stack()
    assert ((table["estimate"] - truth).abs() / table["se"]).max() < 3.5
    for time, own in ((1, fit.at(1)), (2, fit)):
        np.testing.assert_allclose(
            table.loc[time, ["estimate", "se"]], own.summary().iloc[:, :2], 1e-6
        )
    area = 3 - table.xs("risk[never]", level=1)["estimate"].sum()
    assert fit.rmst(3).params["rmst[never]"] == pytest.approx(area)
    with pytest.raises(jc.SpecificationError, match="hazard ratio needs their risk"):
        fit.hazard_ratio()


@slow
def test_a_modified_treatment_with_three_levels():
    study, regimes = dose_study(20_000), CAPPED
    fit = jc.TMLE(
        regime=regimes,
        propensity=jc.Learner(LOGISTIC, "x"),
        outcome=jc.Learner(LinearRegression(), ITERATED),
    ).fit(study.data())
    assert_recovers(fit, study.truth)
    usual = jc.DoublyRobust(regime=regimes, propensity="x", outcome=ITERATED).fit(study.data())
    np.testing.assert_allclose(fit.se, usual.se, rtol=0.02)


@slow
def test_the_effect_among_the_treated_has_the_usual_score():
    frame = jc.simulate.nonlinear_study(1000).frame.assign(fold=lambda df: df["id"] % 2)
    data, features = jc.Panel(frame, outcome="y", treatment="a"), "I(x**2) + x:z"
    x, a, y = np.c_[frame["x"] ** 2, frame["x"] * frame["z"]], frame["a"].to_numpy(), frame["y"]
    p, g = np.zeros((2, len(y)))
    for held in (frame["fold"] == k for k in (0, 1)):
        p[held] = clone(LOGISTIC).fit(x[~held], a[~held]).predict_proba(x[held])[:, 1]
        g[held] = LinearRegression().fit(x[~held & (a == 0)], y[~held & (a == 0)]).predict(x[held])
    score = (a * g + (1 - a) * p / (1 - p) * (y - g)) / a.mean()
    se = np.sqrt(np.mean((score - score.mean() * a / a.mean()) ** 2) / len(y))
    keywords = {
        key: jc.Learner(MODELS[key].estimator, features) for key in ("propensity", "outcome")
    }
    for kind, rtol in ((jc.DoublyRobust, 1e-7), (jc.TMLE, 0.02)):
        fit = kind(among="a == 1", folds="fold", **keywords).fit(data)
        np.testing.assert_allclose([*fit.params, *fit.sandwich().se], [score.mean(), se], rtol)


@slow
@pytest.mark.parametrize("learned", [False, True])
def test_grace_periods(learned):
    study = jc.simulate.threshold_cohort(20_000, loss=0.15)
    models = {"propensity": "cd4", "censoring": "cd4", "outcome": "cd4 * a"}
    if learned:
        models = {key: jc.Learner(LOGISTIC, text) for key, text in models.items()}
    regimes = {"uniform": jc.GracePeriod(3, uniform=True), 400: jc.GracePeriod(3, when="cd4 < 400")}
    fit = jc.TMLE(regime=regimes, folds=2, **models).fit(study.data())
    assert_recovers(fit, study.truth[["risk[uniform]", "risk[400]"]])


def test_a_classifier_that_takes_no_weights_cannot_learn_a_probability():
    data = jc.simulate.event_study(300, periods=2).data()
    with pytest.raises(jc.SpecificationError, match="response of the outcome model is a prob"):
        jc.TMLE(propensity="x", outcome=jc.Learner(KNeighborsClassifier(), "x + a")).fit(data)


PLAN = """format = 1
[data]
simulate = { name = "nonlinear_study", n = 300 }
[estimators.TMLE]
regime = { never = 0, always = 1 }
propensity = { Learner = "x + z" }
outcome = { Learner = { estimator = "default", formula = "x + z" } }
folds = 2
"""


@slow
def test_a_plan_can_name_the_default_stack(tmp_path):
    (tmp_path / "plan.toml").write_text(PLAN)
    assert jc.run_plan(tmp_path / "plan.toml", out=tmp_path / "out").complete
    assert "cross-validated log loss" in (tmp_path / "out" / "report.html").read_text("utf-8")
    assert len(pd.read_csv(tmp_path / "out" / "losses.csv")) == 4


def test_a_plan_with_a_learner_and_a_bootstrap_is_refused_before_it_runs(tmp_path):
    (tmp_path / "plan.toml").write_text(PLAN + "bootstrap = true\n")
    with pytest.raises(jc.SpecificationError, match=r"estimators.TMLE.*no bootstrap"):
        jc.run_plan(tmp_path / "plan.toml")
