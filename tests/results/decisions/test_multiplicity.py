"""Dunnett's test, Holm's and a fixed sequence, against exact integrals and other software."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from statsmodels.stats.multitest import multipletests

import jaxcausal as jc
from jaxcausal.results.decisions.largest_statistic import LargestStatistic
from tests import datasets

HIGH, LOW = "difference[high]", "difference[low]"


@pytest.fixture(scope="module")
def fit(doses, itt):
    return itt(doses)


def beyond_any(statistic, loadings, df, two_sided):
    """By quadrature, for statistics whose correlations are products of their loadings."""
    z, weights = np.polynomial.hermite_e.hermegauss(120)
    u, shares = np.polynomial.legendre.leggauss(400)
    scale = np.ones_like(u) if np.isinf(df) else np.sqrt(stats.chi2.ppf((u + 1) / 2, df) / df)
    limit, inside = statistic * scale[:, None], 1.0
    for x in loadings:
        below, above = (special.ndtr((c - x * z) / np.sqrt(1 - x**2)) for c in (-limit, limit))
        inside = inside * (above - below * two_sided)
    return 1 - shares @ inside @ weights / 2 / weights.sum()


@pytest.mark.parametrize("two_sided", [True, False])
@pytest.mark.parametrize("df", [8, np.inf])
@pytest.mark.parametrize("loadings", [[0.7], [0.7, 0.7], [0.3, -0.8, 0.9], [0.7] * 5], ids=len)
def test_the_law_of_the_largest_statistic(loadings, df, two_sided):
    correlation = np.outer(loadings, loadings) + np.diag(1 - np.square(loadings))
    law = LargestStatistic(correlation, two_sided=two_sided)
    for statistic in (1.0, 2.3, 3.5) if two_sided else (-0.5, 1.0, 2.3, 3.5):
        plain = stats.t.sf(statistic, df) * (1 + two_sided)
        expected = beyond_any(statistic, loadings, df, two_sided)
        assert law.adjusted(plain, df) == pytest.approx(expected, rel=1e-3)
    assert law.adjusted(law.unadjusted(0.05, df), df) == pytest.approx(0.05)


def test_a_comparison_that_is_made_twice_costs_nothing():
    law = LargestStatistic(np.ones((2, 2)), two_sided=True)
    assert law.adjusted(0.03, np.inf) == pytest.approx(0.03)
    assert law.adjusted(0.0, 5) == 0 and law.adjusted(1.0, 5) == 1


def small(doses, itt):
    return itt(doses[:24])


def few_events(doses, itt):
    return itt(doses.assign(y=np.isin(np.arange(360), [0, 3, 6, 9, 12, 15, 18, 21, 2])))


@pytest.mark.filterwarnings("ignore::jaxcausal.JaxCausalWarning")
@pytest.mark.parametrize("make", [small, few_events, lambda doses, itt: itt(doses).ratio()])
def test_dunnetts_limits_reach_no_effect_at_the_adjusted_p_value(doses, itt, make):
    fit = make(doses, itt)
    table = fit.multiplicity("dunnett")
    plain, null = fit.summary()["p_value"][table.index], float("ratio" in table.index[0])
    assert (plain <= table["p_value"]).all() and (table["p_value"] <= 2 * plain).all()
    for name, p_value in table["p_value"].items():
        ends = fit.multiplicity("dunnett", level=1 - p_value).loc[name, ["lower", "upper"]]
        assert (ends - null).abs().min() < 1e-6
    pd.testing.assert_frame_equal(table, fit.multiplicity("dunnett"), check_exact=True)


@pytest.mark.filterwarnings("ignore::jaxcausal.JaxCausalWarning")
def test_arms_without_events_are_not_taken_for_one_arm(doses, itt):
    fit = itt(doses.assign(y=np.isin(np.arange(360), np.arange(0, 18, 3))))
    assert fit.cov.loc[HIGH, LOW] == pytest.approx(fit.cov.loc[HIGH, HIGH])
    adjusted, plain = fit.multiplicity("dunnett")["p_value"], fit.summary()["p_value"]
    assert adjusted[HIGH] > 1.5 * plain[HIGH]


def test_holm_is_that_of_statsmodels_with_bonferronis_intervals(fit):
    table = fit.multiplicity("holm")
    expected = multipletests(fit.summary()["p_value"][[HIGH, LOW]], method="holm")[1]
    np.testing.assert_allclose(table["p_value"], expected)
    np.testing.assert_allclose(table[["lower", "upper"]], fit.conf_int(0.975).loc[[HIGH, LOW]])


def test_a_fixed_sequence_follows_the_order_and_guesses_none(fit):
    plain = fit.summary()["p_value"]
    assert plain[HIGH] < 0.05 < plain[LOW]
    forwards = fit.multiplicity("fixed_sequence", [HIGH, LOW])
    assert forwards["p_value"].to_dict() == {HIGH: plain[HIGH], LOW: plain[LOW]}
    backwards = fit.multiplicity("fixed_sequence", [LOW, HIGH])
    assert list(backwards["p_value"].items()) == [(LOW, plain[LOW]), (HIGH, plain[LOW])]
    for unordered in (None, "difference", {HIGH, LOW}):
        with pytest.warns(jc.IdentificationWarning, match="order"):
            assert set(fit.multiplicity("fixed_sequence", unordered)["p_value"]) == {plain[LOW]}


def test_a_margin_makes_the_tests_one_sided(fit):
    table = fit.multiplicity("holm", non_inferiority=0.2)
    plain = [fit.non_inferiority(0.2, name).p_value for name in table.index]
    np.testing.assert_allclose(table["p_value"], multipletests(plain, method="holm")[1])
    lower = fit.multiplicity("dunnett", non_inferiority=1).loc[LOW, "lower"]
    at_limit = fit.multiplicity("dunnett", non_inferiority=-lower)
    assert at_limit.loc[LOW, "p_value"] == pytest.approx(0.025) == at_limit.attrs["alpha"]


def test_what_is_refused(doses, itt, fit):
    for call, words in (
        (lambda: fit.multiplicity("tukey"), "'holm'"),
        (lambda: fit.multiplicity("holm", [HIGH, HIGH]), "once"),
        (lambda: fit.multiplicity("holm", []), "once"),
        (lambda: fit.multiplicity("holm", ["difference[hihg]"]), "Did you mean"),
        (lambda: fit.multiplicity("holm", ["mean[low]"]), "no effect"),
        (lambda: fit.multiplicity("holm", level=95), "level="),
        (lambda: fit.multiplicity("holm", better="lower"), "two-sided"),
        (lambda: itt(doses, control=None).multiplicity("dunnett"), "control="),
    ):
        with pytest.raises(jc.SpecificationError, match=words):
            call()


@pytest.mark.slow
def test_actg175_matches_multcomp():
    """multcomp 1.4.32: glht of lm, with the HC0 covariance and normal limits."""
    roles = {"outcome": "cd820 - cd80", "arm": "arms", "control": 0, "better": "higher"}
    fit = jc.ITT().fit(jc.Panel(datasets.actg175(), **roles)).sandwich()
    table = fit.multiplicity("dunnett")
    np.testing.assert_allclose(table["p_value"], [0.5763733, 0.4820297, 0.2376655], atol=2e-5)
    np.testing.assert_allclose(table["lower"], [-27.06564, -69.04040, -13.05131], atol=2e-3)
    np.testing.assert_allclose(table["upper"], [72.45507, 22.12709, 73.94983], atol=2e-3)
    holm = fit.multiplicity("holm")["p_value"]
    np.testing.assert_allclose(holm, [0.4526714657, 0.4526714657, 0.2994595453], rtol=1e-7)
    one_sided = fit.multiplicity("dunnett", non_inferiority=30)["p_value"]
    np.testing.assert_allclose(one_sided, [0.0173514, 0.6174554, 0.0015670], atol=2e-5)


@pytest.mark.slow
def test_the_hazard_ratios_of_colon_match_multcomp(colon):
    """multcomp 1.4.32: glht of coxph. Its critical value is that of a search to 1e-6."""
    data = jc.Episodes(colon, stop="time", event="status", arm="rx", control="Obs")
    table = jc.ITT().fit(data).hazard_ratio(se="model").multiplicity("dunnett")
    np.testing.assert_allclose(table["p_value"], [0.959317135, 0.003426578], rtol=1e-4)
    np.testing.assert_allclose(table["lower"], [0.762487487, 0.529948888], rtol=1e-5)
    np.testing.assert_allclose(table["upper"], [1.243455571, 0.897227490], rtol=1e-5)
