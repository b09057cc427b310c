"""What a report says of the data themselves: outcomes, dropout, baseline and labels."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import jaxcausal as jc
from jaxcausal.plans.starting_plan import write_starting_plan
from jaxcausal.reports import dropout, observed
from jaxcausal.reports.labelling import Labelling
from jaxcausal.reports.vocabulary import Vocabulary
from tests.reports.test_primary import text

TRIAL = jc.simulate.dropout_trial(40)
TIMES = pd.DataFrame(
    {"arm": [*"aaabbb"], "t": [0.5, 2, 7.5, 1, 3, 4], "died": [1, 0, 1, 1, 1, 0]}
    | {"why": [None, "moved", None, "", None, None]}
)


def with_reasons():
    """On the last row of each dropout but the first, and for one who completed."""
    last = TRIAL.frame.groupby("id").tail(1)
    left, frame = last.index[last["visit"] < 4], TRIAL.frame.assign(why=None)
    frame.loc[left[1:], "why"] = np.where(left[1:] % 2, "adverse event", "no effect")
    frame.loc[last.index.difference(left)[0], "why"] = "stopped the drug"
    return frame, frame.loc[left]


def test_observed_means_are_those_of_each_visit():
    found = observed.table(TRIAL.data())
    expected = TRIAL.frame.groupby(["arm", "visit"])["y"].agg(["count", "mean", "std"])
    assert list(zip(found["group"], found["time"], strict=True)) == list(expected.index)
    np.testing.assert_allclose(found[["n", "mean", "sd"]], expected)


def test_an_outcome_that_is_copied_to_every_row_counts_once():
    frame = pd.DataFrame({"id": [0, 0, 1, 1, 2, 2], "t": [0, 1] * 3, "y": [1, 1, 0, 0, 1, 1]})
    found = observed.table(jc.Panel(frame, id="id", time="t", outcome="y"))
    assert found[["time", "n", "responders"]].to_numpy().tolist() == [[1, 3, 2]]


def test_events_and_numbers_at_risk_in_continuous_time():
    found = observed.table(jc.Episodes(TIMES, stop="t", event="died", arm="arm"))
    own = found[found["group"] == "b"]
    assert own["until"].tolist() == list(range(1, 9))
    assert own["at_risk"].tolist() == [3, 3, 2, 2, 1, 0, 0, 0]
    assert own["events"].tolist() == [0, 1, 0, 1, 0, 0, 0, 0]
    assert found["time_at_risk"].sum() == TIMES["t"].sum() and found["events"].sum() == 4


def test_counts_in_periods():
    frame = pd.DataFrame({"id": [0, 0, 1, 1, 2], "t": [1, 2, 1, 2, 1], "n": [2, 3, 0, 1, 4]})
    found = observed.table(jc.Panel(frame, id="id", time="t", count="n"))
    assert found[["at_risk", "events"]].to_numpy().tolist() == [[3, 6], [2, 4]]


def test_every_dropout_is_counted_under_their_reason_or_under_none():
    frame, left = with_reasons()
    found = dropout.table(jc.Panel(frame, **TRIAL.roles), "why").set_index("status")
    counts = found.loc["left early"].set_index(["arm", "reason"])["subjects"]
    assert counts.to_dict() == left.fillna({"why": ""}).value_counts(["arm", "why"]).to_dict()
    assert found.loc["other", "reason"] == "stopped the drug"


def test_without_a_planned_end_the_censored_are_not_said_to_have_left():
    found = dropout.table(jc.Episodes(TIMES, stop="t", event="died", arm="arm"), "why")
    assert found.to_numpy().tolist() == [["a", "censored", "moved", 1], ["b", "censored", "", 1]]


@pytest.mark.parametrize(("column", "words"), [("wyh", "Did you mean 'why'"), ("visit", "two")])
def test_a_wrong_column_of_reasons_is_refused(column, words):
    with pytest.raises(jc.DataError, match=words):
        dropout.table(jc.Panel(with_reasons()[0], **TRIAL.roles), column)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (({"yy": "Score"}, None, None), "neither a column nor a role"),
        (({"drug": "Drug"}, None, None), "give it in value_labels"),
        (({"arm": {"drug": "Drug"}}, None, None), "named in value_labels"),
        ((None, "kg", None), "must be a table"),
        ((None, None, {"arm": {"durg": "Drug"}}), "Did you mean 'drug'"),
        ((None, None, {"arm": {"drug": "placebo"}}), "one label"),
    ],
)
def test_wrong_labels_are_refused(given, words):
    with pytest.raises(jc.JaxCausalError, match=words):
        Labelling.stated(*given).of(TRIAL.data())


def test_the_labels_of_a_file_reach_the_report_unless_others_are_stated(tmp_path):
    frame = TRIAL.frame.assign(arm=(TRIAL.frame["arm"] == "drug") * 1)
    pyreadstat.write_dta(
        frame,
        tmp_path / "trial.dta",
        column_labels={"y": "Pain score", "visit": "Time (weeks)", "base": "Pain at entry"},
        variable_value_labels={"arm": {0: "Placebo", 1: "Aspirin"}},
    )
    data = jc.Panel(jc.read(tmp_path / "trial.dta"), **TRIAL.roles | {"control": 0})
    words = Vocabulary.of(data, Labelling({"base": "Pain"}, {"outcome": "mm"}))
    assert (words.with_unit("y"), words.label("base")) == ("Pain score (mm)", "Pain")
    assert (words.the_arm(1), words.moment(4)) == ("the Aspirin arm", "week 4")


def test_an_adam_table_says_what_it_measures_and_when():
    study = jc.simulate.adam_trial(40)
    words = Vocabulary.of(jc.Panel(study.frame.assign(PARAM="HAM-D total"), **study.roles))
    assert (words.outcome, words.moment(12)) == ("change from baseline in HAM-D total", "Week 12")


@pytest.mark.slow
def test_facts_of_follow_up_are_not_taken_for_baseline_characteristics(tmp_path):
    frame, by_subject = with_reasons()[0], TRIAL.frame.groupby("id")
    frame = frame.assign(final=by_subject["y"].transform("last"), AGE=frame["id"] % 30 + 40)
    frame["why"] = frame.groupby("id")["why"].transform("last")
    fit = jc.MMRM(covariates="base").fit(jc.Panel(frame, **TRIAL.roles, gaps="missing"))
    assert fit.baseline_table().index.tolist() == ["base", "AGE"]

    named = {"labels": {"y": "<b>pain</b>"}, "units": {"y": "mm", "visit": "weeks"}}
    named["value_labels"] = {"arm": {"drug": "Aspirin"}}
    results = jc.report(fit, tmp_path, dropout_reason="why", **named)
    page, saved = text(tmp_path / "report.html"), jc.load_results(tmp_path)
    mean = fit.params["mean[drug]"]
    assert f"The mean <b>pain</b> at week 4 is {mean:.2f} mm in the Aspirin arm" in page
    assert "adverse event" in page and "No reason recorded" in page
    assert "lost to follow-up" not in page and saved.labels == named
    for name in ("observed", "dropout_reasons"):
        pd.testing.assert_frame_equal(saved[name], results[name], check_dtype=False)


@pytest.mark.slow
def test_a_starting_plan_finds_the_reasons_and_the_labels_of_adam(tmp_path):
    labels = {"AGE": "Age at consent", "DCSREAS": "Reason for Discontinuation from Study"}
    for name, table in jc.simulate.adam_trial(120).tables.items():
        pyreadstat.write_xport(table, tmp_path / f"{name}.xpt", column_labels=labels)
    write_starting_plan(tmp_path / "adqs.xpt", tmp_path / "plan.toml")
    results = jc.run_plan(tmp_path / "plan.toml", out=tmp_path / "report.html")
    assert results.primary == "MMRM" and 'primary = "MMRM"' in (tmp_path / "plan.toml").read_text()
    assert results["dropout_reasons"]["subjects"].sum() == results["subjects"]["lost"].sum() > 0
    page = text(tmp_path / "report.html")
    assert all(words in page for words in (*labels.values(), "LACK OF EFFICACY", "at Week 12"))
