"""Rows from linked tables against a slow computation, and against later records."""

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc

COLUMNS = {
    "latest": jc.Latest("labs", "x", where="test == 'a'", within=9),
    "lagged": jc.Latest("labs", "x", where={"test": "b"}, lag=1, default=-1, ties="max"),
    "label": jc.Latest("labs", "test", within=4, ties="last"),
    "ever": jc.Ever("dx", where={"code": "E1*"}),
    "lately": jc.Ever("dx", where={"code": ["E10", "I21"]}, within=6, lag=2),
    "count": jc.Count("dx", within=12),
    "total": jc.Count("rx", lag=1),
    "exposed": jc.Exposure("rx", supply="days", gap=2),
    "stocked": jc.Exposure("rx", supply="days", gap=1, stockpile=True),
}
SEEDS = [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 20))]


def world(seed, n=14):
    """Crowded enough for ties and repeats, with ids that are nobody's."""
    rng = np.random.default_rng(seed)

    def table(size, **choices):
        drawn = {"id": rng.integers(n + 1, size=size), "day": rng.integers(-8, 40, size)}
        frame = pd.DataFrame(drawn | {k: rng.choice(x, size) for k, x in choices.items()})
        return pd.concat([frame, frame[: size // 10]], ignore_index=True)

    subjects = pd.DataFrame({"id": rng.permutation(n), "entry": rng.integers(0, 6, n)})
    subjects = subjects.assign(exit=rng.integers(4, 45, n), died=rng.integers(2, size=n))
    return subjects, {
        "labs": table(20 * n, test=["a", "b"], x=[1, 2, 4, np.nan]),
        "dx": table(4 * n, code=["E10", "E11", "J45", "J45", "I21"]),
        "rx": table(5 * n, days=[2, 3, 8]),
    }


def built(subjects, tables, columns=COLUMNS, end=38):
    return jc.Records(
        subjects,
        tables,
        id="id",
        time="day",
        origin="entry",
        stop="exit",
        end=end,
        event=jc.First("dx", where="code == 'I21'"),
        competing="died",
        baseline={f"{name}_0": x for name, x in columns.items()},
        updated=columns,
        eligible="count_0 < 3",
    )


def covered(rx, day, gap, stockpile):
    """Tablets are taken day by day."""
    left, since = 0, np.inf
    for today in range(-8, day + 1):
        for supply in (x.days for x in rx if x.day == today):
            left = left + supply if stockpile else max(left, supply)
        left, since = (left - 1, 0) if left else (0, since + 1)
    return since <= gap


def on_day(own, day):
    labs, dx, rx = ([x for x in own[name] if x.day <= day] for name in ("labs", "dx", "rx"))

    def newest(records):
        return [x for x in records if x.day == max(each.day for each in records)]

    valued = [x for x in labs if not np.isnan(x.x)]
    a = newest([x for x in valued if x.test == "a" and day - x.day < 9])
    b = newest([x for x in valued if x.test == "b" and x.day < day])
    either = newest([x for x in labs if day - x.day < 4])
    return {
        "latest": np.mean([x.x for x in a]) if a else np.nan,
        "lagged": max((x.x for x in b), default=-1),
        "label": either[-1].test if either else np.nan,
        "ever": any(x.code in ("E10", "E11") for x in dx),
        "lately": any(x.code in ("E10", "I21") and 2 <= day - x.day < 8 for x in dx),
        "count": sum(day - x.day < 12 for x in dx),
        "total": sum(x.day < day for x in rx),
        "exposed": covered(rx, day, 2, False),
        "stocked": covered(rx, day, 1, True),
    }


def by_hand(subjects, tables):
    """A row for each subject and day."""
    rows = []
    for s in subjects.sort_values("id").itertuples():
        own = {
            name: list(x[x["id"] == s.id].drop_duplicates(keep="last").itertuples())
            for name, x in tables.items()
        }
        infarct = min((x.day for x in own["dx"] if x.code == "I21"), default=np.inf)
        exit, fixed = min(s.exit, 38, infarct), on_day(own, s.entry)
        for day in range(s.entry, exit) if fixed["count"] < 3 else ():
            event = day + 1 == infarct
            row = {"id": s.id, "start": day - s.entry, "event": event}
            row["competing"] = day + 1 == s.exit and s.died == 1 and not event
            rows.append(row | on_day(own, day) | {f"{k}_0": x for k, x in fixed.items()})
    return pd.DataFrame(rows)


def daily(frame):
    days = frame.loc[frame.index.repeat((frame["stop"] - frame["start"]).astype(int))]
    days = days.assign(start=days["start"] + days.groupby(level=0).cumcount())
    days.loc[(days["start"] + 1 < days["stop"]).to_numpy(), ["event", "competing"]] = 0
    return days.reset_index(drop=True)


def assert_same(one, other):
    def plain(frame):
        kinds = {name: object if "label" in name else float for name in other}
        return frame[list(other)].astype(kinds).reset_index(drop=True)

    pd.testing.assert_frame_equal(plain(one), plain(other))


@pytest.mark.parametrize("seed", SEEDS)
def test_every_day_is_as_computed_by_hand(seed):
    subjects, tables = world(seed)
    records = built(subjects, tables)
    frame = records.to_frame()
    assert_same(daily(frame), by_hand(subjects, tables))
    rows = frame[["id", *COLUMNS]].astype(str)
    assert (rows != rows.shift()).any(axis=1).all()  # no row starts without a change
    usage = records.usage()
    assert usage["read"].to_dict() == {name: len(x) for name, x in tables.items()}
    assert usage["unknown_id"].tolist() == [(x["id"] == 14).sum() for x in tables.values()]


@pytest.mark.parametrize("seed", SEEDS)
def test_later_records_never_change_earlier_rows(seed):
    subjects, tables = world(seed, 60)
    moment, others = 5 + 7 * seed % 25, world(seed + 100, 60)[1]
    deleted = {name: x[x["day"] <= moment] for name, x in tables.items()}
    changed = {k: pd.concat([deleted[k], x[x["day"] > moment]]) for k, x in others.items()}

    def until(tables):
        records = built(subjects, tables)
        panel = records.to_panel(3, treatment="exposed")._frame
        known = ["id", "start", *COLUMNS, *(f"{name}_0" for name in COLUMNS)]
        rows = [
            x.loc[x["entry"] + x["start"] <= moment, known] for x in (records.to_frame(), panel)
        ]
        return records.flow(), rows[0], rows[1].set_index(["id", "start"])

    flow, rows, periods = until(tables)
    for other in (deleted, changed):
        own_flow, own_rows, own_periods = until(other)
        pd.testing.assert_frame_equal(own_flow, flow)
        assert_same(own_rows, rows)
        both = periods.index.intersection(own_periods.index)  # a last period may be censored
        assert len(both) > 0.9 * len(periods)
        assert_same(own_periods.loc[both], periods.loc[both])


def test_a_panel_takes_the_values_at_the_start_of_each_period():
    subjects, tables = world(3)
    panel = built(subjects, tables).to_panel(5)._frame
    expected = by_hand(subjects, tables).merge(panel[["id", "start"]].astype(int))
    assert_same(panel, expected[["id", "start", *COLUMNS]])


def test_dates_and_fractions_give_the_rows_that_days_give():
    subjects, tables = world(0)

    def on_clock(convert, unit):
        columns = {
            "x": jc.Latest("labs", "x", within=9 * unit, lag=unit),
            "count": jc.Count("dx", within=12 * unit),
            "on": jc.Exposure("rx", supply=3 * unit, gap=2 * unit, stockpile=True),
        }
        own = subjects.assign(entry=convert(subjects["entry"]), exit=convert(subjects["exit"]))
        linked = {name: x.assign(day=convert(x["day"])) for name, x in tables.items()}
        frame = built(own, linked, columns, convert(38)).to_frame().drop(columns="entry")
        return frame.assign(**{x: frame[x] / unit for x in ("start", "stop", "end")})

    days = on_clock(lambda x: x, 1)
    assert_same(on_clock(lambda x: pd.to_datetime(x, unit="D", origin="2020-02-20"), 1), days)
    assert_same(on_clock(lambda x: x / 365.25, 1 / 365.25), days)
