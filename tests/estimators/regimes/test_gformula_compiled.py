"""The compiled simulation: its draws, its programs, and its questions for pandas."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxcausal as jc
from jaxcausal.engine import program_keys
from jaxcausal.engine.compilation import Program, compiled
from jaxcausal.engine.devices import Devices
from jaxcausal.engine.runtime import computing
from jaxcausal.estimators.regimes.gformula.traced import controls, draws, noise
from tests.assertions import assert_same

PAIRS = 50_000
MODELS = {
    "covariates": {"z": "lag(z) + lag(a)", "x": "lag(x) + z + lag(a)"},
    "outcome": "x + z + cum(a) + I(x > 0.5)",
}


def run(function, *arguments):
    with computing():
        return jax.tree.map(np.asarray, compiled(function, small=True)(*arguments))


def noise_of(seed=0, variable=0, period=0):
    state = noise.keys(seed, 0, 2, 2)[variable][period] + noise.counters(np.arange(PAIRS))
    return noise.Noise(state[None], np.ones((2, 1, PAIRS)))


def test_noise_has_its_laws_and_its_streams_are_unrelated():
    streams = [noise_of(), noise_of(seed=1), noise_of(variable=1), noise_of(period=1)]
    found = run(lambda each: [(x.uniform(), x.normal()) for x in each], streams)
    uniform, normal = found[0]
    assert (uniform.sum(axis=0) == 1).all() and (normal.sum(axis=0) == 0).all()
    assert stats.kstest(uniform[0, 0], "uniform").pvalue > 1e-3
    assert stats.kstest(normal[0, 0], "norm").pvalue > 1e-3
    rows = [x[0, 0] for x, _ in found] + [np.roll(uniform[0, 0], shift) for shift in (1, 64)]
    assert np.abs(np.corrcoef(rows) - np.eye(len(rows))).max() < 4 / np.sqrt(PAIRS)


def test_counts_are_poisson_quantiles():
    generator = np.random.default_rng(0)
    mean, uniform = np.exp(generator.uniform(-6, 8, 5000)), generator.random(5000)
    counts = run(draws.poisson_quantile, mean, uniform)
    np.testing.assert_array_equal(counts, stats.poisson.ppf(uniform, mean))
    large = run(draws.poisson_quantile, 1e4 + 100 * mean, uniform)
    assert np.abs(large - stats.poisson.ppf(uniform, 1e4 + 100 * mean)).max() <= 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mean", "dispersion"), [(0.3, 4.0), (5.0, 0.5), (900.0, 1.5), (2.0, -0.2)]
)
def test_overdispersed_draws_have_a_negative_binomial_law(mean, dispersion):
    def drawn(linear, extras, own):
        return draws.draw("negative_binomial", linear * own.ones[None], extras, own).response

    law = stats.poisson(mean)
    if dispersion > 0:
        law = stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean))
    for half in run(drawn, np.log(mean), np.array([dispersion]), noise_of()):
        values, times = np.unique(half, return_counts=True)
        assert np.abs(times.cumsum() / PAIRS - law.cdf(values)).max() < 2 / np.sqrt(PAIRS)


@pytest.mark.slow
@pytest.mark.parametrize(("linear", "precision"), [(0.4, 0.5), (-2.0, 3.0), (1.0, 500.0)])
def test_bounded_draws_have_a_beta_law(linear, precision):
    def drawn(own):
        return draws.draw("bounded", linear * own.ones[None], np.log([precision]), own).response

    mean = special.expit(linear)
    law = stats.beta(mean * precision, (1 - mean) * precision)
    for half in run(drawn, noise_of()):
        assert stats.kstest(half[0], law.cdf).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "predictors", "extras"),
    [
        ("binary", 1, 0),
        ("normal", 1, 1),
        ("count", 1, 0),
        ("negative_binomial", 1, 1),
        ("bounded", 1, 1),
        ("ordinal", 1, 2),
        ("multinomial", 2, 0),
    ],
)
def test_scores_and_means_are_those_of_the_draws(family, predictors, extras):
    def law(point, own):
        return point[:predictors, None, None, None] * own.ones, point[predictors:]

    def drawn(point, own):
        response, statistics, under = draws.draw(family, *law(point, own), own)
        slopes = jax.jacfwd(lambda x: under(*law(x, own)))(point)
        return jax.numpy.cos(response), statistics - under(*law(point, own))[1], *slopes

    def assert_mean_is_zero(values):
        pairs = values.mean(axis=-3).reshape(-1, PAIRS)
        assert (np.abs(pairs.mean(axis=1)) <= 4 * pairs.std(axis=1) / PAIRS**0.5 + 1e-12).all()

    point = np.array([0.4, 0.7 if family == "negative_binomial" else -0.7, 0.2])
    point = point[: predictors + extras]
    values, residuals, scores, slopes = run(drawn, point, noise_of())
    assert_mean_is_zero(residuals)
    for k, step in enumerate(0.03 * np.eye(len(point))):
        up, down = (run(drawn, point + x, noise_of())[0] for x in (step, -step))
        assert_mean_is_zero(scores[..., k] * values - (up - down) / 0.06)
        assert_mean_is_zero(scores[..., k] * residuals - slopes[..., k])


def test_each_output_uses_only_the_controls_before_it():
    generator, counts = np.random.default_rng(0), [0, 3, 5, 1]
    x, y = generator.normal(size=(30, 5)), generator.normal(size=(30, len(counts)))
    found = run(controls.nested, x.T @ x, x.T @ y, np.arange(5)[:, None] < counts)
    for own, response, count in zip(found.T, y.T, counts, strict=True):
        expected = np.linalg.lstsq(x[:, :count], response, rcond=None)[0]
        np.testing.assert_allclose(own, np.pad(expected, (0, 5 - count)), atol=1e-12)


@pytest.fixture
def programs(monkeypatch):
    """The name and the key of each program of the simulation that is asked for."""
    found, executable = set(), Program.executable

    def watched(self, *arguments, **options):
        if "gformula.traced" in self.function.__module__:
            leaves, tree = jax.tree.flatten(arguments)
            key = program_keys.key_of(self.function, tree, tuple(map(np.shape, leaves)))
            found.add((self.function.__name__, key))
        return executable(self, *arguments, **options)

    monkeypatch.setattr(Program, "executable", watched)
    return found


def test_regimes_seeds_and_studies_share_programs_that_can_be_stored(programs):
    def fit(subjects, outcome, **options):
        data = jc.simulate.feedback_study(subjects, seed=subjects).data()
        return jc.GFormula(**MODELS | {"outcome": outcome}, **options).fit(data)

    fit(500, MODELS["outcome"], regime={"never": 0, "always": 1})
    fit(510, MODELS["outcome"].replace("0.5", "0.7"), regime=[0, 0, 0, 1], seed=3)
    assert sorted(name for name, _ in programs) == ["adjusted", "through_all_periods"]
    assert all(key for _, key in programs)


@pytest.mark.slow
def test_functions_and_arms_share_programs(programs):
    frame = jc.simulate.feedback_study(900).frame
    frame["arm"] = np.where(frame["id"] < 400, "old", "new")
    data = jc.Panel(
        frame, id="id", time="time", treatment="a", outcome="y", arm="arm", control="old"
    )
    regimes = {"x": lambda rows: rows["x"] > 0, "z": lambda rows: rows["z"]}
    jc.GFormula(**MODELS, regime=regimes).fit(data)
    assert sorted(name for name, _ in programs) == ["adjusted", "through_one_period"]


@pytest.mark.slow
def test_pandas_gives_what_compiled_code_does():
    """In a term between two covariates, in a history call, in a whole formula and in a rule."""
    data = jc.simulate.feedback_study(500).data()
    traced = jc.GFormula(
        covariates={"x": "lag(x) + lag(a)", "z": "I(x > 0) + cum(abs(x)) + lag(a)"},
        outcome="abs(scale(x)) + z + cum(a) + lag(x > 1)",
        regime=jc.RandomRegime({1: "0.2 + 0.6 * z", 0: "0.8 - 0.6 * z"}),
    )
    asked = dataclasses.replace(
        traced,
        covariates={"x": "lag(x) + lag(a)", "z": "x.gt(0) + cum(x.mul(x).pow(0.5)) + lag(a)"},
        outcome="np.real(abs(scale(x))) + z + cum(a) + lag(x.gt(1).map({True: 'u', False: 'd'}))",
        regime=jc.RandomRegime({1: lambda rows: 0.2 + 0.6 * rows["z"], 0: "0.8 - 0.6 * z"}),
    )
    one, other = traced.fit(data), asked.fit(data)
    assert not one._parts[0].problem.simulation.planned.needs_pandas
    assert_same(one, other)
    draws = (x.bootstrap(4, progress=False).draws for x in (one, other))
    pd.testing.assert_frame_equal(*draws, rtol=1e-7)


@pytest.mark.slow
def test_a_fault_on_simulated_rows_alone_is_named():
    frame = jc.simulate.feedback_study(300).frame
    frame["x"] -= frame["x"].min() - 0.01
    data = jc.Panel(frame, id="id", time="time", treatment="a", outcome="y")
    models = {
        "covariates": {"x": jc.Regression("lag(x) + lag(a)", family="normal")},
        "outcome": "x + a",
    }
    with pytest.raises(jc.DataError, match=r"term sqrt\(x\) .* not finite .* time 3, as simulated"):
        jc.GFormula(**models | {"outcome": "sqrt(x) + a"}, regime=1).fit(data)
    chances = {1: "where(x > 0, 0.5, 0.7)", 0: 0.5}
    with pytest.raises(jc.DataError, match=r"sum to 1, but for subject .* as simulated"):
        jc.GFormula(**models, regime=jc.RandomRegime(chances)).fit(data)
    rule = jc.ModifiedRegime("where(x > 0, a, 2)")
    with pytest.raises(jc.IdentificationError, match=r"level 2 of 'a' .* as simulated"):
        jc.GFormula(**models, regime=rule, propensity="x").fit(data)


@pytest.mark.slow
def test_a_simulation_that_explodes_is_refused_and_fails_a_replicate():
    data = jc.simulate.feedback_study(300).data()
    fit = jc.GFormula(covariates={"x": "lag(x) + lag(a)"}, outcome="x + a").fit(data)
    problem, weights = fit._parts[0].problem, np.ones((2, 300))
    thetas = np.asarray(problem.linearised.anchor) * np.ones((2, 1))
    thetas[1, 1] = 1e60
    with pytest.raises(jc.ConvergenceError, match="simulation of 'x' explodes"):
        problem.simulation.run(thetas[1], weights[1], Devices())
    found = problem.simulation.replicates(thetas, weights, Devices())
    np.testing.assert_allclose(found[:, 0], [fit.params["mean"], np.nan])
