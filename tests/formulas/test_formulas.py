import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from jaxcausal.formulas.syntax import parse_expression

FRAME = pd.DataFrame(
    {
        "id": [1, 1, 1, 2, 2, 2],
        "t": [0, 1, 2] * 2,
        "x": [1.0, 2, 4, 10, 20, 40],
        "a": [0, 1, 1, 1, 0, 1],
        "g": list("uvuvvw"),
        "y": 1.0,
    }
)


def cohort(frame=FRAME):
    return jc.Panel(frame[::-1], outcome="y", treatment="a", id="id", time="t")._cohort(None)


def matrix(formula, frame=FRAME, **options):
    own = cohort(frame)
    return own.matrix(formula, own.present, "test", **options)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("lag(x)", [0, 1, 2, 0, 10, 20]),
        ("lag(x, 2, -1)", [-1, -1, 1, -1, -1, 10]),
        ("lag(x, k=2, fill=7)", [7, 7, 1, 7, 7, 10]),
        ("cum(x)", [1, 3, 7, 10, 30, 70]),
        ("baseline(x)", [1, 1, 1, 10, 10, 10]),
        ("lag(cum(a * x))", [0, 0, 2, 0, 10, 10]),
        ("I(x - lag(x))", [1, 1, 2, 10, 10, 20]),
        ("cum(g == 'v')", [0, 1, 1, 1, 2, 2]),
        ("I(x**2)", [1, 4, 16, 100, 400, 1600]),
    ],
)
def test_history_stays_within_a_subject(term, expected):
    built = matrix(f"0 + {term}")
    np.testing.assert_array_equal(built.columns[0], expected)
    assert built.names[0].replace(" ", "") == term.replace(" ", "")


def test_an_override_changes_the_row_but_not_its_past():
    own = cohort()
    views = [(own.present, None), (own.present, own.setting(0.0))]
    _, (_, untreated) = own.matrices("0 + a + lag(a) + cum(a)", views, "test")
    expected = [[0] * 6, [0, 0, 1, 0, 1, 0], [0, 0, 1, 0, 1, 1]]
    np.testing.assert_array_equal(untreated.columns, expected)


@pytest.mark.parametrize("name", ["C", "I", "lag", "cum", "np", "log", "cd4.sqrt", "class", "é"])
def test_no_column_name_is_reserved(name):
    built = matrix(
        f"{name} + lag({name}) + I(log({name})) + C(g)", FRAME.rename(columns={"x": name})
    )
    np.testing.assert_array_equal(built.columns[1], FRAME["x"])
    np.testing.assert_allclose(built.columns[3], np.log(FRAME["x"]))


def test_quoted_names():
    frame = FRAME.rename(columns={"x": "blood (mg)"})
    built = matrix("`blood (mg)` + lag(Q('blood (mg)'))", frame)
    assert built.names[1] == "blood (mg)"
    np.testing.assert_array_equal(built.columns[2], [0, 1, 2, 0, 10, 20])


def test_period_intercepts_make_no_columns():
    built = matrix("0 + C(t) + x", implicit=True)
    assert built.names == ("x",)
    assert built.intercepts == ("C(t)[0]", "C(t)[1]", "C(t)[2]")


def test_sums_may_be_squared():
    assert matrix("(x + t)**2").names == ("Intercept", "x", "t", "x:t")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x**2", r"I\(x\*\*2\)"),
        ("t + x^2", r"I\(x\*\*2\)"),
        ("log(x)**2", r"I\(x\*\*2\)"),
        ("x*x", r"I\(x\*\*2\)"),
        ("X", r"'X'.*not a column.*'x'"),
        ("lagg(x)", r"lagg\(\).*'lag'"),
        ("lag(x, -1)", r"at least 1"),
        ("y ~ x", r"right-hand side"),
        ("x +", r"not a valid formula"),
        ("log(x - 1)", r"log\(x - 1\).*not finite for subject 1, t 0"),
        ("C(g, levels=['u', 'v'])", r"level.*w"),
        (None, r"must be a formula"),
    ],
)
def test_silent_misreadings_are_errors(formula, message):
    with pytest.raises(jc.DataError, match=message):
        matrix(formula)


@pytest.mark.parametrize("term", ["lag(x)", "cum(x)", "I(x > 3)", "cum(x > 3)", "C(x)"])
def test_a_missing_value_is_traced_to_its_cell(term):
    with pytest.raises(jc.DataError, match=r"'x'.*missing for subject 2, t 1"):
        matrix(term, FRAME.assign(x=[1, 2, 4, 10, np.nan, 40]))


@pytest.mark.parametrize("term", ["a", "cum(a)", "x:a"])
def test_a_model_of_treatment_cannot_see_it(term):
    with pytest.raises(jc.SpecificationError, match=r"lag\(cum\(a\)\)"):
        matrix(term, past=True)


def test_a_huge_design_is_refused():
    frame = pd.DataFrame({"id": np.arange(5000), "t": 0, "a": 0, "y": 1.0})
    with pytest.raises(jc.SpecificationError, match=r"limit is 1,500 columns.*C\(id\)"):
        matrix("C(id)", frame)


def test_a_prediction_beyond_the_fitted_rows_is_refused():
    own = cohort()
    with pytest.raises(jc.IdentificationError, match=r"subject 2, t 2.*g\[T.w\]"):
        own.matrix("g", own.present, "test").design(own.present & (np.arange(3) < 2))


@pytest.mark.parametrize(
    "term", ['I(a == "yes")', "I(g != 1)", "I('4' == lag(x))", "cum(x == 'u')"]
)
def test_numbers_are_not_compared_with_text(term):
    with pytest.raises(jc.DataError, match="can never equal"):
        matrix(term)


def test_a_lag_of_labels_may_be_compared_with_its_fill():
    assert matrix("0 + I(1 * (lag(g) == 0))").columns.tolist() == [[1, 0, 0, 1, 0, 0]]


@pytest.mark.parametrize("term", ["I(a & (x > 2))", "cum(~a)"])
def test_a_bare_flag_in_a_condition_is_explained(term):
    with pytest.raises(jc.SpecificationError, match="join comparisons"):
        matrix(term)


@pytest.mark.parametrize("term", ["np.cumsum(a)", "x.shift(1)", "lag(x.diff())"])
def test_no_term_runs_from_one_subject_into_the_next(term):
    with pytest.raises(jc.SpecificationError, match="one subject into the next"):
        matrix(term)


def test_a_mean_is_not_taken_again_under_another_treatment():
    own = cohort()
    views = [(own.present, None), (own.present, own.setting(1.0))]
    for term in ("I(a - a.mean())", "cum(a - a.mean())"):
        with pytest.raises(jc.SpecificationError, match="cannot be repeated"):
            own.matrices(term, views, "test")
    _, (observed, treated) = own.matrices(
        "I(a * (x - x.mean())) + C(g, contr.diff())", views, "test"
    )
    np.testing.assert_array_equal(observed.columns[1] * FRAME["a"], treated.columns[1] * FRAME["a"])


def test_a_date_is_not_compared_with_a_year_or_with_text():
    frame = FRAME.assign(day=pd.Timestamp("2011-12-30") + pd.to_timedelta(np.arange(6), "D"))
    frame["born"] = pd.Timestamp("2007-01-01")

    def holds(term):
        return cohort(frame).rows.evaluate(parse_expression(term, list(frame), "test")).sum()

    for term in ("day > 2012", "(day >= '2012-01-01') & (x > 0)", "2012 < day"):
        with pytest.raises(jc.DataError, match="For 2012-01-01, write 15340"):
            holds(term)
    with pytest.raises(jc.DataError, match="days from the start of 1970"):
        matrix("x + I(day > 2012)", frame)
    assert [holds(x) for x in ("day > 15340", "day > 15000", "day - born > 1825")] == [3, 6, 4]
