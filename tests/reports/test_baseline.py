"""Table 1 in plans and reports."""

import pytest

import jaxcausal as jc

PLAN = """format = 1
baseline_table = {columns}
data = {{id = "id", time = "time", treatment = "a", outcome = "y"}}
[estimators.IPW]
regime = {{never = 0, always = 1}}
propensity = "x"
"""


def run(folder, columns, **options):
    frame = jc.simulate.feedback_study(500, periods=1).frame
    frame["site"] = frame["id"].map(lambda i: ("<b>", "$x")[i % 2])
    (folder / "plan.toml").write_text(PLAN.format(columns=columns))
    return jc.run_plan(folder / "plan.toml", data=frame, **options)


@pytest.mark.parametrize(("columns", "words"), [('["sight"]', "site"), ('"x"', "list of columns")])
def test_wrong_columns_are_refused_before_any_fit(tmp_path, columns, words):
    with pytest.raises(jc.JaxCausalError, match=f"baseline_table.*{words}"):
        run(tmp_path, columns)


@pytest.mark.slow
def test_a_plan_shows_and_saves_the_columns_that_it_lists(tmp_path):
    results = run(tmp_path, '["x", "site"]', out=tmp_path / "out")
    saved = jc.load_results(tmp_path / "out")["baseline"].query("group == 'always'")
    expected = results.fits["IPW"].baseline_table(["x", "site"])
    assert saved["smd_after"].tolist() == pytest.approx(expected["smd_after"].tolist())
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert "site: &lt;b&gt;" in page and "Overlap of the propensities" in page
    assert (tmp_path / "out" / "baseline.csv").exists()
    assert "baseline" not in run(tmp_path, "false").tables
