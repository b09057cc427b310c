"""A trial with switching, from a plan or a comparison into the report."""

import pytest

import jaxcausal as jc
from jaxcausal.plans.check_plan import check_plan
from tests.estimators.survival.trials import TRIAL

HEAD = """
format = 1
parameter = "hazard_ratio"
hazard_ratio = { covariates = "risk", strata = ["site"] }
[data]
file = "trial.csv"
id = "id"
start = "start"
time = "stop"
switch = "moment"
event = "event"
end = "end"
arm = "arm"
control = "control"
"""
METHODS = """
[estimators.IPCW]
regime = "assigned"
propensity = "marker"
arms = "control"
horizon = 2
[estimators.TwoStage]
progression = "progression"
covariates = "risk + marker"
"""
TWO_STAGE = jc.TwoStage(progression="progression", covariates="risk + marker")


def written(folder, text):
    frame = TRIAL.frame
    moment = frame["start"].where((frame["arm"] == "control") & (frame["a"] == 1))
    frame.assign(moment=moment).drop(columns="a").to_csv(folder / "trial.csv", index=False)
    (folder / "plan.toml").write_text(HEAD + text)
    return folder / "plan.toml"


@pytest.mark.slow
def test_the_report_opens_with_the_hazard_ratios(tmp_path):
    further = "rmst = 1\nat = 1\nratio = true\n"
    further += "sensitivity = { eta = [0, 1], hazard_ratio = true, draws = 25 }\n"
    further += "[equivalence]\nparameter = 'hazard_ratio'\nmargin = [0.1, 1.3]"
    jc.run_plan(written(tmp_path, METHODS + further), out=tmp_path / "out")
    results, fit = jc.load_results(tmp_path / "out"), TWO_STAGE.fit(TRIAL.data())
    expected = fit.hazard_ratio(covariates="risk", strata="site").summary().iloc[0]
    found = results["estimates"].set_index(["estimator", "parameter"])
    assert results.complete and results.parameters == ["hazard_ratio"]
    assert dict(found.loc["TwoStage", "hazard_ratio"][expected.index]) == pytest.approx(
        dict(expected)
    )
    assert results["sensitivity"]["estimate"].iloc[0] == pytest.approx(expected["estimate"])
    assert list(results["equivalence"]["estimator"]) == ["IPCW", "TwoStage"]
    assert set(results["curves"]["estimator"]) == {"IPCW", "TwoStage"}
    assert "Survival by each estimator" in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.slow
def test_a_comparison_goes_into_the_report(tmp_path):
    comparison = jc.compare(TRIAL.data(), jc.ITT(horizon=2), TWO_STAGE)
    for given in (comparison, comparison.hazard_ratios(covariates="risk")):
        results = jc.report(given, tmp_path / "report.html")
        found = results["estimates"].query("parameter == 'hazard_ratio'")
        assert list(found["estimate"]) == list(given.table["estimate"])
        assert set(results["curves"]["estimator"]) == {"ITT", "TwoStage"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("hazard_ratio = { covariates = 'rsk' }", "rsk"),
        ("hazard_ratio = { covariates = 'open(risk)' }", "open"),
        ("hazard_ratio = { stratum = 'site' }", "strata"),
        ("sensitivity = { eta = [0, 1], hazard_ratio = true, at = 1 }", "takes no time"),
        ("hazard_ratio = { level = 95 }", "level"),
        ("sensitivity = { effect_ratio = [0, 1] }", "no sensitivity parameter"),
    ],
)
def test_mistakes_are_found_before_anything_is_fitted(tmp_path, text, message):
    with pytest.raises(jc.JaxCausalError, match=message):
        check_plan(written(tmp_path, METHODS + text))


def test_a_stored_plan_may_give_a_hazard_ratio_a_level(tmp_path):
    text = "[estimators.RPSFTM]\ncurve = false\nhazard_ratio = { level = 0.9, method = 'itt' }"
    found = jc.run_plan(written(tmp_path, text))["over_time"]
    expected = jc.RPSFTM().fit(TRIAL.data()).hazard_ratio(method="itt").conf_int()
    assert found["lower"].item() == pytest.approx(expected["lower"].item())
