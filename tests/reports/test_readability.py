"""What a clinician reads: the scale of a result, its side, and the names of things."""

import base64
import re
import tomllib

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from jaxcausal.plans.starting_plan import starting_plan
from jaxcausal.reports import observed
from jaxcausal.reports.vocabulary import Vocabulary
from tests.reports.test_primary import text

ROLES = {"arm": "arm", "control": "placebo", "better": "lower"}
BLEEDS = pd.DataFrame(
    {
        "arm": ["drug"] * 60 + ["placebo"] * 60,
        "bleed": [1] * 9 + [0] * 111,
        "sex": [0, 1] * 60,
        "years": np.linspace(1, 2, 120),
    }
)
RECURRING = pd.DataFrame(
    {"id": [1, 1, 2, 2, 3, 4], "tstart": [0, 3, 0, 4, 0, 0], "tstop": [3, 8, 4, 9, 7, 6]}
    | {"status": [1, 1, 0, 1, 0, 1], "trt": [*"aabbab"]}
)


@pytest.fixture(scope="module")
def harmful():
    return jc.ITT().fit(jc.Panel(BLEEDS, outcome="bleed", **ROLES))


def test_harm_is_stated_though_it_may_be_within_the_margin(harmful, tmp_path):
    said = jc.report(harmful, tmp_path / "report.html", non_inferiority=0.2).conclusion
    lower, upper = 100 * harmful.conf_int().loc["difference", ["lower", "upper"]]
    assert f"is {lower:.1f} to {upper:.1f} percentage points" in said and "margin 20 perc" in said
    assert "on the side of harm" in said and "not evidence of inferiority" not in said
    page = text(tmp_path / "report.html")
    assert "is recorded for 120 subjects" in page and "sex = 1 30 (50.0%)" in page
    assert "Proportion, placebo 0.000 0.000 0.000 to 0.060" in page
    assert "before weighting" not in page


def test_a_ratio_that_no_fit_has_is_refused_with_the_cause(harmful, tmp_path):
    with pytest.raises(jc.IdentificationError, match=r"No fit gives ratio\. The ratio failed"):
        jc.report(harmful, tmp_path / "report.html", parameter="ratio")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcausal.JaxCausalWarning")
def test_a_hazard_ratio_without_events_in_an_arm_is_refused_with_the_cause(tmp_path):
    fit = jc.ITT().fit(jc.Episodes(BLEEDS, stop="years", event="bleed", **ROLES))
    with pytest.raises(jc.IdentificationError, match="none in arm 'placebo'"):
        jc.report(fit, tmp_path / "report.html", parameter="hazard_ratio")


@pytest.mark.slow
def test_counts_and_rates_share_a_report_but_no_margin(tmp_path):
    data, page = jc.simulate.exacerbation_trial(100, periods=3).data(), tmp_path / "report.html"
    fits = {"Rates": jc.NegativeBinomial().fit(data), "Counts": jc.ITT(censoring="1").fit(data)}
    jc.report(fits, page, primary="Rates")
    assert "have different units" in text(page) and "in the mean number of" in text(page)
    assert "Forest plot" not in page.read_text("utf-8")
    found = jc.report(fits, page, primary="Rates", parameter="ratio")["estimates"]
    assert found.loc[found["parameter"] == "ratio", "estimate"].tolist() == [
        x.ratio().params["ratio"] for x in fits.values()
    ]
    assert "The rate ratio" in text(page)
    with pytest.raises(jc.SpecificationError, match="cannot share a margin"):
        jc.report(fits, page, non_inferiority=0.1)
    with pytest.raises(jc.SpecificationError, match='ask for "ratio"'):
        jc.report(fits, page, parameter="rate_ratio")


@pytest.mark.slow
def test_a_blank_outcome_does_not_count_as_follow_up(tmp_path):
    study = jc.simulate.dropout_trial(40)
    wide = study.frame.pivot(index=["id", "arm"], columns="visit", values="y")
    frame = wide.melt(value_name="y", ignore_index=False).reset_index()
    frame["rownames"] = frame.index
    data = jc.Panel(frame, id="id", time="visit", outcome="y", arm="arm")
    jc.report(jc.MMRM().fit(data), tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    figure = re.findall(r'base64,([^"]+)" alt="Follow-up and adherence', page)
    assert b"Subjects with an outcome" in base64.b64decode(*figure) and "rownames" not in page


def test_an_event_at_entry_makes_no_interval_of_its_own():
    frame = pd.DataFrame({"t": [0, 2, 7.5, 1], "died": [1, 0, 1, 1]})
    found = observed.table(jc.Episodes(frame, stop="t", event="died"))
    assert found.loc[0, ["time", "until", "at_risk", "events"]].tolist() == [0, 1, 4, 1]


@pytest.mark.parametrize(("name", "said"), [("futime", "time 7.8"), ("years", "7.8 years")])
def test_a_time_is_not_called_after_its_column(name, said):
    frame = pd.DataFrame({name: [1.0, 9.0], "died": [1, 0]})
    assert Vocabulary.of(jc.Episodes(frame, stop=name, event="died")).moment(7.80013) == said


def test_an_adam_parameter_names_the_event():
    frame = pd.DataFrame({"AVAL": [1, 9], "CNSR": [1, 0], "PARAM": "Time to Relapse (days)"})
    words = Vocabulary.of(jc.Episodes(frame, stop="AVAL", event="CNSR == 0"))
    assert (words.event, words.moment(5), words.unit_at_risk(None)) == ("Relapse", "5 days", "day")


@pytest.mark.parametrize(
    ("values", "role"),
    [("aabbab", "arm"), ([0, 0, 1, 1, 0, 1], "treatment"), ("abbbab", "treatment")],
)
def test_a_starting_plan_finds_arms_and_events_that_recur(tmp_path, values, role):
    RECURRING.assign(trt=list(values)).to_csv(tmp_path / "trial.csv", index=False)
    data = tomllib.loads(starting_plan(tmp_path / "trial.csv", tmp_path))["data"]
    assert [key for key, x in data.items() if x == "trt"] == [role] and data["recurrent"]


def test_a_first_visit_may_be_missed_if_gaps_are_missing():
    frame = pd.DataFrame({"id": [1, 1, 2], "day": [29, 62, 58], "y": [1.0, 2.0, 4.0]})
    roles = {"id": "id", "time": "day", "visits": [30, 60], "outcome": "y"}
    found = observed.table(jc.Panel.from_visits(frame, **roles, gaps="missing"))
    assert found[["n", "mean"]].to_numpy().tolist() == [[1, 1], [2, 3]]
    with pytest.raises(jc.DataError, match="first planned visit"):
        jc.Panel.from_visits(frame, **roles)


def test_the_printed_results_name_their_level_and_their_arms(harmful, tmp_path):
    named = {"arm": {"drug": "Drug 10 mg"}}
    said = repr(jc.report(harmful, tmp_path / "report.html", value_labels=named, level=0.9))
    assert "those of 90% intervals" in said and "Arm drug is Drug 10 mg." in said


@pytest.mark.slow
def test_a_stated_regime_is_not_left_by_being_treated(tmp_path):
    data = jc.simulate.equivalence_trial(200, periods=2).data()
    fit = jc.IPW(propensity="x", regime={"new": 1, "standard": 0}).fit(data)
    jc.report(fit, tmp_path / "report.html")
    page = text(tmp_path / "report.html")
    assert "were ever treated" in page and "left the protocol" not in page
