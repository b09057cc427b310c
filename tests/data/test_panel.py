import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxcausal as jc
from tests.assertions import assert_same

STUDY = jc.simulate.equivalence_trial(200, loss=0.1)
IPCW = jc.IPCW(propensity="C(time) + x", censoring="x")


@pytest.fixture
def df():
    return STUDY.frame.copy()


@pytest.fixture(scope="module")
def fit():
    return IPCW.fit(STUDY.data())


def panel(df, **changes):
    return jc.Panel(df, **{**STUDY.roles, **changes})


def cell(df, subject, time):
    return (df["id"] == subject) & (df["time"] == time)


@pytest.mark.parametrize(
    "times",
    [
        [-7, 0.5, 30, 365],
        pd.to_datetime(["2020-12-01", "2021-01-15", "2021-03-01", "2022-01-01"]),
        pd.to_timedelta([0, 1, 5, 12], unit="D"),
        ["week 2", "week 8", "week 10", "week 24"],
        ["2", "8", "10", "24"],
        pd.Categorical.from_codes(range(4), ["screen", "early", "late", "end"], ordered=True),
    ],
    ids=["uneven", "dates", "durations", "text", "digits", "ordered"],
)
def test_time_may_be_of_any_kind(df, fit, times):
    df["time"] = pd.Series(times).take(df["time"]).array
    assert_same(IPCW.fit(panel(df.sample(frac=1, random_state=0))), fit)


@pytest.mark.parametrize("dtype", [bool, "boolean", "Int64", "Float64", "category", object])
def test_treatment_may_be_of_any_type(df, fit, dtype):
    assert_same(IPCW.fit(panel(df.astype({"a": dtype}))), fit)


def test_text_ids_adherence_and_polars(df, fit):
    df = df.assign(id="P" + df["id"].astype(str), on=1 - df["a"])
    assert_same(IPCW.fit(panel(pl.from_pandas(df), treatment=None, adherence="on")), fit)


def test_what_follows_a_departure_may_be_missing_or_absent(df, fit):
    after = df.groupby("id")["a"].cumsum() - df["a"] > 0
    assert_same(IPCW.fit(panel(df[~after])), fit)
    df = df.astype({"a": float})
    df.loc[after, ["x", "a", "y"]] = np.nan
    assert_same(IPCW.fit(panel(df)), fit)


def test_the_callers_frame_and_the_panel_are_independent(df, fit):
    data = panel(df)
    IPCW.fit(data)
    pd.testing.assert_frame_equal(df, STUDY.frame)
    df.loc[:, "x"] = 0.0
    assert_same(IPCW.fit(data), fit)


def test_gaps_are_censored_or_carried_as_asked():
    df = pd.DataFrame({"id": [1, 1, 2, 2, 2], "t": [0, 2, 0, 1, 2], "x": [5, 7, 1, 2, 3.0]})
    roles = {"outcome": "x", "id": "id", "time": "t"}
    censored = jc.Panel(df, **roles, gaps="censor")
    assert censored.flow()["lost"].tolist() == [1, 0, 0]
    carried = jc.Panel(df, **roles, gaps="carry")._cohort(None)
    matrix = carried.matrix("0 + x + t", carried.present, "test")
    np.testing.assert_array_equal(matrix.columns, [[5, 5, 7, 1, 2, 3], [0, 1, 2, 0, 1, 2]])


def test_flow_counts_everyone(df):
    flow = panel(df).flow().loc["standard"]
    own = df[df["arm"] == "standard"]
    assert flow["followed"].tolist() == own.groupby("time").size().tolist()
    assert flow["leave"].sum() == own.groupby("id")["a"].max().sum()
    assert flow["lost"].sum() == 200 - own["y"].count()


def with_value(df, column, value):
    df = df.astype({column: object if isinstance(value, str) else float})
    df.loc[cell(df, 3, 0), column] = value
    return df


BAD = {
    "duplicate": (lambda df: pd.concat([df, df[cell(df, 3, 0)]]), r"duplicate.*subject 3, time 0"),
    "gap": (lambda df: df[~cell(df, 3, 1)], r"Subject 3 has a gap.*time 1.*gaps="),
    "late": (lambda df: df[~cell(df, 3, 0)], r"Subject 3.*first period"),
    "missing": (lambda df: with_value(df, "x", np.nan), r"'x'.*missing for subject 3, time 0"),
    "infinite": (lambda df: with_value(df, "x", np.inf), r"'x'.*infinite for subject 3, time 0"),
    "text": (lambda df: with_value(df, "x", "n/a"), r"'x'.*'n/a' \(subject 3, time 0"),
    "text outcome": (lambda df: with_value(df, "y", "?"), r"'y'.*'\?' \(subject 3"),
    "text treatment": (lambda df: with_value(df, "a", "?"), r"'a'.*'\?' \(subject 3"),
    "no treatment": (lambda df: with_value(df, "a", np.nan), r"'a'.*missing for subject 3"),
    "no id": (lambda df: with_value(df, "id", np.nan), r"'id' has a missing value"),
    "arm changes": (lambda df: with_value(df, "arm", "new"), r"'arm' changes within subject 3"),
    "coded 1/2": (lambda df: df.assign(a=df["a"] + 1), r"'a' has no reference level.*1, 2"),
    "empty arm": (lambda df: df[df["arm"] == "new"], r"control arm is empty.*'standard'"),
    "unused arm": (
        lambda df: df.astype({"arm": pd.CategoricalDtype(["new", "standard", "placebo"])}),
        r"Arm 'placebo' is empty.*'arm'",
    ),
    "unknown column": (lambda df: df.rename(columns={"y": "Y"}), r"'y' is not a column.*'Y'"),
    "unclear times": (lambda df: df.assign(time=np.array(list("badc"))[df["time"]]), r"order"),
}


@pytest.mark.parametrize(("spoil", "message"), BAD.values(), ids=BAD)
def test_bad_data_are_refused_by_name(df, spoil, message):
    with pytest.raises(jc.DataError, match=message):
        IPCW.fit(panel(spoil(df)))


def test_nobody_on_protocol(df):
    df.loc[df["time"] == 2, "a"] = 1
    with pytest.raises(jc.IdentificationError, match=r"Nobody in arm 'new'.*'a'.*time 2"):
        IPCW.fit(panel(df))


def test_loss_needs_a_censoring_model(df):
    with pytest.raises(jc.DataError, match=r"lost to follow-up.*subject \d+.*censoring="):
        jc.ITT().fit(panel(df))


def test_unknown_keywords_suggest_the_nearest(df):
    with pytest.raises(jc.SpecificationError, match=r"'propensty'.*'propensity'"):
        jc.IPCW(propensty="x")
    with pytest.raises(jc.SpecificationError, match=r"'clusters'.*'cluster'"):
        panel(df, clusters="id")
    with pytest.raises(jc.DataError, match=r"needs jc\.Panel"):
        IPCW.fit(df)


def test_from_wide(df, fit):
    wide = df.pivot(index=["id", "arm"], columns="time", values=["x", "a"])
    wide.columns = [f"{name}_{time}" for name, time in wide.columns]
    wide = wide.reset_index().merge(df.groupby("id")["y"].max(), on="id")
    roles = {key: value for key, value in STUDY.roles.items() if key != "time"}
    assert_same(IPCW.fit(jc.Panel.from_wide(wide, varying=["x", "a"], **roles)), fit)
