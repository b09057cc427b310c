"""Odds ratios, the Cochran-Mantel-Haenszel test and Miettinen-Nurminen limits."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.stats.contingency_tables import StratifiedTable, Table2x2
from statsmodels.stats.proportion import score_test_proportions_2indep

import jaxcausal as jc
from tests import datasets

ROLES = {"arm": "arm", "control": 0, "outcome": "y", "better": "higher"}
# Strata by arms by (events, subjects). The last stratum lacks the control.
CELLS = np.array(
    [
        [(9, 40), (19, 45), (12, 30)],
        [(30, 50), (24, 35), (31, 60)],
        [(0, 12), (2, 14), (0, 9)],
        [(0, 0), (3, 6), (1, 1)],
    ]
)


def frame_of(cells):
    rows = [
        (stratum, arm, int(i < events))
        for stratum, arms in enumerate(cells)
        for arm, (events, subjects) in enumerate(arms)
        for i in range(subjects)
    ]
    return pd.DataFrame(rows, columns=["stratum", "arm", "y"])


def fit_of(*arms):
    return jc.ITT().fit(jc.Panel(frame_of([arms]), **ROLES))


@pytest.fixture(scope="module")
def fit():
    return jc.ITT().fit(jc.Panel(frame_of(CELLS), **ROLES))


def two_by_two(cells, arm):
    return [[x, n - x] for x, n in cells[[arm, 0]]]


def test_ratios_match_statsmodels(fit):
    for arm in (1, 2):
        table = Table2x2(two_by_two(CELLS.sum(axis=0), arm))
        odds, risks = fit.sandwich().odds_ratio().summary(), fit.sandwich().ratio().summary()
        expected = [table.oddsratio, *table.oddsratio_confint(), table.oddsratio_pvalue()]
        assert_allclose(odds.drop(columns="se").loc[f"odds_ratio[{arm}]"], expected)
        expected = [table.riskratio, *table.riskratio_confint(), table.riskratio_pvalue()]
        assert_allclose(risks.drop(columns="se").loc[f"ratio[{arm}]"], expected)


def test_common_odds_ratios_match_statsmodels(fit):
    found = fit.mantel_haenszel("stratum", level=0.9)
    for arm in (1, 2):
        table = StratifiedTable([two_by_two(x, arm) for x in CELLS[:3]])
        row = found.odds_ratio.loc[f"odds_ratio[{arm}]"]
        expected = [table.oddsratio_pooled, *table.oddsratio_pooled_confint(0.1)]
        assert_allclose(row.drop("z"), [*expected, table.test_null_odds().pvalue])
    assert list(found.table["subjects"]) == list(CELLS[..., 1].sum(axis=0))
    assert "stratified by stratum: chi2(2)" in repr(found)


def test_without_strata_the_test_is_pearson_s_but_for_one_subject(fit):
    events, subjects = CELLS.sum(axis=0).T
    pearson = stats.chi2_contingency([events, subjects - events]).statistic
    assert fit.mantel_haenszel().statistic == pytest.approx(pearson * (1 - 1 / subjects.sum()))


def test_score_limits_of_a_ratio_are_where_statsmodels_test_rejects(fit):
    control, arm = CELLS.sum(axis=0)[:2]
    for limit in fit.miettinen_nurminen(measure="ratio").conf_int().loc["ratio[1]"]:
        test = score_test_proportions_2indep(*arm, *control, value=limit, compare="ratio")
        assert test.pvalue == pytest.approx(0.05)


def score_by_search(cells, value, measure):
    """The stratified statistic, with each restricted likelihood maximised numerically."""
    shift, slope = (value, 1.0) if measure == "difference" else (0.0, value)
    total = variance = 0.0
    for (x0, n0), (x1, n1) in cells:
        second = optimize.minimize_scalar(
            lambda p, x=(x0, x1), n=(n0, n1): (
                -stats.binom.logpmf(x, n, [p, shift + slope * p]).sum()
            ),
            bounds=(max(0, -shift), min(1, (1 - shift) / slope)),
            options={"xatol": 1e-11},
        ).x
        first, weight = shift + slope * second, n0 * n1 / (n0 + n1)
        spread = first * (1 - first) / n1 + slope**2 * second * (1 - second) / n0
        total += weight * (x1 / n1 - shift - slope * x0 / n0)
        variance += weight**2 * spread * (n0 + n1) / (n0 + n1 - 1)
    return total / np.sqrt(variance)


@pytest.mark.parametrize("measure", ["difference", "ratio"])
def test_stratified_limits_invert_the_score_test(fit, measure):
    found = fit.miettinen_nurminen("stratum", measure=measure).summary()
    for arm in (1, 2):
        values = found.loc[f"{measure}[{arm}]", ["lower", "estimate", "upper"]]
        z = [score_by_search(CELLS[:3][:, [0, arm]], x, measure) for x in values]
        assert_allclose(z, stats.norm.ppf([0.975, 0.5, 0.025]), atol=1e-6)
    assert_allclose(found["p_value"], fit.mantel_haenszel("stratum").odds_ratio["p_value"])


def test_a_margin_is_tested_by_the_score(fit):
    limits = fit.miettinen_nurminen("stratum")
    lower = limits.conf_int().loc["difference[2]", "lower"]
    assert limits.non_inferiority(-lower, "difference[2]").p_value == pytest.approx(0.025)
    with pytest.raises(jc.SpecificationError, match="the fit itself"):
        limits.contrast(lambda p: 2 * p["difference[2]"])


@pytest.mark.parametrize(
    ("control", "arm", "expected"),
    [  # BinomDiffCI(method = "mn") of DescTools 0.99.60
        ((0, 20), (0, 10), (-0.1657602191, 0.2843813896)),
        ((0, 20), (10, 10), (0.7156186104, 1.0)),
        ((0, 29), (5, 56), (-0.03259656153, 0.1933309713)),
    ],
)
def test_empty_cells_have_score_limits(control, arm, expected):
    assert_allclose(fit_of(control, arm).miettinen_nurminen().conf_int().iloc[0], expected, 1e-6)


def test_an_empty_cell_gets_no_made_up_ratio():
    fit = fit_of((5, 56), (0, 29))
    for method in (fit.ratio, fit.odds_ratio):
        with pytest.raises(jc.IdentificationError, match=r"mean\[1\] is 0.*miettinen_nurminen"):
            method()
    row = fit.miettinen_nurminen(measure="ratio").summary().iloc[0]
    assert row["estimate"] == row["lower"] == 0
    test = score_test_proportions_2indep(0, 29, 5, 56, value=row["upper"], compare="ratio")
    assert test.pvalue == pytest.approx(0.05)
    assert "no interval" in repr(fit.mantel_haenszel())
    with pytest.raises(jc.IdentificationError, match="between 0 and 1"):
        fit_of((5, 56), (29, 29)).odds_ratio()


def test_with_no_events_only_the_difference_has_limits():
    fit = fit_of((0, 20), (0, 10))
    with pytest.raises(jc.IdentificationError, match="nothing to test"):
        fit.mantel_haenszel()
    with pytest.raises(jc.IdentificationError, match="measure='difference'"):
        fit.miettinen_nurminen(measure="ratio")


@pytest.mark.parametrize("method", ["mantel_haenszel", "miettinen_nurminen"])
def test_counts_are_refused_where_they_would_be_wrong(fit, method):
    frame = frame_of(CELLS).assign(site=lambda x: x.index % 40, w=lambda x: 1 + x.index % 2)
    lost = jc.Panel(frame.assign(y=frame["y"].mask(frame["site"] < 5)), **ROLES)
    fits = {
        "in clusters": jc.ITT().fit(jc.Panel(frame, cluster="site", **ROLES)),
        "sampling weights": jc.ITT().fit(jc.Panel(frame, weights="w", **ROLES)),
        "weights subjects": jc.ITT(censoring="stratum").fit(lost),
        "adjusted": fit.adjusted("stratum"),
        "first fit": fit.ratio(),
        "0s and 1s": jc.ITT().fit(jc.Panel(frame, **ROLES | {"outcome": "w"})),
    }
    for reason, other in fits.items():
        with pytest.raises(jc.SpecificationError, match=reason):
            getattr(other, method)()
    with pytest.raises(jc.SpecificationError, match="known at entry"):
        getattr(fit, method)("y")
    with pytest.raises(jc.IdentificationError, match="determine the arm"):
        getattr(fit, method)("arm")
    observed = getattr(jc.ITT(censoring="1").fit(lost), method)()
    assert observed.table["subjects"].sum() == (frame["site"] >= 5).sum()
    assert "are left out" in repr(observed)


def test_an_event_by_the_horizon_is_counted_if_nobody_is_censored_before(fit):
    frame = frame_of(CELLS).assign(id=lambda x: x.index)
    frame["stop"] = np.where(frame["y"], 1 + frame["id"] % 2, 3 + frame["id"] % 4)
    frame["event"] = frame["y"] | (frame["stop"] == 5)
    roles = {"id": "id", "arm": "arm", "control": 0, "event": "event"}
    rows = frame.loc[frame.index.repeat(frame["stop"])]
    rows = rows.assign(time=rows.groupby("id").cumcount() + 1)
    rows["event"] &= rows["time"] == rows["stop"]
    in_time = jc.ITT().fit(jc.Episodes(frame, stop="stop", **roles))
    by_period = jc.ITT().fit(jc.Panel(rows, time="time", **roles))
    for risks, later in ((in_time, 3.5), (by_period, 4)):
        found = risks.at(3).mantel_haenszel("stratum")
        assert found.statistic == pytest.approx(fit.mantel_haenszel("stratum").statistic)
        assert_allclose(risks.at(3).odds_ratio().params, fit.odds_ratio().params)
        with pytest.raises(jc.SpecificationError, match="not followed from the start until"):
            risks.at(later).miettinen_nurminen()
    assert_allclose(in_time.odds_ratio().at(2).params, fit.odds_ratio().params)
    with pytest.raises(jc.SpecificationError, match="restricted means"):
        in_time.rmst(3).odds_ratio()


def test_actg175_matches_r():
    """mantelhaen.test of R 4.5.3, and BinomDiffCI of DescTools 0.99.60."""
    data = jc.Panel(
        datasets.actg175(), arm="arms", control=0, outcome="cd496 >= cd40", better="higher"
    )
    fit = jc.ITT(missing="non_response").fit(data)
    test = fit.mantel_haenszel("strat")
    assert (test.statistic, test.df) == (pytest.approx(35.51611116), 3)
    expected = [2.027683343, 1.515848955, 2.712341309, 23.09768027**0.5]
    assert_allclose(test.odds_ratio.iloc[0, :4], expected, 1e-6)
    limits = fit.miettinen_nurminen().conf_int().iloc[0]
    assert_allclose(limits, [0.07481893626, 0.1769944849], 1e-6)


def odds_ratio(p):
    return p["mean[new]"] / (1 - p["mean[new]"]) * (1 - p["mean[standard]"]) / p["mean[standard]"]


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [jc.IPCW, jc.SNMM])
def test_a_corrected_odds_ratio_is_the_contrast_that_one_would_write(estimator):
    frame = jc.simulate.equivalence_trial(300).frame
    data = jc.Panel(
        frame, id="id", time="time", arm="arm", control="standard", treatment="a", outcome="y > 50"
    )
    fit = estimator(propensity="C(time) + x").fit(data)
    found, written = fit.odds_ratio(), fit.contrast(odds_ratio)
    assert_allclose(found.summary(), written.summary(), 1e-6)
    assert_allclose(found.bootstrap(20).draws, written.bootstrap(20).draws, 1e-6)
    tables = [x.sensitivity(eta=[0, 0.02]).table[["lower", "upper"]] for x in (found, written)]
    assert_allclose(*tables, 1e-6)


@pytest.mark.slow
def test_the_ratios_of_a_fit_of_psi_have_intervals():
    fit = jc.RPSFTM().fit(jc.simulate.switching_trial(300).data())
    for method in ("ratio", "odds_ratio"):
        found, expected = getattr(fit, method)(draws=30), getattr(fit.at(draws=30), method)()
        assert_allclose(found.summary(), expected.summary())
