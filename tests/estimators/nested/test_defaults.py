"""What the nested models and the likelihood choose for themselves, and what they ask for."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from jaxcausal.estimators.nested.marginal_likelihood.model import AT_MAXIMUM
from tests.assertions import assert_recovers, assert_same
from tests.unsolved import setups

STUDY = jc.simulate.equivalence_trial(1000, stopping=0.5)
X = {"x": "lag(x)"}


def panel(study=STUDY, **columns):
    return jc.Panel(study.frame.assign(**columns), **study.roles)


def built(estimator, data):
    """Its setup, after every check that needs no fit."""
    (setup,) = setups(estimator, data)
    assert not setup.account.warnings
    return setup


def test_a_likelihood_asks_why_subjects_leave():
    with pytest.raises(jc.SpecificationError, match=r"leave the protocol.*outcome='1'"):
        jc.MarginalLikelihood().fit(panel())
    with pytest.raises(jc.SpecificationError, match="leave the protocol"):
        jc.MarginalLikelihood(blip="1").fit(panel())
    with pytest.raises(jc.SpecificationError, match="lost to follow-up"):
        jc.MarginalLikelihood().fit(panel(a=0, y=lambda x: x["y"].where(x["id"] % 5 > 0)))
    built(jc.MarginalLikelihood(outcome="1"), panel())
    built(jc.MarginalLikelihood(), panel(a=0))


@pytest.mark.slow
def test_a_baseline_confounder_belongs_in_the_outcome_model():
    generator = np.random.default_rng(0)
    x = generator.normal(size=3000)
    a = 1 * (generator.logistic(size=3000) > 1.5 * x)
    frame = pd.DataFrame({"x": x, "a": a, "y": 50 + 8 * x - 4 * a + generator.normal(0, 4, 3000)})
    data = jc.Panel(frame, outcome="y", treatment="a")
    with pytest.raises(jc.SpecificationError, match="does not adjust for x"):
        jc.MarginalLikelihood(propensity="x").fit(data)
    assert_recovers(jc.MarginalLikelihood(outcome="x").fit(data), {"mean": 50})


def test_only_a_column_that_adds_something_must_be_modelled():
    generator, frame = np.random.default_rng(0), STUDY.frame
    age = generator.normal(60, 8, 1000)[frame["id"]] + frame["time"] / 12
    data = panel(z=generator.normal(size=len(frame)), age=age, low=(frame["x"] < 0) * 1)
    for formula in ("x + z", "x + age", "x + baseline(z)"):
        with pytest.raises(jc.SpecificationError, match="does not adjust for"):
            jc.MarginalLikelihood(covariates=X, propensity=formula).fit(data)
    sound = "low + age + baseline(z)"
    built(jc.MarginalLikelihood(covariates=X, outcome="age + z", propensity=sound), data)


def test_a_blip_after_resuming_needs_the_later_covariates():
    data = jc.simulate.equivalence_trial(1000, stopping=0.5, resuming=0.3).data()
    star = jc.MarginalLikelihood(covariates=X, blip="1")
    with pytest.raises(jc.SpecificationError, match="uses a after the first departure"):
        star.fit(data)
    built(dataclasses.replace(star, covariates={"x": "lag(x) + lag(a)"}, borrow=True), data)
    built(dataclasses.replace(star, coarse=True), data)
    frame = STUDY.frame
    stray = (frame["id"] == frame.query("time == 0 and a == 1")["id"].iloc[0]) & (frame["time"] > 1)
    built(star, panel(a=frame["a"].mask(stray, 0)))


@pytest.mark.slow
def test_a_likelihood_does_not_depend_on_a_covariates_origin():
    likelihood = jc.MarginalLikelihood(covariates=X)
    near, far = (likelihood.fit(panel(x=STUDY.frame["x"] + origin)) for origin in (-1, 500))
    assert_same(near, far)
    assert_recovers(near, STUDY.truth)


@pytest.mark.slow
def test_nodes_are_added_until_the_integrals_are_accurate():
    study = jc.simulate.marker_trial(250, distribution="t")
    tails = 50 + 5 * np.random.default_rng(0).standard_t(2, 250)
    data = panel(study, y=tails[study.frame["id"]])
    keywords = {"covariates": {"x": "lag(x)"}, "outcome": "age", "distribution": "t"}
    few, many = (jc.MarginalLikelihood(**keywords, nodes=x).fit(data) for x in (16, 128))
    assert few._parts[0].model.nodes > 16
    assert few._parts[0].solution.notes[AT_MAXIMUM].quadrature_error <= 1e-4
    assert abs(few.params["mean"] - many.params["mean"]) < many.se["mean"] / 20


def test_too_many_nodes_are_refused():
    with pytest.raises(jc.SpecificationError, match="the limit is 1,024"):
        jc.MarginalLikelihood(nodes=10**9)


@pytest.mark.slow
@pytest.mark.parametrize("size", [{"chains": 10**6}, {"warmup": 10**9}, {"draws": 500_000}])
def test_too_long_a_sampler_is_refused(size):
    fit = jc.MarginalLikelihood(covariates=X).fit(panel())
    with pytest.raises(jc.SpecificationError, match="too many"):
        fit.posterior(method="nuts", **size)


@pytest.mark.parametrize(
    "estimator", [jc.SNDM(propensity="x"), jc.MarginalLikelihood(covariates=X, blip="1")], ids=repr
)
def test_quantiles_of_a_few_values_are_not_mapped(estimator):
    data = panel(y=(STUDY.frame["y"] // 10).clip(3, 6))
    with pytest.raises(jc.SpecificationError, match=r"few values.*Use SNMM"):
        estimator.fit(data)
    built(jc.SNMM(propensity="x"), data)


@pytest.mark.parametrize(
    "estimator",
    [
        jc.SNMM(propensity="1", blip="1 + x"),
        pytest.param(jc.SNDM(propensity="1", blip="1 + x"), marks=pytest.mark.slow),
        pytest.param(
            jc.OptimalRegime(propensity="1", blip="1 + x", better="higher"), marks=pytest.mark.slow
        ),
    ],
    ids=repr,
)
@pytest.mark.filterwarnings("ignore:For .* the blip cannot be told from 0")
def test_psi_does_not_depend_on_the_outcomes_origin(estimator):
    generator = np.random.default_rng(0)
    x, a = generator.normal(size=1000), generator.integers(2, size=1000)
    frame = pd.DataFrame({"x": x, "a": a, "y": x + a * (2 + x) + generator.normal(size=1000)})
    near, far = (
        estimator.fit(jc.Panel(frame.assign(y=frame["y"] + origin), outcome="y", treatment="a"))
        for origin in (0, 1000)
    )
    psi = near.params.index != "mean"
    np.testing.assert_allclose(far.params[psi], near.params[psi], rtol=1e-6)
    np.testing.assert_allclose(far.se[psi], near.se[psi], rtol=1e-6)
    assert (abs(near.params[psi] - [2, 1]) < 3 * near.se[psi]).all()


@pytest.mark.slow
def test_an_instrument_that_follows_its_past_needs_that_in_its_model():
    generator, n = np.random.default_rng(0), 3000
    u, first = generator.normal(size=n), generator.random(n) < 0.5
    z = np.column_stack([first, generator.random(n) < 0.2 + 0.6 * first])
    a = 2 * z + u[:, None] + generator.normal(size=(n, 2)) > 1
    y = 2 * a.sum(axis=1) + u + generator.normal(size=n)
    rows = {"id": np.repeat(range(n), 2), "t": np.tile([0, 1], n), "y": np.repeat(y, 2)}
    frame = pd.DataFrame(rows).assign(z=z.ravel() * 1, a=a.ravel() * 1)
    data = jc.Panel(frame, id="id", time="t", outcome="y", treatment="a")
    with pytest.raises(jc.SpecificationError, match="Add lag"):
        jc.SNMM(instrument="z").fit(data)
    fit = jc.SNMM(instrument="z", propensity="C(t) + lag(z) + lag(a)").fit(data)
    assert_recovers(fit, {"psi[Intercept]": 2})
