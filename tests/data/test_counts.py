"""A Panel of counts: what it reads, and what it refuses."""

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from jaxcausal.estimators import fitting

NAN = np.nan
ROLES = {"id": "id", "time": "t", "count": "y", "competing": "d", "treatment": "a"}


def rows(*counts, died=()):
    """Subjects from 1, each with their counts. `died` holds pairs of a subject and a period."""
    cells = [(i, t, y) for i, own in enumerate(counts, 1) for t, y in enumerate(own, 1)]
    frame = pd.DataFrame(cells, columns=["id", "t", "y"])
    return frame.assign(d=[int((i, t) in died) for i, t, _ in cells], a=0, x=frame["t"] % 2)


def panel(frame, **roles):
    return jc.Panel(frame, **ROLES | roles)


def checked(estimator, data):
    """Every check that comes before the fit."""
    return fitting.outline(fitting.prepared(estimator, data), frozenset())


def test_events_end_no_follow_up_and_death_keeps_those_of_its_period():
    frame = rows([2, 0, 5], [1, 3, 0], [4, NAN, NAN], [1], died=[(2, 2)])
    before, data = frame.copy(), panel(frame)
    cohort = data._cohort(None)
    assert cohort.counts.tolist() == [[2, 0, 5], [1, 3, 0], [4, 0, 0], [1, 0, 0]]
    np.testing.assert_array_equal(cohort.outcome, [7, 4, NAN, NAN])
    np.testing.assert_array_equal(cohort.until(0).outcome, [2, 1, 4, 1])
    flow = data.flow()[["events", "competing", "lost", "censored"]]
    assert flow.T.to_numpy().tolist() == [[8, 3, 5], [0, 1, 0], [0, 1, 0], [1, 0, 0]]
    assert "1 row comes after a subject's competing event, and is not used." in data._notes
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize("value", [-1, 0.5, np.inf])
def test_a_count_is_a_whole_number_from_zero(value):
    with pytest.raises(jc.DataError, match=r"for subject 2, t 3\. .*whole number"):
        panel(rows([0, 1, 2], [0, 0, value]))


def test_no_event_follows_death():
    with pytest.raises(jc.DataError, match=r"events for subject 2, t 3, after .*'d' is 1"):
        panel(rows([0, 1, 2], [0, 1, 1], died=[(2, 2)]))


def test_a_period_that_was_not_seen_is_never_filled_in():
    blank = rows([0, 1, 2], [1, NAN, 3])
    for frame in (blank, blank.dropna()):
        for gaps in ("error", "carry"):
            with pytest.raises(jc.DataError, match=r"(?i)subject 2.*gaps='censor'"):
                panel(frame, gaps=gaps)
        assert panel(frame, gaps="censor")._cohort(None).counts[1].tolist() == [1, 0, 0]


def test_a_blank_in_the_period_of_death_is_asked_about_where_it_counts():
    data = panel(rows([0, 1], [2, 0], [1, NAN], died=[(3, 2)]))
    with pytest.raises(jc.DataError, match=r"blank for subject 3, t 2, .* or 0 if there were none"):
        checked(jc.ITT(), data)
    assert checked(jc.ITT(effect="direct"), data)


def test_a_column_of_counts_given_as_the_event_names_the_keyword():
    roles = {"id": "id", "time": "t", "event": "y"}
    with pytest.raises(jc.DataError, match=r"is 2 for subject 1, t 3.*count='y'"):
        jc.Panel(rows([0, 0, 2], [0, 0, 0]), **roles)
    assert "count='y'" in jc.Panel(rows([1, 0, 1], [0, 0, 0]), **roles)._notes[0]
    assert "count=" not in jc.Panel(rows([0, 1, 1], [0, 0, 0]), **roles)._notes[0]
    with pytest.raises(jc.SpecificationError, match="one of the three"):
        jc.Panel(rows([0, 1]), **roles, count="y")


def test_only_loss_between_periods_may_depend_on_the_periods_own_count():
    complete = [[0, 1, 2], [1, 0, 0], [3, 2, 0], [0, 4, 1]]
    stopped, blank = panel(rows(*complete, [2], [0, 1])), panel(rows(*complete, [2, NAN]))
    assert checked(jc.ITT(censoring="y"), stopped)
    (part,) = checked(jc.ITT(censoring="lag(y)"), stopped)
    assert "Write y in place of lag(y)" in str(part.setup.account.warnings)
    with pytest.raises(jc.SpecificationError, match=r"subject 5, t 2\. .*cum\(lag\(y\)\)"):
        checked(jc.ITT(censoring="y"), blank)
    with pytest.raises(jc.SpecificationError, match=r"propensity= reads 'y'.*lag\(y\)"):
        checked(jc.IPCW(propensity="x + cum(y)", censoring="1"), stopped)
    with pytest.raises(jc.SpecificationError, match="unless competing= is given"):
        checked(jc.ITT(censoring="y", effect="direct"), stopped)


@pytest.mark.parametrize("estimator", [jc.MMRM(), jc.Bounds(), jc.SNMM(propensity="x")])
def test_an_estimator_that_takes_no_count_names_those_that_do(estimator):
    with pytest.raises(jc.SpecificationError, match=r"have count=. For a mean count, use ITT"):
        estimator.fit(panel(rows([0, 1], [2, 0])))


def test_wide_data():
    wide = pd.DataFrame({"y1": [2, 1, 0], "y2": [0, NAN, 3], "total": [2, 1, 3]})
    data = jc.Panel.from_wide(wide, varying=["y"], count="y")
    assert data._cohort(None).counts.tolist() == [[2, 0], [1, 0], [0, 3]]
    with pytest.raises(jc.SpecificationError, match="needs one for each period"):
        jc.Panel.from_wide(wide, varying=["y"], count="total")


DIARY = pd.DataFrame(
    [(1, 29, 2, 0), (1, 55, 1, 0), (1, 61, 3, 0), (2, 31, 0, 0), (2, 60, NAN, 0), (2, 70, 4, 1)],
    columns=["id", "day", "y", "d"],
)


def from_visits(frame, **options):
    roles = {"id": "id", "time": "day", "count": "y", "competing": "d"}
    return jc.Panel.from_visits(frame, **{"visits": [30, 60]} | roles | options)


def test_a_planned_visit_has_all_the_events_since_the_one_before():
    data = from_visits(DIARY.replace({"day": {60: 40, 70: 44}}))
    assert data._cohort(None).counts.tolist() == [[2, 4], [0, 4]]
    assert data.flow()["competing"].tolist() == [0, 1]
    assert "all the rows since the visit before" in repr(data)


def test_a_diary_is_totalled_up_to_each_visit():
    days = [(1, day, 1, 0) for day in range(1, 66)] + [(2, day, 1, 0) for day in range(1, 51)]
    data = from_visits(pd.DataFrame(days, columns=DIARY.columns))
    assert data._cohort(None).counts.tolist() == [[30, 30], [30, 0]]
    assert data.flow()["lost"].sum() == 1
    assert "25 events after a subject's last whole period are not counted" in repr(data)


def test_visits_that_would_give_a_wrong_count_are_refused():
    with pytest.raises(jc.DataError, match="subject 1 at or before time 0"):
        from_visits(DIARY.replace({"day": {29: 0}}))
    with pytest.raises(jc.DataError, match="Subject 1 has two rows that are the same"):
        from_visits(pd.concat([DIARY, DIARY[:1]]))
    with pytest.raises(jc.DataError, match="subject 2 after the row on which 'd' is 1"):
        from_visits(DIARY.assign(d=[0, 0, 0, 0, 1, 0]))
    with pytest.raises(jc.DataError, match="is -1 for subject 1"):
        from_visits(DIARY.replace({"y": {1: -1}}))
    with pytest.raises(jc.DataError, match="Subject 2 has a gap"):
        from_visits(DIARY, visits=[30, 50, 65])
    with pytest.raises(jc.SpecificationError, match="recurrent=True"):
        from_visits(DIARY, stop="day")


def weekly(weeks, means):
    rows = pd.DataFrame({"id": np.repeat(range(60), len(weeks)), "week": weeks * 60})
    return rows.assign(y=np.random.default_rng(0).poisson(means * 60))


def test_totals_are_not_taken_for_the_events_of_each_row():
    rows = weekly([1, 2, 3], [1, 1, 1])
    running, whole = rows.groupby("id")["y"].cumsum(), rows.groupby("id")["y"].transform("sum")
    for totals in (running, whole):
        given = rows.assign(y=totals, start=rows["week"] - 1)
        for data in (
            jc.Panel(given, id="id", time="week", count="y"),
            jc.Episodes(given, id="id", start="start", stop="week", event="y", recurrent=True),
        ):
            with pytest.raises(jc.DataError, match="looks like a total"):
                jc.ITT().fit(data)
    mended = jc.Panel(rows.assign(y=running), id="id", time="week", count="y - lag(y)")
    assert mended._cohort(None).counts.ravel().tolist() == rows["y"].tolist()


@pytest.mark.slow
def test_a_baseline_row_adds_no_time_at_risk():
    rows = weekly([0, 4, 12], [0, 1, 2])
    data = jc.Panel(rows, id="id", time="week", count="y")
    for fit in (jc.ITT().fit(data).rate(), jc.NegativeBinomial().fit(data)):
        assert fit.params["rate"] == pytest.approx(rows["y"].sum() / (60 * 12))
    by_start = jc.Panel(weekly([0, 4, 12], [1, 1, 2]), id="id", time="week", count="y")
    with pytest.raises(jc.DataError, match="by the time at which it ends"):
        jc.NegativeBinomial().fit(by_start)
