"""The conclusion is that of the primary analysis, and of no other."""

import html
import re

import pytest

import jaxcausal as jc
from jaxcausal.plans.check_plan import check_plan
from jaxcausal.reports.conclusion import NO_PRIMARY

STUDY = jc.simulate.equivalence_trial(60, periods=2, difference=20, seed=2)
PLAN = """format = 1
{top}
data = {{id = "id", time = "time", arm = "arm", treatment = "a", outcome = "y"}}
estimators.ITT = {{}}
estimators.Weighted = {{estimator = "IPCW", propensity = "x"{more}}}
"""


@pytest.fixture(scope="module")
def fits():
    data = STUDY.data()
    return {"Assigned": jc.ITT().fit(data), "Weighted": jc.IPCW(propensity="x").fit(data)}


def text(path):
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", path.read_text("utf-8"))).split())


def plan(folder, top, more=""):
    (folder / "plan.toml").write_text(PLAN.format(top=top, more=more))
    return folder / "plan.toml"


def concluded(folder, top, **roles):
    """With no page, which takes longest."""
    lines = "".join(f"{key} = {value!r}\n" for key, value in (STUDY.roles | roles).items() if value)
    (folder / "plan.toml").write_text(f"format = 1\n{top}\n[data]\n{lines}[estimators.ITT]")
    return jc.run_plan(folder / "plan.toml", data=STUDY.frame).conclusion


@pytest.mark.parametrize(
    ("roles", "words"),
    [
        ({}, "shows benefit for the new arm, compared with the standard arm, in the mean of y at"),
        ({"better": "lower"}, "shows harm for the new arm"),
        ({"control": "new"}, "shows harm for the standard arm, compared with the new arm"),
        (
            {"better": None},
            "is higher for the new arm than for the standard arm. It was not stated",
        ),
        ({"control": None}, "is lower for the standard arm than for the new arm."),
    ],
)
def test_benefit_is_claimed_only_if_its_direction_is_stated(tmp_path, roles, words):
    assert words in concluded(tmp_path, "", **roles)


def test_a_margin_takes_the_place_of_superiority(tmp_path):
    said = concluded(tmp_path, "non_inferiority.margin = 2")
    assert said.startswith("Non-inferiority is shown.") and "benefit" not in said


@pytest.mark.slow
def test_the_verdict_is_the_primary_one_whatever_the_others_show(fits, tmp_path):
    uppers = {name: fit.equivalence(100).upper for name, fit in fits.items()}
    margin = sum(uppers.values()) / 2
    for name, upper in uppers.items():
        results = jc.report(fits, tmp_path / name, primary=name, margin=margin)
        verdict = f"Equivalence is {'shown' if upper < margin else 'not shown'}."
        page, saved = text(tmp_path / name / "report.html"), jc.load_results(tmp_path / name)
        assert f"Conclusion. {verdict}" in page and verdict in repr(results)
        assert (saved.primary, saved.conclusion) == (name, results.conclusion)
        assert not re.search(r"of the \d|estimators show", page)


@pytest.mark.slow
def test_with_none_named_each_has_its_result_and_there_is_no_conclusion(fits, tmp_path):
    results = jc.report(fits, tmp_path / "report.html", truth=STUDY.truth)
    page = text(tmp_path / "report.html")
    assert results.primary is None and results.conclusion == NO_PRIMARY
    assert all(f"{name}. The mean of y at time 1 is" in page for name in fits)
    for line in {*fits["Weighted"].assumptions, "difference is arm new minus arm standard"}:
        assert page.count(line) == 1


@pytest.mark.slow
def test_nothing_takes_the_place_of_a_primary_analysis_that_fails(tmp_path):
    file = plan(tmp_path, 'primary = "Weighted"', ", alpha3 = 1e6")
    with pytest.warns(jc.ConvergenceWarning):
        results = jc.run_plan(file, data=STUDY.frame, out=tmp_path / "report.html")
    assert results.primary == "Weighted" and "could not be fitted" in results.conclusion
    synopsis = text(tmp_path / "report.html").partition("Conclusion.")[0]
    assert "The mean of y" not in synopsis


@pytest.mark.parametrize(
    ("top", "words"),
    [
        ('primary = "Wieghted"', "Did you mean 'Weighted'"),
        ('primary = ["ITT", "Weighted"]', "name of one analysis"),
        ('primary = "ITT"\nparameter = "ratio"\nratio = false', "does not estimate ratio"),
    ],
)
def test_a_primary_analysis_that_cannot_decide_is_refused(tmp_path, top, words):
    with pytest.raises(jc.SpecificationError, match=words):
        check_plan(plan(tmp_path, top, ", ratio = true"), STUDY.frame)


@pytest.mark.slow
def test_a_fixed_sequence_stops_at_its_first_failure(tmp_path):
    frame = jc.simulate.dropout_trial(80, dropout=0, effect={"high": 9, "low": 0}).frame
    frame.loc[frame["arm"] == "low", "y"] = frame.loc[frame["arm"] == "placebo", "y"].to_numpy()
    (tmp_path / "plan.toml").write_text(
        'format = 1\ndata = {id = "id", time = "visit", arm = "arm", control = "placebo", '
        'outcome = "y", better = "higher"}\n[estimators.ITT.multiplicity]\n'
        'method = "fixed_sequence"\nparameters = ["difference[low]", "difference[high]"]'
    )
    said = jc.run_plan(tmp_path / "plan.toml", data=frame).conclusion
    assert "stops before the high arm" in said and "benefit" not in said


@pytest.mark.slow
def test_the_truth_stands_only_beside_its_own_estimand(fits, tmp_path):
    results = jc.report(fits, tmp_path / "report.html", truth=STUDY.truth)
    truths = results["estimates"].query("parameter == 'difference'").set_index("estimator")["truth"]
    assert truths.dropna().to_dict() == {"Weighted": 20}
    study = jc.simulate.event_study(400)
    fit = jc.IPW(propensity="x + lag(a)", regime={"never": 0, "always": 1}).fit(study.data())
    results = jc.report({"end": fit, "early": fit.at(2)}, tmp_path / "a.html", truth=study.truth)
    assert set(results["estimates"].dropna(subset="truth")["estimator"]) == {"end"}
    derived = {"risk": fit.at(2).ratio(), "time": fit.rmst().ratio()}
    jc.report(derived, tmp_path / "b.html", labels={"event": "relapse"}, units={"time": "years"})
    page = text(tmp_path / "b.html")
    assert "The ratio of the risk of relapse by year 2 is" in page
    assert "The ratio of the mean time without relapse up to year" in page


@pytest.mark.slow
def test_a_users_own_ratio_is_not_taken_to_run_the_usual_way(fits, tmp_path):
    inverse = fits["Assigned"].contrast(lambda p: {"ratio": p["mean[standard]"] / p["mean[new]"]})
    results = jc.report(inverse, tmp_path / "report.html")
    assert results.conclusion == "The primary analysis shows that the ratio is below 1."


@pytest.mark.slow
def test_g_estimation_shows_no_weights_for_its_propensities(tmp_path):
    data = jc.simulate.equivalence_trial(100, periods=2, loss=0.2).data()
    fit = jc.SNMM(propensity="x", censoring="x").fit(data)
    results = jc.report(fit, tmp_path / "report.html")
    assert set(results["weights"]["model"]) == set(results["balance"]["model"]) == {"censoring"}
    fit = jc.SNFTM(propensity="x").fit(jc.simulate.survival_cohort(300).data())
    assert "weights" not in jc.report(fit, tmp_path / "report.html").tables


@pytest.mark.slow
def test_a_method_for_switching_leads_with_its_hazard_ratio(tmp_path):
    fit = jc.RPSFTM().fit(jc.simulate.switching_trial(80, seed=1).data())
    results = jc.report(fit, tmp_path / "report.html")
    assert results.parameters == ["hazard_ratio"]
    synopsis, _, rest = text(tmp_path / "report.html").partition("Conclusion.")
    assert f"The hazard ratio is {fit.hazard_ratio().params.item():.2f}" in synopsis
    assert "psi[" not in synopsis and "times as long as" in rest
