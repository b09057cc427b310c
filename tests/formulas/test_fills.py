"""The value of a lag on a subject's first rows, and comparisons with levels."""

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc

ROLES = {"outcome": "y", "id": "id", "time": "t"}


def study(n=40, periods=4):
    generator, size = np.random.default_rng(1), n * periods
    a = generator.integers(0, 2, size)
    columns = {
        "id": np.repeat(np.arange(n), periods),
        "t": np.tile(np.arange(periods), n),
        "cd4": generator.normal(500, 50, size),
        "x": generator.normal(size=size),
        "a": a,
        "h": 1 - a,
        "drug": np.where(a, "new", "old"),
        "y": generator.normal(size=size),
    }
    return pd.DataFrame(columns)


FRAME = study()
FIRST = (FRAME["t"] == 0).to_numpy()


def matrix(formula, model="propensity", frame=FRAME, **roles):
    cohort = jc.Panel(frame, **ROLES, **(roles or {"treatment": "a"}))._cohort(None)
    return cohort.matrix(formula, cohort.present, model)


def fitted(columns):
    return columns.T @ np.linalg.lstsq(columns.T, FRAME["y"], rcond=None)[0]


@pytest.mark.parametrize(
    ("term", "roles", "before"),
    [
        ("lag(a)", {"treatment": "a"}, 0),
        ("lag(a == 0)", {"treatment": "a"}, 1),
        ("lag(h)", {"adherence": "h"}, 1),
        ("cum(lag(h))", {"adherence": "h"}, 1),
        ("lag(1 - h)", {"adherence": "h"}, 0),
        ("lag(h, fill=0)", {"adherence": "h"}, 0),
        ("lag(cum(h))", {"adherence": "h"}, 0),
    ],
)
def test_everyone_is_on_the_reference_level_before_the_start(term, roles, before):
    assert set(matrix(f"0 + {term}", **roles).columns[0][FIRST]) == {before}


def test_no_label_is_taken_for_the_treatment_before_the_start():
    built = matrix("0 + lag(drug)", treatment="drug").columns
    assert any(np.array_equal(column, FIRST) for column in built)


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("lag(cd4)", ["lag", "first"]),
        ("lag(cd4, fill=-9)", ["lag", "first"]),
        ("lag(locf(cd4))", ["lag", "first"]),
        ("x * lag(cd4)", ["x", "lag", "x * lag", "first", "x * first"]),
        ("I(cd4 - lag(cd4))", ["cd4 - lag", "first", "cd4 * first"]),
        ("poly(lag(cd4), 2)", ["lag", "lag**2", "first"]),
    ],
)
def test_first_rows_have_their_own_terms_where_the_fill_is_impossible(formula, terms):
    rows = FRAME.assign(first=FIRST * 1.0, lag=FRAME.groupby("id")["cd4"].shift(fill_value=480))
    expected = np.array([np.ones(len(rows)), *map(rows.eval, terms)])
    np.testing.assert_allclose(fitted(matrix(formula).columns), fitted(expected), atol=1e-7)


@pytest.mark.parametrize(
    "formula",
    ["lag(x)", "lag(cum(cd4))", "C(t) + lag(cd4)", "C(t) + bs(lag(cd4), df=4)", "C(lag(a + 1))"],
)
def test_no_term_is_added_where_the_fill_is_possible_or_makes_no_difference(formula):
    assert "first row" not in " ".join(matrix(formula).names)


@pytest.mark.parametrize("model", ["structural", "blip"])
def test_a_structural_model_asks_for_the_fill(model):
    with pytest.raises(jc.SpecificationError, match=r"lag\(cd4, fill=49"):
        matrix("lag(cd4)", model)
    assert matrix("lag(cd4, fill=0)", model).names == ("Intercept", "lag(cd4, fill=0)")


@pytest.mark.parametrize("model", ["structural", "blip"])
@pytest.mark.parametrize("term", ["site", "C(site)", "x * site"])
def test_a_structural_model_loses_no_term(model, term):
    frame = FRAME.assign(site="Leeds")
    with pytest.raises(jc.IdentificationError, match=r"site.* only one level"):
        matrix(term, model, frame)
    matrix(term, "propensity", frame)


@pytest.mark.parametrize(
    "term", ["I(drug == 'New')", "cum(drug != 'New')", "I(lag(drug) == 'New')"]
)
def test_a_level_that_is_never_held_is_refused(term):
    with pytest.raises(jc.DataError, match=r"'New', which it never holds. Did you mean 'new'"):
        matrix(term)
    listed = pd.Categorical(FRAME["drug"], ["old", "new", "New"])
    matrix(term, frame=FRAME.assign(drug=listed))


def test_a_role_is_not_made_from_a_level_that_is_never_held():
    with pytest.raises(jc.DataError, match="never holds"):
        jc.Panel(FRAME, **ROLES, treatment="drug == 'New'")


def test_one_arm_may_lack_a_level():
    frame = FRAME.assign(site=np.where(FRAME["id"] < 20, "Leeds", "York"))
    cohort = jc.Panel(frame, **ROLES, arm="site")._cohort("York")
    assert not cohort.matrix("0 + I(1 * (site == 'Leeds'))", cohort.present, "test").columns.any()
