"""A cohort from linked tables: its time zero, its endings, its flow and its refusals."""

import datetime

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc

SUBJECTS = pd.DataFrame(
    {
        "id": list("abcde"),
        "age": [50, 60, 15, np.nan, 70],
        "exit": [100, 100, 100, 100, 5],
        "died": [0, 1, 0, 0, 0],
        "death": [np.nan, 100, np.nan, np.nan, np.nan],
    }
)
RX = pd.DataFrame({"id": list("aabce"), "day": [10, 45, 20, 0, 5], "days": [30] * 4 + [np.nan]})
DX = pd.DataFrame(
    {
        "id": list("aaaabbzc"),
        "day": [10, 10, 60, 200, 100, 100, 1, 3],
        "code": ["MI", "MI", "MI", "MI", "MI", "flu", "MI", "MI"],
    }
)
MI = {"where": "code == 'MI'"}


def records(subjects=SUBJECTS, rx=RX, **given):
    given = {"id": "id", "time": "day", "stop": "exit", **given}
    return jc.Records(subjects, {"rx": rx, "dx": DX}, **given)


def new_users(**given):
    return records(origin=jc.First("rx"), eligible={"Adult": "age >= 18"}, **given)


def test_the_flow_counts_everyone_in_order():
    flow = new_users(event=jc.First("dx", **MI)).flow()
    assert list(flow.itertuples(name=None)) == [
        ("All subjects", 5, 0),
        ("Has a time zero", 4, 1),
        ("Followed beyond time zero", 3, 1),
        ("Adult", 2, 1),
        ("No event by time zero", 1, 1),
    ]


def test_the_event_may_be_the_first_after_time_zero_and_precedes_a_competing_one():
    found = new_users(event=jc.First("dx", after_origin=True, **MI), competing=jc.First("death"))
    frame = found.to_frame()
    assert frame[["stop", "event", "competing"]].to_numpy().tolist() == [[50, 1, 0], [80, 1, 0]]
    assert not {"exit", "death"} & set(frame)
    assert "1 subject has both events at one time" in repr(found)
    assert found.usage().loc["dx"].to_dict() == {
        **{"read": 8, "used": 3, "not_selected": 1, "unknown_id": 1, "repeated": 1},
        **{"not_eligible": 1, "no_value": 0, "too_late": 1},
    }


def test_the_end_cuts_follow_up_and_stands_for_a_blank_stop():
    found = records(stop="death", end=90, event="died")
    assert found.to_frame()[["stop", "event"]].to_numpy().tolist() == [[90, 0]] * 5
    assert "1 event comes after follow-up has ended" in repr(found)


def test_the_gap_is_exposed_whether_or_not_a_refill_comes():
    on = jc.Exposure("rx", supply="fill(days, 30)", gap=5)
    frame = records(updated={"on": on}).to_frame().set_index("id")
    assert frame.loc["a", "start"].tolist() == [0, 10, 80]
    assert frame.loc["b", "start"].tolist() == [0, 20, 55]


@pytest.mark.parametrize("end", [datetime.date(2020, 2, 1), "2020-02-01"])
def test_dates_serve_in_expressions_and_conditions(end):
    rx = RX.assign(day=pd.to_datetime(RX["day"], unit="D", origin="2020-01-01"))
    subjects = SUBJECTS.assign(born=pd.Timestamp("2019-12-31"))
    found = jc.Records(
        subjects,
        {"rx": rx.astype({"day": str}) if isinstance(end, str) else rx},
        id="id",
        time={"rx": "day"},
        origin=jc.First("rx"),
        end=end,
        baseline={"days_old": "origin - born"},
        eligible="origin >= '2020-01-11'",
    )
    assert found.to_frame()[["days_old", "stop"]].to_numpy().tolist() == [[11, 21], [21, 11]]


def test_beside_dates_a_number_is_days_since_time_zero_and_zones_must_agree():
    rx = RX.assign(day=pd.to_datetime(RX["day"], unit="D"))
    given = {"id": "id", "time": "day", "end": 70}
    found = jc.Records(SUBJECTS, {"rx": rx}, origin=jc.First("rx"), **given)
    assert found.to_frame()["stop"].tolist() == [70] * 4
    with pytest.raises(jc.DataError, match="time zone"):
        jc.Records(SUBJECTS, {"rx": rx}, origin=pd.Timestamp(0, tz="Asia/Tokyo"), **given)


def test_a_column_may_have_no_record_of_anyone_in_the_cohort():
    rx = pd.DataFrame({"id": ["a", "z"], "day": 1, "drug": ["x", "y"], "days": 30})
    where = {"where": {"drug": "y"}}
    columns = {"n": jc.Count("rx", **where), "x": jc.Latest("rx", "days", default=0, **where)}
    columns["on"] = jc.Exposure("rx", supply="days", gap=0, stockpile=True, **where)
    frame = records(rx=rx, updated=columns, event=jc.First("rx", **where)).to_frame()
    assert len(frame) == 5
    assert not frame[[*columns, "event"]].any(axis=None)


def test_a_treatment_of_labels_is_told_how_to_become_a_number():
    found = records(SUBJECTS.assign(drug=list("xxyyy")), event="died")
    with pytest.raises(jc.DataError, match="treatment=\"drug == 'x'\""):
        found.to_episodes(treatment="drug")
    assert found.to_episodes(treatment="drug == 'x'").flow()["ever_treated"].item() == 2


@pytest.mark.slow
def test_a_drug_that_does_nothing_gets_no_credit_for_immortal_time():
    rng, n = np.random.default_rng(0), 4000
    death, prescribed = rng.exponential(6, n), rng.integers(0, 8, n)
    subjects = pd.DataFrame({"id": np.arange(n), "death": death})
    rx = pd.DataFrame({"id": np.arange(n), "month": prescribed})[prescribed < np.minimum(death, 4)]
    subjects["ever"] = subjects["id"].isin(rx["id"]) * 1
    given = {"id": "id", "time": "month", "end": 4, "event": jc.First("death")}
    found = jc.Records(subjects, {"rx": rx}, updated={"on": jc.Ever("rx")}, **given)

    def difference(treatment):
        estimator = jc.IPW(regime={"never": 0, "always": 1}, propensity="C(stop)")
        fit = estimator.fit(found.to_panel(1, treatment=treatment))
        return fit.conf_int().loc["difference"].tolist()

    assert difference("ever")[1] < -0.1
    assert np.prod(difference("on")) < 0


def test_the_callers_frames_are_unchanged():
    subjects, rx = SUBJECTS.copy(), RX.copy()
    records(subjects, rx, origin=jc.First("rx"), updated={"n": jc.Count("rx")}).to_episodes()
    assert subjects.equals(SUBJECTS)
    assert rx.equals(RX)


def test_the_chart_keeps_the_users_words_as_text():
    ax = records(eligible={r"Pays $\nothing$": "fill(age, 0) > 18"}).plot_flow()
    ax.figure.canvas.draw()
    assert {"Pays $\\nothing$\nn = 3", "2 excluded"} <= {x.get_text() for x in ax.texts}


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"eligible": "exit > 30"}, "not known at time zero"),
        ({"event": "died", "baseline": {"x": "1 - died"}}, "not known at time zero"),
        ({"eligible": "age > 18"}, r"subject d.*missing\(age\) == 0"),
        ({"eligible": ["missing(age) == 0", "age < 55", "age > 55"]}, "nobody passes"),
        ({"eligible": [jc.Ever("dx")]}, "name a column in baseline="),
        ({"baseline": {"age": jc.Ever("dx")}}, "'age' already"),
        ({"baseline": {"x": jc.Ever("dxs")}}, "Did you mean 'dx'"),
        ({"baseline": {"x": jc.Ever("dx", where="code == 'mi'")}}, "Did you mean 'MI'"),
        ({"baseline": {"x": jc.Ever("dx", where={"code": "mi"})}}, "Did you mean 'MI'"),
        ({"baseline": {"x": jc.Ever("dx", where="cum(day) > 0")}}, "other rows"),
        ({"updated": {"x": "age + 1"}}, "must be jc.Latest"),
        ({"updated": {"x": jc.Exposure("rx", supply="days", gap=0)}}, r"subject e.*fill\(days"),
        ({"updated": {"x": jc.Latest("dx", "code")}, "stop": 200}, "subject b.*ties="),
        ({"updated": {"x": jc.Latest("rx", "days", default="no")}}, "must be a number"),
        ({"event": "age"}, "neither 0 nor 1"),
        ({"event": "died", "competing": "died"}, "two ways"),
        ({"stop": "death"}, "4 subjects, such as a"),
        ({"stop": None}, "stop= or end="),
        ({"end": datetime.date(2020, 1, 1)}, "all times as dates"),
        ({"time": {"rx": "day"}}, "no column for the table 'dx'"),
        ({"rx": RX.assign(id=1)}, "No id in the table 'rx'"),
        ({"rx": RX.assign(day=RX["days"]), "event": jc.First("rx")}, "subject e, cannot be placed"),
        ({"subjects": SUBJECTS.assign(id="a")}, "more than one row"),
    ],
)
def test_refusals(given, words):
    with pytest.raises(jc.DataError, match=words):
        records(**given)


@pytest.mark.parametrize("given", [{"lag": -1}, {"within": 0}, {"within": "1y"}, {"where": 3}])
def test_a_window_is_a_length_of_time_in_the_past(given):
    with pytest.raises(jc.SpecificationError, match=next(iter(given))):
        jc.Ever("dx", **given)
