import pandas as pd
import pytest

import jaxcausal as jc

ITT, WEIGHTED = jc.ITT(), jc.IPCW(propensity="x")


@pytest.fixture(scope="module")
def study():
    return jc.simulate.equivalence_trial(300)


def test_table_holds_each_fit(study):
    result = jc.compare(study.data(), {"as assigned": ITT, "weighted": WEIGHTED}, level=0.9)
    fit, row = WEIGHTED.fit(study.data()), result.table.loc["weighted"]
    columns = ["estimate", "se", "lower", "upper"]
    assert list(row[columns]) == list(fit.summary(0.9).loc["difference", columns])
    assert row["assumptions"] == " ".join(fit.assumptions)
    assert result.summary("mean[new]").loc["weighted", "estimate"] == fit.params["mean[new]"]
    assert result.params.loc["weighted"].equals(fit.params)
    assert result["weighted"] is result.fits["weighted"]


def test_forms_of_the_call_agree(study):
    data = study.data()
    expected = jc.compare(data, [ITT, WEIGHTED]).table
    for result in (
        jc.compare(data, ITT, WEIGHTED),
        jc.compare([ITT, WEIGHTED], data),
        jc.compare(data=data, estimators=(ITT, WEIGHTED)),
        jc.compare(data, ITT=ITT, IPCW=WEIGHTED),
        jc.compare(data, [("ITT", ITT), ("IPCW", WEIGHTED.fit(data))]),
        jc.compare(ITT.fit(data), WEIGHTED.fit(data)),
    ):
        pd.testing.assert_frame_equal(result.table, expected)
    assert list(jc.compare(data, ITT, ITT).fits) == ["ITT", "ITT (2)"]


def test_a_failure_is_shown_everywhere(study):
    estimators = {"<b>": ITT, "broken": jc.IPCW(propensity="nothing")}
    with pytest.warns(jc.JaxCausalWarning, match="broken could not be fitted"):
        result = jc.compare(study.data(), estimators)
    assert result.table.loc["broken", "remark"].startswith("failed")
    assert "'nothing'" in repr(result)
    assert "<b></th>" not in result._repr_html_()
    assert any("failed" in text.get_text() for text in result.plot().texts)
    with pytest.raises(jc.DataError, match="nothing"):
        result["broken"]
    with pytest.raises(jc.DataError, match="nothing"):
        jc.compare(study.data(), estimators, errors="raise")


def test_plot_with_bounds_margin_and_truth(study):
    result = jc.compare(study.data(), ITT, jc.Bounds(range=(-20, 110)))
    interval = result["Bounds"].bounds().loc["difference", ["ci_lower", "ci_upper"]]
    assert list(result.table.loc["Bounds", ["lower", "upper"]]) == list(interval)
    ax = result.plot(margin=2, truth=study.truth)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["ITT", "Bounds"]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["margin", "truth"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data: jc.compare(data), "needs estimators"),
        (lambda data: jc.compare(ITT), "needs the data"),
        (lambda data: jc.compare(data, jc.ITT), "with brackets"),
        (lambda data: jc.compare(data, ITT, levle=0.9), "Did you mean 'level'"),
        (lambda data: jc.compare(data, ITT, parameter="diference"), "Did you mean 'difference'"),
        (lambda data: jc.compare(pd.DataFrame({"y": [1]}), ITT), "jc.Panel"),
    ],
)
def test_bad_input(study, call, message):
    with pytest.raises(jc.DataError, match=message):
        call(study.data())
