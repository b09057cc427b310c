"""H(0) from Y: the solution of dH/dt = D(H, t, psi), backwards from the end of follow-up."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag

from jaxcausal.data.episodes.histories import Histories
from jaxcausal.data.functions.functions import starting_values
from jaxcausal.engine.arrays import Array, Arrays, descriptive, shared, static
from jaxcausal.engine.solver import Solver
from jaxcausal.errors import SpecificationError
from jaxcausal.estimators.survival.blip_terms import BlipTerms
from jaxcausal.formulas.syntax import as_term
from jaxcausal.models.rowwise import RowLayout, padded
from jaxcausal.models.selection import UserFunction

KNOTS = 4  # times at which a function's dependence on t enters the estimating equations
TOLERANCE = 1e-6  # of the integration, in standard deviations of the outcome


class BlipRate(Arrays):
    """D, the rate at which treatment moves the outcome.

    Parameters are solved for on a scale of order 1; `units` turns them into the user's.
    """

    dose: Array = shared()
    spread: Array = shared()  # of the outcome
    units: Array = shared()
    start: Array = shared()
    terms: tuple[str, ...] = descriptive()

    def remove(self, theta: Array, layout: RowLayout, y: Array) -> Array:
        """H(0) for each subject."""
        raise TypeError("BlipRate is abstract")

    def directions(self, untreated: Array) -> Array:
        """The slope of D in each parameter, given H by row: knots by terms by rows."""
        raise TypeError("BlipRate is abstract")

    def check(self, solve: Solver, theta: Array, layout: RowLayout, y: Array) -> None:
        """Fail the fit if H is not accurate."""

    @property
    def linear(self) -> bool:
        return False


class LinearBlipRate(BlipRate):
    """D = A (x'psi + y s'psi_scale), in closed form. `dose` is per typical total dose."""

    shift: BlipTerms | None
    scale: BlipTerms | None

    def remove(self, theta: Array, layout: RowLayout, y: Array) -> Array:
        taken, count = self.dose * layout.length, 0
        added = jnp.zeros_like(taken)
        if self.shift is not None:
            count = len(self.shift.columns)
            added = self.spread * taken * (theta[:count] @ self.shift.columns)
        if self.scale is None:
            return y - layout.total(added)
        growth = taken * (theta[count:] @ self.scale.columns)
        small = jnp.abs(growth) < 1e-5
        safe = jnp.where(small, 1.0, growth)
        mean_decay = jnp.where(small, 1 - growth / 2 + growth**2 / 6, -jnp.expm1(-safe) / safe)
        shifts = layout.total(added * mean_decay * jnp.exp(-layout.before(growth)))
        return y * jnp.exp(-layout.total(growth)) - shifts

    def directions(self, untreated: Array) -> Array:
        parts = [] if self.shift is None else [self.shift.columns]
        if self.scale is not None:
            parts.append(self.scale.columns * untreated / self.spread)
        return jnp.concatenate(parts)[None]

    @property
    def linear(self) -> bool:
        return self.scale is None


class FunctionBlipRate(BlipRate):
    """A user's D, by the classical Runge-Kutta method. Its derivatives are those of the steps."""

    function: UserFunction = shared()
    treated: Array  # each subject's treated rows, latest first, and then -1
    stop: Array = shared()
    knots: Array = shared()
    level: Array = shared()  # a typical nonzero dose
    column: str | None = static()  # the treatment, if the function reads it
    steps: int = static()

    def _rate(self, theta: Array, y: Array, t: Array, dose: Array, function: UserFunction) -> Array:
        if self.column is None:
            return dose * function(y, t, function.named(theta))
        function = function.replace(row=function.row | {self.column: dose})
        return function(y, t, function.named(theta)) + jnp.zeros_like(y)

    def remove(self, theta: Array, layout: RowLayout, y: Array, steps: int | None = None) -> Array:
        count = steps or self.steps

        @jax.checkpoint
        def through_row(y: Array, index: Array) -> tuple[Array, None]:
            row = jnp.where(index < 0, self.treated.max(), index)
            function = jax.tree.map(lambda values: values[row], self.function)
            dose, stop, width = self.dose[row], self.stop[row], layout.length[row] / count
            width = jnp.where(index < 0, 0.0, width)

            def step(y: Array, number: Array) -> tuple[Array, None]:
                def stage(slope: Array, fraction: Array) -> tuple[Array, Array]:
                    t = stop - (number + fraction) * width
                    return (self._rate(theta, y - fraction * width * slope, t, dose, function),) * 2

                _, slopes = jax.lax.scan(stage, jnp.zeros_like(y), jnp.array([0, 0.5, 0.5, 1]))
                return y - width * (jnp.array([1.0, 2, 2, 1]) @ slopes) / 6, None

            return jax.lax.scan(step, y, jnp.arange(count))[0], None

        return jax.lax.scan(through_row, y, self.treated.T)[0]

    def directions(self, untreated: Array) -> Array:
        dose = jnp.full_like(untreated, self.level)

        def at(t: Array) -> Array:
            t = jnp.full_like(untreated, t)
            slopes = jax.jacfwd(lambda theta: self._rate(theta, untreated, t, dose, self.function))
            return slopes(self.start).T

        slopes = jax.vmap(at)(self.knots)
        sizes = jnp.sqrt((slopes**2).mean(axis=(0, 2), keepdims=True) + 1e-300)
        return slopes / sizes

    def check(self, solve: Solver, theta: Array, layout: RowLayout, y: Array) -> None:
        theta = jax.lax.stop_gradient(theta)
        error = self.remove(theta, layout, y) - self.remove(theta, layout, y, 2 * self.steps)
        solve.require(
            jnp.abs(error).max() < TOLERANCE * self.spread,
            f"The differential equation of the blip is not solved accurately with steps="
            f"{self.steps} in each row. Raise steps=, and split rows where D jumps in t.",
        )


@dataclasses.dataclass(frozen=True)
class _WithAllArguments:
    """A user's D with the arguments (y, t, psi, row), whichever of them it takes."""

    function: Callable[..., Any]
    takes_y: bool
    takes_row: bool

    def __call__(self, y: Any, t: Any, psi: Any, row: Any) -> Any:
        arguments = (y, t, psi, row) if self.takes_row else (y, t, psi)
        return self.function(*arguments[not self.takes_y :])


def linear_rate(
    cohort: Histories,
    blip: str | None,
    scale: str | None,
    rows: np.ndarray,
    treated: np.ndarray,
    spread: float,
) -> BlipRate:
    taken = np.bincount(cohort.subject, np.abs(cohort.dose) * (cohort.stop - cohort.start))
    typical = taken[taken > 0].mean()
    shift, factor = (
        None if text is None else BlipTerms.of(cohort, text, rows, treated, name, size / typical)
        for text, name, size in ((blip, "blip", spread), (scale, "scale", 1.0))
    )
    terms = () if shift is None else shift.names
    terms += () if factor is None else tuple(f"scale:{name}" for name in factor.names)
    units = block_diag(*(part.units for part in (shift, factor) if part is not None))
    return LinearBlipRate(
        dose=padded(cohort.dose * treated / typical),
        spread=spread,
        units=units,
        start=np.zeros(len(terms)),
        terms=terms,
        shift=shift,
        scale=factor,
    )


def function_rate(
    cohort: Histories,
    blip: Callable[..., Any],
    rows: np.ndarray,
    treated: np.ndarray,
    spread: float,
    *,
    takes_y: bool,
    knots: np.ndarray,
    start: Mapping[Any, float] | None,
    steps: int,
) -> BlipRate:
    signature = "y, t, psi" if takes_y else "t, psi"
    names = [x.name for x in inspect.signature(blip).parameters.values() if x.default is x.empty]
    expected = signature.split(", ")
    misplaced = "psi" in names and names.index("psi") != len(expected) - 1
    if len(names) - len(expected) not in (0, 1) or misplaced:
        raise SpecificationError(
            f"The blip function must take ({signature}) or ({signature}, row), in that order, "
            f"not ({', '.join(names)})."
        )
    standard = _WithAllArguments(blip, takes_y, len(names) > len(expected))
    function, _ = cohort.user_function(standard, "y, t, psi, row", rows | treated, "blip")
    keys, column = function.parameters, cohort.roles.treatment
    for key in function.row.keys() - {column}:
        cohort.parse(as_term(key, cohort.rows.names), "blip")

    index = np.flatnonzero(treated)
    subject = cohort.subject[index]
    rank = np.searchsorted(subject, subject, "right") - 1 - np.arange(len(index))
    table = np.full((len(cohort.members), 1 << int(rank.max()).bit_length()), -1, np.int32)
    table[subject, rank] = index
    doses = cohort.dose[index]
    return FunctionBlipRate(
        dose=padded(cohort.dose),
        spread=spread,
        units=np.eye(len(keys)),
        start=starting_values(start, keys, "the blip"),
        terms=tuple(map(str, keys)),
        function=function,
        treated=table,
        stop=padded(cohort.stop),
        knots=knots,
        level=np.quantile(doses, 0.5, method="lower"),
        column=column if column in function.row else None,
        steps=steps,
    )
