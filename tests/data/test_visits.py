"""Visits on any day, as Episodes and as a Panel."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcausal as jc
from tests import datasets

VISITS = pd.DataFrame(
    [
        (1, -20, 5.0, 0),
        (1, -2, 6.0, 0),
        (1, 40, 7.0, 1),
        (1, 55, 8.0, 1),
        (1, 100, 9.0, 1),
        (2, 0, 1.0, 0),
        (2, 15, 2.0, 0),
        (2, 58, 3.0, 0),
        (2, 62, 4.0, 0),
        (3, 0, 0.5, 1),
        (3, 31, 1.5, 1),
    ],
    columns=["id", "day", "x", "a"],
)
SUBJECTS = pd.DataFrame({"id": [1, 2, 3], "futime": [100, 75, 45], "status": [2, 0, 1]})
ENDING = {"stop": "futime", "event": "status == 2", "competing": "status == 1"}
ROLES = {"id": "id", "time": "day", "treatment": "a", "subjects": SUBJECTS}


def rows(data, *names):
    return data._cohort(None).rows.table()[list(names)].fillna(-1).to_numpy().tolist()


def episodes(visits=VISITS, **changes):
    return jc.Episodes.from_visits(visits, **ROLES | ENDING | changes)


def test_each_visit_holds_until_the_next():
    data = episodes()
    assert rows(data, "id", "day", "futime", "x", "status == 2", "status == 1") == [
        [1, 0, 40, 6, 0, 0],
        [1, 40, 55, 7, 0, 0],
        [1, 55, 100, 8, 1, 0],
        [2, 0, 15, 1, 0, 0],
        [2, 15, 58, 2, 0, 0],
        [2, 58, 62, 3, 0, 0],
        [2, 62, 75, 4, 0, 0],
        [3, 0, 31, 0.5, 0, 0],
        [3, 31, 45, 1.5, 0, 1],
    ]
    assert data.conversion.iloc[0].tolist() == [11, 9, 2, 0, 9]
    assert "1 at or after the end of follow-up" in repr(data)


@given(st.randoms(use_true_random=False))
def test_dates_in_any_order_give_the_same(random):
    entry = pd.to_datetime(["2020-02-20", "2019-12-31", "2021-06-01"])
    subjects = SUBJECTS.assign(entry=entry, futime=entry + pd.to_timedelta(SUBJECTS["futime"], "D"))
    visits = VISITS.assign(day=entry[VISITS["id"] - 1] + pd.to_timedelta(VISITS["day"], "D"))
    visits = pd.concat([visits, visits[:2]]).iloc[random.sample(range(13), 13)]
    before = visits.copy()
    dated = episodes(visits, subjects=subjects, origin="entry")
    assert rows(dated, "id", "day", "futime", "x") == rows(episodes(), "id", "day", "futime", "x")
    assert "2 that repeat another row" in repr(dated)
    pd.testing.assert_frame_equal(visits, before)
    with pytest.raises(jc.SpecificationError, match="needs origin="):
        episodes(visits, subjects=subjects)


def test_the_event_may_stand_on_the_last_visit_alone():
    visits = VISITS.assign(died=(VISITS["day"] == 100) * 1)
    assert episodes(visits, event="died").flow()["events"].item() == 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"subjects": SUBJECTS[:2]}, "not in the table of subjects"),
        ({"visits": VISITS[:9]}, "has no rows in the data"),
        ({"subjects": pd.concat([SUBJECTS, SUBJECTS[:1]])}, "would multiply"),
        ({"subjects": SUBJECTS.assign(x=0.0)}, "Both tables have the column 'x'"),
        ({"subjects": SUBJECTS.assign(futime=[100, 0, 45])}, "no follow-up"),
        (
            {"subjects": SUBJECTS.assign(futime=[100, None, 45])},
            "missing or infinite for subject 2",
        ),
        ({"visits": VISITS.replace({"day": {62: 58}})}, "two rows at day 58.*'x'"),
        ({"stop": "x"}, "changes within subject"),
        ({"event": "x < 2"}, "changes within subject"),
        ({"event": "state == 2"}, "event= uses 'state', which is not a column"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(jc.DataError, match=message):
        episodes(**changes)


def test_periods_never_put_a_later_covariate_before_a_decision():
    panel = episodes().to_panel(30)
    assert rows(panel, "id", "futime", "x", "a", "status == 2", "status == 1") == [
        [1, 30, 6, 0, 0, 0],
        [1, 60, 6, 0, 0, 0],
        [1, 90, 7, 1, 0, 0],  # x = 8 came after the start of treatment
        [1, 120, 8, 1, 1, 0],
        [2, 30, 1, 0, 0, 0],
        [2, 60, 2, 0, 0, 0],
        [2, 90, 3, 0, 0, 0],  # half of a period at risk rounds up
        [3, 30, 0.5, 1, 0, 0],
        [3, 60, 0.5, 1, 0, 1],
    ]
    assert panel.conversion.loc["to_panel"].tolist() == [9, 7, 2, 2, 9]
    assert panel.flow()[["lost", "censored"]].sum().tolist() == [1, 0]
    assert episodes(end="futime").to_panel(30).flow()[["lost", "censored"]].sum().tolist() == [0, 1]
    with pytest.raises(jc.SpecificationError, match="periods are too many"):
        episodes().to_panel(1e-9)


def test_each_planned_visit_takes_its_nearest_row():
    panel = jc.Panel.from_visits(VISITS, **ROLES, visits=[0, 30, 60], outcome="x")
    assert rows(panel, "id", "day", "actual_day") == [
        [1, 0, -2],
        [1, 30, 40],
        [1, 60, 55],
        [2, 0, 0],  # day 15 is halfway, and so goes to this visit too
        [2, 30, 0],
        [2, 60, 58],  # as near as day 62, and earlier
        [3, 0, 0],
        [3, 30, 31],
    ]
    assert panel.conversion.iloc[0].tolist() == [11, 7, 4, 1, 8]
    np.testing.assert_array_equal(panel._until(30)._outcome, [7, np.nan, 1.5])
    cut = jc.Panel.from_visits(VISITS, **ROLES, visits=[0, 30, 60], outcome="x", gaps="censor")
    assert cut.conversion.iloc[0].tolist() == [11, 6, 5, 0, 6]


def test_events_between_planned_visits():
    panel = jc.Panel.from_visits(VISITS, **ROLES, **ENDING, visits=[0, 50, 100])
    assert rows(panel, "id", "day", "x", "status == 2", "status == 1") == [
        [1, 50, 6, 0, 0],
        [1, 100, 7, 1, 0],  # the visit at day 55 came after the period began
        [2, 50, 1, 0, 0],
        [2, 100, 2, -1, 0],
        [3, 50, 0.5, 0, 1],
    ]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"visits": [0, 30, 500]}, "No row falls in the window"),
        ({"visits": [0, 30], "window": 1}, "no row in the window of the first"),
        ({"visits": [30, 0]}, "rising order"),
        ({"visits": [0, 30], "stop": "futime"}, "go together"),
        ({"visits": [0, 30], "clusters": "id"}, "Did you mean 'cluster'"),
    ],
)
def test_a_schedule_that_does_not_fit_is_refused(keywords, message):
    with pytest.raises(jc.JaxCausalError, match=message):
        jc.Panel.from_visits(VISITS, **ROLES, outcome="x", **keywords)


@pytest.mark.parametrize("gaps", ["error", "carry"])
def test_days_are_not_taken_for_periods(gaps):
    days = np.random.default_rng(0).integers(100, 300, (100, 4)).cumsum(axis=1)
    days[:, 0] = 0
    frame = pd.DataFrame({"id": np.arange(400) // 4, "day": days.ravel(), "y": 1.0})
    with pytest.raises(jc.DataError, match=r"Panel\.from_visits"):
        jc.Panel(frame, id="id", time="day", outcome="y", gaps=gaps)


def test_the_pbc_trial_goes_from_its_file_to_a_weighted_incidence(tmp_path):
    datasets.survival("pbcseq").to_csv(tmp_path / "pbcseq.csv", index=False)
    visits = jc.read(tmp_path / "pbcseq.csv")
    roles = {"id": "id", "arm": "trt"}
    data = jc.Episodes.from_visits(
        visits, time="day", stop="futime", event="status == 2", competing="status == 1", **roles
    )
    estimator = jc.ITT(censoring="log(bili) + albumin + locf(protime)", horizon=3650)
    stop = visits.groupby("id")["day"].shift(-1).fillna(visits["futime"])
    ending = visits["status"] * (stop == visits["futime"])
    rows = visits.assign(stop=stop, died=ending == 2, grafted=ending == 1)
    by_hand = jc.Episodes(
        rows, start="day", stop="stop", event="died", competing="grafted", **roles
    )
    fit = estimator.fit(data)
    pd.testing.assert_frame_equal(fit.summary(), estimator.fit(by_hand).summary())
    assert list(fit.params.index) == ["risk[0]", "risk[1]", "difference"]
