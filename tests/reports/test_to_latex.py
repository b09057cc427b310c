import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc

SAVED = Path(__file__).parents[1] / "plans" / "format1"
STUDY = jc.simulate.equivalence_trial(60, periods=2, seed=2)
SIGNS = r"[1] & 5% $x$ #1 a_b {c} ~ ^ \input{x} <|>"
ESCAPED = (
    r"{[}1] \& 5\% \$x\$ \#1 a\_b \{c\} \textasciitilde{} \textasciicircum{} "
    r"\textbackslash{}input\{x\} \textless{}\textbar{}\textgreater{}"
)
HOSTILE = pd.DataFrame(
    {SIGNS: [SIGNS, "a--b\n\n≥65 μg\x00"]}, pd.Index([SIGNS, " * x"], name=SIGNS)
)


@pytest.fixture(scope="module")
def fit():
    frame = STUDY.frame.assign(sex=np.where(STUDY.frame["id"] % 3, "f", "m"))
    return jc.IPCW(propensity="x", alpha3=0.0).fit(jc.Panel(frame, **STUDY.roles))


def cells(latex):
    return [x.removesuffix(r" \\").split(" & ") for x in latex.splitlines() if x.endswith(r"\\")]


def test_text_stays_text_in_every_place():
    latex = jc.to_latex(HOSTILE, caption=SIGNS, label="tab:a_b")
    assert cells(latex) == [[ESCAPED] * 2, [ESCAPED] * 2, ["{*} x", r"a-{}-b $\geq$65 $\mu$g"]]
    assert f"\\caption{{{ESCAPED}}}\n\\label{{tab:a_b}}" in latex


def test_numbers_are_rounded_as_in_a_report():
    rows = {
        "difference": [-1.23456, 0.4567, -2.1297, -0.3394, 0.00687],
        "mean": [1234.567, 12.34, 1210.38, 1258.75, 1e-9],
        "psi": [0.51234, np.nan, -np.inf, 2.71828, np.nan],
    }
    table = pd.DataFrame(rows, ["estimate", "se", "lower", "upper", "p_value"]).T
    latex = jc.to_latex(table)
    assert latex.startswith(r"\begin{tabular}{lrrrrr}")
    assert cells(latex)[1:] == [
        ["difference", "$-$1.23", "0.46", "$-$2.13", "$-$0.34", "0.007"],
        ["mean", "1,235", "12", "1,210", "1,259", r"\textless{}0.001"],
        ["psi", "0.5123", "", r"$-$$\infty$", "2.718", ""],
    ]


def test_every_saved_table_keeps_its_rows_and_columns():
    for table in jc.load_results(SAVED).tables.values():
        assert np.shape(cells(jc.to_latex(table))) == (len(table) + 1, table.shape[1])


def test_a_fit_gives_the_table_that_it_prints(fit):
    heading, mean, _, difference = cells(jc.to_latex(fit))
    assert heading == ["parameter", "estimate", "se", "lower", "upper", r"p\_value"]
    assert mean[-1] == ""
    assert difference == cells(jc.to_latex(fit.summary()))[-1]


def test_a_baseline_table_has_a_column_for_each_group(fit):
    table = fit.baseline_table(["x", "sex"])
    heading, x, *sexes = cells(jc.to_latex(table))
    column = heading.index("new (n = 60)")
    shown = [float(y) for y in re.findall(r"-?[\d.]+", x[column].replace("$-$", "-"))]
    assert shown == pytest.approx(table.loc["x", ["mean[new]", "sd[new]"]].tolist(), abs=0.05)
    assert sexes[-1][column] in (r"20 (33.3\%)", r"40 (66.7\%)")
    assert not [name for name in heading if "[" in name]


def test_a_long_table_runs_over_pages_and_a_wide_one_is_shrunk():
    assert jc.to_latex(pd.DataFrame({"a": range(41)})).startswith(r"\begin{longtable}")
    assert jc.to_latex(pd.DataFrame(np.ones((1, 30)))).startswith(r"\resizebox")


@pytest.mark.parametrize(
    ("table", "keywords", "message"),
    [
        ("text", {}, "needs a data frame"),
        (pd.DataFrame(), {}, "no columns"),
        (HOSTILE, {"caption": 3}, "needs some text"),
        (HOSTILE, {"caption": "c", "label": "a}b"}, "Use letters"),
        (HOSTILE, {"label": "tab:a"}, "Give caption="),
        (HOSTILE, {"captoin": "c"}, "caption"),
    ],
)
def test_mistakes_are_named(table, keywords, message):
    with pytest.raises(jc.SpecificationError, match=message):
        jc.to_latex(table, **keywords)


def test_whole_results_name_their_tables():
    with pytest.raises(jc.SpecificationError, match=r"Choose one table.*tipping_points"):
        jc.to_latex(jc.load_results(SAVED))


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs TeX")
def test_every_kind_of_result_compiles_and_fits_the_line(fit, tmp_path):
    results = [
        *(HOSTILE, fit, fit.params, fit.baseline_table(), fit.weights(), fit.bootstrap(40)),
        *(fit.sensitivity(alpha3=[0, 0.01]), fit.robustness(), fit.multiplicity("holm")),
        jc.ITT().fit(fit._task.data).subgroups("sex"),
        jc.compare(STUDY.data(), {SIGNS: jc.ITT()}),
        *jc.load_results(SAVED).tables.values(),
    ]
    body = "\\clearpage\n".join(jc.to_latex(x, caption=SIGNS) for x in results)
    opening = r"\documentclass{article}\usepackage{booktabs,graphicx,longtable}\begin{document}"
    (tmp_path / "t.tex").write_text(f"{opening}\n{body}\\end{{document}}", "utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "t.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout
    assert "Overfull" not in run.stdout
