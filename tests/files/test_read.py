import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal

from jaxcausal.errors import DataError, DataWarning, SpecificationError
from jaxcausal.files import limits
from jaxcausal.files.read import read

CLEAN = """id,site,seen,dose,cd4,adherent
007,Zürich,2024-01-15,1.5,350,1
012,São Paulo,2024-02-03,-0.25,,0
013,Köln,2024-03-28,2.125,1200,1
"""


EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def test_a_clean_file(load):
    expected = {
        "id": ["007", "012", "013"],
        "site": ["Zürich", "São Paulo", "Köln"],
        "seen": np.array(["2024-01-15", "2024-02-03", "2024-03-28"], "datetime64[us]"),
        "dose": [1.5, -0.25, 2.125],
        "cd4": [350, np.nan, 1200],
        "adherent": [1, 0, 1],
    }
    assert_frame_equal(load(CLEAN), pd.DataFrame(expected))


SAME = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1200", "1.200"),
    "thousands commas": CLEAN.replace("1200", '"1,200"'),
    "sep line": "sep=;\n" + EUROPEAN,
    "title": "Trial 12; final\n\n" + CLEAN,
    "padded title": "Trial 12,,,,,\n,,,,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n  \n,,,,,\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "spaces": CLEAN.replace(",", " , "),
    "spaces around quotes": CLEAN.replace("Köln", ' "Köln" '),
    "dot": CLEAN.replace(",,", ",.,"),
    "NA": CLEAN.replace(",,", ",NA,"),
    "flags": CLEAN.replace(",1\n", ",Yes\n").replace(",0\n", ",FALSE\n"),
    "split accent": CLEAN.replace("ü", "u\u0308"),
    "minus sign": CLEAN.replace("-0.25", "\u22120.25"),
}


@pytest.mark.parametrize("name", SAME)
def test_same_as_the_clean_file(load, name):
    assert_frame_equal(load(SAME[name]), load(CLEAN))


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        ("id;x\n1;1.200\n", "'1.200' on line 2.*decimal=", {"decimal": ","}, [1200]),
        ('id,x\n1,"1,200"\n', "'1,200' on line 2.*decimal=", {"decimal": ","}, [1.2]),
        ("id\tx\n1\t1.200\n2\t35\n", "decimal=", {"decimal": "."}, [1.2, 35]),
        ('y,x\n"1,5",1.200\n', "decimal=", {"decimal": ","}, [1200]),
        ("id;x\n1;1,5\n2;2.5\n", "decimal point", {"text": ["x"]}, ["1,5", "2.5"]),
        ("id,x\n1,01/02/2024\n", "line 2.*dates=", {"dates": "mdy"}, [pd.Timestamp("2024-01-02")]),
        ("id,x\n1,2024-02-30\n", "not a date", {"text": "x"}, ["2024-02-30"]),
        ("id,x\n\n1,2.5\n2,ND\n", "'ND' on line 4.*missing=", {"missing": "ND"}, [2.5, np.nan]),
        ("id,x\n,mg\n1,2\n2,3\n", "list 2 in skip=", {"skip": [2]}, [2, 3]),
        ("T\nid,x\na,2\nb,3\nTotal,5\n", r"skip=\[1, 5\]", {"skip": [1, 5]}, [2, 3]),
        ("id,x,y\na,2,1\nb,3,1\nSee notes,,\n", "Line 4", {"skip": [4]}, [2, 3]),
        ("id,x,y\n1,2,3\n4,5\n", "Line 3 has 2 fields", {"skip": [3]}, [2]),
        ("id,x\n1,2\n4,5,6\n", "Line 3 has 3 fields", {"skip": [3]}, [2]),
        ('id,x\n1,"a\n2,b\n', "Line 2 has a quote", {"skip": [2]}, ["b"]),
        ("x\n1,5\n2,5\n", "separator=", {"separator": ";"}, [1.5, 2.5]),
        ("id x\n1 2\n", "separator=", {"separator": " "}, [2]),
        ("y,x\nNA,NA\n1,US\n", "'NA' on line 2.*text=", {"text": ["x"]}, ["NA", "US"]),
    ],
)
def test_a_refusal_names_the_option_that_settles_it(load, content, message, options, expected):
    with pytest.raises(DataError, match=message):
        load(content)
    np.testing.assert_equal(load(content, **options).x.tolist(), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("id,x\n", "no rows"),
        ("1,2\n3,4\n", "should be the header"),
        ("x,x\n1,2\n", "Two columns are named 'x'"),
        ("<html><table></table></html>", "HTML"),
        (bytes(range(256)), "not text"),
        (b"\xd0\xcf\x11\xe0 old", "xls"),
        ("id,x,y\n1,2,3\n4\n5,6,7\n", "Line 3 has 1 field,"),
        (gzip.compress(CLEAN.encode())[:-20], "cut short"),
    ],
)
def test_unusable_files(load, content, message):
    with pytest.raises(DataError, match=message):
        load(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id,x\n1,new\n2,New\n", "different values"),
        ("id,x\n1,placebo\n2,placebo\n3,10\n4,20\n", "read as text"),
        ("id,x\n1,1.5 mg\n2,2 mg\n", "units"),
        ("id,x\n1,15-Jan-24\n", "Two-digit years"),
        ("id,x\n1,NA\n2,placebo\n", "kept as text"),
        ('id,x\n1,"a\n2,b"\n', "Lines 2 to 3"),
        ("P1,3,4\nP2,5,6\n", "although it holds numbers"),
        ("x\n1\n\n2\n", "one column"),
        ("Exported:,today\nid,x,y\n1,2,3\n", r"skip=\[1\]"),
    ],
)
def test_doubts_are_spoken(load, content, message):
    with pytest.warns(DataWarning, match=message):
        load(content)


@pytest.mark.parametrize(
    "options",
    [
        {"decimal": ";"},
        {"dates": "european"},
        {"skip": 2},
        {"encoding": "ansi-ish"},
        {"separator": "tab"},
        {"text": ["sight"]},
        {"sheet": "Data"},
    ],
)
def test_bad_options(load, options):
    with pytest.raises(SpecificationError, match=next(iter(options))):
        load(CLEAN, **options)


def test_a_wrong_path(load, tmp_path):
    load(CLEAN)
    with pytest.raises(DataError, match=r"Did you mean 'trial\.csv'"):
        read(tmp_path / "trail.csv")
    with pytest.raises(DataError, match="not a file"):
        read(tmp_path)


SAVED = pd.DataFrame(
    {
        "id": ["007", "012", "013"],
        "arm": ["new ", "old", ""],
        "seen": pd.to_datetime(["2024-01-15", "2024-02-03", None]),
        "dose": [1.125, np.nan, 2.375],
        "week": [0, 4, 8],
        "adherent": ["Yes", "no", "yes"],
    }
)


WRITERS = {
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
}


@pytest.fixture(params=WRITERS)
def saved(request, tmp_path):
    path = tmp_path / f"trial.{request.param}"
    WRITERS[request.param](SAVED, str(path))
    return path


def test_every_format_matches_csv(saved, tmp_path):
    SAVED.to_csv(tmp_path / "trial.csv", index=False)
    options = {"columns": ["DOSE"], "missing": {"week": [8]}}
    for given in ({}, options):
        found, expected = read(saved, **given), read(tmp_path / "trial.csv", **given)
        assert_frame_equal(found.astype({"seen": "datetime64[us]"}), expected)


def test_a_file_cut_short(saved):
    saved.write_bytes(saved.read_bytes()[:-70])
    with pytest.raises(DataError, match="cut short"):
        read(saved)


def test_too_many_columns(saved, monkeypatch):
    monkeypatch.setattr(limits, "MAX_COLUMNS", 5)
    with pytest.raises(DataError, match="too large"):
        read(saved)


def test_a_sas_data_set(tmp_path):
    """The file holds `SAVED` without its dates, as ReadStat writes it."""
    SAVED.drop(columns="seen").to_csv(tmp_path / "trial.csv", index=False)
    assert_frame_equal(read(Path(__file__).parent / "trial.sas7bdat"), read(tmp_path / "trial.csv"))
