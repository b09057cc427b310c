"""Non-inferiority has one verdict, in its sentence, its searches and every plot."""

import numpy as np
import pytest
from scipy import stats

import jaxcausal as jc
from tests import datasets


@pytest.fixture(scope="module")
def two(doses):
    return doses[doses["arm"] != "high"]


@pytest.fixture(scope="module")
def fit(two, itt):
    return itt(two).sandwich()


def drawn_intervals(ax):
    lines = (x for x in ax.lines if len(x.get_xdata()) == 2 and np.ptp(x.get_xdata()) > 0)
    return [tuple(x.get_xdata()) for x in lines]


@pytest.mark.parametrize(("better", "sign"), [("higher", 1), ("lower", -1)])
def test_the_margin_lies_on_the_worse_side(two, itt, better, sign):
    fit = itt(two, better=better).sandwich()
    estimate, se = fit.params["difference"], fit.se["difference"]
    result = fit.non_inferiority(0.3)
    assert result.threshold == -0.3 * sign
    assert result.p_value == pytest.approx(stats.norm.sf((sign * estimate + 0.3) / se))
    assert (result.lower, result.upper) == pytest.approx(fit.conf_int().loc["difference"].values)
    edge = 1.959964 * se - sign * estimate
    assert fit.non_inferiority(edge + 1e-4).shown and not fit.non_inferiority(edge - 1e-4).shown
    assert fit.non_inferiority(edge - 1e-4, alpha=0.05).shown
    assert "is not shown" in repr(fit.non_inferiority(edge - 1e-4))


def test_the_margin_of_a_ratio_is_a_factor(fit):
    ratio = fit.ratio()
    log, se = np.log(ratio.params.iloc[0]), (ratio.se / ratio.params).iloc[0]
    assert ratio.non_inferiority(1.25).threshold == pytest.approx(0.8)
    assert ratio.non_inferiority(1.25).p_value == pytest.approx(
        stats.norm.sf((log - np.log(0.8)) / se)
    )
    assert ratio.non_inferiority(1.25, better="lower").threshold == 1.25
    with pytest.raises(jc.SpecificationError, match="factor above 1"):
        ratio.non_inferiority(0.8)


@pytest.mark.parametrize("margin", [0, -0.3, (-0.3, np.inf), True, np.nan, np.inf, "0.3", None])
def test_a_margin_is_one_positive_number(fit, margin):
    with pytest.raises(jc.SpecificationError, match="one positive number"):
        fit.non_inferiority(margin)


def test_nothing_is_guessed(doses, two, itt, fit):
    for call, words in (
        (lambda: itt(two, better=None).non_inferiority(0.3), "better="),
        (lambda: itt(two, control=None).non_inferiority(0.3), "control="),
        (lambda: itt(doses).non_inferiority(0.3), r"difference\[high\]"),
        (lambda: fit.non_inferiority(0.3, "mean[low]"), "no effect"),
        (lambda: itt(two.assign(y=two["y"] > 1)).non_inferiority(10), "write 0.1"),
        (lambda: jc.compare(fit).plot(margin=1, non_inferiority=1), "not both"),
    ):
        with pytest.raises(jc.SpecificationError, match=words):
            call()


def test_a_bootstrap_decides_by_its_percentiles(fit):
    replicates = fit.bootstrap(200)
    lower = replicates.conf_int().loc["difference", "lower"]
    assert replicates.non_inferiority(-lower).p_value == pytest.approx(0.025)
    assert replicates.non_inferiority(1).lower == pytest.approx(lower)
    assert replicates.non_inferiority(1).shown and replicates.equivalence(1).equivalent
    doubled = replicates.contrast(lambda p: 2 * p["difference"])
    assert doubled.non_inferiority(-2 * lower).p_value == pytest.approx(0.025)
    with pytest.raises(jc.SpecificationError, match="draws="):
        fit.bootstrap(20).non_inferiority(1)


def test_pooled_fits_decide_by_their_own_interval(two, itt):
    noise = np.random.default_rng(1).normal(0, 0.5, (3, len(two)))
    pooled = jc.pool([itt(two.assign(y=two["y"] + x)) for x in noise])
    lower = pooled.conf_int().loc["difference", "lower"]
    assert pooled.non_inferiority(-lower).p_value == pytest.approx(0.025)


@pytest.mark.parametrize(
    ("keywords", "level"),
    [
        ({}, 0.95),
        ({"margin": 0.3}, 0.9),
        ({"margin": 0.3, "alpha": 0.1}, 0.8),
        ({"non_inferiority": 0.3}, 0.95),
        ({"non_inferiority": 0.3, "alpha": 0.05}, 0.9),
    ],
)
def test_a_plot_draws_the_interval_that_decides(fit, keywords, level):
    expected = pytest.approx(tuple(fit.conf_int(level).loc["difference"]))
    for ax in (jc.compare(fit).plot(**keywords), fit.subgroups("sex").plot(**keywords)):
        assert drawn_intervals(ax)[0] == expected and f"{level:.0%}" in ax.get_xlabel()
    if "non_inferiority" in keywords:
        verdict = fit.non_inferiority(0.3, alpha=keywords.get("alpha", 0.025))
        assert drawn_intervals(verdict.plot()) == [expected]


@pytest.mark.slow
def test_the_tipping_point_the_statement_and_the_posterior_are_those_of_the_verdict():
    data = jc.simulate.equivalence_trial(500).data()
    fit = jc.IPCW(propensity="C(time) + x").fit(data)
    curve = fit.sensitivity(alpha3={"new": np.linspace(-0.1, 0.1, 5)})
    tipping = curve.tipping_point(non_inferiority=2.5)
    there = jc.IPCW(propensity="C(time) + x", alpha3={"new": tipping.value, "standard": 0.0})
    assert there.fit(data).non_inferiority(2.5).p_value == pytest.approx(0.025, rel=1e-3)
    assert "Non-inferiority is no longer shown" in repr(tipping)
    assert "95%" in curve.plot(non_inferiority=2.5).get_ylabel()
    assert "90%" in curve.plot(margin=2.5).get_ylabel()

    robustness = fit.robustness(non_inferiority=2.5)
    value = robustness.table["value"].iloc[0]
    worst = jc.IPCW(propensity="C(time) + x", eta={"new": value, "standard": -value})
    assert worst.fit(data).non_inferiority(2.5).p_value == pytest.approx(0.025, rel=1e-3)
    assert "shows non-inferiority" in " ".join(repr(robustness).split())

    posterior = fit.posterior(draws=100)
    draws = posterior.posterior["difference"].to_numpy().ravel()
    chances = jc.posterior_probabilities(posterior, non_inferiority=1)
    assert chances["non_inferiority"] == np.mean(draws > -1) and np.isnan(chances["equivalence"])
    for keywords, tail in (({"non_inferiority": 1}, 0.025), ({"margin": 1}, 0.05)):
        (ends,) = drawn_intervals(jc.plot_posterior(posterior, **keywords).axes[0])
        assert ends == pytest.approx(np.quantile(draws, [tail, 1 - tail]))


@pytest.mark.slow
def test_bounds_are_drawn_with_all_of_alpha_at_either_end(two):
    frame = two.assign(y=two["y"] > 1, a=two["age"] > 75)
    data = jc.Panel(frame, outcome="y", treatment="a", arm="arm", control="placebo")
    fit = jc.Bounds().fit(data)
    expected = fit.bounds(0.95).loc["difference", ["ci_lower", "ci_upper"]]
    assert drawn_intervals(jc.compare(fit).plot(margin=0.3))[0] == pytest.approx(tuple(expected))


@pytest.mark.slow
def test_actg175_shows_didanosine_alone_non_inferior_at_5_percent_and_not_at_2_5():
    frame = datasets.actg175().query("arms in (1, 3)")
    data = jc.Episodes(frame, stop="days", event="cens", arm="arms", control=1, better="lower")
    ratio = jc.ITT().fit(data).hazard_ratio(se="model")
    log, se = 0.1750777196, 0.1323725569  # coxph of survival 3.8.12
    result = ratio.non_inferiority(1.5)
    assert result.p_value == pytest.approx(stats.norm.cdf((log - np.log(1.5)) / se), rel=1e-6)
    assert not result.shown and ratio.non_inferiority(1.5, alpha=0.05).shown
