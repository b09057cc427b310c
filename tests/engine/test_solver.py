import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import expit
from scipy.special import logit

from jaxcausal.engine.arrays import Array, static
from jaxcausal.engine.devices import Devices, bucket
from jaxcausal.engine.iterations import DampedNewton, IterativeSolver, iterate
from jaxcausal.engine.newton import Point, Status
from jaxcausal.engine.problem import Problem, Solution
from jaxcausal.engine.resampling import Sample
from jaxcausal.engine.runtime import computing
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
    monkeypatch.setattr("jaxcausal.engine.devices.LARGE_CELLS", 0)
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


class FarStart(Model):
    """Two shares on the logit scale, from a start at which both are nearly 0 or 1."""

    x: Array
    maximise: bool = static()

    def estimate(self, solve, weights, sensitivity):
        if self.maximise:
            distances = lambda t: jnp.logaddexp(self.x - t[0], t[0] - self.x)  # noqa: E731
            return solve.maximum("test", lambda t: -weights @ distances(t), jnp.zeros(1))
        shares = jnp.array([weights @ (self.x > 19.5), weights @ (self.x > 21)])
        mixed = jnp.array([[1.0, 1.0], [1.0, -2.0]])
        return solve.root("test", lambda t: expit(mixed @ t) - shares, jnp.array([-8.0, -2.0]))


@pytest.mark.parametrize("maximise", [False, True])
def test_a_stalled_solve_is_rescued_and_has_its_influence(maximise, monkeypatch):
    own = Problem(FarStart(x=X, maximise=maximise), np.ones(100), Devices())
    solution = own.solve({})
    if maximise:
        scores = np.tanh(X - solution.targets)
        assert abs(scores.sum()) < 1e-9
        np.testing.assert_allclose(solution.influence[:, 0], scores / (1 - scores**2).sum())
    else:
        logits = logit([np.mean(X > 19.5), np.mean(X > 21)])
        np.testing.assert_allclose(solution.targets, np.linalg.solve([[1, 1], [1, -2]], logits))
    monkeypatch.setattr(Solution, "stalled", False)
    assert not own.solve({}).solved


def test_jaxopt_drives_the_steps(monkeypatch):
    solvers, run = [], IterativeSolver.run
    monkeypatch.setattr(
        IterativeSolver, "run", lambda self, x: solvers.append(self) or run(self, x)
    )
    with computing():
        root = iterate(
            lambda t: Point(t**3 - 8, jnp.sum((t**3 - 8) ** 2), jnp.diag(3 * t**2)),
            jnp.ones(1),
            nuisance=0,
        )
        assert root.value.item() == pytest.approx(2)
    assert [type(x) for x in solvers] == [DampedNewton]
