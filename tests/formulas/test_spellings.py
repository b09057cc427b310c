"""Splines, R's spellings, and sizes that are refused at once."""

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc

GENERATOR = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "age": GENERATOR.integers(20, 80, 60),
        "site": GENERATOR.integers(1, 4, 60),
        "x": GENERATOR.normal(size=60),
        "y": 1.0,
    }
)


def matrix(formula, frame=FRAME):
    cohort = jc.Panel(frame, outcome="y")._cohort(None)
    return cohort.matrix(formula, cohort.present, "test")


@pytest.mark.parametrize(
    ("spelt", "meant"),
    [
        ("I(age^2)", "I(age**2)"),
        ("I(1 + 2 * age ^ -0.5) + cum(age^(1/3))", "I(1 + 2 / sqrt(age)) + I(age**(1/3))"),
        ("(x + age)^2", "x * age"),
        ("I((x > 0) ^ (age > 50))", "I((x > 0) != (age > 50))"),
        ("factor(site):x + as.factor(site)", "C(site):x + C(site)"),
        ("ifelse(x > 0, pmin(age, 50), pmax(x, -1))", "where(x > 0, minimum(age, 50), x.clip(-1))"),
        ("where(x > 0, 'hi', 'lo')", "I(1 * (x <= 0))"),
        (
            "age:np.where(x > 0, 'hi', where(x > -1, 'mid', 'lo'))",
            "age:C((x <= 0) * (2 - (x <= -1)))",
        ),
    ],
)
def test_two_spellings_give_the_same_columns(spelt, meant):
    np.testing.assert_allclose(matrix(spelt).columns, matrix(meant).columns)


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("ns(age, 3)", "cr(x, df=3, constraints='center')"),
        ("splines::ns(age, df=3)", "cr(x, df=3, constraints='center')"),
        ("relevel(site, 2)", "C(x, contr.treatment('level'))"),
        ("I(age^x)", "**"),
        ("np.select([x > 0], ['hi'], 'lo')", "C(...)"),
    ],
)
def test_a_spelling_that_cannot_be_read_is_translated(formula, advice):
    with pytest.raises(jc.SpecificationError) as refusal:
        matrix(formula)
    assert advice in str(refusal.value)


@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        ("cr(x, df=4)", 4),
        ("0 + cr(x, df=4)", 4),
        ("cc(x, df=4)", 4),
        ("cr(x, df=3, constraints='center')", 4),
        ("cr(x, df=4) + cr(age, 3)", 6),
        ("age * cr(x, df=3)", 6),
        ("C(site):cr(x, df=3)", 9),
    ],
)
def test_a_cubic_spline_has_no_redundant_column(formula, columns):
    built = matrix(formula).columns
    assert len(built) == np.linalg.matrix_rank(built) == columns


@pytest.mark.parametrize(
    "formula",
    [
        "bs(x, df=10**9)",
        "bs(x, 1000000)",
        "cr(x, 10**7)",
        "poly(x, degree=1000)",
        "lag(bs(x, degree=10**9))",
        "lag(x, 1000000000)",
        "(x + age + site + y)**50",
        " * ".join(f"I(x > {i})" for i in range(40)),
    ],
)
def test_an_absurd_size_is_refused(formula):
    with pytest.raises(jc.SpecificationError, match="limit"):
        matrix(formula)


@pytest.mark.parametrize("formula", ["pair", "C(number)", "factor(number):x"])
def test_a_factor_with_50000_levels_is_refused(formula):
    number = np.arange(50_000)
    frame = pd.DataFrame({"number": number, "pair": [f"pair {i}" for i in number], "x": 1, "y": 1})
    with pytest.raises(jc.SpecificationError, match="limit is 1,500 columns"):
        matrix(formula, frame)
