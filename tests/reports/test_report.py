import base64
import csv
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest

import jaxcausal as jc
from jaxcausal.reports import flow, rounding

HOSTILE = ("=1+1<script>alert(1)</script>", '@$x^$ "日本" {{ 7*7 }};=2')
STUDY = jc.simulate.equivalence_trial(60, periods=2, stopping=dict.fromkeys(HOSTILE, 0.3), seed=2)


@pytest.fixture(scope="module")
def fit():
    return jc.IPCW(propensity="x", alpha3=0.0).fit(STUDY.data())


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.slow
def test_users_text_stays_text(fit, tmp_path):
    name, title = "-../<iframe>", "</title><script>"
    curve = fit.sensitivity(alpha3={arm: [-0.1, 0, 0.1] for arm in HOSTILE})
    jc.report({name: fit}, tmp_path, title=title, description=title, margin=5, sensitivity=curve)
    shown = Page(tmp_path / "report.html")
    assert not shown.tags & {"script", "iframe", "link"}
    assert all(text in shown.text for text in (name, title, *HOSTILE))
    assert all(x.startswith(("#", "data:image/svg+xml;base64,")) for x in shown.addresses)
    images = [base64.b64decode(x.split(",")[1]) for x in shown.addresses if x[0] != "#"]
    assert all(
        any(HOSTILE[1] in text for text in ElementTree.fromstring(x).itertext()) for x in images[2:]
    )
    for file in tmp_path.glob("*.csv"):
        for delimiter in ",;":
            rows = csv.reader(file.read_text("utf-8-sig").splitlines(), delimiter=delimiter)
            for cell in (cell for row in rows for cell in row):
                assert not re.match(r"\s*([=+@]|-(?!\d))", cell), (file.name, cell)
    assert set(jc.load_results(tmp_path)["subjects"]["arm"]) == set(HOSTILE)


def test_a_path_that_ends_in_html_gets_the_page_alone(fit, tmp_path):
    results = jc.report([fit, fit], tmp_path / "mine.html", truth=STUDY.truth, seed=3)
    assert [path.name for path in tmp_path.iterdir()] == ["mine.html"]
    assert list(results.estimators) == ["IPCW", "IPCW (2)"]
    assert results["estimates"]["truth"].tolist() == [50, 50, 0] * 2


@pytest.mark.slow
def test_a_comparisons_failure_and_bounds_are_reported(fit, tmp_path):
    methods = {"weighted": fit, "bounds": jc.Bounds(range=(0, 100)), "broken": jc.IPCW()}
    with pytest.warns(jc.ConvergenceWarning):
        comparison = jc.compare(STUDY.data(), methods)
    results = jc.report(comparison, tmp_path, margin=20)
    assert not results.complete
    assert "needs propensity=" in Page(tmp_path / "report.html").text
    verdicts = results["equivalence"].set_index("estimator")
    assert verdicts["equivalent"].to_dict() == {"weighted": True, "bounds": False}
    interval = comparison["bounds"].bounds().loc["difference", ["ci_lower", "ci_upper"]]
    assert verdicts.loc["bounds", ["lower", "upper"]].tolist() == interval.tolist()


@pytest.mark.slow
def test_a_fit_without_a_sandwich_is_reported_with_its_own_interval(tmp_path):
    study = jc.simulate.switching_trial(80, seed=1)
    fit = jc.RPSFTM().fit(study.data())
    results = jc.report(fit, tmp_path, margin=1.5, parameter="psi[Intercept]")
    np.testing.assert_array_equal(results["estimates"][["lower", "upper"]], fit.conf_int())
    assert results["equivalence"]["better"].tolist() == ["lower"]
    assert results["subjects"]["events"].sum() == study.frame["event"].sum()
    assert results["adherence"].groupby("arm")["mean_exposure"].first().tolist() == [0, 1]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fits": jc.ITT()}, r"Call \.fit"),
        ({"fits": []}, "at least one"),
        ({"parameter": "psi"}, "No fit has"),
        ({"margin": 0}, "positive number"),
        ({"sensitivity": {"other": None}}, "names no fit"),
        ({"sensitivity": [-1, 1]}, r"result of fit\.sensitivity"),
        ({"posterior": 3}, r"result of fit\.posterior"),
        ({"titel": "A"}, "Did you mean 'title'"),
    ],
)
def test_bad_arguments(options, words, fit, tmp_path):
    with pytest.raises(jc.SpecificationError, match=words):
        jc.report(**{"fits": fit, "path": tmp_path, **options})
    assert not list(tmp_path.iterdir())


def test_fits_to_different_data_are_refused(fit, tmp_path):
    other = jc.Panel(STUDY.frame.assign(y=STUDY.frame["y"] + 1), **STUDY.roles)
    with pytest.raises(jc.SpecificationError, match="different data"):
        jc.report([fit, fit.estimator.fit(other)], tmp_path)


def test_the_checksum_follows_the_values_alone():
    frame = STUDY.frame
    retyped = frame.astype({"a": float, "arm": "category"}).iloc[:, ::-1]
    assert flow.checksum(retyped) == flow.checksum(frame)
    assert flow.checksum(frame.assign(x=frame["x"] + 1e-12)) != flow.checksum(frame)


@pytest.mark.parametrize(
    ("value", "scale", "text"),
    [
        (1234.5678, 0.25, "1,234.57"),
        (1234.5678, 250, "1,235"),
        (-0.0001, 0.25, "0.00"),
        (-2.5e-9, 1e-9, "-2.5e-09"),
        (-np.inf, np.nan, "-∞"),
        (np.nan, 1, ""),
    ],
)
def test_numbers_are_rounded_by_their_standard_error(value, scale, text):
    assert rounding.number(value, scale) == text.replace("-", "\N{MINUS SIGN}")


@pytest.mark.slow
def test_a_verdict_that_changes_only_along_the_second_parameter(fit, tmp_path):
    curve = fit.sensitivity(alpha3={HOSTILE[0]: [0, 1e-4], HOSTILE[1]: [-0.3, 0, 0.3]})
    test = fit.equivalence(100)
    margin = max(-test.lower, test.upper) + 0.1
    first = curve.tipping_point(margin=margin)
    assert first.value is None and "differs within the grid" in repr(first)
    table = jc.report(fit, tmp_path, margin=margin, sensitivity=curve)["tipping_points"]
    found = table[table["conclusion"] == "equivalence verdict"]
    assert found["value"].notna().all() and set(found["along"]) == {f"alpha3[{HOSTILE[1]}]"}
    assert "quivalence is no longer shown at" in Page(tmp_path / "report.html").text


def test_results_that_do_not_go_together(fit, tmp_path):
    other = fit.estimator.fit(STUDY.data(control=HOSTILE[1]))
    with pytest.warns(jc.DataWarning, match="B was fitted with control="):
        results = jc.report({"A": fit, "B": other}, tmp_path)
    assert "do not mean the same" in results["messages"]["message"].item()
    with pytest.raises(jc.SpecificationError, match="another fit"):
        jc.report(fit, tmp_path, bootstrap=other.bootstrap(5))
