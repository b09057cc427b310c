import gzip
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from jaxcausal.errors import DataError, DataWarning, SpecificationError
from jaxcausal.files import limits, read

CLEAN = """id,site,seen,dose,cd4,adherent
007,Zürich,2024-01-15,1.5,350,1
012,São Paulo,2024-02-03,-0.25,,0
013,Köln,2024-03-28,2.125,1200,1
"""
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def load(tmp_path):
    def load(content, **options):
        path = tmp_path / "trial.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read(path, **options)

    return load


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
    ("encoding", "word"), [("cp1252", "Zürich"), ("cp1251", "Городская больница номер один")]
)
def test_a_code_page_is_guessed_aloud(load, encoding, word):
    raw = f"site,y\n{word},1\n{word},2\n".encode(encoding)
    with pytest.warns(DataWarning, match=f'encoding="{encoding}"'):
        assert load(raw).site[0] == word
    assert load(raw, encoding=encoding).site[0] == word


@pytest.mark.parametrize(
    "spelling",
    ["31/01/2024", "1/31/2024", "31.01.2024", "2024/01/31", "31JAN2024", "January 31, 2024"],
)
def test_dates(load, spelling):
    assert load(f'id,seen\n1,"{spelling}"\n').seen[0] == pd.Timestamp("2024-01-31")


@pytest.mark.parametrize(
    "spelling", ["31JAN2024:14:30:00", "1/31/2024 2:30 PM", "2024-01-31T15:30:00+01:00"]
)
def test_times(load, spelling):
    assert load(f"id,seen\n1,{spelling}\n").seen[0] == pd.Timestamp("2024-01-31 14:30")


def test_one_column_settles_the_order_of_another(load):
    assert load("start,stop\n01/02/2024,25/02/2024\n").start[0] == pd.Timestamp("2024-02-01")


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
        ("x,y\né,1\n".encode() + b"\xe9,2\n", "Line 3.*encoding="),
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


def test_real_levels_are_not_missing(load):
    frame = load("country,therapy,sex,y\nNA,None,F,1\nUS,Drug,F,\n")
    assert frame.iloc[0].tolist() == ["NA", "None", "F", 1]


@pytest.mark.parametrize("content", ['"x","y"\nNA,1\n"US",2\n', "x,y\nNA,NA\nlow,2\nhigh,3\n"])
def test_na_in_text_is_missing_when_the_file_shows_it(load, content):
    assert pd.isna(load(content).x[0])


def test_stated_markers(load):
    frame = load("x,y\n-99,-99\n-99.0,2\n-990,3\n", missing={"X": [-99]})
    assert frame.isna().sum().tolist() == [2, 0]


def test_long_ids_and_floats_keep_every_digit(load):
    frame = load("id,x\n12345678901234567891,0.30000000000000004\n12345678901234567892,1e-300\n")
    assert frame.id.nunique() == 2
    assert frame.x.tolist() == [0.1 + 0.2, 1e-300]


def test_ids_with_a_site_prefix(load):
    assert load("id,x\n01.1,1\n01.10,2\n").id.tolist() == ["01.1", "01.10"]
    assert load("id,x\n01-02-1001,1\n").id.tolist() == ["01-02-1001"]


def test_row_names_keep_their_column(load):
    assert list(load(",x\n0,5\n1,6\n")) == ["column_1", "x"]


def test_columns(load):
    assert list(load(" ID ,CHANGE\n1,2\n")) == ["ID", "CHANGE"]
    assert list(load(" ID ,CHANGE\n1,2\n", columns=["id", "absent"])) == ["id", "CHANGE"]
    assert list(load("a,A\n1,2\n", columns=["A", "a"])) == ["a", "A"]
    with pytest.raises(DataError, match="'a' and 'A' both match"):
        load("a,A\n1,2\n", columns=["a"])
    with pytest.warns(DataWarning, match="stays text"):
        assert load("y,seen\n1,01/02/2024\n", columns=["y"]).seen[0] == "01/02/2024"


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


def test_limits(load, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 1000)
    monkeypatch.setattr(limits, "MAX_CELLS", 100)
    large = b"x,y\n" + b"1,2\n" * 1000
    for content in (large, gzip.compress(large), large[:400]):
        with pytest.raises(DataError, match="too large"):
            load(content)


def test_many_batches_stay_aligned(load):
    frame = pd.DataFrame({"x": np.arange(60_000), "y": np.arange(60_000) % 7 / 4})
    assert_frame_equal(load(frame.to_csv(index=False)), frame)


@pytest.mark.skipif("JAXCAUSAL_REFERENCE" not in os.environ, reason="JAXCAUSAL_REFERENCE is unset")
def test_public_data_sets():
    for path in Path(os.environ["JAXCAUSAL_REFERENCE"]).glob("*.csv*"):
        expected = pd.read_csv(path, dtype={"POOLINV": str})
        expected = expected.astype(dict.fromkeys(expected.select_dtypes(bool), int))
        assert_frame_equal(read(path), expected, check_dtype=False, rtol=1e-12, atol=0)


def test_a_visit_at_which_all_say_yes_is_a_flag_like_the_others(load):
    assert load("on_1,on_2\nY,Y\nY,N\n").to_numpy().tolist() == [[1, 1], [1, 0]]
    assert list(load("on,region\nY,N\nN,N\n")["region"]) == ["N", "N"]


def test_a_thousands_comma_among_semicolons_is_not_taken_for_granted(load):
    with pytest.warns(DataWarning, match="'1,234'.*thousands"):
        load("visit;dose\n1.1;1,234\n1.2;2,500\n")


@pytest.mark.parametrize("label", ["Total (n=2)", "Overall"])
def test_other_spellings_of_a_total(load, label):
    with pytest.raises(DataError, match="looks like a total"):
        load(f"id,x,y\na,1,2\nb,3,4\n{label},4,6\n")


def test_a_guessed_code_page_shows_the_words_that_could_be_wrong(load):
    with pytest.warns(DataWarning, match="£ódŸ"):
        load("id,city\n1,Kraków\n2,Łódź\n".encode("cp1250"))
