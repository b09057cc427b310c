"""`jaxcausal init`."""

import itertools
import tomllib

import pytest

import jaxcausal as jc
from jaxcausal.cli import main
from jaxcausal.plans.check_plan import check_plan
from jaxcausal.plans.draft import Draft


def started(file, out):
    assert main(["init", str(file), "--out", str(out)]) == 0
    return check_plan(out).source.data


@pytest.mark.parametrize(
    ("endpoint", "name", "spell"), [("score", "adqs", str), ("event", "adtte", str.lower)]
)
def test_adam_tables_give_the_rows_that_should_be_analysed(tmp_path, endpoint, name, spell):
    study = jc.simulate.adam_trial(120, endpoint=endpoint, seed=3)
    study.tables["adsl"].to_csv(tmp_path / "ADSL.csv", index=False)
    study.tables[name].rename(columns=spell).to_csv(tmp_path / f"{name}.csv", index=False)
    data = started(tmp_path / f"{name}.csv", tmp_path / "plans" / "plan.toml")
    assert data.flow().equals(study.data().flow())
    assert list(data._frame[spell("AVAL")]) == list(study.frame["AVAL"])
    assert data._subjects.control_in_doubt and data._subjects.better is None
    lines = (tmp_path / "plans" / "plan.toml").read_text().replace("\n#  ", "").splitlines()
    for before, line in itertools.pairwise(lines):
        if line[:1].isalpha() and not line.startswith(("format", "title", "file")):
            assert before.startswith("# GUESS")


@pytest.mark.parametrize(
    "study",
    [
        jc.simulate.equivalence_trial(60, periods=3, seed=1),
        jc.simulate.survival_cohort(60),
    ],
)
def test_plain_names_are_recognised(tmp_path, study):
    study.frame.to_csv(tmp_path / "study.csv", index=False)
    assert repr(started(tmp_path / "study.csv", tmp_path / "plan.toml")) == repr(study.data())


def test_awkward_names_and_values_are_quoted(tmp_path):
    arms = ['drug "A" \\ 5 mg', "patient's usual care"]
    rows = jc.simulate.adam_trial(60, endpoint="event").frame[["USUBJID", "AVAL", "CNSR"]]
    rows = rows.set_axis(["Patient ID", "Days", "Is censored"], axis=1).assign(Arm=arms * 30)
    rows.to_csv(file := tmp_path / "a 'b' #1.csv", index=False)
    data = started(file, tmp_path / "plan.toml")
    assert list(data.arms) == arms
    assert data.flow()["events"].sum() == (rows["Is censored"] == 0).sum()


@pytest.mark.parametrize("text", ['a"\nb = "c', "\\u0041", "\x00\x7f\r\u2028", "é 薬 \U0001f48a"])
def test_any_text_is_written_as_itself(text):
    draft = Draft()
    draft.guess("key", text, text)
    assert tomllib.loads("\n".join(draft.lines)) == {"key": text}


@pytest.mark.parametrize(
    ("subjects", "without", "message"),
    [(slice(5, None), [], "not in the table of subjects"), (slice(None), ["USUBJID"], "needs id=")],
)
def test_a_plan_that_would_mislead_does_not_pass(tmp_path, subjects, without, message):
    tables = jc.simulate.adam_trial(40).tables
    tables["adsl"][subjects].to_csv(tmp_path / "adsl.csv", index=False)
    tables["adqs"].drop(columns=without).to_csv(tmp_path / "adqs.csv", index=False)
    with pytest.raises(jc.DataError, match=message):
        started(tmp_path / "adqs.csv", tmp_path / "plan.toml")


def test_nothing_is_replaced(tmp_path, capsys):
    (file := tmp_path / "data.csv").write_text("id,y\n1,2\n2,3\n")
    assert main(["init", str(file), "--out", str(file)]) == 2
    assert "replaces nothing" in capsys.readouterr().err
    assert file.read_text() == "id,y\n1,2\n2,3\n"


@pytest.mark.parametrize(
    ("change", "covariates", "subjects"),
    [
        (lambda x: x, "BASE", 60),
        (lambda x: x.assign(BASE=x["BASE"].mask(x["USUBJID"] == x["USUBJID"][0])), "BASE", 59),
        (lambda x: x.drop(columns=["BASE", "CHG"]), "baseline(AVAL)", 60),
    ],
)
def test_the_mmrm_is_adjusted_for_the_baseline(tmp_path, change, covariates, subjects):
    tables = jc.simulate.adam_trial(60).tables
    tables["adsl"].to_csv(tmp_path / "adsl.csv", index=False)
    change(tables["adqs"]).to_csv(tmp_path / "adqs.csv", index=False)
    assert len(started(tmp_path / "adqs.csv", tmp_path / "plan.toml")._subjects.ids) == subjects
    assert check_plan(tmp_path / "plan.toml").estimators == {"MMRM": jc.MMRM(covariates=covariates)}


def test_responders_who_drop_out_count_as_having_no_response(tmp_path):
    rows = jc.simulate.adam_trial(60).frame.query("AVISITN > 0")
    rows = rows.assign(AVAL=(rows["CHG"] < 0) * 1).drop(columns=["CHG", "BASE"])
    rows.to_csv(file := tmp_path / "adrs.csv", index=False)
    with pytest.raises(jc.SpecificationError, match="better"):
        started(file, plan := tmp_path / "plan.toml")
    plan.write_text(plan.read_text().replace('# better = ""', 'better = "higher"'))
    assert check_plan(plan).estimators == {"Responders": jc.ITT(missing="non_response")}
