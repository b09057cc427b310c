"""The handle through which an estimator solves its equations.

An estimator is traced twice. The first pass finds each root and records it with its inverse
Jacobian. The second replays the records, giving each root the derivative that the implicit function
theorem assigns it, so differentiating an estimator never passes through an iteration.
"""

from __future__ import annotations

import collections
import contextlib
import enum
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp

from jaxcausal.engine import matrices, newton
from jaxcausal.engine.arrays import Array, Arrays
from jaxcausal.engine.newton import Point, Root, Status
from jaxcausal.engine.notes import Note, Notes

T = TypeVar("T")
Function = Callable[[Array], Array]
Settings = Mapping[str, Array]

WORKING_CELLS = 2**22  # derivatives are taken this many subject-periods at a time
FLAT = 1e-7  # of a replicate's slope, relative to the fit's


class Mode(enum.Enum):
    NEWTON = enum.auto()
    RESCUE = enum.auto()  # the same, with other methods for an equation on which Newton's stalls
    REPLICATE = enum.auto()  # start at recorded roots and reuse their inverse Jacobians
    REPLAY = enum.auto()

    @property
    def is_fit(self) -> bool:
        """Whether roots are found with fresh Jacobians, and notes are kept."""
        return self in (Mode.NEWTON, Mode.RESCUE)


class Model(Arrays):
    """An estimator's arrays, and its one pure function of the subject weights."""

    smooth: ClassVar[bool] = True  # False for step functions, which get no influence function
    wide: ClassVar[bool] = False  # so many targets that only their combinations are differentiated
    refits_agree: ClassVar[bool] = True  # with its derivative; not if that is smoothed, or held
    shares_programs: ClassVar[bool] = True  # whether it may be padded for that; see `rooms`

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        """The vector of targets. `weights` sum to 1, and are 0 for padding."""
        raise TypeError(f"{type(self).__name__} does not define estimate()")

    def passes(self) -> int:
        """How many times one evaluation goes over the arrays. It sets the size of batches."""
        inner = getattr(self, "model", None)
        return inner.passes() if isinstance(inner, Model) else 1

    def suits_blocks(self) -> bool:
        """Not if it has a loop of its own that holds only a few arrays by subject."""
        inner = getattr(self, "model", None)
        return not isinstance(inner, Model) or inner.suits_blocks()

    def has_smooth_equations(self) -> bool:
        """A model that is not `smooth` may only rank the times that a smooth one gives it."""
        inner = getattr(self, "model", None)
        return self.smooth or (isinstance(inner, Model) and inner.has_smooth_equations())

    def reads_only_the_drawn(self) -> bool:
        """Whether a replicate may leave out its subjects of weight 0.

        Not if the model reads `Solver.uniform`, or holds the positions of subjects.
        """
        return False

    def affine_in(self) -> tuple[str, ...]:
        """The sensitivity parameters in which the targets are jointly affine."""
        return ()


@jax.custom_jvp
def _moving(value: Array, follows: Array) -> Array:
    """`value`, with the derivative of `follows`, whose own value is never computed."""
    return value


_moving.defjvp(lambda primals, tangents: (primals[0], tangents[1]))


def tangent_only(x: Array) -> Array:
    """Zero, with the derivative of `x`."""
    return _moving(jnp.zeros_like(x), x)


def in_arm(sensitivity: Settings, position: int, arms: int) -> Settings:
    """One arm's values, where a model holds several arms and each vector has them end to end."""
    return {name: value.reshape(arms, -1)[position] for name, value in sensitivity.items()}


def in_batches(function: Function, rows: Array, batch: int) -> Array:
    """`vmap`, but at most `batch` rows at a time, with `function` traced once."""
    count = rows.shape[0]
    if count <= batch:
        return jax.vmap(function)(rows)
    if batch == 1:
        return jax.lax.map(function, rows)
    padded = jnp.pad(rows, ((0, -count % batch), (0, 0))).reshape(-1, batch, rows.shape[1])
    stacked = jax.lax.map(jax.vmap(function), padded)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], stacked)


def _skippable(body: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """The body of `Solver.scan`, run only where the first of its inputs is true."""
    run = jax.jit(body)  # so that it is traced once, for its shapes and for its branch

    def skip(carry: Any, pair: Any) -> Any:
        shapes = jax.eval_shape(run, carry, pair)[1]
        output, roots, reports, _ = jax.tree.map(jnp.zeros_like, shapes)
        unreported = {name: value + jnp.nan for name, value in reports.items()}
        return carry, (output, roots, unreported, jnp.asarray(True))

    return lambda carry, inputs: jax.lax.cond(inputs[0], run, skip, carry, inputs[1])


class Solver:
    """Solves named equations. Names appear in error messages, as in "the censoring model".

    Equations should be weighted means of terms of order 1. The first `nuisance` unknowns of an
    equation are regression coefficients, which may be redundant or infinite; the others must be
    determined, or the fit fails.
    """

    def __init__(
        self, mode: Mode, known: dict[str, Any] | None, uniform: Array, cells: int
    ) -> None:
        self.mode = mode
        self.uniform = uniform  # equal weights on the real subjects, whatever the replicate
        self.roots: dict[str, Any] = collections.OrderedDict()  # JAX sorts a plain dict
        self.notes = Notes()
        self.reports: dict[str, Array] = {}
        self.informed: Array = jnp.asarray(True)
        self.batch = max(1, WORKING_CELLS // cells)
        self._known = known or {}
        self._cells = cells
        self._rough = False
        self._repeats = False

    def root(
        self,
        name: str,
        equation: Function,
        start: Array,
        *,
        jacobian: Function | None = None,
        nuisance: int = 0,
        linear: bool = False,
    ) -> Array:
        """The vector at which `equation` is zero.

        `jacobian` may give the whole Jacobian or a leading square block of it; the rest comes from
        automatic differentiation. A `linear` equation is solved in one step.
        """
        start = self._start(name, start)
        if self.mode is Mode.REPLAY:
            return self._replay(name, equation)
        if self._repeats and name in self.roots:
            return self.roots[name].value
        if linear:
            residual, matrix = self._linearise(equation, jacobian, start)
            return self._record(name, newton.solve_linear(residual, matrix, start, nuisance))
        reuse = self.mode is Mode.REPLICATE and name in self._known

        def evaluate(theta: Array) -> Point:
            if reuse:
                residual, matrix = equation(theta), None
            else:
                residual, matrix = self._linearise(equation, jacobian, theta)
            return Point(residual, residual @ residual, matrix)

        inverse = self._known[name].inverse if reuse else None
        root = self._iterate(evaluate, start, nuisance, inverse=inverse)
        if reuse and start.size > nuisance:
            root = self._if_determined(root, equation, self._known[name], nuisance)
        return self._record(name, root)

    def maximum(
        self,
        name: str,
        objective: Function,
        start: Array,
        *,
        hessian: Function | None = None,
        nuisance: int = 0,
    ) -> Array:
        """The vector that maximises `objective`. `hessian` is as `jacobian` in `root`."""
        gradient = jax.grad(objective)
        if not self.mode.is_fit:
            return self.root(name, gradient, start, jacobian=hessian, nuisance=nuisance)

        def evaluate(theta: Array) -> Point:
            residual, matrix = self._linearise(gradient, hessian, theta)
            return Point(residual, -objective(theta), matrix)

        start = self._start(name, start)
        return self._record(name, self._iterate(evaluate, start, nuisance, objective=objective))

    def scan(
        self,
        name: str,
        step: Callable[[Solver, Any, Any], tuple[Any, Any]],
        carry: Any,
        inputs: Any,
        *,
        reverse: bool = False,
        needed: Array | None = None,
    ) -> tuple[Any, Any]:
        """`lax.scan` over a `step(solve, carry, input)` that solves equations of its own.

        A step that is not `needed` only passes the carry on. It gives 0, and reports nothing.
        """

        def one(carry: Any, pair: tuple[Any, Any]) -> tuple[Any, Any]:
            child = Solver(self.mode, pair[1], self.uniform, self._cells)
            carry, output = step(child, carry, pair[0])
            return carry, (output, child.roots, child.reports, child.informed)

        pairs = (inputs, self._known.get(name))
        body, each = (one, pairs) if needed is None else (_skippable(one), (needed, pairs))
        carry, (outputs, self.roots[name], reports, informed) = jax.lax.scan(
            body, carry, each, reverse=reverse
        )
        self.informed &= informed.all()
        self.reports.update({key: value.ravel() for key, value in reports.items()})
        return carry, outputs

    def starts_afresh(self, name: str) -> bool:
        """Whether the equation will be solved from the start that it is given."""
        return self.mode is Mode.NEWTON and name not in self._known

    def apart(self, *, rough: bool = False) -> Solver:
        """A solver for use inside a loop. It starts afresh, and its roots are not kept.

        A `rough` one stops a step early. Its roots serve only as starts.
        """
        other = Solver(Mode.NEWTON, None, self.uniform, self._cells)
        other._rough = rough
        return other

    @contextlib.contextmanager
    def in_passing(self) -> Iterator[None]:
        """For working regressions, which report nothing, and which a replicate may leave open."""
        reports, informed = dict(self.reports), self.informed
        yield
        self.reports, self.informed = reports, informed

    @contextlib.contextmanager
    def repeating(self) -> Iterator[None]:
        """For a second quantity of the same model, whose equations keep their roots."""
        before, self._repeats = self._repeats, True
        yield
        self._repeats = before

    def require(self, holds: Array, message: str) -> None:
        """Fail the fit or the replicate, with this message, unless `holds`."""
        empty = jnp.zeros(0)
        self.roots[message] = Root(empty, empty, jnp.where(holds, Status.OK, Status.INVALID))

    def require_information(self, holds: Callable[[], Array]) -> None:
        """Fail a replicate whose subjects say nothing about something that the estimate needs.

        The fit itself is checked before it is compiled, so only replicates call `holds`.
        """
        if self.mode is Mode.REPLICATE:
            self.informed &= holds()

    def note(self, note: Note[T], value: T) -> None:
        """Keep a value for warnings and diagnostics; see `engine.notes`."""
        self.notes = self.notes.having(note, value)

    def report(self, name: str, coefficients: Array) -> None:
        """Offer a nuisance model's coefficients, in the user's units, to `Fit.nuisance`.

        NaN marks those of spare columns, and is left out.
        """
        self.reports[name] = coefficients

    def _start(self, name: str, start: Array) -> Array:
        start = jnp.asarray(start, float)
        if name in self._known and self._known[name].value.shape == start.shape:
            return self._known[name].value
        return start

    def _iterate(
        self,
        evaluate: Callable[[Array], Point],
        start: Array,
        nuisance: int,
        objective: Function | None = None,
        inverse: Array | None = None,
    ) -> Root:
        from jaxcausal.engine import iterations  # a stored program runs without importing jaxopt

        if self.mode is Mode.RESCUE:
            return iterations.rescued(evaluate, start, nuisance=nuisance, objective=objective)
        maximise = objective is not None
        return iterations.iterate(
            evaluate,
            start,
            nuisance=nuisance,
            maximise=maximise,
            inverse=inverse,
            rough=self._rough,
        )

    def _record(self, name: str, root: Root) -> Array:
        assert self._repeats or name not in self.roots, f"two equations are named {name!r}"
        self.roots[name] = root
        return root.value

    def _replay(self, name: str, equation: Function) -> Array:
        root = self._known[name]
        return _moving(root.value, -root.inverse @ equation(root.value))

    def _if_determined(self, root: Root, equation: Function, fit: Root, nuisance: int) -> Root:
        """Fail a replicate that says nothing about some parameter, as when a rare level is absent.

        With the fit's inverse Jacobian, that parameter would simply keep its fitted value. An
        equation that is flat only far from the fit may have a root elsewhere, and is tried again.
        """
        units = jnp.eye(root.value.size)[nuisance:]
        slopes = in_batches(lambda x: jax.jvp(equation, (root.value,), (x,))[1], units, self.batch)
        relative = slopes @ fit.inverse[nuisance:].T  # the identity in the fit itself
        if relative.size == 1:
            flat = jnp.abs(relative[0, 0]) < FLAT
        else:
            flat = matrices.in_turn(jnp.linalg.svdvals)(relative)[-1] < FLAT
        near = jnp.abs(root.value - fit.value)[nuisance:].max() < newton.LONGEST_STEP
        self.informed &= ~(flat & near)
        return root._replace(status=jnp.where(flat, Status.SINGULAR, root.status))

    def _linearise(
        self, equation: Function, jacobian: Function | None, theta: Array
    ) -> tuple[Array, Array]:
        corner = jnp.zeros((0, 0)) if jacobian is None else jacobian(theta)
        given = corner.shape[0]
        if given == theta.size:
            return equation(theta), corner
        residual, push = jax.linearize(equation, theta)
        border = jnp.eye(theta.size)[given:]
        columns = in_batches(push, border, self.batch).T
        if given == 0:
            return residual, columns
        pull = jax.linear_transpose(push, theta)
        rows = in_batches(lambda row: pull(row)[0][:given], border, self.batch)
        return residual, jnp.concatenate([jnp.concatenate([corner, rows]), columns], axis=1)
