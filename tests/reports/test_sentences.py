import pytest

import jaxcausal as jc
from jaxcausal.reports.estimate import Estimate
from jaxcausal.reports.sentences import in_words, terms
from jaxcausal.reports.vocabulary import Vocabulary

TRIAL = jc.simulate.switching_trial(300)


def sentence(fit, name):
    estimate = Estimate(name, fit, fit, Vocabulary.of(fit._task.data))
    return in_words(estimate, {"parameter": name, **fit.summary().loc[name]}, 0.95)


def test_a_difference_in_risks_is_given_in_percentage_points():
    fit = jc.ITT(horizon=2).fit(TRIAL.data())
    (_, new, control), (lower, upper) = 100 * fit.params[::-1], 100 * fit.conf_int().iloc[-1]
    said = sentence(fit, "difference")
    assert said.startswith("The risk of the event by time 2 is ")
    assert said.index(f"{new:.1f}%") < said.index("against") < said.index(f"{control:.1f}%")
    assert f"percentage points (95% interval {lower:.1f} to {upper:.1f}; p" in said.replace(
        "\u2212", "-"
    )
    ratio = fit.hazard_ratio()
    said = f"is {ratio.params.item():.2f} in the new arm against the control arm"
    assert said in sentence(ratio, "hazard_ratio")


@pytest.mark.filterwarnings("ignore::jaxcausal.DataWarning")
def test_printed_results_have_no_p_value_for_a_mean():
    fit = jc.ITT().fit(jc.simulate.dropout_trial(90, dropout=0).data())
    lengths = [len(line.split()) for line in repr(fit).splitlines()[3:6]]
    assert lengths == [5, 5, 6]
    drug, placebo = "mean[drug]", "mean[placebo]"
    ratios = fit.contrast(
        lambda p: {"ratio": p[drug] / p[placebo], "gain": p[drug] / p[placebo] - 1}
    )
    assert [len(line.split()) for line in repr(ratios).splitlines()[3:5]] == [6, 6]


def test_only_the_terms_that_occur_are_explained():
    found = terms(["beta[a]", "alpha3[new]", "x: lag(x) + Y(d)"], has_event=False)
    assert list(found) == ["Y(d)", "alpha3"]
    assert "the event" in terms(["phi3"], has_event=True)["phi3"]


def test_a_report_opens_with_its_synopsis_and_tabulates_the_visits(tmp_path):
    data = jc.simulate.event_study(400).data()
    fit = jc.IPW(propensity="x + lag(a)", regime={"never": 0, "always": 1}).fit(data)
    jc.report({"Weighted": fit}, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    marks = ('id="summary"', 'id="estimand"', fit.estimand, "<h4>Models", "<dt>propensity")
    assert sorted(marks, key=page.index) == list(marks)
    rows = page.partition("estimates at each time")[2].partition("</table>")[0].split("<tr>")[2:]
    assert len(rows) == fit.curve().table["time"].nunique()
    assert f"{fit.params['risk[never]']:.3f} (" in rows[-1]


@pytest.mark.slow
def test_a_hazard_ratio_says_what_it_is_conditional_on():
    methods = {"plain": jc.ITT(horizon=2), "adjusted": jc.RPSFTM(covariates="risk")}
    comparison = jc.compare(jc.simulate.switching_trial(300, progression=True).data(), methods)
    mixed = comparison.hazard_ratios(draws=50)
    assert mixed.table["remark"].tolist() == ["through time 2", "given risk"]
    assert sentence(mixed["adjusted"], "hazard_ratio").startswith(
        "The hazard ratio, given risk, is"
    )
    alike = comparison.hazard_ratios(covariates="risk", draws=50)
    assert alike.table["remark"].tolist() == ["through time 2, given risk", "given risk"]
