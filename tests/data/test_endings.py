"""The layouts in which a Panel takes events."""

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc

STUDY = jc.simulate.event_study(400, periods=4, loss=0.2, competing=0.2)
FLOW = STUDY.data().flow()


def filled_out():
    """A row for every subject and period, blank once follow-up has ended."""
    every = pd.MultiIndex.from_product([range(400), range(4)], names=["id", "time"])
    return STUDY.frame.set_index(["id", "time"]).reindex(every).reset_index()


def test_the_flow_counts_each_ending():
    frame, total = STUDY.frame, FLOW.sum()
    assert (total["events"], total["competing"]) == (frame["y"].sum(), frame["d"].sum())
    assert (total["lost"], total["censored"]) == ((frame["y"].isna() & (frame["d"] == 0)).sum(), 0)


@pytest.mark.parametrize("carried", [False, True])
def test_rows_may_go_on_blank_or_filled(carried):
    frame = filled_out()
    if carried:
        for name in ("y", "d"):
            frame.loc[frame[name].eq(1).groupby(frame["id"]).cummax(), name] = 1
    data = jc.Panel(frame, **STUDY.roles)
    pd.testing.assert_frame_equal(data.flow(), FLOW)
    assert "are not used" in data._notes[0]


def test_a_competing_event_may_have_a_zero_for_the_event():
    frame = STUDY.frame.assign(y=STUDY.frame["y"].mask(STUDY.frame["d"] == 1, 0))
    pd.testing.assert_frame_equal(jc.Panel(frame, **STUDY.roles).flow(), FLOW)


def test_a_column_for_each_visit():
    wide = filled_out().pivot(index="id", columns="time")
    wide.columns = [f"{name}_{time}" for name, time in wide.columns]
    data = jc.Panel.from_wide(wide, varying=list("xady"), event="y", competing="d", treatment="a")
    pd.testing.assert_frame_equal(data.flow(), FLOW)


@pytest.mark.parametrize("treatment", ["a", None])
def test_blank_rows_after_an_event_free_one_are_censoring_and_not_loss(treatment):
    frame = filled_out()
    frame.loc[(frame["time"] == 3) & (frame["id"] < 200), ["x", "a", "d", "y"]] = np.nan
    flow = jc.Panel(frame, **STUDY.roles | {"treatment": treatment}).flow()
    assert flow["censored"][2] == len(STUDY.frame.query("time == 3 and id < 200"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.assign(y=f.groupby("id")["y"].transform("max")), "final status"),
        (lambda f: f.assign(y=f["y"].fillna(2)), "must be 0, 1 or blank"),
        (lambda f: f.assign(y=f["y"].fillna(1)), "both 1"),
        (lambda f: f.assign(y=f["y"].mask(f["time"] == 1)), "known on a later row"),
    ],
)
def test_columns_that_mean_something_else_are_refused(change, message):
    with pytest.raises(jc.DataError, match=message):
        jc.Panel(change(STUDY.frame), **STUDY.roles)


def test_a_censoring_flag_as_the_event_is_refused():
    frame = jc.simulate.event_study(400, periods=4, loss=0.2).frame
    frame["flag"] = ~frame.duplicated("id", keep="last") & (frame["y"] != 1)
    with pytest.raises(jc.DataError, match="seems to be 1 for the censored"):
        jc.ITT().fit(jc.Panel(frame, id="id", time="time", event="flag"))


@pytest.mark.parametrize(
    "roles", [{}, {"outcome": "x", "event": "y"}, {"outcome": "x", "competing": "d"}]
)
def test_one_outcome_or_one_event(roles):
    with pytest.raises(jc.SpecificationError, match="event="):
        jc.Panel(STUDY.frame, id="id", time="time", **roles)
