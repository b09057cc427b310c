import datetime

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from jaxcausal.errors import DataWarning
from jaxcausal.files.read import read

WRITERS = {"dta": pyreadstat.write_dta, "sav": pyreadstat.write_sav, "xpt": pyreadstat.write_xport}
DAYS = 21915  # from 1960 to 2020
SECONDS = DAYS * 86400
SPSS_SECONDS = (datetime.date(2020, 1, 1) - datetime.date(1582, 10, 14)).days * 86400


@pytest.fixture
def stored(tmp_path):
    def stored(kind, style, *values):
        frame, path = pd.DataFrame({"id": 1.0, "d": [*values, np.nan]}), tmp_path / f"d.{kind}"
        WRITERS[kind](frame, str(path), variable_format={"d": style})
        found = read(path).d
        assert pd.isna(found.iloc[-1])
        return found.iloc[:-1].tolist()

    return stored


@pytest.mark.parametrize(
    ("kind", "style", "value", "expected"),
    [
        *(("dta", x, DAYS, "2020-01-01") for x in ("%td", "%tdDD/NN/CCYY", "%dD_m_Y", "%-td")),
        ("dta", "%td", -1, "1959-12-31"),
        ("dta", "%tcDDmonCCYY_HH:MM", SECONDS * 1000 + 1001, "2020-01-01 00:00:01.001"),
        ("dta", "%tcHH:MM", (SECONDS + 60) * 1000, "2020-01-01 00:01"),
        ("dta", "%tw", 60 * 52 + 2, "2020-01-15"),
        ("dta", "%tmCCYY-NN", 60 * 12 + 2, "2020-03-01"),
        ("dta", "%tq", -1, "1959-10-01"),
        ("dta", "%th", 121, "2020-07-01"),
        *(("xpt", x, DAYS, "2020-01-01") for x in ("DATE9.", "E8601DA10.", "MONYY7.", "YYMMDD10")),
        *(("xpt", x, SECONDS + 1, "2020-01-01 00:00:01") for x in ("DATETIME20.", "DTDATE9.")),
        *(("sav", x, SPSS_SECONDS, "2020-01-01") for x in ("DATE11", "MOYR8", "DATETIME20")),
    ],
)
def test_dates_in_every_format(stored, kind, style, value, expected):
    assert stored(kind, style, value) == [pd.Timestamp(expected)]


@pytest.mark.parametrize(
    ("kind", "style"), [("dta", "%9.0g"), ("dta", "%ty"), ("xpt", "BEST12."), ("sav", "DOLLAR8")]
)
def test_other_formats_are_numbers(stored, kind, style):
    assert stored(kind, style, 2020) == [2020]


def test_a_time_beyond_a_day_is_a_duration(stored):
    assert stored("sav", "TIME8", 3600) == [datetime.time(1)]
    assert stored("sav", "TIME8", 3600, 90000) == [pd.Timedelta(hours=h) for h in (1, 25)]


@pytest.mark.parametrize(
    ("kind", "style", "value"),
    [("sav", "DATE11", SPSS_SECONDS), ("dta", "%td", DAYS), ("dta", "%tm", 720)],
)
@pytest.mark.parametrize("impossible", [1e13, -1e30])
def test_an_impossible_date_is_missing_with_a_warning(stored, kind, style, value, impossible):
    with pytest.warns(DataWarning, match="Column 'd' has .* on row 2, which is no date"):
        assert stored(kind, style, value, impossible) == [pd.Timestamp("2020-01-01"), pd.NaT]
