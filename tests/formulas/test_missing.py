"""locf(), missing() and fill()."""

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc

STUDY = jc.simulate.feedback_study(400, periods=2)
BLANK = np.random.default_rng(0).random(len(STUDY.frame)) < 0.2
FRAME = STUDY.frame.assign(
    x=STUDY.frame["x"].mask(BLANK),
    site=lambda rows: pd.Series(np.where(rows["id"] % 2, "n", "s")).mask(rows["id"] % 7 == 0),
    age=lambda rows: (rows["id"] % 11 * 1.0).mask(rows["id"] % 5 == 0),
)
DATA = jc.Panel(FRAME.sample(frac=1, random_state=0), **STUDY.roles)
CARRIED = FRAME.groupby("id")["x"].ffill()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("locf(x)", CARRIED),
        ("missing(x)", BLANK * 1.0),
        ("fill(x, -1.5)", FRAME["x"].fillna(-1.5)),
        ("fill(locf(exp(x)), value=2)", np.exp(CARRIED).fillna(2)),
        ("lag(missing(x))", pd.Series(BLANK * 1.0).groupby(FRAME["id"]).shift(fill_value=0)),
        ("fill(site, 'unknown')", FRAME["site"].fillna("unknown")),
        ("fill(site, 'n') == 'n'", FRAME["site"].fillna("n").eq("n") * 1.0),
    ],
)
def test_values(text, expected):
    cohort = DATA._cohort(None)
    found = cohort.rows.evaluate(cohort.expression(text, "test"))
    pd.testing.assert_series_equal(pd.Series(np.asarray(found)), pd.Series(np.asarray(expected)))


def test_the_summary_counts_each_call():
    fit = jc.IPW(propensity="fill(locf(x), 0) + missing(x) + z + lag(a)").fit(DATA)
    by_hand = jc.Panel(FRAME.assign(x=CARRIED.fillna(0), m=BLANK * 1), **STUDY.roles)
    expected = jc.IPW(propensity="x + m + z + lag(a)").fit(by_hand)
    pd.testing.assert_frame_equal(fit.summary(), expected.summary())
    notes, left = fit._sections()["Notes"], CARRIED.isna().sum()
    assert f"locf(x) carries an earlier value forward to {BLANK.sum() - left} of 800 rows." in notes
    assert f"fill(locf(x), 0) puts 0 in {left} of 800 rows." in notes
    assert f"missing(x) is 1 in {BLANK.sum()} of 800 rows." in notes


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x", r"locf\(x\).*fill\(x, value\).*missing\(x\).*multiple imputation"),
        ("locf(x)", "no earlier value"),
        ("fill(x)", r"should be fill\(x, value\)"),
        ("fill(x, z)", r"should be fill\(x, value\)"),
        ("fill(x, 'low')", "numeric column with text"),
        ("locf(x, 2)", r"should be locf\(x\)"),
    ],
)
def test_errors_name_the_remedy(formula, message):
    with pytest.raises(jc.JaxCausalError, match=message):
        jc.IPW(propensity=formula).fit(DATA)


def test_the_g_formula_fills_a_baseline_covariate_but_not_one_that_it_simulates():
    laws = {"z": "lag(z) + lag(a)"}
    fit = jc.GFormula(covariates=laws, outcome="z + a + fill(age, 5) + missing(age)").fit(DATA)
    by_hand = FRAME.assign(age=FRAME["age"].fillna(5), m=FRAME["age"].isna() * 1)
    model = jc.GFormula(covariates=laws, outcome="z + a + age + m")
    expected = model.fit(jc.Panel(by_hand, **STUDY.roles))
    pd.testing.assert_frame_equal(fit.summary(), expected.summary())
    with pytest.raises(jc.SpecificationError, match="a modelled value is never missing"):
        jc.GFormula(covariates={"x": "lag(locf(x))"}, outcome="locf(x) + a").fit(DATA)
