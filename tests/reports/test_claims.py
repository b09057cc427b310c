"""A report says what was tested and estimated, and no more."""

import base64
import re

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from jaxcausal.plans.check_plan import check_plan

STUDY = jc.simulate.equivalence_trial(60, periods=2, difference=20, seed=2)
SURVIVAL = 'format = 1\n{top}\n[data]\nstop = "time"\nevent = "died"\narm = "arm"\n{data}\n'


def text(path):
    return re.sub(r"<[^>]+>", "", path.read_text("utf-8"))


def test_a_margin_with_one_limit_is_reported_as_non_inferiority(tmp_path):
    jc.report(jc.ITT().fit(STUDY.data()), tmp_path, margin=(-2.5, np.inf))
    said = text(tmp_path / "report.html")
    assert "Non-inferiority is shown." in said and "quivalence" not in said
    assert "size 0.025" in said
    saved = jc.load_results(tmp_path)["equivalence"]
    assert saved["equivalent"].isna().all() and saved["non_inferior"].all()


def test_a_verdict_has_the_interval_of_its_own_size(tmp_path):
    fit = jc.ITT().fit(STUDY.data())
    results = jc.report(fit, tmp_path / "report.html", non_inferiority=2.5, alpha=0.005)
    assert results["non_inferiority"]["lower"].item() == fit.conf_int(0.99)["lower"]["difference"]
    page = (tmp_path / "report.html").read_text("utf-8")
    images = re.findall(r'base64,([^"]+)" alt="The intervals against the margin', page)
    assert b"with 99% interval" in base64.b64decode(*images)


def test_what_is_not_stated_is_not_reported(tmp_path):
    fit = jc.ITT().fit(STUDY.data(control=None, better=None))
    results = jc.report(fit, tmp_path / "report.html", margin=50)
    said = text(tmp_path / "report.html")
    assert "Equivalence is shown." in said and "no verdict on non-inferiority" in said
    assert not re.search("control (arm )?is|, the control", said + repr(results))
    assert results["equivalence"]["non_inferior"].isna().all()


def trial(arms):
    random, n = np.random.default_rng(0), 100 * len(arms)
    time = random.exponential(np.repeat(list(arms.values()), 100))
    frame = pd.DataFrame({"arm": np.repeat(list(arms), 100), "site": np.arange(n) % 2})
    return frame.assign(time=np.minimum(time, 3), died=(time < 3) * 1)


def plan(folder, top="", data='control = "C"', rest="[estimators.ITT]"):
    (folder / "plan.toml").write_text(SURVIVAL.format(top=top, data=data) + rest)
    return folder / "plan.toml"


@pytest.mark.parametrize(
    ("top", "data", "margin", "words"),
    [
        ("", "", "[-0.1, 0.2]", "control="),
        ("", 'control = "C"\nbetter = "lower"', "[-0.1, inf]", "other side"),
        ('parameter = "hazard_ratio"', "", "1.25", "Say which"),
        ("hazard_ratio = true", "", '[0, 1.3]\nparameter = "hazard_ratio"', "control="),
    ],
)
def test_a_margin_that_needs_more_is_refused_before_fitting(tmp_path, top, data, margin, words):
    file = plan(tmp_path, top, data, f"[equivalence]\nmargin = {margin}\n[estimators.ITT]")
    with pytest.raises(jc.SpecificationError, match=words):
        check_plan(file, trial({"C": 2, "T": 3}))


@pytest.mark.slow
def test_each_hazard_ratio_is_reported_with_its_horizon_and_strata(tmp_path):
    frame = trial({"A": 2, "B": 4, "C": 2})
    rest = '[equivalence]\nmargin = 1.25\nparameter = "hazard_ratio[B]"\n'
    rest += '[estimators.ITT]\nhorizon = 2\nhazard_ratio = { strata = "site" }'
    file = plan(tmp_path, 'parameter = "hazard_ratio"', 'control = "C"\nbetter = "lower"', rest)
    results = jc.run_plan(file, data=frame, out=tmp_path / "report.html")
    data = jc.Episodes(frame, stop="time", event="died", arm="arm", control="C")
    expected = jc.ITT(horizon=2).fit(data).hazard_ratio(strata="site").params
    assert results.parameters == list(expected.index)
    for arm, ratio in zip("AB", expected, strict=True):
        said = f"The hazard ratio through time 2, stratified by site, is {ratio:.2f} in arm {arm}"
        assert said in text(tmp_path / "report.html")
    assert set(results["over_time"]["result"]) == {
        "Hazard ratio, through time 2, stratified by site"
    }
    verdict = results["equivalence"].iloc[0]
    assert verdict["margin_lower"] == 0.8 and verdict["non_inferior"]


@pytest.mark.slow
def test_a_caution_about_a_late_risk_does_not_mark_the_hazard_ratio(tmp_path):
    fit = jc.ITT().fit(jc.Episodes(trial({"C": 2, "T": 3}), stop="time", event="died", arm="arm"))
    fit = fit._with(warnings=(jc.DataWarning("Few are at risk."),))
    jc.report(fit, tmp_path / "report.html", parameter="hazard_ratio")
    said = text(tmp_path / "report.html")
    assert "ITT. The hazard ratio is" in said and "against arm C" in said and "Few are" in said


@pytest.mark.slow
def test_the_sensitivity_of_every_difference_is_reported(tmp_path):
    stopping = {"standard": 0.3, "high": 0.3, "low": 0.3}
    data = jc.simulate.equivalence_trial(80, periods=2, stopping=stopping).data()
    fit = jc.IPCW(propensity="x", alpha3=0.0).fit(data)
    curve, posterior = fit.sensitivity(alpha3={"low": [-0.1, 0, 0.1]}), fit.posterior(draws=20)
    results = jc.report(fit, tmp_path, sensitivity=curve, posterior=posterior)
    assert set(results["tipping_points"]["parameter"]) == {"difference[high]", "difference[low]"}
