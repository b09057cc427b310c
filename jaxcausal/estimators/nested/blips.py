"""Blip functions: how the effect of each period's treatment is removed from the outcome."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag

from jaxcausal.analysis.setup import Setup
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.data.functions import functions
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.arrays import Array, Arrays, by_subject, descriptive, shared, static
from jaxcausal.engine.solver import Solver
from jaxcausal.errors import IdentificationError, SpecificationError
from jaxcausal.keywords import BlipFunction
from jaxcausal.models.periods import next_period, tail_sum
from jaxcausal.models.selection import UserFunction
from jaxcausal.wording import counted


def as_columns(y: Array) -> Array:
    """One outcome for each subject as a column. Repeated outcomes have a column for each pair."""
    return y[:, None] if y.ndim == 1 else y


class Blip(Arrays):
    """Parameters are solved for on a scale of order 1; `units` turns them into the user's."""

    dose: Array  # the treatment where a blip acts, and 0 elsewhere
    units: Array = shared()
    start: Array = shared()
    terms: tuple[str, ...] = descriptive()
    # For repeated outcomes, whose last axis runs over `Pairs`: where each pair's outcome ends.
    ends: Array | None = shared(default=None)

    def onward(self, values: Array) -> Array:
        """At period m, the sum over periods m and later, up to that of the outcome."""
        total = tail_sum(values)
        return total if self.ends is None else total - next_period(total, 0.0)[:, self.ends]

    def remove(self, psi: Array, y: Array) -> Array:
        """H_m: the outcome without the blips of periods m and later, subjects by periods."""
        raise TypeError("Blip is abstract")

    def directions(self, blipped_down: Array, dose: Array | None) -> Array:
        """How fast H falls with each parameter per unit of treatment: terms, subjects, periods.

        It is a function of H and the past alone. `dose` is the expected dose, or None if the
        treatment has two values.
        """
        raise TypeError("Blip is abstract")

    def check(self, solve: Solver, psi: Array, y: Array) -> None:
        """Fail the fit if the blip is not a valid one at `psi`."""

    @property
    def linear(self) -> bool:
        """Whether H is Y minus a linear function of psi."""
        return False


class MeanBlip(Blip):
    """H = Y - sum of effects, or Y exp(-sum of effects) if `multiplicative`."""

    multiplicative: bool = static()
    size: Array = shared()  # of a typical effect

    def effects(self, psi: Array) -> Array:
        raise TypeError("MeanBlip is abstract")

    def remove(self, psi: Array, y: Array) -> Array:
        total, y = self.onward(self.effects(psi)), as_columns(y)
        return y * jnp.exp(-total) if self.multiplicative else y - total


class FormulaBlip(MeanBlip):
    """The effect A_m x_m' psi."""

    columns: Array = by_subject(axis=1)

    def effects(self, psi: Array) -> Array:
        return self.dose * jnp.tensordot(self.size * psi, self.columns, 1)

    def directions(self, blipped_down: Array, dose: Array | None) -> Array:
        return self.columns

    @property
    def linear(self) -> bool:
        return not self.multiplicative


def _per_unit(change: Any, dose: Array | None, level: Array, like: Array) -> Array:
    """The slope of `change(a)` at the expected dose, or its value at the one nonzero level."""
    if dose is None:
        return change(jnp.full_like(like, level))
    return jax.jvp(change, (dose,), (jnp.full_like(dose, level),))[1]


def _by_parameter(function: Any, psi: Array) -> Array:
    return jax.vmap(lambda unit: jax.jvp(function, (psi,), (unit,))[1])(jnp.eye(psi.size))


class FunctionOfDose(Blip):
    """A blip that a user's function gives."""

    function: UserFunction
    acts: Array  # the rows on which treatment would have an effect
    level: Array = shared()  # a typical nonzero dose


class FunctionBlip(FunctionOfDose, MeanBlip):
    """The effect given by a user's function(psi, a, row)."""

    def _effect(self, psi: Array, dose: Array) -> Array:
        return self.function(self.function.named(psi), dose) + jnp.zeros_like(dose)

    def effects(self, psi: Array) -> Array:
        treated = self.dose != 0
        return jnp.where(treated, self._effect(psi, jnp.where(treated, self.dose, self.level)), 0.0)

    def directions(self, blipped_down: Array, dose: Array | None) -> Array:
        def change(a: Array) -> Array:
            return _by_parameter(lambda psi: self._effect(psi, a), self.start)

        return jnp.where(self.acts, _per_unit(change, dose, self.level, self.dose), 0.0) / self.size


class LocationScaleBlip(Blip):
    """H_m = (H_{m+1} - A_m x_m' psi) exp(-A_m s_m' psi_scale)."""

    shift: FormulaBlip | None
    scale: FormulaBlip
    spread: Array = shared()

    def remove(self, psi: Array, y: Array) -> Array:
        count = self.scale.start.size
        logs = tail_sum(self.scale.effects(psi[-count:]))
        if self.shift is None:
            return y[:, None] * jnp.exp(-logs)
        shifts = self.shift.effects(psi[:-count]) * jnp.exp(next_period(logs, 0.0))
        return (y[:, None] - tail_sum(shifts)) * jnp.exp(-logs)

    def directions(self, blipped_down: Array, dose: Array | None) -> Array:
        scale = self.scale.columns * (blipped_down / self.spread)[None]
        return scale if self.shift is None else jnp.concatenate([self.shift.columns, scale])


class MapBlip(FunctionOfDose):
    """H_m = function(psi, H_{m+1}, a, row), a user's map that increases in its second argument."""

    spread: Array = shared()

    def remove(self, psi: Array, y: Array) -> Array:
        def step(later: Array, period: tuple[Array, UserFunction]) -> tuple[Array, Array]:
            dose, function = period
            mapped = function(function.named(psi), later, jnp.where(dose != 0, dose, self.level))
            return (jnp.where(dose != 0, mapped, later),) * 2

        periods = jax.tree.map(jnp.transpose, (self.dose, self.function))
        return jax.lax.scan(step, y, periods, reverse=True)[1].T

    def directions(self, blipped_down: Array, dose: Array | None) -> Array:
        def change(a: Array) -> Array:
            named = self.function.named
            return _by_parameter(
                lambda psi: -self.function(named(psi), blipped_down, a), self.start
            )

        slopes = _per_unit(change, dose, self.level, self.dose)
        return jnp.where(self.acts, slopes, 0.0) / self.spread

    def check(self, solve: Solver, psi: Array, y: Array) -> None:
        _, slopes = jax.jvp(lambda y: self.remove(psi, y), (y,), (jnp.ones_like(y),))
        solve.require(
            ~(slopes <= 0).any(),
            "The blip function is not increasing in the outcome y for some subjects, as a "
            "distribution model must be. Reparametrise it, as with exp(psi) for a scale.",
        )


def build_blip(
    cohort: Cohort,
    blip: Any,
    dose: np.ndarray,
    rows: np.ndarray,
    *,
    kind: str,
    scale: str | None = None,
    start: Mapping[Any, float] | None = None,
) -> Blip:
    """The blip of a `kind` of model: "identity", "log" (mean models) or "distribution".

    It acts where `dose` is not 0, and its covariates are read on `rows` too.
    """
    treated = dose != 0
    rows = rows | treated
    if not cohort.any(treated):
        raise IdentificationError(
            f"The blip is not identified{cohort.place}: nobody with an outcome ever has a nonzero "
            f"treatment (column {cohort.roles.exposure!r}) in a period where it can act."
        )
    _, spread = cohort.moments(cohort.outcome[cohort.seen])
    level, _ = cohort.moments(dose[treated])
    typical, _ = cohort.moments(np.abs(dose[treated]))

    def from_formula(text: Any, name: str, size: float) -> FormulaBlip:
        design = cohort.matrix(text, rows, name, past=True).design(treated, full_rank=True)
        units = design.whitening.units
        return FormulaBlip(
            dose=dose,
            units=units * size / typical,
            start=np.zeros(len(units)),
            terms=design.terms,
            multiplicative=kind == "log",
            size=size / typical,
            columns=design.columns,
        )

    if not callable(blip):
        if start is not None:
            raise SpecificationError("start= applies only to a blip that is a function.")
        if scale is None:
            return from_formula(blip, "blip", 1.0 if kind == "log" else spread)
        shift = None if blip is None else from_formula(blip, "blip", spread)
        factor = from_formula(scale, "scale", 1.0)
        units = block_diag(*(part.units for part in (shift, factor) if part is not None))
        terms = (() if shift is None else shift.terms) + tuple(f"scale:{x}" for x in factor.terms)
        return LocationScaleBlip(
            dose=dose,
            units=units,
            start=np.zeros(len(units)),
            terms=terms,
            shift=shift,
            scale=factor,
            spread=spread,
        )
    if scale is not None:
        raise SpecificationError("scale= goes with a blip formula. Put the scale in the function.")
    signature = "psi, y, a, row" if kind == "distribution" else "psi, a, row"
    function, _ = functions.user_function(cohort, blip, signature, rows, "blip")
    keys = function.parameters

    own = FunctionOfDose(
        dose=dose,
        units=np.eye(len(keys)),
        start=functions.starting_values(start, keys, "the blip"),
        terms=tuple(map(str, keys)),
        function=function,
        acts=rows,
        level=level if abs(level) > typical / 2 else typical,
    )
    if kind == "distribution":
        return MapBlip(**vars(own), spread=spread)
    return FunctionBlip(
        **vars(own), multiplicative=kind == "log", size=1.0 if kind == "log" else spread
    )


def acting_periods(cohort: Cohort, latent: int) -> np.ndarray:
    """The periods whose treatment can reach the outcome."""
    return np.arange(len(cohort.periods)) < len(cohort.periods) - latent


def describe_blip(
    setup: Setup, blip: BlipFunction | None, scale: str | None, *, coarse: bool, latent: int
) -> None:
    form = getattr(blip, "__name__", None) or blip or "no shift"
    late = f", no effect in the last {counted(latent, 'period')}" if latent else ""
    setup.account.models["blip"] = f"{form}{', coarse' if coarse else ''}{late}"
    if scale is not None:
        setup.account.models["scale"] = scale


def require_continuous(cohort: Cohort | Histories, known: np.ndarray, mean_model: str) -> None:
    """A blip that maps quantiles needs a continuous outcome. `known` marks those who have one."""
    values = cohort.distinct(cohort.outcome[known], most=6)
    if cohort.count(known) > 20 and len(values) <= 5:
        raise SpecificationError(
            f"The outcome {cohort.roles.outcome!r} takes few values{cohort.place}, but a "
            f"distribution model needs a continuous one. Use {mean_model}."
        )
