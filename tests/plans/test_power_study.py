"""A plan's power is that of the plan's own analysis and decision."""

import functools

import pandas as pd
import pytest

import jaxcausal as jc
from jaxcausal.engine.problem import Problem
from jaxcausal.plans.check_plan import check_plan

TRIAL = functools.partial(jc.simulate.dropout_trial, dropout=0)
SIMULATED = "[data]\nsimulate = { name = 'dropout_trial', n = 40, dropout = 0 }\n"
OBSERVED = "[data]\noutcome = 'y'\nid = 'id'\ntime = 'visit'\narm = 'arm'\ncontrol = 'placebo'\n"
POWER = "[estimators.ITT]\npower.sizes = [20, 40]\npower.studies = 8\n"


def plan(folder, text):
    (folder / "plan.toml").write_text(f"format = 1\nseed = 3\n{text}")
    return folder / "plan.toml"


def same(results, study, **options):
    expected = jc.power(jc.ITT(), study, [20, 40], studies=8, seed=3, **options).table
    assert 0 < expected["power"].mean() < 1
    pd.testing.assert_frame_equal(results["power"][expected.columns], expected, check_dtype=False)


def test_it_is_for_the_margin_and_the_simulator_of_the_plan(tmp_path):
    text = SIMULATED + "[non_inferiority]\nmargin = 2\n" + POWER + "power.simulate.effect = 0"
    jc.run_plan(plan(tmp_path, text), out=tmp_path / "out")
    results, study = jc.load_results(tmp_path / "out"), functools.partial(TRIAL, effect=0)
    same(results, study, decision="non_inferiority", margin=2)
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert "Non-inferiority with the margin 2" in page and "dropout=0, effect=0" in page


@pytest.mark.slow
def test_it_follows_the_testing_order_and_the_adjustment(tmp_path):
    order, doses = ["difference[low]", "difference[high]"], {"high": 3, "low": 1.5}
    text = SIMULATED.replace("n = 40", "n = 40, effect = { high = 3, low = 1.5 }") + POWER
    text += (
        f"adjusted = 'base'\nmultiplicity = {{ method = 'fixed_sequence', parameters = {order} }}"
    )

    def decision(fit):
        table = fit.adjusted("base").multiplicity("fixed_sequence", order)
        shown = dict((table["p_value"] < 0.05) & (table["estimate"] > 0))
        return shown | {"any": any(shown.values()), "all": all(shown.values())}

    same(
        jc.run_plan(plan(tmp_path, text)), functools.partial(TRIAL, effect=doses), decision=decision
    )


@pytest.mark.slow
def test_the_data_may_be_a_pilot(tmp_path):
    file = plan(tmp_path, OBSERVED + "better = 'higher'\n" + POWER + "power.pilot = true")
    same(jc.run_plan(file, data=TRIAL(40).frame), TRIAL(40).data())


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[estimators.ITT]\npower = true", "List the sizes"),
        (POWER, "where the studies come from"),
        (POWER + "power.pilot = true", "which direction"),
        (POWER + "power.pilot = true\npower.decision = 'non_inferiority'", "margin"),
        (POWER + "power.pilot = true\npower.decision = 'logrank'", "data with an event"),
        (POWER + "power.simulate = { name = 'dropout_trial', n = 5 }", "its own n"),
        (POWER + "power.simulate = { name = 'dropout_trial', efect = 5 }", "'effect'"),
        (POWER + "adjusted = 'base'\npower.simulate = 'equivalence_trial'", "'base'"),
    ],
)
def test_mistakes_are_found_before_anything_is_fitted(tmp_path, monkeypatch, text, words):
    monkeypatch.setattr(Problem, "__init__", lambda *_: pytest.fail("check fitted a model"))
    with pytest.raises((jc.SpecificationError, jc.DataError), match=words):
        check_plan(plan(tmp_path, OBSERVED + text), TRIAL(40).frame)
