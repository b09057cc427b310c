"""The decisions of a trial, from a plan: each gives what the method of the fit gives."""

import re

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from jaxcausal.engine.problem import Problem
from jaxcausal.plans.check_plan import check_plan

RANDOM = np.random.default_rng(0)
TIME = RANDOM.exponential(np.repeat([2.0, 4.0, 2.0], 100))
TRIAL = pd.DataFrame({"arm": np.repeat(["A", "B", "C"], 100), "site": np.arange(300) % 2}).assign(
    time=np.minimum(TIME, 3),
    died=(TIME < 3) * 1,
    score=TIME,
    responds=np.where(np.arange(300) % 9, TIME > 2, np.nan),
    region=np.where(np.arange(300) < 2, "<rare>", "$usual$"),
)
ARMS = {"arm": "arm", "control": "C"}
LAYOUTS = {
    "event": {"stop": "time", "event": "died", "better": "lower"},
    "response": {"outcome": "responds", "better": "higher"},
    "score": {"outcome": "score", "better": "higher"},
}
ITT = "[estimators.ITT]\n"
NUMBERS = ["estimate", "lower", "upper"]


def plan(folder, layout, body, top=""):
    roles = "".join(f"{key} = {x!r}\n" for key, x in (ARMS | LAYOUTS[layout]).items())
    (folder / "plan.toml").write_text(f"format = 1\n{top}\n[data]\n{roles}{body}")
    return folder / "plan.toml"


def run(folder, *parts, data=TRIAL):
    """The results as they were saved, and the words of the page."""
    assert jc.run_plan(plan(folder, *parts), data=data, out=folder / "out").complete
    page = (folder / "out" / "report.html").read_text("utf-8")
    return jc.load_results(folder / "out"), " ".join(re.sub(r"<[^>]+>", " ", page).split())


def same(table, expected, columns=NUMBERS):
    np.testing.assert_allclose(table[columns].astype(float), expected[columns], rtol=1e-7)


def test_a_testing_order_subgroups_and_non_inferiority(tmp_path):
    order = ["difference[B]", "difference[A]"]
    body = "[non_inferiority]\nmargin = 0.7\nparameter = 'difference[A]'\n" + ITT
    body += f"multiplicity = {{ method = 'fixed_sequence', parameters = {order} }}\n"
    results, said = run(tmp_path, "score", body + "subgroups = ['site', 'region']")
    fit = jc.ITT().fit(jc.Panel(TRIAL, **ARMS, **LAYOUTS["score"]))

    family = results["multiplicity"]
    same(family, fit.multiplicity("fixed_sequence", order), [*NUMBERS, "p_value"])
    assert list(family["parameter"]) == order and list(family["rejected"]) == [True, False]
    assert "shows benefit for arm B, compared with arm" in said

    subgroups = fit.subgroups(["site", "region"], "difference[A]")
    same(results["subgroups"], subgroups.table, [*NUMBERS, "p_interaction"])
    assert "&lt;rare&gt; 2 0 0 not estimable" in said

    test, verdict = fit.non_inferiority(0.7, "difference[A]"), results["non_inferiority"].iloc[0]
    assert verdict["non_inferior"] == test.shown and verdict["margin_lower"] == -0.7
    assert (verdict["lower"], verdict["p_non_inferior"]) == (test.lower, test.p_value)
    assert "equivalence" not in results.tables and "quivalence" not in said


def test_score_limits_decide_for_responders(tmp_path):
    body = "[non_inferiority]\nmargin = 0.2\nparameter = 'difference[A]'\n" + ITT
    body += "missing = 'non_response'\nodds_ratio = true\nmultiplicity = 'holm'\n"
    body += "miettinen_nurminen.strata = 'site'\nmantel_haenszel.strata = 'site'"
    results, said = run(tmp_path, "response", body)
    fit = jc.ITT(missing="non_response").fit(jc.Panel(TRIAL, **ARMS, **LAYOUTS["response"]))
    scored, test = fit.miettinen_nurminen("site"), fit.mantel_haenszel("site")

    same(results["estimates"].query("parameter.str.startswith('diff')"), scored.summary())
    same(results["non_inferiority"], scored.summary().loc[["difference[A]"]])
    same(results["multiplicity"], scored.multiplicity("holm"), ["p_value"])
    same(results["over_time"].query("parameter.str.startswith('odds')"), fit.odds_ratio().summary())
    overall, pairs = results["tests"].iloc[0], results["tests"][1:]
    assert (overall["statistic"], overall["p_value"]) == (test.statistic, test.p_value)
    same(pairs, test.odds_ratio)
    assert "These are Miettinen-Nurminen limits, stratified by site." in said


@pytest.mark.slow
def test_decisions_are_of_the_ratio_that_the_plan_compares_unless_they_name_a_result(tmp_path):
    body = "[non_inferiority]\nmargin = 0.4\nparameter = 'difference[A]'\nrmst = 2\n" + ITT
    body += "hazard_ratio.se = 'model'\nlogrank = [true, { strata = 'site' }]\nsubgroups = 'site'\n"
    body += "multiplicity = [{ method = 'dunnett' }, { method = 'holm', rmst = 2 }]"
    results, said = run(tmp_path, "event", body, "parameter = 'hazard_ratio'")
    fit = jc.ITT().fit(jc.Episodes(TRIAL, **ARMS, **LAYOUTS["event"]))
    ratio, area = fit.hazard_ratio(se="model"), fit.rmst(2)

    families = pd.concat([ratio.multiplicity("dunnett"), area.multiplicity("holm")])
    same(results["multiplicity"], families, [*NUMBERS, "p_value"])
    same(results["subgroups"], ratio.subgroups("site").table)
    verdict = results["non_inferiority"].iloc[0]
    assert verdict["better"] == "higher"
    assert verdict["p_non_inferior"] == area.non_inferiority(0.4, "difference[A]").p_value
    found = results["tests"].query("parameter == ''")["statistic"]
    assert list(found) == [fit.logrank().statistic, fit.logrank("site").statistic]
    assert "Log-rank test, stratified by site" in said and "Restricted mean time" in said


@pytest.mark.slow
def test_the_margin_of_a_ratio_reaches_its_tipping_point_and_its_posterior(tmp_path):
    study = jc.simulate.equivalence_trial(300, periods=2)
    (tmp_path / "plan.toml").write_text("""format = 1
        data.simulate = { name = "equivalence_trial", n = 300, periods = 2 }
        non_inferiority = { margin = 1.05, parameter = "ratio" }
        [estimators.IPCW]
        propensity = "x"
        robustness = true
        sensitivity = { alpha3.new = [-0.3, 0, 0.3], ratio = true }
        posterior = { draws = 40, ratio = true }""")
    results = jc.run_plan(tmp_path / "plan.toml", out=tmp_path / "out")
    ratio = jc.IPCW(propensity="x").fit(study.data()).ratio()
    curve = ratio.sensitivity(alpha3={"new": [-0.3, 0, 0.3]})
    found = results["tipping_points"].query("conclusion == 'non-inferiority verdict'")
    assert list(found["value"]) == pytest.approx([curve.tipping_point(non_inferiority=1.05).value])
    expected = jc.posterior_probabilities(ratio.posterior(draws=40), non_inferiority=1.05)
    assert results["probabilities"]["non_inferiority"].item() == expected["non_inferiority"]
    robustness = ratio.robustness(non_inferiority=1.05).table
    assert list(results["robustness"]["statement"]) == list(robustness["statement"])


@pytest.mark.slow
def test_a_decision_about_the_average_over_visits(tmp_path):
    (tmp_path / "plan.toml").write_text("""format = 1
        data.simulate = { name = "dropout_trial", n = 90 }
        non_inferiority = { margin = 1, average = [3, 4] }
        estimators.MMRM = { covariates = "base", average = true }""")
    results = jc.run_plan(tmp_path / "plan.toml")
    fit = jc.MMRM(covariates="base").fit(jc.simulate.dropout_trial(90).data())
    same(results["over_time"], fit.average().summary())
    same(results["non_inferiority"], fit.average([3, 4]).summary().loc[["difference"]])
    assert results["non_inferiority"]["result"].item() == "Averaged over visit 3, 4"


@pytest.mark.slow
def test_decisions_are_pooled_over_imputations(tmp_path):
    copies = [TRIAL.assign(score=TIME + np.roll(TIME, i) / 4, copy=i) for i in (1, 2, 3)]
    body = "imputation = 'copy'\n" + ITT + "multiplicity = 'dunnett'\nsubgroups = 'site'"
    results, _ = run(tmp_path, "score", body, data=pd.concat(copies))
    pooled = jc.pool(jc.ITT().fit(jc.Panel(x, **ARMS, **LAYOUTS["score"])) for x in copies)
    same(results["multiplicity"], pooled.multiplicity("dunnett"))
    same(results["subgroups"], pooled.subgroups("site").table)


@pytest.mark.slow
def test_a_margin_for_risks_that_only_the_fit_can_predict(tmp_path):
    text = """format = 1
        data.simulate = { name = "switching_trial", n = 200 }
        non_inferiority = { margin = 0.2, rmst = 2, better = "higher" }
        estimators.RPSFTM.curve = false"""
    (tmp_path / "plan.toml").write_text(text)
    area = jc.RPSFTM().fit(jc.simulate.switching_trial(200).data()).rmst(2)
    same(jc.run_plan(tmp_path / "plan.toml")["non_inferiority"], area.summary().tail(1))
    (tmp_path / "plan.toml").write_text(text.replace("rmst =", 'parameter = "diff", rmst ='))
    with pytest.warns(jc.ConvergenceWarning, match="no parameter 'diff'"):
        assert not jc.run_plan(tmp_path / "plan.toml").complete


MARGIN = ITT + "[non_inferiority]\nparameter = 'difference[A]'\n"
MISTAKES = [
    ("score", MARGIN, "The key margin is needed"),
    ("score", MARGIN + "margin = [-1, inf]", "one positive number"),
    ("score", MARGIN + "margin = -1", "one positive number"),
    ("score", MARGIN + "margin = 1\nalpha = 2.5", "alpha"),
    ("score", MARGIN + "margin = 1\nrmst = 2", "need data with an event"),
    ("score", MARGIN + "margin = 1\n[equivalence]\nmargin = 1", "tests one margin"),
    ("score", ITT + "[non_inferiority]\nmargin = 1", "no estimator gives"),
    ("event", MARGIN + "margin = 10", "percentage points"),
    ("event", MARGIN.replace("difference", "hazard_ratio") + "margin = 0.8", "factor above 1"),
    ("score", ITT + "multiplicity = true", "The key method is needed"),
    ("score", ITT + "multiplicity = 'hochberg'", "dunnett"),
    ("score", ITT + "multiplicity = 'fixed_sequence'", "the protocol's order"),
    (
        "score",
        ITT + "multiplicity = { method = 'holm', parameters = ['difference[D]'] }",
        "no parameter",
    ),
    ("score", ITT + "multiplicity = { method = 'holm', non_inferiority = 0 }", "positive"),
    ("score", ITT + "multiplicity = { method = 'holm', average = true }", "has no average"),
    ("score", ITT + "subgroups = ['sight']", "'sight'"),
    ("score", ITT + "subgroups = ['score > 1']", "not known at baseline"),
    ("score", ITT + "subgroups = ['site.sum() > 1']", "subgroups"),
    ("score", ITT + "subgroups = { by = 'site', parameter = 'psi' }", "no parameter"),
    ("score", ITT + "logrank = true", "needs data with an event"),
    ("score", ITT + "odds_ratio = true", "0s and 1s"),
    ("score", ITT + "mantel_haenszel = true", "0s and 1s"),
    ("event", ITT + "logrank.strata = 'died'", "known at entry"),
    ("event", ITT + "hazard_ratio.se = 'naive'", "model"),
    ("event", ITT + "subgroups = { by = 'site', ratio = true, odds_ratio = true }", "Choose one"),
    (
        "event",
        ITT + "subgroups = { by = 'site', rmst = 2, hazard_ratio = true }",
        "cannot be taken of a restricted mean",
    ),
    ("event", ITT + "miettinen_nurminen.measure = 'odds'", "ratio"),
    ("event", "weights = 'score'\n" + ITT + "hazard_ratio.se = 'model'", "sampling weights"),
    ("event", ITT + "adjusted = 'site'\nmantel_haenszel = true", "adjusted"),
]


@pytest.mark.parametrize(("layout", "body", "words"), MISTAKES)
def test_mistakes_are_found_before_anything_is_fitted(tmp_path, monkeypatch, layout, body, words):
    monkeypatch.setattr(Problem, "__init__", lambda *_: pytest.fail("check fitted a model"))
    with pytest.raises((jc.SpecificationError, jc.DataError), match=words):
        check_plan(plan(tmp_path, layout, body), TRIAL)


def test_the_report_says_when_an_effect_is_one_of_harm(tmp_path):
    body = "[non_inferiority]\nmargin = 0.1\nparameter = 'difference[B]'\n" + ITT
    data = TRIAL.assign(score=-TRIAL["score"])
    _, said = run(tmp_path, "score", body + "multiplicity = 'holm'", data=data)
    assert "shows harm for arm B, compared with arm" in said
    assert "The whole interval lies beyond the margin." in said
    assert "not evidence of inferiority" not in said
