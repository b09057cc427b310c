import pandas as pd
import pytest


@pytest.mark.parametrize(
    "spelling",
    ["31/01/2024", "1/31/2024", "31.01.2024", "2024/01/31", "31JAN2024", "January 31, 2024"],
)
def test_dates(load, spelling):
    assert load(f'id,seen\n1,"{spelling}"\n').seen[0] == pd.Timestamp("2024-01-31")


@pytest.mark.parametrize(
    "spelling",
    [
        "31JAN2024:14:30:00",
        "1/31/2024 2:30 PM",
        "2024-01-31T15:30:00+01:00",
        "31.01.2024 9:00 -0530",
        "2024-01-31 14:30 UTC",
    ],
)
def test_times(load, spelling):
    assert load(f"id,seen\n1,{spelling}\n").seen[0] == pd.Timestamp("2024-01-31 14:30")


def test_one_column_settles_the_order_of_another(load):
    assert load("start,stop\n01/02/2024,25/02/2024\n").start[0] == pd.Timestamp("2024-02-01")
