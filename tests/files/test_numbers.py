import numpy as np
import pytest

from jaxcausal.errors import DataError, DataWarning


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


def test_a_thousands_comma_among_semicolons_is_not_taken_for_granted(load):
    with pytest.warns(DataWarning, match="'1,234'.*thousands"):
        load("visit;dose\n1.1;1,234\n1.2;2,500\n")


NEGATIVE = [
    "({})",
    "( {} )",
    "{}-",
    "{} \u2212",
    "\u2212{}",
    "\u2013{}",
    "\u2014{}",
    "- {}",
    "\uff0d{}",
]


@pytest.mark.parametrize("style", NEGATIVE)
@pytest.mark.parametrize(
    ("size", "value"), [("2", 2), ("2.5", 2.5), ("1,200.5", 1200.5), ("1.200,5", 1200.5)]
)
@pytest.mark.parametrize("count", [1, 9])
def test_negative_numbers(load, style, size, value, count):
    cells = [style.format(size)] * count + ["3"] * (10 - count)
    frame = load("id\tx\n" + "".join(f"a\t{cell}\n" for cell in cells))
    assert frame.x.tolist() == [-value] * count + [3] * (10 - count)


def test_a_dash_in_an_exponent(load):
    assert load("id,x\na,\u22121e\u22122\nc,1\n").x.tolist() == [-0.01, 1]


@pytest.mark.parametrize("style", NEGATIVE)
def test_a_negative_marker_in_any_spelling(load, style):
    frame = load(f"id,x\na,{style.format(99)}\nb,99\n", missing=[-99])
    np.testing.assert_array_equal(frame.x, [np.nan, 99])


def test_a_marker_with_a_thousands_separator(load):
    frame = load('id,x\na,"9,999"\nb,1.5\n', missing=[9999])
    np.testing.assert_array_equal(frame.x, [np.nan, 1.5])


def test_brackets_that_may_mean_something_else(load):
    with pytest.raises(DataError, match=r"'\(3\)' on line 3.*another is written '-2'"):
        load("id,x\na,-2\nb,(3)\n")
    with pytest.warns(DataWarning, match="all the others were read as negative"):
        assert load("id,x\na,(2)\nb,(3)\n").x.tolist() == [-2, -3]
    assert load("id,x\na,(2)\nb,(3)\n", text=["x"]).x.tolist() == ["(2)", "(3)"]


@pytest.mark.parametrize("style", ["'-{}", "(-{})", "--{}", "(${})"])
def test_signs_that_are_not_understood_are_not_passed_over(load, style):
    with pytest.raises(DataError, match="among numbers"):
        load("id,x\nz,1\n" + "".join(f"a,{style.format(i)}\n" for i in (1, 2, 3)))


def test_ranges_are_labels(load):
    assert load("id,x\na,18-24\nb,25\u201364\nc,65+\n").x.tolist() == ["18-24", "25\u201364", "65+"]
