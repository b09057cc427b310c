import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc

ROLES = {"id": "id", "start": "t0", "stop": "t1", "treatment": "a", "event": "d", "end": 10}
SWITCHING = {"time": "t", "event": "d", "arm": "arm", "switch": "s", "end": 10, "control": "c"}


def rows(**changes):
    columns = {"id": ["p", "q", "q"], "t0": [0, 0, 4], "t1": [10, 4, 7], "a": [0, 0, 1]}
    return pd.DataFrame(columns | {"d": [0, 0, 1]} | changes)


def patients(**changes):
    columns = {"arm": list("ccnn"), "t": [8, 10, 6, 9], "d": [True, False, True, True]}
    return pd.DataFrame(columns | {"s": [3, None, 6, 4]} | changes)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"t0": [0, 0, 3]}, "overlaps"),
        ({"t0": [0, 0, 5]}, "gap"),
        ({"t1": [10, 4, 4]}, "no length"),
        ({"d": [0, 1, 0]}, "after an event"),
        ({"t1": [10, 4, 11]}, "past the end"),
        ({"t1": [10, 4, None]}, "missing"),
        ({"a": [0, None, 1]}, "missing"),
        ({"d": [0, 0, 2]}, "0 or 1"),
        ({"a": [0, 0, "yes"]}, "numeric"),
    ],
)
def test_bad_rows_name_the_subject(changes, words):
    with pytest.raises(jc.DataError, match=words) as caught:
        jc.Episodes(rows(**changes), **ROLES)
    assert "subject q" in str(caught.value)


def test_end_is_one_per_subject():
    with pytest.raises(jc.DataError, match="changes within subject q"):
        jc.Episodes(rows(e=[10, 9, 10]), **ROLES | {"end": "e"})
    with pytest.raises(jc.DataError, match="not a column"):
        jc.Episodes(rows(), **ROLES | {"end": "e"})


def test_order_rounding_and_dates_do_not_matter():
    expected = jc.Episodes(rows(), **ROLES).flow()
    assert expected.iloc[0].tolist() == [2, 1, 1, 1, 17, 3]
    rounded = rows(t0=[0, 0, 4 + 1e-15]).iloc[::-1]
    pd.testing.assert_frame_equal(jc.Episodes(rounded, **ROLES).flow(), expected)
    dated = rows(e=10)
    for name in ("t0", "t1", "e"):
        dated[name] = pd.Timestamp("2020-01-01") + pd.to_timedelta(dated[name], "D")
    pd.testing.assert_frame_equal(jc.Episodes(dated, **ROLES | {"end": "e"}).flow(), expected)
    with pytest.raises(jc.DataError, match="all dates or all numbers"):
        jc.Episodes(dated, **ROLES)


def test_switching_in_either_arm():
    frame = patients(start=1, treated=2, id=3)
    before = frame.copy()
    flow = jc.Episodes.from_switching(frame, **SWITCHING).flow()
    np.testing.assert_array_equal(flow, [[2, 1, 1, 1, 18, 5], [2, 2, 1, 2, 15, 10]])
    pd.testing.assert_frame_equal(frame, before)


def test_bad_switch_times():
    with pytest.raises(jc.DataError, match="outside their follow-up"):
        jc.Episodes.from_switching(patients(s=[9, None, None, None]), **SWITCHING)
    zeros = patients(s=[3, 10, 0, 0], flag=[1, 0, 0, 0])
    with pytest.raises(jc.DataError, match="switched="):
        jc.Episodes.from_switching(zeros, **SWITCHING)
    flow = jc.Episodes.from_switching(zeros, switched="flag", **SWITCHING).flow()
    assert flow["time_treated"].tolist() == [5, 15]


@pytest.mark.parametrize("whole", [1, 100])
def test_a_share_of_follow_up_is_not_a_switch_time(whole):
    with pytest.raises(jc.DataError, match="share of follow-up and not a time"):
        jc.Episodes.from_switching(patients(s=np.array([0.4, 0, 1, 1]) * whole), **SWITCHING)


def test_switches_that_all_come_by_time_1_are_questioned():
    frame = jc.simulate.switching_trial(100).frame.groupby("id").last()
    frame = frame.assign(t=frame["stop"] * 365, d=frame["event"], end=frame["end"] * 365)
    frame["s"] = (frame["start"] / frame["stop"]).where(frame["start"] > 0)
    roles = SWITCHING | {"end": "end", "control": "control"}
    with pytest.warns(jc.DataWarning, match="Every switch"):
        jc.RPSFTM().fit(jc.Episodes.from_switching(frame, **roles))


@pytest.mark.parametrize("event", ["CNS", "cnsr0"])
def test_a_censoring_flag_is_never_suggested_as_the_event(event):
    with pytest.raises(jc.DataError, match="not a column") as caught:
        jc.Episodes(rows(CNSR=1), **ROLES | {"event": event})
    assert "Did you mean 'CNSR'" not in str(caught.value)
