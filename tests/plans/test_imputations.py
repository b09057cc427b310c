"""Plans that pool over a column that numbers imputations."""

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from jaxcausal.plans.check_plan import check_plan

STUDY = jc.simulate.event_study(400, periods=3, loss=0.15, competing=0.15)
IPW = {"regime": {"never": 0, "always": 1}, "propensity": "x + lag(a)", "censoring": "x"}
HEAD = """
format = 1
[data]
imputation = "m"
event = "y"
competing = "d"
treatment = "a"
id = "id"
time = "time"
"""
WEIGHTING = """
[estimators.IPW]
regime = { never = 0, always = 1 }
propensity = "x + lag(a)"
censoring = "x"
"""


def imputed(number):
    frame, generator = STUDY.frame, np.random.default_rng(number)
    drawn = generator.integers(0, 2, len(frame))
    return frame.assign(m=number, x=frame["x"].where(frame["id"] % 4 > 0, drawn))


COPIES = [imputed(number) for number in (1, 2, 3)]
STACKED = pd.concat(COPIES)


def written(folder, text):
    (folder / "plan.toml").write_text(text)
    return folder / "plan.toml"


@pytest.mark.slow
def test_every_result_in_the_report_is_pooled(tmp_path):
    text = HEAD + WEIGHTING + "at = [1]\nratio = true\n[equivalence]\nmargin = 0.5"
    jc.run_plan(written(tmp_path, text), data=STACKED, out=tmp_path / "out")
    results, numbers = jc.load_results(tmp_path / "out"), ["estimate", "se", "lower", "upper"]
    fits = [jc.IPW(**IPW).fit(jc.Panel(copy, **STUDY.roles)) for copy in COPIES]
    early = [fit.at(1) for fit in fits]
    curves, over_time = results["curves"], results["over_time"]
    for found, each in [
        (results["estimates"], fits),
        (over_time[1:4], early),
        (over_time[4:], [fit.ratio() for fit in early]),
        (curves[curves["time"] == curves["time"].max()], fits),
    ]:
        np.testing.assert_allclose(found[numbers], jc.pool(each).summary()[numbers], rtol=1e-6)
    assert results["equivalence"]["p_value"].item() == pytest.approx(
        jc.pool(fits).equivalence(0.5).p_value
    )
    assert curves["band_lower"].isna().all()
    assert results["subjects"]["subjects"].item() == 400
    assert "over the 3 imputations" in (tmp_path / "out" / "report.html").read_text()


def test_history_runs_within_an_imputation(tmp_path):
    step = '[[data.steps]]\nderive.so_far = "cum(x)"'
    source = check_plan(written(tmp_path, HEAD + step + WEIGHTING), STACKED).source
    for data, copy in zip(source.copies.values(), COPIES, strict=True):
        assert list(data._frame["so_far"]) == list(copy.groupby("id")["x"].cumsum())


@pytest.mark.parametrize(
    ("text", "data", "message"),
    [
        ("bootstrap = true", STACKED, "bootstrap cannot be pooled"),
        ("posterior = true", STACKED, "posterior cannot be pooled"),
        ("sensitivity.phi3 = [0, 1]", STACKED, "sensitivity cannot be pooled"),
        ("", COPIES[0], "two imputations or more"),
        ("", STACKED[(STACKED["m"] < 3) | (STACKED["id"] > 0)], "different subjects"),
        ("", STACKED[(STACKED["m"] < 3) | (STACKED["time"] < 2)], "not for one time"),
        ("", pd.concat([STACKED, COPIES[0].assign(m=0, x=np.nan)]), "before imputation"),
    ],
)
def test_what_cannot_be_pooled_is_refused_before_any_fit(tmp_path, text, data, message):
    with pytest.raises(jc.DataError, match=message):
        check_plan(written(tmp_path, HEAD + WEIGHTING + text), data)


@pytest.mark.slow
def test_curves_are_pooled_where_the_times_of_events_differ(tmp_path):
    frame = jc.simulate.adam_trial(200, endpoint="event").frame
    copies = [frame.assign(m=m, AVAL=frame["AVAL"] + m / 4 * (frame.index % 2)) for m in (1, 2, 3)]
    roles = {"stop": "AVAL", "event": "CNSR == 0", "arm": "TRT01P"}
    text = "format = 1\n[data]\nimputation = 'm'\n" + "".join(
        f"{k} = {x!r}\n" for k, x in roles.items()
    )
    plan = written(
        tmp_path, text + "[estimators.ITT]\nhorizon = 150\nhazard_ratio = true\nsandwich = true"
    )
    curves = jc.run_plan(plan, data=pd.concat(copies), out=tmp_path / "out")["curves"]
    fits = [jc.ITT(horizon=150).fit(jc.Episodes(copy, **roles)).sandwich() for copy in copies]
    for time in curves["time"].unique()[[100, 101, 120]]:
        expected = jc.pool([fit.at(time) for fit in fits]).summary()[["estimate", "se", "lower"]]
        np.testing.assert_allclose(
            curves[curves["time"] == time][expected.columns], expected, rtol=1e-6
        )
