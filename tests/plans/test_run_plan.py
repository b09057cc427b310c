import hashlib
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxcausal as jc
from jaxcausal.cli import main
from jaxcausal.results.posteriors.posterior import arviz

ROOT = Path(__file__).parents[2]
FROZEN = Path(__file__).parent / "format1"
NAME = "Weighted <b>&"
DATA = """format = 1
[data]
file = "trial.csv"
read.missing = ["ND"]
outcome = "y"
treatment = "a"
id = "id"
time = "time"
arm = "arm"
"""
UNSOLVABLE = "[estimators.IPCW]\npropensity = 'x'\nalpha3 = 1e6\n"


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    return tmp_path_factory.mktemp("run") / "new" / "out"


@pytest.fixture(scope="module")
def results(out):
    return jc.run_plan(FROZEN / "plan.toml", out=out)


@pytest.fixture
def earlier(results, out, tmp_path):
    """A folder with a finished report, and beside it the data."""
    shutil.copy(FROZEN / "trial.csv", tmp_path)
    return shutil.copytree(out, tmp_path / "out")


def run(tmp_path, body):
    (tmp_path / "plan.toml").write_text(DATA + body)
    return main(["run", str(tmp_path / "plan.toml"), "--out", str(tmp_path / "out")])


def test_a_plan_gives_what_the_api_gives(results):
    frame = pd.read_csv(FROZEN / "trial.csv", na_values="ND")
    roles = {"outcome": "y", "treatment": "a", "id": "id", "time": "time", "arm": "arm"}
    data = jc.Panel(frame, **roles, control="standard")
    fit = jc.IPCW(propensity="x", alpha3=0.0).fit(data)

    def same(name, expected, estimator=NAME):
        table = results[name][results[name]["estimator"] == estimator]
        np.testing.assert_allclose(table[expected.columns], expected, rtol=1e-7, atol=1e-9)

    same("estimates", fit.summary(0.9))
    same("estimates", jc.ITT().fit(data).jackknife().summary(0.9), "ITT")
    same("bootstrap", fit.bootstrap(40, seed=7).summary(0.9))
    curve = fit.sensitivity(alpha3=[-0.1, -0.05, 0, 0.05, 0.1], level=0.9)
    same("sensitivity", curve.table.drop(columns="parameter"))
    posterior = fit.posterior(alpha3=dist.Normal(0, 0.02), draws=40, seed=7)
    same("posterior", jc.posterior_summary(posterior, 0.9))
    test = fit.equivalence(6)
    same("equivalence", pd.DataFrame({"lower": [test.lower], "p_value": [test.p_value]}))
    tipping = results["tipping_points"].set_index("conclusion")["value"]
    assert tipping["significance"] == pytest.approx(curve.tipping_point().table["alpha3"].item())
    assert np.isnan(tipping["equivalence verdict"]) and curve.tipping_point(margin=6).table.empty
    assert results["equivalence"]["equivalent"].tolist() == [True, test.equivalent]
    left = frame.groupby(["arm", "id"])["a"].max().groupby("arm").sum()
    assert results["subjects"]["left_protocol"].tolist() == left.tolist()


def test_results_of_format_1_still_open_and_are_reproduced(results):
    """The estimator with alpha3 keeps its rows, but solves another equation: see CHANGELOG.md."""
    frozen = jc.load_results(FROZEN / "results.json")
    assert frozen.complete
    assert frozen.provenance["data"] == results.provenance["data"]
    for name, table in frozen.tables.items():
        if name in ("posterior", "probabilities"):  # prior draws may change with JAX's generator
            table = table[["estimator", "parameter"]]
        now = results[name][table.columns]
        if "estimator" in table and name != "tipping_points":
            labels = table.columns.intersection(["estimator", "parameter"])
            assert now[labels].to_numpy().tolist() == table[labels].to_numpy().tolist()
        if "estimator" in table:
            now, table = (x[x["estimator"] != NAME] for x in (now, table))
        pd.testing.assert_frame_equal(
            now, table, check_dtype=False, check_index_type=False, rtol=1e-5, atol=1e-8
        )


def test_the_files_hold_the_results(results, out):
    saved = jc.load_results(out)
    assert saved.estimators == results.estimators
    assert saved.provenance["seed"] == 7
    digest = hashlib.sha256((FROZEN / "trial.csv").read_bytes()).hexdigest()
    assert saved.provenance["data"]["file_sha256"] == digest
    assert digest in (out / "report.html").read_text("utf-8")
    pd.testing.assert_frame_equal(
        saved["estimates"], results["estimates"], check_dtype=False, check_exact=True
    )
    table = pd.read_csv(out / "estimates.csv", converters={"estimate": float})
    assert table["estimate"].tolist() == results["estimates"]["estimate"].tolist()
    stored = arviz().from_netcdf(out / "posterior-weighted-b.nc")
    assert jc.posterior_summary(stored).equals(jc.posterior_summary(results.posteriors[NAME]))


def test_the_page_has_every_section(results, out):
    page = (out / "report.html").read_text("utf-8")
    sections = ["summary", "estimand", "subjects", "baseline", "observed", "supportive"]
    sections += ["sensitivity", "posteriors", "appendix", "estimates", "weights", "reproducing"]
    assert sorted(sections, key=lambda x: page.index(f' id="{x}">')) == sections
    assert page.count("<img") == 6
    for assumption in results.fits[NAME].assumptions:
        assert assumption in page
    assert "incomplete" not in page


def test_a_second_run_removes_its_own_stale_files_and_no_others(earlier, tmp_path, capsys):
    mine = {"notes.txt": b"mine", "posterior-mine.nc": b"mine", "balance.csv": b"edited"}
    for name, content in mine.items():
        (earlier / name).write_bytes(content)
    assert run(tmp_path, "[estimators.ITT]") == 0
    own = {"report.html", "report.docx", "results.json", ".jaxcausal-files"}
    own |= {
        f"{name}.csv"
        for name in ("subjects", "baseline", "observed", "adherence", "estimates", "messages")
    }
    assert {name: x for name, x in files(earlier).items() if name not in own} == mine
    assert own <= files(earlier).keys()
    assert "balance.csv is from an earlier report" in capsys.readouterr().err


def test_a_file_that_is_not_from_a_report_is_never_replaced(earlier, tmp_path, capsys):
    (earlier / ".jaxcausal-files").unlink()
    before = files(earlier)
    assert run(tmp_path, "[estimators.ITT]") == 2
    assert "is not from an earlier report" in capsys.readouterr().err
    assert files(earlier) == before


def test_a_failed_estimator_makes_the_run_incomplete(earlier, tmp_path, capsys):
    assert run(tmp_path, f"{UNSOLVABLE}[estimators.ITT]") == 1
    printed = capsys.readouterr()
    assert "INCOMPLETE" in printed.out
    assert "Error: IPCW: The fit failed." in printed.err
    assert "This analysis is incomplete." in (earlier / "report.html").read_text("utf-8")
    assert json.loads((earlier / "results.json").read_text())["complete"] is False
    with pytest.warns(jc.ConvergenceWarning, match="IPCW: The fit failed"):
        assert list(jc.run_plan(tmp_path / "plan.toml").fits) == ["ITT"]


def test_if_nothing_can_be_fitted_the_earlier_report_stays(earlier, tmp_path, capsys):
    before = files(earlier)
    assert run(tmp_path, UNSOLVABLE) == 2
    assert "No estimator could be fitted" in capsys.readouterr().err
    assert files(earlier) == before


def test_warnings_of_every_step_reach_the_report(earlier, tmp_path, capsys):
    frame = pd.read_csv(tmp_path / "trial.csv")
    frame.assign(
        w=np.where(frame["id"] == frame["id"][frame["y"].notna() & (frame["a"] == 0)].min(), 60, 1)
    ).to_csv(tmp_path / "trial.csv", index=False)
    body = "weights = 'w'\n[estimators.IPCW]\npropensity = 'x'\nalpha3 = 0.0\n"
    body += "sensitivity.alpha3 = [0, 1e6]"
    assert run(tmp_path, body) == 0
    page, printed = (earlier / "report.html").read_text("utf-8"), capsys.readouterr().err
    for words in ("Very few subjects carry", "1 of 2 grid points has no solution"):
        assert words in page
        assert words in printed


@pytest.mark.parametrize(
    ("error", "status"), [(KeyboardInterrupt, 130), (OSError(28, "Disk full"), 2)]
)
def test_a_run_that_stops_while_writing_leaves_the_earlier_report(
    error, status, earlier, tmp_path, monkeypatch
):
    before, write = files(earlier), Path.write_bytes

    def failing(path, content):
        if path.name == "report.html":
            raise error
        return write(path, content)

    monkeypatch.setattr(Path, "write_bytes", failing)
    assert run(tmp_path, "[estimators.ITT]") == status
    assert files(earlier) == before


@pytest.mark.skipif(os.name != "posix", reason="needs signals and named pipes")
@pytest.mark.slow
def test_ctrl_c_gives_no_traceback(earlier, tmp_path):
    before, pipe = files(earlier), tmp_path / "plan.toml"
    os.mkfifo(pipe)  # opening it shows that the command has started
    command = [sys.executable, "-m", "jaxcausal", "run", pipe, "--out", earlier]
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a child inherits SIG_IGN
    process = subprocess.Popen(command, cwd=ROOT, stderr=subprocess.PIPE, text=True)
    signal.signal(signal.SIGINT, handler)
    with process:
        pipe.write_text(DATA + "[estimators.ITT]\nbootstrap.draws = 1000000")
        time.sleep(0.5)
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=120)[1].strip() == "Interrupted."
    assert process.returncode == 130
    assert files(earlier) == before


@pytest.mark.slow
@pytest.mark.parametrize("model", sorted(ROOT.glob("models/*.toml")), ids=lambda path: path.stem)
def test_every_model_runs_to_a_report(model, tmp_path):
    results = jc.run_plan(model, out=tmp_path)
    assert results.complete
    assert (tmp_path / "report.html").exists()
    if model.stem == "nhefs":  # Hernan and Robins (2020), programs 12.7 and 14.2
        assert results.fits["Weighting"].params["difference"] == pytest.approx(3.4965, abs=1e-4)
        assert results.fits["G-estimation"].params["psi[Intercept]"] == pytest.approx(
            3.4459, abs=1e-4
        )


@pytest.mark.parametrize("varying", ['["y"]', "{ y = ['y_1', 'y_2', 'y_3'], x = ['y_1', {}, {}] }"])
def test_wide_headers_may_be_in_any_case(tmp_path, varying):
    (tmp_path / "wide.csv").write_text("y_1,Y_2,Y_3\n1,2,3\n4,5,7\n")
    data = f"file = 'wide.csv'\noutcome = 'y'\ngaps = 'carry'\nvarying = {varying}"
    (tmp_path / "plan.toml").write_text(f"format = 1\n[data]\n{data}\n[estimators.ITT]")
    assert jc.run_plan(tmp_path / "plan.toml")["estimates"]["estimate"].item() == 5
