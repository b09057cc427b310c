"""A plan's results over time."""

import pytest

import jaxcausal as jc
from jaxcausal.plans.check_plan import check_plan

HEAD = """
format = 1
[data]
simulate = { name = "event_study", n = 400, periods = 3, loss = 0.15, competing = 0.15 }
"""
WEIGHTING = """
[estimators.IPW]
regime = { never = 0, always = 1 }
propensity = "x + lag(a)"
censoring = "x"
"""


def written(folder, text):
    (folder / "plan.toml").write_text(HEAD + text)
    return folder / "plan.toml"


def test_the_report_has_each_result_that_was_asked_for(tmp_path):
    plan = written(tmp_path, WEIGHTING + "at = [1]\nrmst = 3\nratio = true")
    jc.run_plan(plan, out=tmp_path / "out")
    results = jc.load_results(tmp_path / "out")
    data = jc.simulate.event_study(400, periods=3, loss=0.15, competing=0.15).data()
    fit = jc.IPW(regime={"never": 0, "always": 1}, propensity="x + lag(a)", censoring="x").fit(data)
    found = results["over_time"].set_index(["result", "parameter"])["estimate"]
    area = "Restricted mean time without the event, to time 3"
    assert found[area, "ratio"] == pytest.approx(fit.rmst(3).ratio().params.item())
    assert found["Risk through time 1", "difference"] == pytest.approx(fit.at(1).params.iloc[-1])
    assert list(results["curves"]["estimate"]) == pytest.approx(list(fit.curve().table["estimate"]))
    assert "Results over time" in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (WEIGHTING + "at = 7", "not one of the periods"),
        (WEIGHTING + "rmst = 'long'", "not one of the periods"),
        (WEIGHTING + "ratio = 1", "true or false"),
        (WEIGHTING + "sensitivity = { phi3 = [0, 1], at = [0, 1] }", "takes one time"),
        ("[estimators.Bounds]\nat = 1", "no results over time"),
    ],
)
def test_mistakes_are_found_before_anything_is_fitted(tmp_path, text, message):
    with pytest.raises(jc.SpecificationError, match=message):
        check_plan(written(tmp_path, text))
