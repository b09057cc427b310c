"""The ADaM files of the CDISC pilot study, through plans and against survival and nlme."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcausal as jc
from jaxcausal.plans.check_plan import check_plan
from tests.estimators.trials.test_mmrm import by_visit
from tests.plans.test_starting_plan import started
from tests.results.endpoints.test_time_to_event import assert_cox

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("name", "subjects"), [("adtte", 254), ("adqscibc", 234)])
def test_the_cdisc_pilot(reference, tmp_path, name, subjects):
    data = started(reference.folder / "cdisc-pilot" / f"{name}.xpt", tmp_path / "plan.toml")
    assert len(data._subjects.ids) == subjects
    assert len(data.arms) == 3


def test_the_pilot_gets_an_mmrm_that_runs_once_its_questions_are_answered(reference, tmp_path):
    file, plan = reference.folder / "cdisc-pilot" / "adqscibc.xpt", tmp_path / "plan.toml"
    started(file, plan)
    text = plan.read_text().replace('# control = ""', 'control = "Placebo"')
    plan.write_text(text.replace('# better = ""', 'better = "lower"'))
    rows = jc.read(file).query("EFFFL == 1 and ANL01FL == 'Y' and DTYPE != 'LOCF'")
    roles = {"id": "USUBJID", "time": "AVISITN", "outcome": "AVAL", "arm": "TRTP"}
    expected = jc.MMRM().fit(jc.Panel(rows, **roles, control="Placebo", gaps="missing"))
    pd.testing.assert_frame_equal(jc.run_plan(plan).fits["MMRM"].summary(), expected.summary())


def test_the_cdisc_pilot_gives_its_kaplan_meier_curves(reference, tmp_path):
    folder = reference.folder / "cdisc-pilot"
    (tmp_path / "plan.toml").write_text(f"""
        format = 1
        [data]
        file = '{folder / "adtte.xpt"}'
        id = "USUBJID"
        stop = "AVAL"
        event = "1 - CNSR"
        arm = "TRT01P"
        [[data.steps]]
        join = '{folder / "adsl.xpt"}'
        where = "SAFFL == 'Y'"
        [[data.steps]]
        keep = "PARAMCD == 'TTDE'"
        [estimators.ITT]
        sandwich = true
        at = [30, 90, 180]
    """)
    with warnings.catch_warnings():
        warnings.simplefilter("error", jc.DataWarning)
        jc.run_plan(tmp_path / "plan.toml", out=tmp_path / "out")
    found = jc.load_results(tmp_path / "out")["over_time"].set_index("parameter")
    expected = reference["cdisc_pilot_km"]
    for arm, risks in expected["risk"].items():
        assert list(found["estimate"][f"risk[{arm}]"]) == pytest.approx(risks, abs=1e-8)
        assert list(found["se"][f"risk[{arm}]"]) == pytest.approx(expected["se"][arm], rel=1e-6)


def test_the_cdisc_pilot_keeps_all_who_were_randomised(reference, tmp_path):
    folder = reference.folder / "cdisc-pilot"
    (tmp_path / "plan.toml").write_text(f"""
        format = 1
        [data]
        file = '{folder / "adqscibc.xpt"}'
        id = "USUBJID"
        time = "AVISITN"
        outcome = "AVAL"
        arm = "TRT01P"
        control = "Placebo"
        gaps = "missing"
        [[data.steps]]
        join = '{folder / "adsl.xpt"}'
        where = "ITTFL == 'Y'"
        columns = ["TRT01P"]
        [[data.steps]]
        keep = ["ANL01FL == 'Y'", "DTYPE == ''"]
        [estimators.ReferenceBased]
    """)
    subjects = check_plan(tmp_path / "plan.toml").source.data._subjects
    assert np.bincount(subjects.arm).tolist() == [86, 84, 84]


def test_a_responder_of_the_cdisc_pilot_matches_r(reference):
    """mantelhaen.test of R 4.5.3, for CIBIC+ of at most 4 at week 24 in all who were randomised."""
    subjects, scores = (
        jc.read(reference.folder / "cdisc-pilot" / f"{x}.xpt") for x in ("adsl", "adqscibc")
    )
    seen = scores[scores["DTYPE"].isna() & (scores["ANL01FL"] == "Y") & (scores["AVISITN"] == 24)]
    rows = subjects.merge(seen[["USUBJID", "AVAL"]], how="left")
    data = jc.Panel(rows, arm="TRT01P", control="Placebo", outcome="AVAL <= 4", better="higher")
    test = jc.ITT(missing="non_response").fit(data).mantel_haenszel("SITEGR1")
    assert test.statistic == pytest.approx(17.64199246)
    assert_allclose(test.odds_ratio.iloc[0, :3], [0.2204742086, 0.1046628285, 0.46443305], 1e-6)


def test_the_cdisc_pilot_matches_r(reference):
    frame = jc.read(reference.folder / "cdisc-pilot" / "adtte.xpt")
    fit = jc.ITT().fit(jc.Episodes(frame, id="USUBJID", stop="AVAL", event="1 - CNSR", arm="TRTA"))
    assert fit.logrank().statistic == pytest.approx(60.26955674)
    assert fit.logrank("SEX").statistic == pytest.approx(59.25662669)
    ratios = fit.hazard_ratio(se="model")
    assert_cox(ratios, [1.614618479, 1.422554953], [0.2332605263, 0.2295098009])
    assert_allclose(fit.sandwich().curve().median, [[np.nan] * 3, [36, 23, 46], [33, 27, 48]])


def test_matches_nlme_on_three_arms_with_skipped_visits(reference):
    folder, expected = reference.folder / "cdisc-pilot", reference["cdisc_pilot_mmrm"]
    rows = jc.read(folder / "adqscibc.xpt").query("EFFFL == 1 and ANL01FL == 'Y' and DTYPE.isna()")
    rows = rows.merge(jc.read(folder / "adsl.xpt")[["USUBJID", "MMSETOT"]])
    data = jc.Panel(rows, id="USUBJID", time="AVISITN", outcome="AVAL", arm="TRTP", gaps="missing")
    fit = jc.MMRM(covariates="MMSETOT", se="model").fit(data)
    for arm, estimates in expected["estimate"].items():
        found = by_visit(fit, f"difference[{arm}]")
        np.testing.assert_allclose(found["estimate"], estimates, atol=1e-5)
        np.testing.assert_allclose(found["se"], expected["se"][arm], rtol=1e-4)
