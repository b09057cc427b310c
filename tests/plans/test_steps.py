"""Plans that join, keep and derive, and that lay out visits."""

import hashlib
import shutil

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from jaxcausal.plans.check_plan import check_plan
from jaxcausal.reports import flow

STUDY = jc.simulate.adam_trial(120, seed=3)
ADSL, ADQS = STUDY.tables["adsl"], STUDY.tables["adqs"]
ROLES = 'id = "USUBJID"\ntime = "AVISITN"\noutcome = "CHG"\narm = "TRT01P"\ncontrol = "Placebo"'
JOIN = 'join = "adsl.csv"\nwhere = "ITTFL == \'Y\'"'
ROWS = """keep = ["PARAMCD == 'SCORE'", "ANL01FL == 'Y'", "DTYPE == ''"]"""
DERIVE = 'derive.ELDERLY = "AGE >= 65"'


@pytest.fixture
def write(tmp_path):
    def write(*steps, adsl=ADSL, rows=ADQS, roles=ROLES, estimator='censoring = "1"'):
        adsl.to_csv(tmp_path / "adsl.csv", index=False)
        rows.to_csv(tmp_path / "rows.csv", index=False)
        text = f'format = 1\n[data]\nfile = "rows.csv"\n{roles}\n'
        text += "".join(f"[[data.steps]]\n{step}\n" for step in steps)
        (tmp_path / "plan.toml").write_text(f"{text}[estimators.ITT]\n{estimator}")
        return tmp_path / "plan.toml"

    return write


def test_the_report_is_that_of_the_table_prepared_by_hand(write, tmp_path):
    plan = write(JOIN, ROWS, DERIVE, estimator='censoring = "CHG + ELDERLY"')
    jc.run_plan(plan, out=tmp_path / "out")
    results = jc.load_results(tmp_path / "out")
    by_hand = jc.Panel(STUDY.frame.fillna({"CHG": 0}), **STUDY.roles)
    expected = jc.ITT(censoring="CHG + ELDERLY").fit(by_hand)
    assert list(results["estimates"]["estimate"]) == pytest.approx(list(expected.params))
    scores = ADQS[ADQS["PARAMCD"] == "SCORE"]
    sizes = [*[len(ADQS)] * 3, len(scores), 4 * 120, *[len(STUDY.frame)] * 2]
    assert list(pd.read_csv(tmp_path / "out" / "preparation.csv")["rows"]) == sizes
    assert set(results["preparation"]["subjects"]) == {120}
    page = (tmp_path / "out" / "report.html").read_text()
    assert f"ANL01FL is blank in {len(scores) - 4 * 120} rows" in page
    for name in ("adsl.csv", "rows.csv"):
        assert hashlib.sha256((tmp_path / name).read_bytes()).hexdigest() in page


def analysed(plan, data=None):
    return check_plan(plan, data).source.data._frame


def test_neither_letter_case_nor_the_order_of_steps_matters(write):
    roles = ROLES.replace('"CHG"', '"AVAL - BASE"')
    adsl, rows = ADSL.rename(columns=str.title), ADQS.rename(columns=str.lower)
    frame = analysed(write(ROWS, JOIN, DERIVE, adsl=adsl, rows=rows, roles=roles))
    assert list(frame["ELDERLY"]) == list(STUDY.frame["ELDERLY"])
    assert list(frame["AVAL - BASE"]) == pytest.approx(list(STUDY.frame["CHG"].fillna(0)))


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        ("(ABLFL == 'Y') | (ANL01FL == 'Y')", ADQS["ANL01FL"] == "Y"),
        (
            "(ANL01FL != '') & (fill(DTYPE, '') != 'LOCF')",
            ADQS["ANL01FL"].notna() & ADQS["DTYPE"].isna(),
        ),
    ],
)
def test_a_blank_flag_does_not_decide_the_rest_of_a_condition(write, condition, expected):
    frame = analysed(write(JOIN, f'keep = ["PARAMCD == \'SCORE\'", "{condition}"]'))
    assert list(frame["AVAL"]) == list(ADQS["AVAL"][expected & (ADQS["PARAMCD"] == "SCORE")])


def test_a_flag_with_one_value_agrees_with_one_that_has_both(write):
    assert set(analysed(write(JOIN, ROWS, rows=ADQS.assign(ITTFL="Y")))["ITTFL"]) == {1}


def test_subjects_who_are_left_out_are_counted(write):
    women = STUDY.frame.loc[STUDY.frame["SEX"] == "F", "USUBJID"].nunique()
    join = """join = "adsl.csv"\nwhere = ["ITTFL == 'Y'", "SEX == 'F'"]\ncolumns = ["TRT01P"]"""
    checked = check_plan(write(ROWS, join))
    assert [x.subjects for x in checked.source.stages[-2:]] == [120, women]
    assert "AGE" not in checked.source.data._frame
    assert not checked.warnings[""]


def test_history_runs_within_a_subject(write):
    step = 'derive = { base = "baseline(AVAL)", twice = "2 * base" }'
    frame = analysed(write(JOIN, ROWS, step, rows=ADQS.sample(frac=1, random_state=0)))
    assert list(frame["twice"]) == pytest.approx(list(2 * frame["BASE"]))


@pytest.mark.parametrize(
    ("steps", "changes", "message"),
    [
        ([JOIN], {"adsl": pd.concat([ADSL, ADSL[:1]])}, "would multiply"),
        ([JOIN], {"adsl": ADSL[5:]}, "not in the table of subjects"),
        (['join = "adsl.csv"'], {}, "6 subjects in adsl.csv have no rows"),
        ([JOIN], {"rows": ADQS.assign(AGE=1)}, "Both tables have the column 'AGE'"),
        ([JOIN + '\ncolumns = ["AGES"]'], {}, "no column 'AGES'"),
        (["join = { table = 'adsl' }"], {}, "not simulated"),
        ([JOIN, "keep = \"DTYPE != 'LOCF'\""], {}, r"number 2.*fill\(DTYPE, ''\)"),
        (['keep = "CHG < 9"'], {}, r"neither true nor false.*fill\(CHG, 0\)"),
        (["keep = \"PARAMCD == 'score'\""], {}, "Did you mean 'SCORE'"),
        (['keep = "AVAL"'], {}, "needs a condition"),
        (['keep = "AVAL.sum() > 0"'], {}, "not allowed"),
        (['derive.x = "AVAL.to_numpy()"'], {}, "not allowed"),
        (['join = "adsl.csv"\nwhere = "AGE.max() > 0"'], {}, "not allowed"),
        ([f"{JOIN}\n{ROWS}"], {}, "one of join, keep and derive"),
        ([f"{ROWS}\nby = 'AGE'"], {}, "only to a join"),
        ([JOIN, ROWS], {"roles": ROLES + "\nto_panel = 4"}, "this is a Panel"),
        ([JOIN, ROWS], {"roles": ROLES + "\nadherence = \"ITTFL == 'Y'\""}, "1 in place of 'Y'"),
    ],
)
def test_mistakes(write, steps, changes, message):
    with pytest.raises(jc.DataError, match=message):
        check_plan(write(*steps, **changes))


def test_other_data_replace_the_main_table_alone(write, tmp_path):
    plan, later = write(JOIN, ROWS), tmp_path / "later"
    assert set(analysed(plan, ADQS.assign(BASE=1))["BASE"]) == {1}
    later.mkdir()
    shutil.copy(tmp_path / "rows.csv", later)
    ADSL.assign(AGE=1).to_csv(later / "adsl.csv", index=False)
    (warning,) = check_plan(plan, later / "rows.csv").warnings[""]
    assert "not the different" in str(warning)


def test_visits_on_any_day_are_laid_out_as_in_python(write):
    generator = np.random.default_rng(0)
    rows = STUDY.frame[["USUBJID", "AVAL"]].assign(day=7 * STUDY.frame["AVISITN"])
    rows["day"] += generator.integers(-5, 6, len(rows)) * (rows["day"] > 0)
    adsl = ADSL.assign(end=generator.integers(40, 99, 126), died=generator.integers(0, 2, 126))
    usual = {"id": "USUBJID", "time": "day", "subjects": adsl[adsl["ITTFL"] == "Y"]}
    episodes = jc.Episodes.from_visits(rows, stop="end", event="died", **usual)
    panel = jc.Panel.from_visits(rows, visits=[0, 28, 56], outcome="AVAL", **usual)
    for keys, expected in {
        'stop = "end"\nevent = "died"': episodes,
        'stop = "end"\nevent = "died"\nto_panel = 30': episodes.to_panel(30),
        'visits = [0, 28, 56]\noutcome = "AVAL"': panel,
    }.items():
        roles = f'id = "USUBJID"\ntime = "day"\n{keys}'
        source = check_plan(write(JOIN, adsl=adsl, rows=rows, roles=roles)).source
        assert repr(source.data) == repr(expected)
        shown = flow.preparation(source.stages, source.data)[3:]
        assert dict(zip(shown["step"], shown["rows"], strict=True)) == dict(
            expected.conversion["made"]
        )


@pytest.mark.parametrize("baseline", [np.nan, 0.0])
def test_a_change_from_baseline_is_read_at_each_later_visit(baseline):
    data = jc.Panel(STUDY.frame.fillna({"CHG": baseline}), **STUDY.roles)
    fit = jc.ITT(censoring="CHG + lag(CHG)").fit(data)
    zeros = STUDY.frame.assign(x=STUDY.frame["CHG"].fillna(0))
    early = jc.Panel(zeros[zeros["AVISITN"] <= 8], **STUDY.roles)
    expected = jc.ITT(censoring="x + lag(x)").fit(early).params
    assert list(fit.at(8).params) == pytest.approx(list(expected))
    curve = fit.curve().table
    assert list(curve["estimate"][curve["time"] == 8]) == pytest.approx(list(expected))
    assert curve.notna().all(axis=None)


def test_a_change_that_is_blank_at_a_later_first_visit_is_missing():
    rows = STUDY.frame[STUDY.frame["AVISITN"] > 0].reset_index(drop=True)
    rows.loc[0, "CHG"] = np.nan
    with pytest.raises(jc.DataError, match="needs column 'CHG', which is missing"):
        jc.ITT(censoring="CHG").fit(jc.Panel(rows, **STUDY.roles))


@pytest.mark.slow
@pytest.mark.parametrize(("endpoint", "right"), [("score", "CHG + ELDERLY"), ("event", "ELDERLY")])
def test_the_simulated_truth_is_recovered_by_weighting_alone(endpoint, right):
    study = jc.simulate.adam_trial(20_000, endpoint=endpoint)
    naive, weighted = (jc.ITT(censoring=x).fit(study.data()) for x in ("1", right))
    assert ((weighted.params - study.truth) / weighted.se).abs().max(skipna=False) < 3
    assert ((naive.params - study.truth) / naive.se).abs().max() > 5
