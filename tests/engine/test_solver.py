import jax.numpy as jnp
import numpy as np
import pytest

from jaxcausal.engine.arrays import Array, static
from jaxcausal.engine.devices import Devices, bucket
from jaxcausal.engine.newton import Status
from jaxcausal.engine.problem import Problem
from jaxcausal.engine.resampling import Sample
from jaxcausal.engine.solver import Model

X = np.random.default_rng(0).normal(20, 1, 100)


class Location(Model):
    x: Array
    equation: str = static()

    def estimate(self, solve, weights, sensitivity):
        equations = {
            "arctan": lambda t: weights @ jnp.arctan(self.x[:, None] - t) - sensitivity["shift"],
            "no root": lambda t: jnp.exp(-t) * (weights @ self.x),
            "singular": lambda t: jnp.full(2, weights @ self.x - t.sum()),
        }
        return solve.root(
            "test", equations[self.equation], jnp.zeros(1 + (self.equation == "singular"))
        )


def problem(equation):
    return Problem(Location(x=X, equation=equation), np.ones(100), Devices())


def test_step_halving_finds_a_root_that_plain_newton_overshoots():
    solution = problem("arctan").solve({"shift": np.zeros(1)})
    residual = X - solution.targets[0]
    slope = (1 / (1 + residual**2)).sum()
    assert abs(np.arctan(residual).sum()) < 1e-10
    np.testing.assert_allclose(solution.influence[:, 0], np.arctan(residual) / slope, atol=1e-10)
    np.testing.assert_allclose(solution.slopes["shift"], -100 / slope)


@pytest.mark.parametrize(
    ("equation", "status"), [("no root", Status.NO_ROOT), ("singular", Status.SINGULAR)]
)
def test_failures_are_told_apart(equation, status):
    solution = problem(equation).solve({})
    assert not solution.solved
    assert solution.failures() == [("test", status)]


def test_replicates_equal_fresh_solves():
    own, settings = problem("arctan"), {"shift": np.zeros(1)}
    weights = next(Sample(np.zeros(100, int)).bootstrap(5, 0))
    shifts = np.array([[0.0], [1.2], [2.0]])  # the last has no root
    found = own.replicates(weights, {"shift": shifts}, own.solve(settings).roots)
    fresh = [[own.solve({"shift": s}, w).targets for s in shifts[:2]] for w in weights]
    np.testing.assert_allclose(found[:, :2], fresh, rtol=1e-7)
    assert np.isnan(found[:, 2]).all()


def test_a_large_problem_takes_its_backward_passes_apart(monkeypatch):
    settings = {"shift": np.array([0.3])}
    together = problem("arctan").solve(settings)
    monkeypatch.setattr("jaxcausal.engine.problem.APART_CELLS", 0)
    apart = problem("arctan").solve(settings)
    np.testing.assert_allclose(apart.influence, together.influence)
    np.testing.assert_allclose(apart.slopes["shift"], together.slopes["shift"])


def test_resampling_keeps_strata_and_clusters():
    sample = Sample(np.repeat([0, 1], [6, 4]), np.repeat(np.arange(5), 2))
    for bayesian in (False, True):
        weights = next(sample.bootstrap(20, 0, bayesian=bayesian))
        np.testing.assert_allclose(weights[:, :6].sum(axis=1), 6)
        np.testing.assert_array_equal(weights[:, ::2], weights[:, 1::2])


def test_sizes_fall_into_few_shapes():
    sizes = np.arange(2, 100_000, 7)
    padded = np.array([bucket(int(n)) for n in sizes])
    assert (padded >= sizes).all()
    assert len(set(padded)) < 70
    assert (padded / sizes)[sizes > 20_000].max() < 1.07
