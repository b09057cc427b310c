from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal

from jaxcausal.errors import DataError, DataWarning
from jaxcausal.files import limits, read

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


def test_parquet_keeps_its_index_and_declared_text(tmp_path):
    frame = pd.DataFrame(
        {
            "id": [2**60, 2**60 + 1],
            "site": ["1", "2"],
            "treated": pd.array([True, None]),
            "smoker": pd.Categorical(["yes", "no"]),
        }
    )
    frame.set_index("id").to_parquet(tmp_path / "trial.parquet")
    expected = frame.assign(treated=[1, np.nan], smoker=[1, 0])
    assert_frame_equal(read(tmp_path / "trial.parquet"), expected)


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_value_labels(tmp_path, kind):
    path = tmp_path / f"trial.{kind}"
    frame = pd.DataFrame({"a": [0, 1, 1], "smoker": [1, 2, 1], "stage": [3, 1, 2], "y": [5, 7, 99]})
    labels = {
        "a": {0: "Placebo", 1: "Drug"},
        "smoker": {1: "Yes", 2: "No"},
        "stage": {1: "low", 2: "middle", 3: "high"},
        "y": {99: "Refused"},
    }
    WRITERS[kind](frame, str(path), variable_value_labels=labels)
    with pytest.warns(DataWarning, match="99 is labelled 'Refused'"):
        read(path)
    found = read(path, missing={"y": [99]})
    assert found.a.tolist() == [0, 1, 1]
    assert found.smoker.tolist() == [1, 0, 1]
    assert found.stage.tolist() == ["high", "low", "middle"]
    assert list(found.stage.cat.categories) == ["low", "middle", "high"]
    assert read(path, missing=[99], text=["a"]).a.tolist() == ["Placebo", "Drug", "Drug"]
    assert_frame_equal(read(path, labels=False), frame)


@pytest.fixture
def workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in (["Trial 12"], [], [None, "id", "y", "z"], [None, 7, 1.5, 1], [None, None, "NA", 2]):
        book.active.append(row)

    def load(**options):
        book.save(tmp_path / "trial.xlsx")
        return read(tmp_path / "trial.xlsx", **options)

    return book, load


def test_a_worksheet_is_read_as_it_is_shown(workbook):
    book, load = workbook
    book.active["B4"].number_format = "000"
    book.active.merge_cells("B4:B5")
    book.create_sheet("Blank")
    expected = pd.DataFrame({"id": ["007", "007"], "y": [1.5, np.nan], "z": [1, 2]})
    assert_frame_equal(load(), expected)


def test_several_sheets(workbook):
    book, load = workbook
    book.create_sheet("Notes").append(["Locked in May"])
    assert len(load()) == 2
    book["Notes"].append(["name", "meaning"])
    book["Notes"].append(["y", "score"])
    with pytest.raises(DataError, match="sheet='Sheet'"):
        load()
    with pytest.raises(DataError, match="Did you mean 'Notes'"):
        load(sheet="Note")
    assert len(load(sheet="sheet")) == 2


@pytest.mark.parametrize(
    ("value", "message"),
    [("=C4*2", "C5 holds a formula"), ("#DIV/0!", "on row 5"), ("2,5", 'decimal=","')],
)
def test_cells_that_are_not_numbers(workbook, value, message):
    book, load = workbook
    book.active["C5"] = value
    with pytest.raises(DataError, match=message):
        load()


def test_typed_thousands_are_not_taken_for_decimals(workbook):
    book, load = workbook
    book.active["D5"] = "1.200"
    with pytest.raises(DataError, match="decimals or thousands"):
        load()
    assert load(decimal=",").z.tolist() == [1, 1200]


def test_typed_decimal_commas_beside_numbers(workbook):
    book, load = workbook
    book.active["C5"] = "2,5"
    assert load(decimal=",").y.tolist() == [1.5, 2.5]


def test_the_workbook_limit_applies_unpacked(workbook, monkeypatch):
    monkeypatch.setattr(limits, "MAX_WORKBOOK_BYTES", 10_000)
    with pytest.raises(DataError, match="too large"):
        workbook[1]()


def test_a_sas_data_set(tmp_path):
    """The file holds `SAVED` without its dates, as ReadStat writes it."""
    SAVED.drop(columns="seen").to_csv(tmp_path / "trial.csv", index=False)
    assert_frame_equal(read(Path(__file__).parent / "trial.sas7bdat"), read(tmp_path / "trial.csv"))


def test_a_marker_stored_in_single_precision(tmp_path):
    pd.DataFrame({"y": np.float32([1.5, -99.9])}).to_stata(tmp_path / "y.dta", write_index=False)
    np.testing.assert_array_equal(read(tmp_path / "y.dta", missing=[-99.9])["y"], [1.5, np.nan])
    pd.DataFrame({"y": [1e8, 2.0]}).to_parquet(tmp_path / "y.parquet")
    assert read(tmp_path / "y.parquet", missing=[99999999])["y"].notna().all()


def test_declared_levels_lose_their_stray_spaces(tmp_path):
    arm = pd.Categorical(["old", "new ", "new", " ", None], ["old", "new", "new ", " "], True)
    pd.DataFrame({"arm": arm}).to_parquet(tmp_path / "arm.parquet")
    found = read(tmp_path / "arm.parquet")["arm"].cat
    assert (list(found.categories), found.ordered) == (["old", "new"], True)
    assert list(found.codes) == [0, 1, 1, -1, -1]
