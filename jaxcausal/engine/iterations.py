"""The jaxopt solvers that find roots. This is imported only when a model is traced.

None of them differentiates its result. jaxopt's `custom_root` gives a derivative of zero in what an
equation closes over, such as the weights, so `Solver` applies the implicit function theorem.
"""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxcausal.engine import newton
from jaxcausal.engine.arrays import Array
from jaxcausal.engine.newton import NewtonState, Point, Root, Status
from jaxcausal.shared_state import own_filters

with own_filters():
    warnings.filterwarnings("ignore", "JAXopt is no longer maintained", DeprecationWarning)
    import jaxopt
    from jaxopt.base import IterativeSolver

ROUNDING = 1e-6  # on a narrow ridge, rounding may keep the steps to a maximum from getting shorter
ROUGH = 2e-5  # the last step then leaves an error of about its square, but that goes unchecked
RESCUE_STEPS = 200
RESCUE_TOLERANCE = 1e-10
UNDEFINED = 1e50  # stands for a residual that is not a number, and can still be squared


@dataclasses.dataclass(eq=False)
class DampedNewton(IterativeSolver):
    """Newton's method with step halving, or Broyden's if it is given an inverse Jacobian."""

    evaluate: Callable[[Array], Point]
    nuisance: int
    maximise: bool
    inverse: Array | None
    tol: float
    maxiter: int
    implicit_diff: bool = False
    jit: bool = True
    unroll: bool = False

    def __post_init__(self) -> None:
        """`update` is left as it is, since it is traced inside a program that is being compiled."""

    def init_state(self, start: Array) -> None:
        """There is no state yet: see `update`."""

    def update(self, theta: Array, state: NewtonState | None) -> jaxopt.OptStep:
        """Try one step.

        jaxopt takes the first update outside its loop. That one only sets up, so that the equation
        is compiled once.
        """
        if state is None:
            return jaxopt.OptStep(theta, NewtonState.before_any_step(theta.size, self.inverse))
        trial = theta + state.fraction * state.step
        point = self.evaluate(trial)
        return jaxopt.OptStep(
            *newton.judged(theta, trial, point, state, self.nuisance, self.maximise)
        )

    def _cond_fun(self, inputs: tuple[jaxopt.OptStep, tuple]) -> Array:
        state = inputs[0].state
        return (state.error > self.tol) & (state.fraction > newton.SHORTEST_FRACTION)


def iterate(
    evaluate: Callable[[Array], Point],
    start: Array,
    *,
    nuisance: int,
    maximise: bool = False,
    inverse: Array | None = None,
    rough: bool = False,
) -> Root:
    """Solve from `start`: by Newton's method, or by Broyden's if given an inverse Jacobian."""
    tol, steps = (1e-9, 200) if inverse is None else (1e-7, 40)
    tol = ROUGH if rough else tol
    solver = DampedNewton(evaluate, nuisance, maximise, inverse, tol, maxiter=steps + 1)
    theta, state = solver.run(start)
    return state.root(theta, ROUNDING if maximise else tol)


def rescued(
    evaluate: Callable[[Array], Point],
    start: Array,
    *,
    nuisance: int,
    objective: Callable[[Array], Array] | None = None,
) -> Root:
    """Newton's method. If that stalls, another method finds the place from which it tries again.

    That is L-BFGS if there is an `objective` to maximise, and otherwise Levenberg-Marquardt.
    Newton's method has the last word, so a root is held to one standard however it was found.
    """
    evaluate = jax.jit(evaluate)  # so that it is traced once

    def from_(theta: Array) -> Root:
        return iterate(evaluate, theta, nuisance=nuisance, maximise=objective is not None)

    def again(stalled: Root) -> Root:
        nearer = _least_squares(evaluate, start) if objective is None else _climb(objective, start)
        root = from_(nearer)
        return jax.tree.map(lambda x, y: jnp.where(root.status == Status.OK, x, y), root, stalled)

    root = from_(start)
    return jax.lax.cond(root.status == Status.OK, lambda found: found, again, root)


def _least_squares(evaluate: Callable[[Array], Point], start: Array) -> Array:
    """jaxopt rejects a step by multiplying it by 0, so every value must be finite."""

    def finite(values: Array) -> Array:
        return jnp.clip(jnp.nan_to_num(values, nan=UNDEFINED), -UNDEFINED, UNDEFINED)

    @jax.custom_jvp  # jaxopt ignores a `jac_fun` when it forms the Jacobian
    def residual(theta: Array) -> Array:
        return finite(evaluate(theta).residual)

    residual.defjvps(lambda step, _, theta: finite(evaluate(theta).jacobian) @ step)
    solver = jaxopt.LevenbergMarquardt(
        residual,
        materialize_jac=True,
        solver="lu",
        damping_parameter=1.0,  # short steps at first: Newton's long ones have failed
        maxiter=RESCUE_STEPS,
        tol=RESCUE_TOLERANCE,
        implicit_diff=False,
        unroll=False,
    )
    return solver.run(start).params


def _climb(objective: Callable[[Array], Array], start: Array) -> Array:
    solver = jaxopt.LBFGS(
        jax.jit(lambda theta: jnp.nan_to_num(-objective(theta), nan=np.inf, posinf=np.inf)),
        linesearch="hager-zhang",  # it brackets the minimum, and so can cross a flat stretch
        maxiter=RESCUE_STEPS,
        tol=RESCUE_TOLERANCE,
        implicit_diff=False,
        unroll=False,
    )
    return solver.run(start).params
