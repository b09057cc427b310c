"""The g-formula under grace periods and modified treatments, for two treatments and subgroups."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxcausal as jc
from tests.assertions import assert_matches, assert_recovers, assert_same, stacked_sandwich
from tests.regimes.test_grace_period import STRATEGIES
from tests.regimes.test_joint_rule import A_ALONE
from validation.cases import target_trials
from validation.cases.target_trials import CAPPED, PAIRS, SIMULATED, SIMULATED_DOSE


@pytest.mark.slow
def test_an_exact_sum_gives_the_same_risk_and_standard_error():
    """In two periods: keep the first treatment, and in the second treat only if x is 1 as well."""
    study = jc.simulate.event_study(1500, periods=2, seed=3)
    wide = study.frame.pivot(index="id", columns="time")
    on = wide["x", 1].notna().to_numpy()
    (x0, x1), (a0, a1), (y0, y1) = (wide[name].fillna(0).to_numpy().T for name in "xay")
    one = np.ones(len(on))

    def equations(theta):
        def chance(model, *terms):
            return expit(theta[3 * model] + theta[3 * model + 1 : 3 * model + 3] @ np.array(terms))

        def score(model, response, *terms):
            return (response - chance(model, *terms)) * np.array([one, *terms])

        def hazard(x):
            treated = x * chance(1, x * one, a0)
            return treated * chance(2, x * one, one) + (1 - treated) * chance(2, x * one, 0 * one)

        flare, first = chance(0, x0, a0), chance(2, x0, a0)
        risk = first + (1 - first) * (flare * hazard(1) + (1 - flare) * hazard(0))
        scores = [on * score(0, x1, x0, a0), on * score(1, a1, x1, a0)]
        scores += [score(2, y0, x0, a0) + on * score(2, y1, x1, a1), [a0 * (risk - theta[9])]]
        return np.vstack(scores).T

    theta, se = stacked_sandwich(equations, np.zeros(10))
    fit = jc.GFormula(
        covariates={"x": "lag(x) + lag(a)"},
        outcome="x + a",
        propensity="x + lag(a)",
        regime=jc.ModifiedRegime("where(time == 0, a, a * x)"),
        among="a == 1",
        simulations=200_000,
    ).fit(study.data())
    assert abs(fit.params["risk"] - theta[9]) < 4 * fit.monte_carlo_error["risk"] < 0.1 * se[9]
    assert fit.se["risk"] == pytest.approx(se[9], rel=0.01)
    assert fit.curve().table["se"].iloc[-1] == pytest.approx(fit.se["risk"])
    assert fit.bootstrap(30).draws["risk"].mean() == pytest.approx(theta[9], abs=0.7 * se[9])
    assert (fit.simulated_paths().query("time == 0")["a"] == 1).all()


@pytest.mark.slow
def test_grace_periods_are_recovered_however_the_condition_is_written():
    study = jc.simulate.threshold_cohort(8000, loss=0.15, seed=2)
    by_function = jc.GracePeriod(3, when=lambda rows: rows["cd4"] < 400)
    fit = jc.GFormula(**SIMULATED, regime={**STRATEGIES, "f": by_function}).fit(study.data())
    assert_recovers(fit, study.truth)
    assert fit.params["risk[f]"] == pytest.approx(fit.params["risk[400]"])
    paths = fit.simulated_paths().query("regime == '400'")
    since = (paths["cd4"] < 400).groupby(paths["path"]).cummax().groupby(paths["path"]).cumsum()
    assert paths["a"].groupby(since.clip(upper=3)).mean().round(9).iloc[[0, 3]].tolist() == [0, 1]
    table = fit.natural_course().table.query("se > 0")
    assert ((table["simulated"] - table["observed"]) / table["se"]).abs().max() < 4


@pytest.mark.slow
def test_a_cap_is_recovered_and_a_function_reads_the_given_past():
    def no_rise(rows):
        return np.minimum(rows["a"], rows.groupby("id")["a"].shift(fill_value=0) + 1)

    study = target_trials.dose_study(5000, seed=1)
    rules = {"f": no_rise, "e": "minimum(a, lag(a) + 1)"}
    regimes = CAPPED | {name: jc.ModifiedRegime(rule) for name, rule in rules.items()}
    fit = jc.GFormula(**SIMULATED_DOSE, regime=regimes).fit(study.data())
    assert_recovers(fit, study.truth)
    assert fit.params["mean[f]"] == pytest.approx(fit.params["mean[e]"])
    frame = study.frame.sample(frac=1, random_state=0)
    assert_same(fit, fit.estimator.fit(jc.Panel(frame, **study.roles)))


@pytest.mark.slow
def test_two_treatments_are_set_together():
    study = target_trials.pair_study(6000, periods=3, seed=1)
    coin = {"a": jc.GracePeriod(2), "b": jc.RandomRegime({0: 0.3, 1: 0.7})}
    regimes = PAIRS | {"a alone": A_ALONE, "coin": coin, "f": lambda rows: (1, rows["x"])}
    model = jc.GFormula(
        covariates={"x": "lag(a) + lag(b)"}, outcome="x + a * b", propensity="x", regime=regimes
    )
    fit = model.fit(study.data())
    assert_recovers(fit, study.truth)
    assert_recovers(jc.IPW(propensity="x", regime=regimes).fit(study.data()), fit.params)
    table = fit.natural_course().table
    assert set(table["variable"]) == {"x", "a", "b", "y"}
    assert ((table["simulated"] - table["observed"]) / table["se"]).abs().max() < 4
    with pytest.raises(jc.SpecificationError, match="No model mentions the treatment 'b'"):
        jc.GFormula(covariates={"x": "lag(a)"}, outcome="x + a", regime=(1, 1)).fit(study.data())


@pytest.mark.slow
def test_in_one_period_the_treated_get_what_iterated_regressions_give():
    data = target_trials.treated_study(600).data()
    shared = {"outcome": "x * a", "among": "a == 1"}
    regimes = {"never": 0, "natural": jc.ModifiedRegime("a")}
    ice = jc.ICE(**shared, regime=regimes).fit(data)
    expected = {"estimate": ice.params, "se": ice.sandwich().se}
    assert_matches(jc.GFormula(**shared, regime=regimes).fit(data), ice.params.index, expected)


@pytest.mark.slow
def test_a_dose_with_bounds_stays_within_them():
    generator = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.arange(900) // 3, "time": np.arange(900) % 3})
    frame["on"] = generator.beta(2, 1, 900)
    frame["y"] = frame.groupby("id")["on"].cumsum() + generator.normal(size=900)
    fit = jc.GFormula(
        outcome="cum(on)",
        propensity="1",
        bounds={"on": (0, 1)},
        regime=jc.ModifiedRegime("maximum(on, 0.5)"),
    ).fit(jc.Panel(frame, id="id", time="time", adherence="on", outcome="y"))
    assert fit.simulated_paths()["on"].between(0.5, 1).all()
    assert_recovers(fit, {"mean": 3 * (0.5**3 + 2 / 3 * (1 - 0.5**3))})


@pytest.mark.parametrize(
    ("propensity", "message"),
    [(None, "needs propensity="), (jc.Known(0.5), "needs propensity="), ("a", "current value")],
)
def test_a_natural_value_needs_a_formula_in_the_past(propensity, message):
    model = jc.GFormula(**SIMULATED | {"propensity": propensity}, regime=jc.GracePeriod(3))
    with pytest.raises(jc.SpecificationError, match=message):
        model.fit(jc.simulate.threshold_cohort(200).data())


@pytest.mark.slow
def test_a_treatment_that_never_changes_needs_no_model():
    study = jc.simulate.event_study(800, periods=3)
    frame = study.frame.assign(a=study.frame.groupby("id")["a"].transform("first"))
    regimes = {"natural": jc.ModifiedRegime("a"), "always": 1}
    model = jc.GFormula(outcome="baseline(x) + a", regime=regimes, among="a == 1")
    fit = model.fit(jc.Panel(frame, **study.roles))
    assert fit.params["difference"] == pytest.approx(0, abs=1e-12)
