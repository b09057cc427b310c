import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import jaxcausal as jc
from jaxcausal.engine.devices import Devices
from jaxcausal.estimators.regimes.gformula import batches
from jaxcausal.estimators.regimes.gformula.regressions import LAW_PARAMETERS
from tests import datasets
from tests.assertions import (
    assert_biased,
    assert_matches,
    assert_recovers,
    assert_same,
    stacked_sandwich,
)

pytestmark = pytest.mark.slow

COVARIATES = {"z": "lag(z) + lag(a)", "x": "lag(x) + z + lag(a)"}
OUTCOME = "x + z + cum(x) + cum(a)"
BOTH = {"never": 0, "always": 1}
ROLES = {"outcome": "y", "treatment": "a", "id": "id", "time": "time"}


def estimator(**changes):
    return jc.GFormula(**{"covariates": COVARIATES, "outcome": OUTCOME, "regime": BOTH, **changes})


def threshold(frame):
    return (frame["x"] > 0.5).astype(int)


def wide(frame, column):
    return frame.pivot(index="id", columns="time", values=column).to_numpy(float)


def ones(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns])


@pytest.fixture(scope="module")
def study():
    return jc.simulate.feedback_study(1000, loss=0.2, seed=1)


@pytest.fixture(scope="module")
def fit(study):
    return estimator(regime={"never": 0, "threshold": threshold}).fit(study.data())


class TestTruth:
    def test_recovers_it_where_the_naive_mean_is_biased(self, study):
        assert_recovers(estimator().fit(study.data()), study.truth)
        naive = jc.PerProtocol(censoring="1").fit(study.data())
        assert_biased(naive, {"mean": study.truth["mean[never]"]})

    def test_weighting_for_loss_recovers_it(self, study):
        assert_recovers(estimator(censoring="x").fit(study.data()), study.truth)

    def test_dynamic_regime(self, fit):
        generator, n = np.random.default_rng(0), 400_000
        z, x, a, y = 0, 0, 0, 10
        for m in range(4):
            z = generator.random(n) < (expit(-0.8 + 1.5 * z - 0.8 * a) if m else 0.4)
            x = 0.5 * x + 0.5 * z - 0.4 * a + generator.standard_normal(n)
            a = x > 0.5
            y = y + 0.3 * x - 0.5 * a
        assert_recovers(fit, {"mean[threshold]": (y + 2 * x + 1.5 * z).mean()})

    def test_phi3_corrects_loss_that_depends_on_the_outcome(self):
        trial = jc.simulate.equivalence_trial(8000, stopping=0.3, loss=0.3, phi3=0.05)
        models = {
            "covariates": {"x": jc.Regression("lag(x) + lag(cum(x))", per_period=True)},
            "outcome": "x + cum(x)",
            "censoring": "x",
        }
        fitted = jc.GFormula(**models, phi3=0.05).fit(trial.data())
        assert_recovers(fitted, trial.truth)
        curve = fitted.sensitivity(phi3=[0, 0.05]).table
        assert abs(curve["estimate"].iloc[0] - 50) > 5 * curve["se"].iloc[0]
        alone = jc.GFormula(**models, phi3=0.0).fit(trial.data())
        np.testing.assert_allclose(curve["estimate"], [*alone.params, *fitted.params])
        np.testing.assert_allclose(curve["se"], [*alone.se, *fitted.se])

    @pytest.mark.parametrize("regime", [0, threshold])
    def test_standard_error_matches_the_spread_at_twelve_periods(self, regime):
        spec = estimator(regime=regime, outcome=OUTCOME + " + I(x**2)")
        studies = (jc.simulate.feedback_study(1000, periods=12, seed=i) for i in range(300))
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("jaxcausal.estimators.base.warn", lambda warning: None)
            table = pd.DataFrame([spec.fit(each.data()).summary().iloc[0] for each in studies])
        assert table["se"].mean() / table["estimate"].std() == pytest.approx(1, abs=3.3 / 600**0.5)


class TestIndependentComputations:
    def test_nhefs(self):
        """delicatessen 4.3."""
        data = jc.Panel(datasets.nhefs(), outcome="wt82_71", treatment="qsmk")
        outcome = f"qsmk + {datasets.NHEFS_CONFOUNDERS} + qsmk:smokeintensity"
        fitted = jc.GFormula(outcome=outcome, regime={"never": 0, "quit": 1}).fit(data)
        peer = {"estimate": [3.518574, 5.178841, 1.660267], "se": [0.4778817, 0.4354643, 0.2191841]}
        assert_matches(fitted, ["difference", "mean[quit]", "mean[never]"], peer)
        assert not fitted.monte_carlo_error.any()

    def test_repeated_outcome_of_a_trial_in_depression(self):
        """Stacked equations in delicatessen 4.3."""
        data = jc.Panel(datasets.beat_the_blues().dropna(), **datasets.BLUES_ROLES)
        model = "base + lag(bdi)"
        covariates = {"bdi": jc.Regression(model, per_period=True)}
        fitted = jc.GFormula(covariates=covariates, outcome=model).fit(data)
        peer = {"estimate": [9.77422574, 13.7884941], "se": [1.25831433, 1.87532372]}
        assert_matches(fitted, ["mean[BtheB]", "mean[TAU]"], peer)
        table = fitted.natural_course().table
        assert ((table["observed"] - table["simulated"]).abs() < table["se"]).all()

    def test_linear_normal_case_is_the_extended_sweep(self):
        trial = jc.simulate.equivalence_trial(400, periods=3, stopping=0.4)
        x, y = wide(trial.frame, "x"), wide(trial.frame, "y")[:, -1]
        on = wide(trial.frame, "a").cumsum(axis=1) == 0

        def equations(theta):
            response, parts = np.nan_to_num(y), []
            for m, beta in zip((2, 1, 0), np.split(theta[1:], [4, 7]), strict=True):
                design = ones(*x.T[: m + 1])
                parts.append(design * (on[:, m] * (response - design @ beta))[:, None])
                response = design @ beta
            return np.column_stack([response - theta[0], *parts])

        theta, se = stacked_sandwich(equations, np.zeros(10))
        fitted = jc.GFormula(
            covariates={"x": jc.Regression("lag(x) + lag(x, 2)", per_period=True)},
            outcome="x + lag(x) + lag(x, 2)",
        ).fit(trial.data())
        np.testing.assert_allclose([*fitted.params, *fitted.se], [theta[0], se[0]], rtol=1e-6)
        assert fitted.summary()["monte_carlo_error"].iloc[0] == 0

    def test_coincides_with_beta_i_and_beta_mar_in_the_linear_normal_case(self):
        data = jc.simulate.equivalence_trial(400, periods=3, stopping=0.4).data()
        covariates = {"x": jc.Regression("lag(x) + lag(x, 2)", per_period=True)}
        fitted = jc.GFormula(covariates=covariates, outcome="x + lag(x) + lag(x, 2)").fit(data)
        for other in (
            jc.ICE(outcome="x", sweep=True),
            jc.MarginalLikelihood(covariates=covariates),
        ):
            row = other.fit(data).summary().loc["mean", ["estimate", "se"]]
            np.testing.assert_allclose(row, [*fitted.params, *fitted.se], rtol=1e-6)

    def test_mixed_regime_against_a_sum_over_all_histories(self):
        frame = jc.simulate.feedback_study(1000, periods=3, seed=2).frame
        frame["y"] = (frame["y"] > 11).where(frame["y"].notna()).astype(float)
        z, a, y = wide(frame, "z"), wide(frame, "a"), wide(frame, "y")[:, -1]
        before = np.pad(a, ((0, 0), (1, 0)))

        def score(design, response, beta):
            return design * (response - expit(design @ beta))[:, None]

        def equations(theta):
            alpha, beta, gamma = np.split(theta[1:], 3)
            means = np.zeros(2)
            for path in itertools.product((0, 1), repeat=6):
                zs, given, chance = path[:3], (0, *path[3:]), 1.0
                for m in range(3):
                    if m:
                        p = expit(alpha @ [1, zs[m - 1], given[m]])
                        chance *= p if zs[m] else 1 - p
                    p = 0.3 * zs[m] + 0.7 * expit(gamma @ [1, zs[m], given[m]])
                    chance *= p if given[m + 1] else 1 - p
                means[zs[0]] += chance * expit(beta @ [1, sum(zs), sum(given)])
            return np.column_stack(
                [
                    means[z[:, 0].astype(int)] - theta[0],
                    sum(score(ones(z[:, m - 1], a[:, m - 1]), z[:, m], alpha) for m in (1, 2)),
                    score(ones(z.sum(axis=1), a.sum(axis=1)), y, beta),
                    sum(score(ones(z[:, m], before[:, m]), a[:, m], gamma) for m in range(3)),
                ]
            )

        theta, se = stacked_sandwich(equations, np.zeros(10))
        regime = jc.MixedRegime(lambda rows: rows["z"], observed="z + lag(a)", h=0.3)
        fitted = jc.GFormula(
            covariates={"z": "lag(z) + lag(a)"},
            outcome="cum(z) + cum(a)",
            regime=regime,
            simulations=200_000,
        ).fit(jc.Panel(frame, **ROLES))
        assert abs(fitted.params["mean"] - theta[0]) < 4 * fitted.monte_carlo_error["mean"] < 1e-3
        assert fitted.se["mean"] == pytest.approx(se[0], rel=2e-3)

    def test_random_regime_in_one_period_is_a_mixture(self):
        frame = jc.simulate.feedback_study(200, periods=1).frame
        regimes = {**BOTH, "coin": jc.RandomRegime({0: 0.75, 1: 0.25})}
        fitted = jc.GFormula(outcome="a * x", regime=regimes).fit(jc.Panel(frame, **ROLES))
        never, always, coin = fitted.params.iloc[:3]
        assert coin == pytest.approx(0.75 * never + 0.25 * always)


@pytest.fixture(scope="module")
def varied():
    """Covariates of every family, with a treatment in words."""
    generator, n, periods = np.random.default_rng(3), 2000, 3
    rows, score, visits, grade, treated = [], np.full(n, 50.0), np.ones(n), np.ones(n), np.zeros(n)
    for time in range(periods):
        visits = generator.poisson(np.exp(0.5 + 0.3 * np.log1p(visits) - 0.3 * treated))
        mean = expit(-1 + 0.02 * score + 0.1 * visits)
        score = np.round(100 * generator.beta(3 * mean, 3 * (1 - mean)))
        grade = np.digitize(0.02 * score + 0.5 * grade + generator.logistic(size=n), [1, 2.5])
        site = (generator.gumbel(size=(n, 3)) + np.outer(grade, [0, 0.5, -0.5])).argmax(axis=1)
        treated = generator.random(n) < expit(0.01 * score - 0.5)
        y = 0.1 * score + visits + grade**2 + 2 * (site == 1) - treated + generator.normal(size=n)
        columns = {"visits": visits, "score": score, "grade": grade, "y": y}
        columns |= {"site": np.array(list("pqr"))[site], "a": np.where(treated, "drug", "none")}
        rows.append(pd.DataFrame({"id": np.arange(n), "time": time, **columns}))
    frame = pd.concat(rows, ignore_index=True)
    frame["grade"] = pd.Categorical.from_codes(frame["grade"], ["low", "mid", "high"], ordered=True)
    return jc.GFormula(
        covariates={
            "visits": jc.Regression("log1p(lag(visits)) + lag(a)", family="count"),
            "score": "lag(score) + visits",
            "grade": "score + lag(grade)",
            "site": "grade",
        },
        bounds={"score": (0, 100)},
        outcome="bs(score, df=4) + bs(visits, df=3) + grade + site + a",
        regime=jc.MixedRegime("none", observed="score + lag(a)", h=0.0),
        simulations=40_000,
    ).fit(jc.Panel(frame, **ROLES))


class TestFamilies:
    def test_natural_course_follows_the_data(self, varied):
        course = varied.natural_course()
        table = course.table
        assert {"visits", "score", "grade = high", "site = q", "a = none", "y"} < {*table.variable}
        assert ((table["observed"] - table["simulated"]).abs() < 3.5 * table["se"]).all()
        assert len(course.plot()) == table["variable"].nunique()
        assert_recovers(varied, {"mean": table["observed"].iloc[-1]})

    def test_gradient_matches_differences_of_simulations(self, varied):
        part = varied._parts[0]
        run, theta = part.problem.simulation, part.solution.notes[LAW_PARAMETERS][0]
        weights, generator = np.ones(2000), np.random.default_rng(0)
        for recipe in (*run.covariates, run.outcome, run.regime.law):
            step = np.zeros(len(theta))
            step[recipe.start : recipe.start + recipe.size] = generator.uniform(
                0, 0.15, recipe.size
            )
            up, down = (run.run(theta + h, weights, Devices(), slopes=False) for h in (step, -step))
            noise = np.linalg.norm(up.noise(np.eye(1)) - down.noise(np.eye(1)))
            expected = 2 * part.problem.result.gradient[0] @ step
            assert (up.means - down.means).mean() == pytest.approx(
                expected, abs=4 * noise, rel=0.03
            )

    def test_coefficients_are_in_the_units_of_the_data(self, study, fit):
        rows = study.frame.assign(**study.frame.groupby("id")[["x", "a"]].shift().add_prefix("_"))
        rows = rows[rows["time"] > 0]
        expected = np.linalg.lstsq(ones(rows["_x"], rows["z"], rows["_a"]), rows["x"])[0]
        np.testing.assert_allclose(fit.nuisance["x"].loc["never", "estimate"], expected)


class TestSimulation:
    def test_monte_carlo_error_is_the_spread_over_seeds(self, study):
        regimes = {"threshold": threshold, "higher": lambda rows: (rows["x"] > 0.6) * 1}
        fits = [estimator(regime=regimes, seed=seed).fit(study.data()) for seed in range(30)]
        spread = pd.DataFrame([each.params for each in fits]).std()
        np.testing.assert_allclose(fits[0].monte_carlo_error, spread, rtol=3.3 / 58**0.5)
        assert spread["difference"] < spread["mean[threshold]"]  # the regimes share their draws

    def test_batches_change_only_the_control_variates(self, study, fit, monkeypatch):
        monkeypatch.setattr(batches, "BATCH_DRAWS", 1)
        batched = fit.estimator.fit(study.data())
        assert len(batched._parts[0].problem.simulation.batches(Devices())) == 3
        assert ((batched.params - fit.params).abs() < fit.monte_carlo_error.max()).all()
        np.testing.assert_allclose(batched.se, fit.se, rtol=0.01)

    def test_a_function_sees_as_much_of_the_past_as_it_needs(self):
        data = jc.simulate.feedback_study(300, periods=9).data()
        regimes = {
            "function": jc.RandomRegime(
                {
                    1: lambda rows: (rows["x"] > 1).groupby(rows["id"]).cummax(),
                    0: lambda rows: ~(rows["x"] > 1).groupby(rows["id"]).cummax(),
                }
            ),
            "formula": jc.RandomRegime({1: "cum(x > 1) > 0", 0: "cum(x > 1) == 0"}),
            "plain": lambda rows: rows.groupby("id")["x"].cummax() > 1,
        }
        means = estimator(regime=regimes).fit(data).params.iloc[:3]
        np.testing.assert_allclose(means, means.iloc[0], rtol=1e-9)

    def test_replicates_agree_with_the_sandwich(self, study):
        fitted = estimator(regime=threshold, simulations=4000).fit(study.data())
        assert fitted.bootstrap(100).se["mean"] == pytest.approx(fitted.se["mean"], rel=0.24)
        assert fitted.jackknife().se["mean"] == pytest.approx(fitted.se["mean"], rel=0.02)
        weights = np.random.default_rng(0).exponential(size=1000)
        weighted = study.frame.assign(w=weights[study.frame["id"]])
        again = fitted.estimator.fit(jc.Panel(weighted, **ROLES, weights="w"))
        replicate = fitted._analysis.replicates(weights[None])
        assert replicate.item() == pytest.approx(again.params["mean"], rel=1e-6)

    @given(seed=st.integers(0, 1000), scale=st.floats(0.01, 1000))
    def test_invariant_to_row_order_names_and_units(self, study, fit, seed, scale):
        frame = study.frame.sample(frac=1, random_state=seed)
        frame["id"] = np.random.default_rng(seed).permutation(1000)[frame["id"]].astype(str)
        frame = frame.assign(y=scale * frame["y"]).rename(columns={"z": "a flare"})
        covariates = {"a flare": "lag(`a flare`) + lag(a)", "x": "lag(x) + `a flare` + lag(a)"}
        other = estimator(
            covariates=covariates,
            outcome=OUTCOME.replace("z", "`a flare`"),
            regime=fit.estimator.regime,
        ).fit(jc.Panel(frame, **ROLES))
        np.testing.assert_allclose(other.params / scale, fit.params, rtol=1e-7)
        np.testing.assert_allclose(other.se / scale, fit.se, rtol=1e-6)

    def test_adherence_and_columns_that_need_no_model(self, study):
        frame = study.frame.assign(on=1 - study.frame["a"], week=2.0 * study.frame["time"])
        frame["x0"] = frame.groupby("id")["x"].transform("first")
        plain = jc.GFormula(
            covariates={"x": "lag(x) + time + lag(a)"}, outcome="x + baseline(x) + cum(a)"
        )
        other = jc.GFormula(covariates={"x": "lag(x) + week + lag(on)"}, outcome="x + x0 + cum(on)")
        roles = {**ROLES, "treatment": None, "adherence": "on"}
        assert_same(other.fit(jc.Panel(frame, **roles)), plain.fit(study.data()))

    def test_natural_course_shows_a_wrong_model(self, study):
        frame = study.frame.assign(x=study.frame["x"] + (study.frame["time"] == 2))
        table = estimator().fit(jc.Panel(frame, **ROLES)).natural_course().table
        assert ((table["observed"] - table["simulated"]).abs() / table["se"]).max() > 8

    def test_display_contrast_and_pickle(self, fit):
        assert "monte_carlo_error" in repr(fit)
        assert "fitted on everyone" in fit._repr_html_()
        doubled = fit.contrast(lambda p: 2 * p["difference"])
        assert doubled.monte_carlo_error.item() == pytest.approx(2 * fit.monte_carlo_error.iloc[-1])
        assert pickle.loads(pickle.dumps(fit)).monte_carlo_error.equals(fit.monte_carlo_error)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"covariates": {"z": "lag(z)", "x": "x"}}, "current value of 'x'"),
        ({"covariates": {"z": "cum(x)", "x": "1"}}, "list 'x' before 'z'"),
        ({"covariates": {"z": "a", "x": "1"}}, r"lag\(a\)"),
        ({"covariates": {"x": "lag(x)"}}, "'z', which changes within subjects"),
        ({"covariates": {"xx": "1"}}, "Did you mean 'x'"),
        ({"covariates": {"a": "1"}}, "cannot be among the covariates"),
        ({"covariates": ["x"]}, "must be a dict"),
        ({"outcome": "y + a"}, "outcome itself"),
        ({"outcome": "I(x - x.mean()) + a"}, r"mean\(\)"),
        ({"outcome": "C(z) + a", "bounds": {"z": (0, 1)}}, "family='ordinal'"),
        ({"link": "logit"}, "outside its bounds"),
        ({"bounds": {"x": (0, 1)}}, "'x' is outside its bounds"),
        ({"bounds": {"x": (1, 0)}}, "two finite numbers"),
        ({"simulations": 0}, "whole number"),
        ({"phi3": 0.1}, "censoring="),
        ({"regime": 2}, "treatment 2 .* never observed"),
        ({"regime": 2, "borrow": False}, "treatment 2 .* never observed"),
        ({"regime": [0, 1]}, "4 periods"),
        ({"regime": jc.RandomRegime({0: 0.5, 1: 0.6})}, "sum to 1"),
        ({"regime": jc.RandomRegime({0: 0.5, 3: 0.5})}, "treatment 3 .* never observed"),
        ({"regime": lambda rows: rows["x"] > rows["x"].median()}, "own past"),
        ({"regime": lambda rows: rows["a"] > 0}, "own treatment"),
        ({"regime": lambda rows: rows["y"].fillna(0) > 0}, "'y', which is not simulated"),
        (
            {"regime": lambda rows: rows[["x", "y"]].fillna(0).sum(axis=1) > 0},
            "not simulated: .*'y'",
        ),
    ],
)
def test_bad_input(study, changes, message):
    with pytest.raises(jc.JaxCausalError, match=message):
        estimator(**changes).fit(study.data())


def test_warns_of_a_regime_that_nobody_follows(study):
    frame = study.frame[study.frame.groupby("id")["a"].transform("min") == 0]
    with pytest.warns(jc.PositivityWarning, match="extrapolation"):
        estimator().fit(jc.Panel(frame, **ROLES))


def test_warns_of_a_model_with_few_rows(study):
    frame = study.frame[study.frame["id"] < 14]
    with pytest.warns(jc.PositivityWarning, match="outcome model has 5 terms"):
        estimator(regime=0).fit(jc.Panel(frame, **ROLES))


def test_an_outcome_that_is_a_covariate_precedes_the_last_treatment():
    study = jc.simulate.feedback_study(4000)
    data = study.data(outcome="x")
    models = {"covariates": {"z": "lag(z)", "x": "lag(x) + z"}, "outcome": "lag(x) + z"}
    with pytest.warns(jc.DataWarning, match="taken to precede"):
        fit = jc.GFormula(**models).fit(data)
    z, x = 0.4, 0.2
    for _ in range(3):
        z = z * expit(0.7) + (1 - z) * expit(-0.8)
        x = (x + z) / 2
    assert_recovers(fit, pd.Series({"mean": x}))


def test_usual_care_never_stops_a_treatment_that_never_stops():
    rng, n, rows = np.random.default_rng(0), 2000, []
    x, a = np.zeros(n), np.zeros(n)
    for k in range(4):
        x = 0.5 * x - 0.5 * a + rng.normal(size=n)
        a = np.maximum(a, rng.random(n) < expit(-1.5 + 0.6 * x))
        columns = {"id": np.arange(n), "time": k, "x": x, "a": a}
        rows.append(pd.DataFrame(columns).assign(y=x - 3 * a + rng.normal(size=n)))
    data = jc.Panel(pd.concat(rows), **ROLES)
    models = {"covariates": {"x": "lag(x) + lag(a)"}, "outcome": "x + a"}
    for observed in ("x", "x + C(lag(a))"):
        fit = jc.GFormula(**models, regime=jc.MixedRegime(1, observed=observed, h=0)).fit(data)
        assert abs(fit.params["mean"] - rows[-1]["y"].mean()) < 2 * fit.se["mean"]
    uptake = fit.natural_course(propensity="x").table.query("variable == 'a'")
    assert (abs(uptake["simulated"] - uptake["observed"]) < 3 * uptake["se"]).all()
    with pytest.warns(jc.PositivityWarning, match="nobody ever changes"):
        jc.GFormula(**models, regime=lambda rows: rows["x"] > 0).fit(data)
