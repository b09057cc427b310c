"""`make validate` fails when a sound case does not cover, or is too wide."""

import numpy as np
import pytest

from validation import coverage, size
from validation.__main__ import TABLES


def scripted(monkeypatch, covers, band=lambda seed: np.nan, fails=lambda seed: False, widened=1.0):
    def one(case, seed):
        error = np.nan if fails(seed) else (-1) ** seed
        return coverage.Outcome(error, 1.0, covers(seed), band(seed), 1.0, widened, 0)

    monkeypatch.setattr(coverage, "_one", one)


def one_in(count):
    return lambda seed: float(seed % count > 0)


@pytest.mark.parametrize(
    ("script", "studies", "passes"),
    [
        ({"covers": one_in(20)}, "500", True),
        ({"covers": one_in(15)}, "1,000", True),
        ({"covers": one_in(10)}, "3,000", False),
        ({"covers": one_in(50)}, "3,000", False),
        ({"covers": one_in(20), "band": one_in(10)}, "3,000", False),
        ({"covers": one_in(20), "fails": lambda seed: seed % 33 == 1}, "3,000", False),
        ({"covers": one_in(20), "widened": 1.2}, "3,000", False),
        ({"covers": lambda seed: float(seed % 20 > 0 and seed > 30)}, "3,000", True),
    ],
)
def test_a_case_out_of_range_gets_more_studies_and_is_judged_on_all(
    monkeypatch, script, studies, passes
):
    scripted(monkeypatch, **script)
    row = coverage.row("SNMM")
    assert (row.cells[3], row.passes) == (studies, passes)


@pytest.mark.parametrize(("covers", "passes"), [(one_in(100), True), (one_in(12), False)])
def test_a_hard_design_may_be_wide_but_must_cover(monkeypatch, covers, passes):
    scripted(monkeypatch, covers, widened=2.0)
    assert coverage.row("ITT, 6 clusters").passes == passes


def test_a_case_that_breaks_an_assumption_is_shown_and_not_judged(monkeypatch):
    scripted(monkeypatch, covers=one_in(2))
    row = coverage.row("TMLE, linear formulas that miss the confounding")
    assert row.passes
    assert row.cells[7:] == ["50.0%", ""]


@pytest.mark.parametrize(("name", "hard"), [("SNMM", False), ("ITT, 6 clusters", True)])
def test_a_row_fits_its_table_and_notes_the_fits_that_failed(monkeypatch, name, hard):
    scripted(monkeypatch, one_in(20), fails=lambda seed: seed % 500 == 1)
    cells = dict(zip(TABLES[hard][1], coverage.row(name).cells, strict=True))
    assert (cells["Coverage"], cells["Notes"]) == ("95.0%", "0.2% failed")


@pytest.mark.parametrize(
    ("every", "refused", "studies", "passes"),
    [
        (40, 0, "1,000", True),
        (25, 0, "4,000", False),
        (100, 0, "4,000", False),
        (40, 90, "4,000", False),
    ],
)
def test_a_test_must_reject_about_as_often_as_its_level(
    monkeypatch, every, refused, studies, passes
):
    def rejections(null, seed):
        return [np.nan if seed < refused else float(seed % every == 0)]

    monkeypatch.setattr(size, "_rejections", rejections)
    (row,), missed = size.rows("SNMM, at the margin")
    assert (row[2], not missed) == (studies, passes)
