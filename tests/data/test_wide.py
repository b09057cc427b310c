import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from jaxcausal.data.panel.wide import to_long
from jaxcausal.errors import DataError, DataWarning

NAN = np.nan
WIDE = pd.DataFrame(
    {
        "patient": ["full", "lost", "gap", "none"],
        "x_0": [1, 2, 3, NAN],
        "x_4": [4, 5, NAN, NAN],
        "x_12": [6, NAN, 7, NAN],
        "y": [10, 20, NAN, NAN],
    },
    index=[3, 3, 1, 0],
)


def visits(long):
    return long.frame.groupby(long.id)[long.time].agg(list).to_dict()


def test_values_follow_their_subject_and_visit():
    long = to_long(WIDE, varying=["x"], id="patient")
    expected = {
        "patient": ["full"] * 3 + ["lost"] * 2 + ["gap"] * 2 + ["none"],
        "time": [0, 4, 12, 0, 4, 0, 12, 0],
        "x": [1, 4, 6, 2, 5, 3, 7, NAN],
        "y": [10, 10, 10, 20, 20, NAN, NAN, NAN],
    }
    assert_frame_equal(long.frame, pd.DataFrame(expected))


def test_an_outcome_brings_the_last_visit():
    long = to_long(WIDE, varying=["x"], id="patient", outcome="y")
    assert visits(long) == {"full": [0, 4, 12], "lost": [0, 4, 12], "gap": [0, 12], "none": [0]}
    assert visits(to_long(WIDE, varying=["x"], id="patient", outcome="x"))["lost"] == [0, 4]


@pytest.mark.parametrize("mark", ["", "_", "."])
def test_stubs_sort_by_number(mark):
    wide = pd.DataFrame({f"cd4{mark}{week}": [week] for week in (96, 0, 20)} | {"cd8_20": [1]})
    frame = to_long(wide, varying=["cd4", "cd8"]).frame
    assert frame.time.tolist() == frame.cd4.tolist() == [0, 20, 96]
    assert frame.cd8.notna().tolist() == [False, True, False]


def test_lists_keep_types_across_unmeasured_visits():
    wide = pd.DataFrame(
        {
            "a1": [True],
            "a2": [False],
            "g1": pd.Categorical(["low"], ["low", "high"]),
            "g3": pd.Categorical(["high"]),
        }
    )
    varying = {"a": ["a1", "a2", None], "g": ["g1", None, "g3"]}
    frame = to_long(wide, varying=varying, time="week", times=[0, 2, 6]).frame
    assert frame.week.tolist() == [0, 2, 6]
    np.testing.assert_array_equal(frame.a, np.array([1, 0, NAN]), strict=True)
    assert frame.g.cat.codes.tolist() == [0, -1, 1]


def test_new_names_clash_with_nothing():
    long = to_long(WIDE.assign(id=9, time=8), varying=["x"])
    assert (long.id, long.time) == ("id_", "time_")
    assert long.frame.id_.unique().tolist() == [1, 2, 3, 4]
    assert set(long.frame.id) == {9}


@pytest.mark.parametrize(
    ("extra", "arguments", "message"),
    [
        ({"patient": list("abca")}, {}, "Subject 'a' has more than one row"),
        ({"patient": ["a", None, "c", "d"]}, {}, "missing in row 2"),
        ({}, {"id": "patent"}, "Did you mean 'patient'"),
        ({}, {"varying": {"x": ["x_0", "x4"]}}, "Did you mean 'x_4'"),
        ({}, {"varying": {"x": ["x_0", "x_4"], "z": ["x_12"]}}, "lengths"),
        ({}, {"varying": {"x": "x_0"}}, "must be a list"),
        ({}, {"varying": []}, "varying must"),
        ({}, {"varying": ["z"]}, "No column"),
        ({}, {"varying": ["x", "x_1"]}, "fits both"),
        ({"x_04": 1}, {}, "different ways"),
        ({"x2": 1}, {}, "different ways"),
        ({"x": 1}, {}, "both a name"),
        ({"x_4": "high"}, {}, "differ in type"),
        ({"x_12": NAN}, {"outcome": "x"}, "No subject has a value at visit 12"),
        ({"z_0": 1}, {"varying": ["x", "z"], "outcome": "z"}, "no column at the last visit"),
        ({}, {"outcome": "x_12"}, "Pass outcome='x'"),
        ({}, {"outcome": "Y"}, "Did you mean 'y'"),
        ({}, {"times": [0, 1]}, "2 entries, for 3 visits"),
        ({}, {"times": ["week 0", "week 4", "week 12"]}, "must increase"),
        ({}, {"time": "y"}, "already taken"),
    ],
)
def test_refusals(extra, arguments, message):
    with pytest.raises(DataError, match=message):
        to_long(WIDE.assign(**extra), **{"varying": ["x"], "id": "patient", **arguments})


def test_a_visit_in_another_letter_case_is_not_passed_over_quietly():
    with pytest.warns(DataWarning, match="'X_12' was not read as a visit"):
        to_long(WIDE.rename(columns={"x_12": "X_12"}), varying=["x"])
    assert "X1" in to_long(WIDE.assign(X1=0), varying=["x"]).frame
