"""Grace periods that are given as a time, on a Panel and on Episodes."""

import datetime

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from jaxcausal.plans.values import argument
from jaxcausal.regimes.grace_time import on_clock
from validation.cases.episode_populations import waiting_cohort

DAYS = datetime.timedelta(days=1)
DAY_ZERO = pd.Timestamp("2021-01-01")
STUDY = waiting_cohort(400, loss=False)
SOON = jc.GracePeriod(time=90, last=30)


def rows_at(times):
    return pd.DataFrame({"id": np.repeat([1, 2], len(times)), "t": [*times] * 2, "a": 0, "y": 0})


def panel(times):
    return jc.Panel(rows_at(times), id="id", time="t", treatment="a", event="y")


def from_visits(visits, dated=False):
    rows = rows_at(visits[:-1]).assign(stop=visits[-1], origin=0)
    if dated:
        rows = rows.assign(**{x: DAY_ZERO + rows[x] * DAYS for x in ("t", "stop", "origin")})
    roles = {"stop": "stop", "origin": "origin", "treatment": "a", "event": "y"}
    return jc.Panel.from_visits(rows, id="id", time="t", visits=visits, **roles)


def dated():
    times = {x: DAY_ZERO + STUDY.frame[x] * DAYS for x in ("start", "stop", "end")}
    return jc.Episodes(STUDY.frame.assign(**times), **STUDY.roles)


def changed(**columns):
    return jc.Episodes(STUDY.frame.assign(**columns), **STUDY.roles)


@pytest.mark.parametrize(
    ("data", "time", "periods"),
    [
        (lambda: panel([0, 30, 60, 90, 120]), 90, 4),
        (lambda: panel([30, 60, 90]), 0, 1),
        (lambda: panel([30, 60, 90]), 120, 5),
        (lambda: panel([0, 0.1, 0.2, 0.1 * 3, 0.4]), 0.3, 4),
        (lambda: panel([0, 7, 30, 90, 180]), 90, 4),
        (lambda: panel([30, 60, 90, 180]), 60, 3),
        (lambda: panel(pd.date_range(DAY_ZERO, periods=6, freq="MS")), 90 * DAYS, 4),
        (lambda: STUDY.data().to_panel(30), 90, 4),
        (lambda: dated().to_panel(30), np.timedelta64(90, "D"), 4),
        (lambda: from_visits([0, 7, 30, 90, 180]), 30, 3),
        (lambda: from_visits([0, 7, 30, 90, 180], dated=True), 90 * DAYS, 4),
    ],
)
def test_a_time_is_the_periods_that_start_within_it(data, time, periods):
    assert on_clock({"soon": jc.GracePeriod(time=time)}, data())["soon"].periods == periods


@pytest.mark.parametrize(
    ("data", "keywords", "message"),
    [
        (lambda: STUDY.data().to_panel(30), {"time": 100}, "time=90 or time=120"),
        (lambda: panel([0, 7, 30, 90]), {"time": 14}, "time=7 or time=30"),
        (lambda: panel([0, 7, 30, 90]), {"time": 7, "when": "t > 0"}, "differ in length"),
        (lambda: panel([7, 30, 90]), {"time": 23}, "when each starts or when it ends"),
        (lambda: panel([0, 30]), {"time": 30 * DAYS}, "unit is not known"),
        (
            lambda: panel(["week 0", "week 1"]),
            {"time": 1},
            "numbers or dates",
        ),
        (lambda: panel([0, 30]), {"time": 30, "last": 10}, "last= is for Episodes"),
        (STUDY.data, {"periods": 3}, "Give the GracePeriod time="),
        (STUDY.data, {"time": 90}, r"GracePeriod\(time=90, last=30\)"),
        (STUDY.data, {"time": 90, "uniform": True}, "to_panel"),
        (STUDY.data, {"time": 90, "last": 30, "when": "ill == 1"}, "neither when= nor"),
        (STUDY.data, {"time": 400, "last": 100}, "ends after all follow-up"),
        (waiting_cohort(100, later=False).data, {"time": 90}, "after entry"),
        (
            lambda: changed(a=lambda x: x["a"] * (1 - x["ill"])),
            {"time": 9, "last": 9},
            "stay=False",
        ),
    ],
)
def test_what_the_data_cannot_tell_is_refused(data, keywords, message):
    timing = "continuous" if isinstance(data := data(), jc.Episodes) else None
    with pytest.raises(jc.JaxCausalError, match=message):
        jc.IPW(regime=jc.GracePeriod(**keywords), propensity="1", timing=timing).fit(data)


def test_visits_must_fall_at_the_deadline():
    with pytest.raises(jc.SpecificationError, match="no row that starts as"):
        jc.IPW(regime=jc.GracePeriod(time=90), propensity="x", timing="rows").fit(STUDY.data())


@pytest.mark.parametrize(
    "keywords",
    [
        {"periods": 2, "time": 30},
        {"time": -1},
        {"time": "90"},
        {"time": np.nan},
        {"time": np.timedelta64(3, "M")},
        {"last": 10},
        {"time": 30, "last": 0},
        {"time": 30, "last": 31},
        {"time": 30, "last": DAYS},
    ],
)
def test_bad_lengths(keywords):
    with pytest.raises(jc.SpecificationError, match="time="):
        jc.GracePeriod(**keywords)


def test_a_plan_gives_a_time():
    regime = argument({"GracePeriod": {"time": 90, "last": 30}}, rule=None)
    assert regime == SOON


@pytest.mark.slow
def test_it_is_usual_care_if_all_start_in_time():
    began = np.random.default_rng(0).uniform(1, 89, 300)
    end = np.where(np.arange(300) % 100 < began, 100 + 2 * began, 360)
    waits = pd.DataFrame({"id": range(300), "s": 0.0, "e": began, "a": 0, "y": 0})
    rows = pd.concat([waits, waits.assign(s=began, e=end, a=1, y=1 * (end < 360))])
    data = jc.Episodes(rows, id="id", start="s", stop="e", treatment="a", event="y", end=360)
    for each, formula in ((data, "1"), (data.to_panel(30), "C(period)")):
        fit = jc.IPW(regime=jc.GracePeriod(time=90), propensity=formula, horizon=360).fit(each)
        assert fit.params["risk"] == pytest.approx(np.mean(end < 360), abs=1e-6)
        assert "within a time of 90" in str(fit)


def cloned_and_weighted(rows, horizon):
    """With the Cox model of statsmodels, and Breslow's baseline hazard."""
    from statsmodels.duration.hazard_regression import PHReg

    rows = rows.assign(starts=(rows.groupby("id")["a"].shift(-1) == 1) & (rows["a"] == 0))
    waits = rows[rows["a"] == 0]
    cox = PHReg(waits["stop"], waits[["x", "ill"]], waits["starts"], entry=waits["start"] + 1e-9)
    rows["risk"] = np.exp(rows[["x", "ill"]] @ cox.fit().params) * (rows["a"] == 0)
    start, stop, risk = (rows[x].to_numpy() for x in ("start", "stop", "risk"))
    times = stop[rows["starts"] & (stop > 60) & (stop <= 90)]
    steps = np.array([1 / risk[(start < t) & (t <= stop)].sum() for t in times])

    def in_time(since):
        return -np.expm1(-risk * ((times > since[:, None]) @ steps))

    survival, entering = 1.0, in_time(start)
    for t in np.sort(stop[(rows["event"] == 1) & (stop <= horizon)]):
        started = rows["starts"] & (stop < t) & (stop > 60) & (stop <= 90)
        now = np.where(started, 1.0, in_time(np.minimum(stop, t)))
        factor = np.where((risk > 0) & (start < t), now / np.maximum(entering, 1e-300), 1.0)
        weight = pd.Series(factor).groupby(rows["id"]).cumprod() * ((start < t) & (t <= stop))
        survival *= 1 - weight[(stop == t) & (rows["event"] == 1)].sum() / weight.sum()
    return 1 - survival


@pytest.mark.slow
def test_starting_at_any_moment_matches_cloning_by_hand():
    fit = jc.IPW(regime=SOON, propensity="x + ill", horizon=360).fit(STUDY.data())
    for time in (80, 360):
        expected = cloned_and_weighted(STUDY.frame, time)
        assert fit.at(time).params["risk"] == pytest.approx(expected, abs=1e-6)
    by_date = jc.GracePeriod(time=90 * DAYS, last=30 * DAYS)
    same = jc.IPW(regime=by_date, propensity="x + ill", horizon=360).fit(dated())
    assert same.params["risk"] == pytest.approx(fit.params["risk"], abs=1e-6)


@pytest.mark.slow
def test_starting_at_any_moment_recovers_the_truth():
    study = waiting_cohort(12000)
    fit = jc.IPW(regime=SOON, propensity="x + ill", censoring="ill", horizon=360).fit(study.data())
    rows, truth = study.frame, study.truth["risk[grace]"]
    in_time = rows["id"].isin(rows.loc[(rows["a"] == 1) & (rows["start"] <= 90), "id"])
    naive = jc.ITT(censoring="ill", horizon=360).fit(jc.Episodes(rows[in_time], **study.roles))
    se = fit.summary().loc["risk", "se"]
    assert abs(fit.params["risk"] - truth) < 3 * se < abs(naive.params["risk"] - truth)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcausal.PositivityWarning")
def test_a_last_stretch_in_which_nobody_starts():
    narrow = jc.GracePeriod(time=90, last=0.01)
    with pytest.raises(jc.IdentificationError, match="longer last="):
        jc.IPW(regime=narrow, propensity="x + ill", horizon=360).fit(STUDY.data())
