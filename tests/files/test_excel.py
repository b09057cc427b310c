import numpy as np
import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from jaxcausal.errors import DataError
from jaxcausal.files import limits
from jaxcausal.files.read import read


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


def test_negative_numbers_typed_as_text(workbook):
    book, load = workbook
    book.active["C5"], book.active["D5"] = "(2.5)", "\u20132"
    assert load()[["y", "z"]].to_numpy().tolist() == [[1.5, 1], [-2.5, -2]]


def test_merged_cells_are_those_of_the_chosen_sheet(workbook):
    book, load = workbook
    book.active.merge_cells("B4:B5")
    other = book.copy_worksheet(book.active)
    other.title = "A & B"
    other.unmerge_cells("B4:B5")
    assert load(sheet="Sheet").id.tolist() == [7, 7]
    assert load(sheet="A & B").id.isna().tolist() == [False, True]
