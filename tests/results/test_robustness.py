"""The benchmarks of the guide, and the statement of how robust a conclusion is."""

import dataclasses

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxcausal as jc
from tests.estimators.common.fits import fitted
from tests.estimators.examples import EXAMPLES
from validation.cases import hidden_confounding

BOTH = {"never": 0, "always": 1}
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def data():
    generator, n = np.random.default_rng(0), 1000
    x, z, w = generator.normal(size=(3, n))
    a = generator.random(n) < 1 / (1 + np.exp(-0.3 * x - 0.2 * z))
    y = 2 * a + x + z + generator.normal(size=n)
    frame = pd.DataFrame({"x": x, "z": z, "w": w, "a": a * 1, "y": y})
    return jc.Panel(frame, outcome="y", treatment="a", better="higher")


@pytest.fixture(scope="module")
def fit(data):
    return jc.IPW(regime=BOTH, propensity="x + z + w").fit(data)


def test_groups_and_all_covariates_together(fit, data):
    guide = fit.sensitivity_guide(groups={"both": ["x", "z"]})
    table = guide.covariates.set_index("covariate")
    assert list(table.index) == ["w", "x", "z", "both", "all"]
    for name, formula in {"both": "w", "all": "1"}.items():
        reduced = dataclasses.replace(fit.estimator, propensity=formula).fit(data)
        shift = reduced.params["difference"] - fit.params["difference"]
        assert list(table.loc[name, ["shift", "value"]]) == pytest.approx([shift, shift])
    prior = guide.prior("both")
    assert prior.loc == 0 and prior.icdf(0.975) == pytest.approx(table.loc["both", "value"], 1e-5)
    with pytest.raises(jc.SpecificationError, match=r"'zz', which is not a covariate.*'z'"):
        fit.sensitivity_guide(groups={"both": ["x", "zz"]})
    with pytest.raises(jc.SpecificationError, match="no value for 'age'"):
        guide.prior("age")


def test_the_smallest_violation_is_the_tipping_point(fit):
    found = fit.robustness()
    (row,) = found.table.to_dict("records")
    assert row["value"] == pytest.approx(fit.conf_int().loc["difference", "lower"], 1e-5)
    assert (row["name"], row["benchmark"], row["shift"]) == (
        "eta",
        "x",
        pytest.approx(-row["value"]),
    )
    widest = np.sqrt((fit.params / 1.644854) ** 2 - fit.se**2)["difference"]
    assert row["prior_sd"] == pytest.approx(widest, 1e-3)
    words = " ".join(str(found).split())
    assert f"y would anyway have been {row['value']:.3g} higher in the treated" in words
    assert "The chance of benefit stays above 95%" in words
    assert len(found.plot().axes) == 1


def test_with_a_margin_it_is_about_the_verdict(fit):
    found = fit.robustness(margin=(1, np.inf))
    assert found.table["value"].item() == pytest.approx(fit.conf_int().iloc[-1, 0] - 1, 1e-5)
    assert "shows non-inferiority" in " ".join(str(found).split())


@slow
def test_the_widest_prior_leaves_a_chance_of_95_percent(fit):
    prior = dist.Normal(0, fit.robustness().table["prior_sd"].item())
    chances = jc.posterior_probabilities(fit.posterior(eta=prior, draws=4000))
    assert chances["benefit"] == pytest.approx(0.95, abs=0.012)


@slow
def test_each_arm_is_biased_in_its_worst_direction():
    study = jc.simulate.dropout_trial(300)
    fit = jc.ReferenceBased(strategy="missing_at_random").fit(study.data())
    (row,) = fit.robustness().table.to_dict("records")
    one, other = study.data().arms
    grid = {one: [row["value"]], other: [-row["value"]]}
    there = fit.sensitivity(delta=grid).table.set_index("parameter").loc["difference"]
    assert min(abs(there[["lower", "upper"]])) < 1e-4
    assert row["direction"] == f"the opposite sign in arm {other!r}"


@slow
@pytest.mark.filterwarnings("ignore::jaxcausal.JaxCausalWarning")
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda x: x.name)
def test_every_fit_has_a_statement(example):
    found = fitted(example).robustness(draws=20)
    assert str(found).endswith(".") and "nan" not in str(found) and "{" not in str(found)
    assert found.table["statement"].str.len().gt(40).all()


def test_a_plan_asks_for_it_with_one_key(data, fit, tmp_path):
    (plan := tmp_path / "plan.toml").write_text(
        "format = 1\ndata = {outcome = 'y', treatment = 'a', better = 'higher'}\n"
        "[estimators.IPW]\nregime = {never = 0, always = 1}\npropensity = 'x + z + w'\n"
        "robustness = true\ne_value = true\nsensitivity.eta = [0, 3]"
    )
    results = jc.run_plan(plan, data=data._frame, out=tmp_path / "out")
    statement = fit.robustness().table["statement"].item()
    assert results["robustness"]["statement"].item() == statement
    assert jc.load_results(tmp_path / "out")["robustness"]["statement"].item() == statement
    section = (tmp_path / "out" / "report.html").read_text().partition('id="sensitivity"')[2]
    assert 0 < section.index("would anyway have been") < section.index("Over 2 points")


@slow
@pytest.mark.filterwarnings("ignore::jaxcausal.JaxCausalWarning")
def test_the_posterior_covers_a_truth_that_is_drawn_from_the_prior():
    covered, estimator = [], jc.IPW(regime=BOTH, propensity="x", censoring="x")
    for seed, eta in enumerate(np.random.default_rng(0).normal(0, 0.2, 400)):
        study = hidden_confounding.cohort(500, periods=2, eta=eta, seed=seed)
        fit = estimator.fit(study.data())
        draws = fit.posterior(eta=dist.Normal(0, 0.2), draws=400, seed=seed).posterior["difference"]
        lower, upper = np.quantile(draws, [0.025, 0.975])
        covered.append(lower <= study.truth["difference"] <= upper)
    assert 0.93 <= np.mean(covered) <= 0.98


@pytest.mark.slow
def test_each_comparison_has_its_own_benchmarks_and_e_value(tmp_path):
    study = jc.simulate.feedback_study(600, periods=2)
    regimes = {"never": 0, "late": [0, 1], "always": 1}
    fit = jc.IPW(regime=regimes, propensity="x + z + lag(a)").fit(study.data())
    guide = fit.sensitivity_guide("eta").covariates.set_index(["covariate", "regime"])["value"]
    found = fit.robustness().table.set_index("parameter")["all_value"]
    (plan := tmp_path / "plan.toml").write_text(
        "format = 1\ndata = {id = 'id', time = 'time', outcome = 'y', treatment = 'a'}\n"
        "[estimators.IPW]\nregime = {never = 0, late = [0, 1], always = 1}\n"
        "propensity = 'x + z + lag(a)'\ne_value = true"
    )
    assert jc.run_plan(plan, data=study.frame, out=tmp_path / "out").complete
    page = (tmp_path / "out" / "report.html").read_text().partition("E-values")[2]
    for regime in ("late", "always"):
        name = f"difference[{regime}]"
        assert found[name] == pytest.approx(abs(guide["all", f"{regime} - never"]))
        assert f"{fit.e_value(name)['estimate']:.4g}" in page
