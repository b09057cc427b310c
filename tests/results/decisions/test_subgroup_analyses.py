"""Each level is the whole analysis of its own rows, and the levels are compared rightly."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import jaxcausal as jc
from jaxcausal.formulas.restricted import restricted
from tests import datasets

NUMBERS = ["estimate", "lower", "upper"]


@pytest.fixture(scope="module")
def two(doses):
    return doses[doses["arm"] != "low"].reset_index(drop=True)


def assert_row(found, level, expected, name):
    row = found.table[found.table["level"] == level].iloc[0]
    np.testing.assert_allclose(row[NUMBERS].astype(float), expected.summary().loc[name, NUMBERS])


def test_the_table_has_each_level_with_its_count_and_its_own_fit(two, itt):
    before = two.copy()
    found = itt(two).subgroups(["sex", "age > 65"])
    assert found.table["subgroup"].tolist() == ["sex", "sex", "age > 65", "age > 65"]
    assert list(map(str, found.table["level"])) == ["F", "M", "False", "True"]
    parts = [two["sex"] == "F", two["sex"] == "M", two["age"] <= 65, two["age"] > 65]
    assert found.table["subjects"].tolist() == [x.sum() for x in parts]
    for level, part in zip(found.table["level"], parts, strict=True):
        assert_row(found, level, itt(two[part]), "difference")
    by_arm = found.counts.query("subgroup == 'sex'").set_index(["level", "arm"])["subjects"]
    assert by_arm.to_dict() == two.groupby(["sex", "arm"]).size().to_dict()
    pd.testing.assert_frame_equal(two, before)


def test_all_that_made_a_fit_is_done_again(two, itt):
    def derived(fit, formula):
        return fit.adjusted(formula).ratio().contrast(lambda p: {"squared": p["ratio"] ** 2})

    found = derived(itt(two), "age + sex").subgroups("sex")
    assert_row(found, "F", derived(itt(two[two["sex"] == "F"]), "age"), "squared")
    found = itt(two).adjusted("sex").jackknife().subgroups("sex")
    assert_row(found, "M", itt(two[two["sex"] == "M"]).jackknife(), "difference")


def test_three_arms_have_the_interactions_of_a_regression(doses, itt):
    found = itt(doses).sandwich().subgroups("sex")
    model = smf.ols("y ~ C(arm, Treatment('placebo')) * sex", doses).fit(cov_type="HC0")
    assert found.table["parameter"].tolist() == ["difference[high]", "difference[low]"] * 2
    np.testing.assert_allclose(found.table["p_interaction"][:2], model.pvalues[-2:])
    joint = found.interactions.set_index("parameter").loc["all"]
    assert joint["p_value"] == pytest.approx(model.wald_test(np.eye(6)[-2:], scalar=True).pvalue)


def test_clusters_that_span_the_levels_join_them(two, itt):
    site = np.arange(len(two)) // 12 * 2 + (two["arm"] == "high")
    frame = two.assign(site=site, y=two["y"] + np.random.default_rng(1).normal(0, 2, 40)[site])
    found = itt(frame, cluster="site").sandwich().subgroups("sex").table["p_interaction"][0]
    options = {"groups": site, "use_correction": False}
    model = smf.ols("y ~ arm * sex", frame).fit(cov_type="cluster", cov_kwds=options)
    assert found == pytest.approx(model.pvalues.iloc[-1])


def test_small_levels_are_compared_by_welchs_test(two, itt):
    found = itt(two[:40]).subgroups("sex")
    estimate, se, df = (
        np.array([getattr(x, what)["difference"] for x in found.fits.values()])
        for what in ("params", "se", "df")
    )
    welch = np.sum(se**2) ** 2 / np.sum(se**4 / df)
    expected = 2 * stats.t.sf(np.ptp(estimate) / np.hypot(*se), welch)
    assert welch < 40 and found.table["p_interaction"][0] == pytest.approx(expected)


def test_blanks_and_tiny_levels_are_shown_and_leave_the_test_alone(two, itt):
    frame = two.assign(sex=two["sex"].mask(two.index < 20, " ").mask(two.index < 10))
    frame.loc[20:22, "sex"] = "<b>$x$"
    found = itt(frame).subgroups(["sex", "age > 200"])
    table = found.table.set_index("level")
    assert table["subjects"].to_dict().items() >= {"(blank)": 20, "<b>$x$": 3, True: 0}.items()
    assert_row(found, "(blank)", itt(frame[:20]), "difference")
    assert table.loc["<b>$x$", NUMBERS].isna().all()
    assert "at least 2" in table.loc["<b>$x$", "remark"] and "not estimable" in repr(found)
    expected = itt(frame[23:]).subgroups("sex").table["p_interaction"][0]
    assert table.loc["F", "p_interaction"] == pytest.approx(expected)
    assert np.isnan(table.loc[True, "p_interaction"])
    assert "<b>$x$" not in found._repr_html_()
    assert r"<b>\$x\$" in [x.get_text() for x in found.plot().get_yticklabels()]


def test_a_level_with_no_events_has_score_limits_and_no_ratio(two, itt):
    fit = itt(two.assign(y=(two["y"] > 1) & (two["sex"] == "F")))
    men = fit.subgroups("sex").table.iloc[1]
    assert men["events"] == 0 and men["lower"] < men["estimate"] == 0 < men["upper"]
    assert fit.ratio().subgroups("sex").table["estimate"].isna().tolist() == [False, True]


def test_what_cannot_divide_the_subjects_is_refused(two, itt):
    frame = two.assign(y=two["y"] > 1, healed=two["y"] > 1)
    fit = itt(frame)
    for by, words in (
        ("age", "'age > 5"),
        ("y", "not known at baseline"),
        ("healed", "not known at baseline"),
        ("arm == 'high'", "reads the arm"),
        ("sex == 'female'", "never holds"),
        ("agee", "Did you mean 'age'"),
        ([], "list of columns"),
        (3, "list of columns"),
    ):
        with pytest.raises(jc.DataError, match=words):
            fit.subgroups(by)


def test_a_plans_expressions_are_restricted(two, itt):
    fit = itt(two)
    with restricted(["sex"]):
        assert len(fit.subgroups(["(age > 50) & (sex == 'F')"]).table) == 2
        with pytest.raises(jc.SpecificationError, match="not allowed in a plan"):
            fit.subgroups("age > age.median()")


def test_imputations_are_pooled_within_each_level(two, itt):
    noise = np.random.default_rng(1).normal(0, 0.5, (3, len(two)))
    frames = [two.assign(y=two["y"] + x) for x in noise]
    found = jc.pool([itt(x) for x in frames]).subgroups("sex")
    expected = jc.pool([itt(x[x["sex"] == "F"]) for x in frames])
    assert_row(found, "F", expected, "difference")


@pytest.fixture(scope="module")
def trial():
    study = jc.simulate.equivalence_trial(300)
    return study.frame.assign(sex=study.frame["id"] % 2), study.roles


@pytest.mark.slow
def test_a_covariate_that_changes_is_taken_only_at_baseline(trial):
    frame, roles = trial
    frame = frame.assign(stopped=frame.groupby("id")["a"].transform("max"))
    fit = jc.IPCW(propensity="C(time) + x").fit(jc.Panel(frame, **roles))
    for by, words in (("x > 0", r"baseline\(x\)"), ("a", "the treatment"), ("stopped", "exactly")):
        with pytest.raises(jc.SpecificationError, match=words):
            fit.subgroups(by)
    above = (frame.groupby("id")["x"].first() > 0).sum()
    assert fit.subgroups("baseline(x) > 0").table["subjects"].tolist() == [600 - above, above]


@pytest.mark.slow
@pytest.mark.parametrize("term", ["sex", "C(sex)", "I(sex > 0)"])
def test_terms_in_the_subgroups_covariate_drop_out(trial, term):
    frame, roles = trial
    whole = jc.SNMM(blip=f"1 + {term}", propensity=f"C(time) + x * {term}")
    found = whole.fit(jc.Panel(frame, **roles)).subgroups("sex", "psi[new, Intercept]")
    expected = jc.SNMM(propensity="C(time) + x").fit(jc.Panel(frame[frame["sex"] == 1], **roles))
    assert_row(found, 1, expected, "psi[new, Intercept]")
    assert "All subjects" not in repr(found)  # whose intercept is the effect where sex is 0


@pytest.mark.slow
def test_a_level_that_misses_the_last_visit_is_not_read_at_an_earlier_one():
    study = jc.simulate.dropout_trial(150)
    frame = study.frame.assign(site=study.frame["id"] % 2)
    frame = frame[(frame["site"] == 1) | (frame["visit"] < frame["visit"].max())]
    fit = jc.MMRM(covariates="base").fit(jc.Panel(frame, **study.roles))
    for result in (fit, fit.average()):
        assert result.subgroups("site").table["estimate"].isna().tolist() == [True, False]
    expected = jc.MMRM(covariates="base").fit(jc.Panel(frame[frame["site"] == 0], **study.roles))
    assert_row(fit.at(2).subgroups("site"), 0, expected.at(2), "difference")


def survival(frame):
    return jc.Episodes(frame, stop="time", event="status", arm="rx", control="Obs")


@pytest.mark.slow
def test_every_level_is_read_at_the_whole_studys_time(colon):
    frame = colon[colon["rx"] != "Lev"]
    fit, women = jc.ITT().fit(survival(frame)), jc.ITT().fit(survival(frame[frame["sex"] == 0]))
    time = fit._provenance.time
    assert women._provenance.time != time
    for whole, expected, name in (
        (fit, women.at(time), "difference"),
        (fit.ratio(), women.at(time).ratio(), "ratio"),
        (fit.rmst(), women.rmst(time), "difference"),
        (fit.at(730).ratio(), women.at(730).ratio(), "ratio"),
        (fit.at(730).hazard_ratio(), women.at(730).hazard_ratio(), "hazard_ratio"),
        (fit.hazard_ratio(strata="sex"), women.hazard_ratio(), "hazard_ratio"),
    ):
        assert_row(whole.subgroups("sex"), 0, expected, name)
    early = frame[frame["time"] <= 730].groupby("sex")["status"].sum().tolist()
    yearly = jc.ITT(censoring="1", horizon=730).fit(survival(frame).to_panel(365))
    for whole in (fit.at(730), yearly):
        assert whole.subgroups("sex").table["events"].tolist() == early


@pytest.mark.slow
def test_the_hazard_ratios_of_colon_match_coxph(colon):
    """survival 3.8.12: a model for each sex, and Wald's test in rx * sex + strata(sex)."""
    fit = jc.ITT().fit(survival(colon[colon["rx"] != "Lev"]))
    table = fit.hazard_ratio(se="model").subgroups("sex").table
    expected = [[0.8629156136, 0.6278151945, 1.186055009], [0.518885253, 0.3654877338, 0.73666468]]
    np.testing.assert_allclose(table[NUMBERS], expected, rtol=1e-6)
    assert table["p_interaction"][0] == pytest.approx(0.0351680083, rel=1e-6)
    assert table["events"].sum() == 291


@pytest.mark.slow
def test_a_level_is_not_asked_again_how_its_event_is_coded():
    frame = datasets.actg175().query("arms in (1, 3)")
    fit = jc.ITT(horizon=700).fit(jc.Episodes(frame, stop="days", event="cens", arm="arms"))
    assert fit.subgroups("gender").table["estimate"].notna().all()


def test_a_first_visit_that_is_modelled_is_no_baseline():
    fit = jc.MMRM(covariates="base").fit(jc.simulate.dropout_trial(60).data())
    with pytest.raises(jc.SpecificationError, match="models as a visit after baseline"):
        fit.subgroups("baseline(y) > 20")
