"""Laws of Y(d) given baseline covariates."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, Protocol, TypeAlias

import jax
import jax.numpy as jnp

from jaxcausal.engine.arrays import Array, Arrays, shared, static
from jaxcausal.engine.solver import Solver
from jaxcausal.models.design import ARBITRARY, Design

LOG_ROOT_2PI = 0.9189385332046727
EXTRA_PARAMETERS = {"normal": ("sd",), "lognormal": ("sd",), "t": ("scale", "df"), "binary": ()}


class NumPyroDistribution(Protocol):
    """A distribution or its class, described without importing NumPyro, which is slow."""

    @property
    def arg_constraints(self) -> Mapping[str, Any]: ...


OutcomeDistribution: TypeAlias = Literal["normal", "lognormal", "t", "binary"] | NumPyroDistribution


def _log_t_constant(df: Array) -> Array:
    """The log of the t density at 0, by a series that stays exact as `df` runs to infinity."""
    x = 1 / (df + 32)
    series = -x / 4 + x**3 / 24 - x**5 / 20 + 17 * x**7 / 112
    steps = jnp.log1p(1 / (df + jnp.arange(0, 32, 2))).sum()
    return series - steps + jnp.log1p(32 / df) / 2 - LOG_ROOT_2PI


class OutcomeLaw(Arrays):
    """A law whose predictor is that of (y - origin) / unit, or of the same for log y.

    Its extra parameters are logs of those named in `EXTRA_PARAMETERS`. A binary outcome has the
    values `origin` and `origin + unit`.
    """

    design: Design  # over one period
    family: str = static()
    origin: Array = shared()
    unit: Array = shared()
    atoms: Array | None = shared(default=None)  # the values of a discrete law
    truncated: bool = static(default=False)  # it has larger values than those

    @property
    def extras(self) -> tuple[str, ...]:
        return EXTRA_PARAMETERS[self.family]

    @property
    def logged(self) -> int:
        """How many of the last reported parameters are held as logs."""
        return len(self.extras)

    @property
    def size(self) -> int:
        return self.design.size + len(self.extras)

    def split(self, theta: Array) -> tuple[Array, Array]:
        """Each subject's predictor, and the extra parameters."""
        return self.design.predict(theta[: self.design.size])[:, 0], theta[self.design.size :]

    def is_informed(self, weights: Array, needed: Array) -> Array:
        """Whether the known outcomes that have weight determine the law of everyone `needed`."""
        moved = self.design.predict(self.design.undetermined(weights[:, None]))[:, 0]
        return (jnp.abs(moved) * needed).max() < ARBITRARY

    def unbounded(self, y: Array) -> Array:
        """The outcome on a scale that covers the whole line."""
        return jnp.log(y) if self.family == "lognormal" else y

    def bounded(self, x: Array) -> tuple[Array, Array]:
        """The inverse of `unbounded`, and the log of its slope."""
        return (jnp.exp(x), x) if self.family == "lognormal" else (x, jnp.zeros_like(x))

    def log_density(self, theta: Array, y: Array) -> Array:
        """In the user's units. Subjects run along the last axis of `y`."""
        eta, extras = self.split(theta)
        standard = (self.unbounded(y) - self.origin) / self.unit
        if self.family == "binary":
            return standard * eta - jax.nn.softplus(eta)
        z, log_scale = (standard - eta) * jnp.exp(-extras[0]), extras[0] + jnp.log(self.unit)
        if self.family == "t":
            df = jnp.exp(extras[1])
            return _log_t_constant(df) - (df + 1) / 2 * jnp.log1p(z**2 / df) - log_scale
        normal = -(z**2) / 2 - LOG_ROOT_2PI - log_scale
        return normal - jnp.log(y) if self.family == "lognormal" else normal

    def means(self, theta: Array, less: Array = 0.0) -> Array:
        """E[Y(d) | baseline] - less, without cancellation when the outcome is far from zero."""
        eta, extras = self.split(theta)
        if self.family == "lognormal":
            variance = (self.unit * jnp.exp(extras[0])) ** 2
            return jnp.exp(self.origin + self.unit * eta + variance / 2) - less
        standard = jax.nn.sigmoid(eta) if self.family == "binary" else eta
        return (self.origin - less) + self.unit * standard

    def start(self, solve: Solver, y: Array) -> Array:
        """Starting values from the subjects whose `y` is known."""
        standard = ((self.unbounded(y) - self.origin) / self.unit)[:, None]
        weights = solve.uniform[:, None] * self.design.rows
        if self.family == "binary":
            return self.design.constant(
                jax.scipy.special.logit(self.design.average(standard, weights))
            )
        coefficients = self.design.project(standard, solve.uniform)
        squares = (standard - self.design.predict(coefficients)) ** 2
        log_sd = jnp.log(self.design.average(squares, weights)[0] + 1e-20) / 2
        extras = [log_sd - 0.3, jnp.log(6.0)] if self.family == "t" else [log_sd]
        return jnp.concatenate([coefficients, jnp.stack(extras)])

    def reported(self, theta: Array) -> Array:
        """The parameters in the user's units, the last `logged` as logs. It is affine."""
        coefficients, extras = theta[: self.design.size], theta[self.design.size :]
        if self.family == "binary":
            return self.design.raw(coefficients)
        raw = self.design.raw(self.unit * coefficients).at[0].add(self.origin)
        return jnp.concatenate([raw, extras.at[0].add(jnp.log(self.unit))])
