"""Spellings that spreadsheets and statistical packages add when they save a file."""

import openpyxl
import pandas as pd
import pyreadstat
import pytest

import jaxcausal as jc


def test_escapes_in_a_workbook_are_the_characters_that_they_stand_for(tmp_path):
    book = openpyxl.Workbook()
    for row in [("id", "site_x000D_"), (1, "Hull"), (2, "Hull_x000D_\n"), (3, "Ely")]:
        book.active.append(row)
    book.save(tmp_path / "trial.xlsx")
    assert jc.read(tmp_path / "trial.xlsx")["site"].tolist() == ["Hull", "Hull", "Ely"]


@pytest.mark.parametrize(
    ("encoding", "site"),
    [
        *((x, "Malmö") for x in ("latin-1", "latin_1", "L1", "windows_1252", "mac_roman", "utf_8")),
        ("iso8859_2", "Łódź"),
        ("shift-jis", "東京"),
        ("euc_kr", "서울"),
    ],
)
def test_a_sas_file_takes_any_of_pythons_names_for_an_encoding(tmp_path, encoding, site):
    file, raw = tmp_path / "trial.xpt", site.encode(encoding)
    pyreadstat.write_xport(pd.DataFrame({"site": ["Q" * len(raw), "Rio"]}), str(file))
    file.write_bytes(file.read_bytes().replace(b"Q" * len(raw), raw))
    assert jc.read(file, encoding=encoding)["site"][0] == site


@pytest.mark.parametrize("rows", ["1,50%\n2,-100%\n3,NA", "1;50,0 %\n2;-100,0 %\n3;"])
def test_percentages_are_fractions(tmp_path, rows):
    file = tmp_path / "trial.csv"
    file.write_text(f"id{rows[1]}taken\n{rows}\n")
    with pytest.warns(jc.DataWarning, match=r"25% is 0\.25"):
        assert jc.read(file)["taken"].fillna(9).tolist() == [0.5, -1, 9]
    assert jc.read(file, text=["taken"])["taken"][0].endswith("%")


def test_a_few_sums_of_money_are_not_silently_a_factor(tmp_path):
    (tmp_path / "trial.csv").write_text("id,cost\n1,$10\n2,$20\n3,$10\n")
    with pytest.warns(jc.DataWarning, match="read as text"):
        jc.read(tmp_path / "trial.csv")
