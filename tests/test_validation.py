"""`make validate` fails when a sound case does not cover."""

import numpy as np
import pytest

from validation import coverage


def scripted(monkeypatch, covers, band=lambda seed: np.nan, fails=lambda seed: False):
    def one(case, n, seed, jackknife):
        return [np.nan if fails(seed) else (-1) ** seed, 1.0, covers(seed), np.nan, 0, band(seed)]

    monkeypatch.setattr(coverage, "_one", one)


def one_in(count):
    return lambda seed: float(seed % count > 0)


@pytest.mark.parametrize(
    ("script", "studies", "passes"),
    [
        ({"covers": one_in(20)}, "1,000", True),
        ({"covers": one_in(10)}, "3,000", False),
        ({"covers": one_in(50)}, "3,000", False),
        ({"covers": one_in(20), "band": one_in(10)}, "3,000", False),
        ({"covers": one_in(20), "fails": lambda seed: seed % 33 == 1}, "3,000", False),
        ({"covers": lambda seed: float(seed % 20 > 0 and seed > 30)}, "3,000", True),
    ],
)
def test_a_case_out_of_range_gets_more_studies_and_is_judged_on_all(
    monkeypatch, script, studies, passes
):
    scripted(monkeypatch, **script)
    row = coverage.row("SNMM", coverage.STUDIES, small=False)
    assert (row.cells[3], row.passes) == (studies, passes)


def test_a_case_that_breaks_an_assumption_is_shown_and_not_judged(monkeypatch):
    scripted(monkeypatch, covers=one_in(2))
    row = coverage.row("OptimalRegime, all blips 0", coverage.STUDIES, small=False)
    assert row.passes
    assert row.cells[7] == "50.0%"
