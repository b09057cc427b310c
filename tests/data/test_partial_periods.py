"""Follow-up that ends inside a period, and rows that a period passes over."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import jaxcausal as jc
from jaxcausal.data.panel.endings import Ending
from tests.unsolved import setups

ROLES = {"id": "id", "stop": "day", "event": "died"}


def followed(failure, **exits):
    """Each subject stops at the first of these times."""
    day = np.min(np.broadcast_arrays(failure, *exits.values()), axis=0)
    flags = {name: (time == day) * 1 for name, time in exits.items()}
    return pd.DataFrame({"id": range(len(day)), "day": day, "died": (failure == day) * 1, **flags})


def crude_risks(panel):
    """Aalen-Johansen's, by period, from the rows alone."""
    cohort = panel._cohort(None)
    at_risk = (cohort.present & ~cohort.ends_in(Ending.UNSEEN)).sum(axis=0)
    event, other = (cohort.ends_in(x).sum(0) / at_risk for x in (Ending.EVENT, Ending.COMPETING))
    reached = np.append(1, np.cumprod(1 - event - other)[:-1])
    return pd.Series(np.cumsum(reached * event), panel.periods)


def test_a_period_that_nobody_completes_is_left_out():
    frame = followed(np.random.default_rng(0).exponential(800, 2000), closed=365)
    panel = jc.Episodes(frame, **ROLES, end=365).to_panel(30)
    assert crude_risks(panel).index[-1] == 360 and "period end at 365" in repr(panel)
    assert crude_risks(panel)[360] == pytest.approx((frame["day"] <= 360).mean())
    whole = jc.Episodes(frame, **ROLES).to_panel(73)
    assert crude_risks(whole)[365] == pytest.approx(frame["died"].mean())
    with pytest.raises(jc.DataError, match="Make it end by 365"):
        jc.Episodes(frame, **ROLES).to_panel(400)


def test_it_is_left_out_in_the_arm_that_ends_first():
    arm = np.arange(2000) % 2
    frame = followed(np.random.default_rng(0).exponential(800, 2000), closed=365 + 25 * arm)
    flow = jc.Episodes(frame.assign(arm=arm), **ROLES, arm="arm").to_panel(30).flow()
    assert flow.loc[(0, 390), "followed"] == 0 < flow.loc[(1, 390), "events"]
    assert flow["lost"].sum() == 0


@pytest.mark.parametrize("how", ["staggered", "lost", "final visit", "events at visits"])
def test_the_censored_count_for_their_time_at_risk(how):
    generator, n = np.random.default_rng(0), 100_000
    failure = generator.exponential(800, n)
    if how == "events at visits":
        failure = np.ceil(failure / 120) * 120
    exit = {
        "staggered": generator.uniform(0, 500, n),
        "final visit": generator.integers(353, 368, n),
    }.get(how, generator.exponential(800, n))
    frame = followed(failure, closed=exit)
    censored = stats.CensoredData.right_censored(frame["day"], frame["died"] == 0)
    expected = stats.ecdf(censored).cdf.evaluate([120, 240, 360])  # Kaplan-Meier's
    visits = {"time": "seen", "visits": [0, 120, 240, 360]}
    for panel in (
        jc.Episodes(frame, **ROLES, lost="0 * closed" if how == "staggered" else None).to_panel(
            120
        ),
        jc.Panel.from_visits(frame.assign(seen=0), **ROLES, **visits),
    ):
        np.testing.assert_allclose(crude_risks(panel)[:3], expected, atol=0.002)


def test_competing_events_inside_a_period():
    generator, n = np.random.default_rng(0), 100_000
    failure, other, lost = generator.exponential([[800], [400], [800]], (3, n))
    frame = followed(failure, other=other, lost=lost, closed=360)
    panel = jc.Episodes(frame, **ROLES, competing="other", end=360).to_panel(180)
    assert crude_risks(panel)[360] == pytest.approx((1 - np.exp(-1080 / 800)) / 3, abs=0.005)
    direct = jc.ITT(effect="direct").fit(panel)
    assert direct.params["risk"] == pytest.approx(1 - np.exp(-360 / 800), abs=0.008)


BOTH = {"untreated": 0, "treated": 1}
WEIGHTS = {"propensity": "x", "censoring": "x", "regime": BOTH}
REGRESSIONS = {"outcome": "x * a", "link": "logit"}


@pytest.mark.slow
@pytest.mark.parametrize("effect", ["total", "direct"])
@pytest.mark.parametrize(
    ("estimator", "keywords"),
    [
        (jc.IPW, WEIGHTS),
        (jc.IPCW, WEIGHTS | {"propensity": "C(day) + x"}),
        (jc.ICE, REGRESSIONS | {"censoring": "x", "regime": BOTH}),
        (jc.DoublyRobust, WEIGHTS | REGRESSIONS),
        (jc.TMLE, WEIGHTS | {"outcome": "x * a"}),
        (jc.GFormula, {"outcome": "x * a", "regime": BOTH}),
        (jc.MSM, {"structural": "a * C(day)", "propensity": "x", "censoring": "x"}),
        (jc.SequentialTrials, {"eligible": "period == 0", "outcome": "a * x", "censoring": "x"}),
    ],
)
def test_every_estimator_recovers_the_risks(estimator, keywords, effect):
    """With staggered ends, loss that depends on a confounder, and a competing event."""
    generator, n = np.random.default_rng(0), 60_000
    x = generator.integers(2, size=n)
    a = (generator.random(n) < expit(x - 0.5)) * 1

    def rate(x, a):
        return np.exp(x - 0.5 * a) / 1000

    end = generator.uniform(0, 700, n)
    exits = {
        "other": generator.exponential(1000, n),
        "lost": generator.exponential(2000 / (1 + 2 * x)),
    }
    frame = followed(generator.exponential(1 / rate(x, a)), **exits, closed=np.minimum(end, 365))
    frame = frame.assign(x=x, a=a, end=np.minimum(end, 365))
    panel = jc.Episodes(frame, **ROLES, treatment="a", competing="other", end="end").to_panel(120)
    fit = estimator(**keywords, effect=effect, horizon=360).fit(panel)
    fit = fit.predict(BOTH) if estimator is jc.MSM else fit
    own = rate(np.array([0, 1]), np.array([[0], [1]]))
    either = own + (effect == "total") / 1000
    truth = (own / either * (1 - np.exp(-360 * either))).mean(axis=1)
    assert (abs(fit.params[:2] - truth) < 3.5 * fit.se[:2]).all(), (fit.params, truth)


@pytest.mark.parametrize("converted", [True, False])
def test_a_time_means_the_same_in_sequential_trials(converted):
    generator, a = np.random.default_rng(0), np.arange(600) % 2
    frame = followed(generator.exponential(800, 600), closed=360).assign(a=a)
    panel = jc.Episodes(frame, **ROLES, treatment="a", end=360).to_panel(90)
    if not converted:
        panel = jc.Panel(panel._frame, id="id", time="day", treatment="a", event="died")
    trials = jc.SequentialTrials(
        eligible="period == 0", outcome="a * C(followup)", horizon=180, max_followup=270
    )
    fit = trials.fit(panel)
    dead = (frame["day"] <= 180).groupby(a).mean()
    np.testing.assert_allclose(fit.params[:2], dead, atol=1e-7)
    assert list(fit._curves.timeline.times) == [90, 180, 270] and fit._curves.timeline.origin == 0
    if converted:
        lived = frame["day"].clip(upper=180).groupby(a).mean()
        np.testing.assert_allclose(fit.rmst(180).params[:2], lived, atol=1.5)


def test_the_restricted_mean_counts_the_time_before_each_event():
    frame = followed(np.linspace(0, 720, 721)[1:] - 0.5, closed=360)
    fit = jc.ITT().fit(jc.Episodes(frame, **ROLES, end=360).to_panel(90))
    for limit in (100, 360):
        lived = frame["day"].clip(upper=limit).mean()
        assert fit.rmst(limit).params["rmst"] == pytest.approx(lived)
    with pytest.raises(jc.IdentificationError, match="at most 360"):
        fit.rmst(400)


@pytest.mark.parametrize(("periods", "deadline"), [(3, 60), (4, 90)])
def test_a_grace_period_states_its_deadline(periods, deadline):
    began = np.linspace(1, 89, 200)
    before = pd.DataFrame({"id": range(200), "start": 0.0, "day": began, "a": 0, "died": 0})
    rows = pd.concat([before, before.assign(start=began, day=180.0, a=1, died=np.arange(200) % 2)])
    panel = jc.Episodes(rows, **ROLES, start="start", treatment="a").to_panel(30)
    model = jc.IPW(regime=jc.GracePeriod(periods), propensity="C(period)")
    setup = setups(model, panel)[0]
    assert f"must start by time {deadline};" in " ".join(setup.account.notes)


# One test's visit does not hide another's

LABS = pd.DataFrame(
    [
        (1, -30, 3.0, None),
        (1, -2, None, 120.0),
        (1, 10, 4.0, None),
        (1, 25, None, 130.0),
        (1, 31, 5.0, None),
        (2, 0, None, 140.0),
        (2, 5, 6.0, None),
        (2, 30, None, 150.0),
    ],
    columns=["id", "seen", "ldl", "sbp"],
)
SUBJECTS = pd.DataFrame({"id": [1, 2], "day": 60, "died": [0, 1], "a": 0})
GIVEN = {"id": "id", "time": "seen", "subjects": SUBJECTS}


def values(data, text):
    cohort = data._cohort(None)
    cohort = getattr(cohort, "cells", cohort)
    return np.nan_to_num(cohort.rows.evaluate(cohort.expression(text, "")), nan=-1).tolist()


def test_a_period_has_the_latest_value_of_each_test():
    episodes = jc.Episodes.from_visits(LABS, **GIVEN | ROLES)
    assert values(episodes, "locf(ldl)") == [3, 4, 4, 5, -1, 6, 6]
    assert values(episodes, "baseline(ldl)")[:4] == [3] * 4
    planned = jc.Panel.from_visits(LABS, **GIVEN | ROLES, visits=[0, 30, 60])
    for panel in (episodes.to_panel(30), planned):
        assert values(panel, "locf(ldl)") == [3, 4, -1, 6]
        assert values(panel, "sbp") == [120, 130, 140, 150]


def test_a_planned_visit_has_the_nearest_outcome_and_no_later_baseline():
    panel = jc.Panel.from_visits(LABS, **GIVEN, visits=[0, 30], outcome="sbp", treatment="a")
    assert panel._outcome.tolist() == [130, 150]
    assert values(panel, "ldl") == [3, 5, -1, 6]


def test_first_visits_that_only_survivors_have_are_refused():
    generator = np.random.default_rng(0)
    frame = followed(generator.exponential(300, 1000), closed=400)
    frame["seen"] = generator.integers(2, size=1000) * 60
    frame = frame[frame["seen"] < frame["day"]]
    given = ROLES | {"time": "seen", "visits": [0, 150, 300]}
    with pytest.raises(jc.DataError, match="had to survive"):
        jc.Panel.from_visits(frame, **given)
    risk = crude_risks(jc.Panel.from_visits(frame, **given, origin="seen"))[300]
    assert risk == pytest.approx(1 - np.exp(-1), abs=0.04)
    jc.Panel.from_visits(frame.assign(seen=frame["seen"] / 600), **given)


@pytest.mark.parametrize(
    "build",
    [
        lambda frame: jc.Panel.from_visits(frame, **ROLES, time="seen", visits=range(10**9)),
        lambda frame: jc.Episodes(frame, **ROLES).to_panel(1e-3),
        lambda frame: jc.Episodes(frame, **ROLES).to_panel(1e-320),
        lambda frame: jc.Panel.from_wide(frame, varying={"y": ["died"]}, times=range(10**9)),
        lambda _: jc.Panel(
            pd.DataFrame({"id": np.arange(60_000) % 3, "t": np.arange(60_000) // 3, "y": 0}),
            id="id",
            time="t",
            event="y",
        ),
    ],
)
def test_too_many_periods_are_refused(build):
    with pytest.raises(jc.SpecificationError, match="the limit is 10,000"):
        build(SUBJECTS.assign(seen=0))


def test_a_competing_event_at_the_end_of_a_period_follows_its_events():
    frame = followed(np.repeat([30, 99], [20, 80]), other=np.repeat([99, 30], [70, 30]), closed=60)
    episodes = jc.Episodes(frame, **ROLES, competing="other")
    for data in (episodes, episodes.to_panel(30)):
        assert jc.ITT(effect="direct", horizon=30).fit(data).params["risk"] == pytest.approx(0.2)
