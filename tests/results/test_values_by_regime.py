"""alpha3 for regimes that are compared, and which of several differences a search is about."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy.special import expit

import jaxcausal as jc

REGIMES = {"never": 0, "always": 1}
OPPOSITE = {"never": -0.24, "always": 0.24}


def confounded(n=3000):
    """The treatment does nothing. A hidden u acts exactly as x does."""
    random = np.random.default_rng(1)
    x, u, noise = random.normal(size=(3, n))
    a = random.binomial(1, expit(0.5 * x + 0.5 * u))
    return pd.DataFrame({"x": x, "a": a, "y": x + u + noise, "arm": np.arange(n) % 2})


DATA = jc.Panel(confounded(), outcome="y", treatment="a")


@pytest.fixture(scope="module")
def fit():
    return jc.IPCW(regime=REGIMES, propensity="x").fit(DATA)


def test_values_by_regime_are_those_of_separate_fits(fit):
    means = [
        jc.IPCW(regime=REGIMES[name], propensity="x", alpha3=x).fit(DATA).params["mean"]
        for name, x in OPPOSITE.items()
    ]
    both = jc.IPCW(regime=REGIMES, propensity="x", alpha3=OPPOSITE).fit(DATA)
    curve = fit.sensitivity(alpha3={name: [0, x] for name, x in OPPOSITE.items()})
    table = curve.table.query("parameter == 'difference'")
    assert list(table.columns[:2]) == ["alpha3[never]", "alpha3[always]"]
    assert both.params["difference"] == pytest.approx(means[1] - means[0])
    np.testing.assert_allclose(
        table[["estimate", "se"]].iloc[[0, -1]],
        [[x.params["difference"], x.se["difference"]] for x in (fit, both)],
    )
    assert abs(both.params["difference"]) < 3 * both.se["difference"] < fit.params["difference"]
    assert curve.tipping_point().value is not None


def test_a_shared_value_is_refused(fit):
    three = jc.IPCW(regime=REGIMES | {"again": lambda rows: 1 + 0 * rows["x"]}, propensity="x").fit(
        DATA
    )
    for call in (
        lambda: jc.IPCW(regime=REGIMES, propensity="x", alpha3=0.2).fit(DATA),
        lambda: three.sensitivity(alpha3=[0, 0.2]),
        lambda: fit.posterior(alpha3=dist.Normal(0, 0.2)),
    ):
        with pytest.raises(jc.SpecificationError, match=r"each regime its own.*'never'"):
            call()
    slopes = fit.slopes("alpha3").loc["difference"]
    assert slopes["alpha3[never]"] > 0 > slopes["alpha3[always]"]


def test_one_grid_for_two_regimes_stands_for_one_confounder(fit):
    curve = fit.sensitivity(alpha3=[0, 0.24, 0.5])
    both = jc.IPCW(regime=REGIMES, propensity="x", alpha3=OPPOSITE).fit(DATA)
    np.testing.assert_allclose(curve.table.query("alpha3 == 0.24")["estimate"], both.params)
    apart = fit.slopes("alpha3")
    np.testing.assert_allclose(
        curve.slopes["slope"][:3], apart["alpha3[always]"] - apart["alpha3[never]"]
    )
    found = curve.tipping_point()
    assert 0.1 < found.value < 0.3
    for text in (str(curve), str(found), curve.plot().get_xlabel()):
        assert "minus it in regime never" in text


@pytest.mark.slow
def test_priors_by_regime(fit):
    centres = np.array([*OPPOSITE.values()])
    by_name = {name: dist.Normal(x, 1e-3) for name, x in OPPOSITE.items()}
    for prior in (by_name, dist.Normal(centres, 1e-3)):
        draws = fit.posterior(alpha3=prior, draws=100).posterior
        found = draws["alpha3"].mean(["chain", "draw"]).sel(regime=[*OPPOSITE])
        np.testing.assert_allclose(found, centres, atol=1e-3)
        assert abs(draws["difference"].mean()) < 3 * draws["difference"].std()


@pytest.mark.slow
def test_arms_that_cross_over_need_their_own_values():
    data = jc.Panel(confounded(), outcome="y", treatment="a", arm="arm", control=0)
    crossing = jc.IPCW(regime={0: 0, 1: 1}, propensity="x").fit(data)
    with pytest.raises(jc.SpecificationError, match="each arm its own"):
        crossing.posterior(alpha3=dist.Normal(0, 0.2))
    assert "minus it in arm 0" in str(crossing.sensitivity(alpha3=[0, 0.2]))
    assert crossing.sensitivity(alpha3={0: [-0.24, 0], 1: [0, 0.24]}).tipping_point()
    jc.IPCW(regime=0, propensity="x").fit(data).sensitivity(alpha3=[0, 0.2])


def test_absurd_sizes_are_refused(fit):
    many = np.linspace(0, 1, 1000)
    for options in (
        {"alpha3": {"never": range(10**10)}},
        {"alpha3": {"never": many, "always": many}},
        {"alpha3": {"never": many}, "interval": "bootstrap", "draws": 10**5},
    ):
        with pytest.raises(jc.SpecificationError, match="too many"):
            fit.sensitivity(**options)


@pytest.mark.slow
def test_a_search_is_about_the_arm_that_was_varied():
    frame = confounded().assign(arm=np.resize(["control", "high", "low"], 3000))
    data = jc.Panel(frame, outcome="y", treatment="a", arm="arm", control="control")
    fit = jc.IPCW(regime=0, propensity="x").fit(data)
    curve = fit.sensitivity(alpha3={"low": [-0.5, 0, 0.5]})
    found = curve.tipping_point()
    assert found and found.value == curve.tipping_point("difference[low]").value
    assert "difference[low]" in str(curve) and "difference[low]" in curve.plot().get_ylabel()
    with pytest.raises(jc.SpecificationError, match=r"difference\[high\], difference\[low\]"):
        fit.sensitivity(alpha3={"control": [-0.5, 0, 0.5]}).tipping_point()


@pytest.mark.filterwarnings("error")
def test_a_margin_with_one_limit_tips_where_the_lower_limit_reaches_it(fit):
    curve = fit.sensitivity(alpha3={"always": [0, 0.5, 1]})
    found = curve.tipping_point(margin=(-0.1, np.inf))
    there = jc.IPCW(regime=REGIMES, propensity="x", alpha3={"always": found.value}).fit(DATA)
    assert found.conclusion == "non-inferiority verdict"
    assert there.conf_int().loc["difference", "lower"] == pytest.approx(-0.1, abs=1e-5)
