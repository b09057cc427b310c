"""What eta does, beyond recovering a truth; see tests/truth/test_eta.py."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression

import jaxcausal as jc
from validation.cases import hidden_confounding

BOTH = {"never": 0, "always": 1}
slow = pytest.mark.slow
ONE_PERIOD = [
    jc.IPW(regime=BOTH, propensity="x"),
    jc.IPCW(regime=BOTH, propensity="x"),
    jc.ICE(regime=BOTH, outcome="x * a"),
    jc.DoublyRobust(regime=BOTH, propensity="x", outcome="x + a"),
    jc.TMLE(regime=BOTH, propensity="x", outcome="x + a"),
    jc.GFormula(regime=BOTH, outcome="x * a"),
    jc.MSM(structural="a", propensity="x"),
]
TRIALS = jc.SequentialTrials(eligible="time == 0", outcome="a * x")


def each(estimators):
    marked = [estimators[0], *(pytest.param(x, marks=slow) for x in estimators[1:])]
    return pytest.mark.parametrize("estimator", marked, ids=lambda x: type(x).__name__)


def with_eta(estimator, eta, data):
    fit = dataclasses.replace(estimator, eta=eta).fit(data)
    return fit.predict(BOTH) if isinstance(estimator, jc.MSM) else fit


@each(ONE_PERIOD)
def test_one_period_lowers_the_difference_by_exactly_eta(estimator):
    data = jc.simulate.feedback_study(400, periods=1).data()
    plain, biased = (with_eta(estimator, eta, data) for eta in (0.0, 0.7))
    assert biased.params["difference"] == pytest.approx(plain.params["difference"] - 0.7, abs=1e-9)
    table = plain.sensitivity(eta=[0, 0.3, 0.7, 1]).table.query("eta == 0.7")
    np.testing.assert_allclose(table[["estimate", "se"]], biased.summary()[["estimate", "se"]])
    assert any("as eta says" in x for x in biased.assumptions)


@each([*ONE_PERIOD, TRIALS])
def test_one_period_multiplies_each_risk_and_refuses_an_impossible_one(estimator):
    study = hidden_confounding.events(2000, periods=1)
    cells = study.frame.groupby(["x", "a"])["y"].mean().unstack()
    p, share = study.frame.groupby("x")["a"].mean(), study.frame["x"].value_counts(normalize=True)
    expected = [cells[0] * (1 - p + p * np.exp(0.4)), cells[1] * (p + (1 - p) * np.exp(-0.4))]
    found = with_eta(estimator, 0.4, study.data()).params.iloc[:2]
    np.testing.assert_allclose(found, [x @ share for x in expected], rtol=1e-6)
    with pytest.raises(jc.JaxCausalError, match="eta is impossible"):
        with_eta(estimator, 2.3, study.data())  # the whole cohort's risk would still be below 1


@slow
@pytest.mark.filterwarnings("ignore::jaxcausal.JaxCausalWarning")
@pytest.mark.parametrize(
    "case", [x for x in hidden_confounding.CASES if "IPCW" not in x.name], ids=lambda x: x.name
)
def test_the_slopes_and_the_bootstrap_agree_with_the_fit(case):
    fit, eta = case.estimator.fit(case.study(case.n, seed=0).data()), case.estimator.eta
    fit = fit if case.result is None else case.result(fit)
    table = fit.sensitivity(eta=[eta - 1e-4, eta + 1e-4]).table.query("parameter == 'difference'")
    slope = np.diff(table["estimate"]).item() / 2e-4
    simulated = isinstance(case.estimator, jc.GFormula)
    assert fit.slopes("eta").loc["difference", "eta"] == pytest.approx(
        slope, 0.01 if simulated else 1e-5
    )
    replicates = fit.bootstrap(200)
    assert not replicates.failed
    assert replicates.se["difference"] == pytest.approx(fit.se["difference"], rel=0.15)


@slow
@pytest.mark.parametrize("name", ["DoublyRobust", "TMLE"])
@pytest.mark.parametrize("study", [hidden_confounding.cohort, hidden_confounding.events])
def test_a_learner_s_predictions_serve_every_eta(name, study, monkeypatch):
    eta = (
        hidden_confounding.ETA
        if study is hidden_confounding.cohort
        else hidden_confounding.LOG_RATIO
    )
    study, learner = study(6000), jc.Learner(LinearRegression(), "x * a + cum(x) + cum(a)")
    propensity = jc.Learner(LogisticRegression(), "x")
    models = {"outcome": learner, "propensity": propensity, "censoring": "x"}
    fit = getattr(jc, name)(regime=BOTH, **models, eta=eta).fit(study.data())
    assert abs(fit.params - study.truth)["difference"] < 3 * fit.se["difference"]
    monkeypatch.setattr(LinearRegression, "fit", None)
    unbiased = fit.sensitivity(eta=[0, eta / 2, eta]).table.query("parameter == 'difference'")
    assert abs(unbiased["estimate"].iloc[0] - study.truth["difference"]) > 3 * fit.se["difference"]


@slow
def test_each_regime_may_have_its_own_value():
    data = hidden_confounding.events(1500, periods=1).data()
    for estimator in (ONE_PERIOD[0], ONE_PERIOD[5], TRIALS):
        names = list(BOTH) if estimator is not TRIALS else ["untreated", "treated"]
        apart = with_eta(estimator, dict(zip(names, (0.3, -0.2), strict=True)), data).params
        alone = [with_eta(estimator, x, data).params.iloc[i] for i, x in enumerate((0.3, -0.2))]
        np.testing.assert_allclose(apart.iloc[:2], alone)


@slow
def test_a_dose_in_a_marginal_structural_model():
    generator, n = np.random.default_rng(0), 20_000
    x, surprise = generator.normal(size=(2, n))
    a = 0.3 * x + surprise
    frame = pd.DataFrame({"x": x, "a": a, "y": a + x + 0.5 * surprise + generator.normal(size=n)})
    fit = jc.MSM(structural="a", propensity="x", eta=0.5).fit(
        jc.Panel(frame, outcome="y", treatment="a")
    )
    assert fit.params["beta[a]"] == pytest.approx(1, abs=3 * fit.se["beta[a]"])


def test_refusals_name_a_way_forward():
    frame = hidden_confounding.cohort(300, periods=2).frame
    roles = {"id": "id", "time": "time", "outcome": "y"}
    data, weights = jc.Panel(frame, treatment="a", **roles), {"propensity": "x", "censoring": "x"}
    with pytest.raises(jc.SpecificationError, match="GFormula with propensity="):
        jc.GFormula(covariates={"x": "lag(a)"}, outcome="cum(x) + cum(a)", eta=1).fit(data)
    with pytest.raises(jc.SpecificationError, match="Use one of them"):
        jc.IPCW(**weights, alpha3=0.1, eta=1).fit(data)
    text = frame.assign(a=frame["a"].map({0: "none", 1: "pill"}))
    with pytest.raises(jc.SpecificationError, match="""treatment="a == 'pill'\""""):
        jc.IPW(regime="pill", **weights, eta=1).fit(jc.Panel(text, treatment="a", **roles))
    recoded = jc.IPW(regime=1, **weights, eta=1).fit(
        jc.Panel(text, treatment="a == 'pill'", **roles)
    )
    with pytest.raises(jc.SpecificationError, match=r"no hidden confounding, vary eta\.$"):
        recoded.sensitivity(alpha3=[0, 1])
    with pytest.raises(jc.SpecificationError, match="to_panel"):
        jc.IPW(propensity="x", eta=0.1).fit(jc.simulate.survival_cohort(200, periods=2).data())
