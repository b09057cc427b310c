"""The factors of the likelihood that run over periods: covariates and staying, given Y(d)."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from jaxcausal.engine.arrays import Array, Arrays, shared, static
from jaxcausal.models.design import Design
from jaxcausal.models.laws import Law
from jaxcausal.processes.staying.model import Staying

FactorParameters = tuple[
    Array, Array
]  # a factor's regression coefficients, and its other parameters


@jax.custom_jvp
def _softplus(x: Array) -> Array:
    """log(1 + exp(x)), with derivatives that cost no logarithm."""
    return jnp.maximum(x, 0.0) + jnp.log(1 + jnp.exp(-jnp.abs(x)))


_softplus.defjvps(lambda tangent, _, x: tangent * jax.nn.sigmoid(x))


class CovariateFactor(Arrays):
    """f(L_m | past, Y(d)): a law whose predictors gain a slope times (Y(d) - centre) / spread.

    Its other parameters are those slopes, then the law's extras.
    """

    law: Law
    centre: Array = shared()
    spread: Array = shared()

    @property
    def design(self) -> Design:
        return self.law.design

    @property
    def normal(self) -> bool:
        return self.law.family == "normal"

    @property
    def integrable(self) -> bool:
        """Whether its log density is at most quadratic in Y(d), and so needs no quadrature."""
        return self.normal

    @property
    def groups(self) -> int:
        return self.law.response.shape[1] if self.law.separate else 1

    @property
    def sizes(self) -> tuple[int, int]:
        coefficients = self.law.predictors * self.design.size
        return coefficients, self.law.size - coefficients + self.law.predictors * self.groups

    @property
    def logged(self) -> int:
        return self.law.size - self.sizes[0]

    def others(self, theta: FactorParameters) -> tuple[Array, Array]:
        """The slopes (by predictor) and the extras, each with two more axes like the rows'."""
        stacked = theta[1].reshape(-1, 1, self.groups)
        return stacked[: self.law.predictors], stacked[self.law.predictors :]

    def predictor(self, theta: FactorParameters, y: Array) -> Array:
        rows = theta[0].reshape(self.law.predictors, -1)
        linear = jnp.stack([self.design.predict(row) for row in rows])
        return linear + self.others(theta)[0] * ((y - self.centre) / self.spread)[:, None]

    def log_density(self, theta: FactorParameters, predictor: Array) -> Array:
        """Subjects by periods, in the user's units."""
        logs = self.law.log_density(predictor, self.others(theta)[1], self.law.response)
        return jnp.where(self.design.rows, logs - jnp.log(self.law.unit), 0.0)

    def pull(self, theta: FactorParameters) -> Array:
        """For a normal law, the slope in Y(d) of each row's mean, over its variance."""
        slopes, extras = self.others(theta)
        return jnp.where(self.design.rows, slopes[0] * jnp.exp(-2 * extras[0]) / self.spread, 0.0)

    def quadratic(self, theta: FactorParameters, predictor: Array) -> tuple[Array, Array]:
        """For a normal law, the slope and minus the curvature in Y(d) of each subject's total."""
        pull, slope = self.pull(theta), self.others(theta)[0][0] / self.spread
        return (pull * (self.law.response - predictor[0])).sum(axis=1), (pull * slope).sum(axis=1)

    def start(self, uniform: Array, y: Array) -> FactorParameters:
        """Least squares for a normal law, and no slopes for the others."""
        design, weights = self.design, uniform[:, None] * self.design.rows
        if not self.normal:
            return self.law.start(weights)[: self.sizes[0]], jnp.zeros(self.sizes[1])

        def total(values: Array) -> Array:
            return jnp.atleast_1d((weights * values).sum(axis=0 if self.law.separate else None))

        def residual(values: Array) -> Array:
            return values - design.predict(design.project(values, uniform))

        standard = ((y - self.centre) / self.spread)[:, None]
        left, right = residual(self.law.response), residual(standard)
        slopes = total(left * right) / (total(right**2) + 1e-12)
        variance = (total((left - slopes * right) ** 2) + 1e-30) / (total(1.0) + 1e-30)
        coefficients = design.project(self.law.response - slopes * standard, uniform)
        return coefficients, jnp.concatenate([slopes, jnp.log(variance) / 2])

    def reported(self, theta: FactorParameters) -> Array:
        """Coefficients, slopes in Y(d) and log extras in the user's units. It is affine."""
        law, design = self.law, self.design
        slopes, extras = self.others(theta)
        slopes = slopes[:, 0] * law.unit / self.spread
        pieces = []
        for row, slope in zip(theta[0].reshape(law.predictors, -1), slopes, strict=True):
            shift = jnp.broadcast_to(law.origin - slope * self.centre, len(design.centres))
            pieces.append(design.raw(law.unit * row + design.constant(shift)))
        return jnp.concatenate([*pieces, slopes.ravel(), extras.ravel() + jnp.log(law.unit)])


class StayingFactor(Arrays):
    """P(stay | past, Y(d)) on protocol or in follow-up: Robins (1998), equation (15).

    Its other parameters are the coefficients of the selection function, on a scale of order 1 if
    they are `estimated`. Otherwise they are the sensitivity parameter of that `name`.
    """

    staying: Staying
    name: str = static()
    estimated: int = static(default=0)
    # Filled in by `prepared`.
    rows: Array = None
    absorbed: Array = shared(default=None)
    spreads: Array = shared(default=None)

    normal = False
    logged = 0

    @property
    def design(self) -> Design:
        return self.staying.design

    @property
    def integrable(self) -> bool:
        return self.staying.selection is None

    @property
    def sizes(self) -> tuple[int, int]:
        return self.design.size, 0

    def prepared(self, uniform: Array, weights: Array, y: Array) -> StayingFactor:
        """With the rows in use, and the coefficients that absorb the bulk of the selection term."""
        rows, selection = self.staying.rows(weights), self.staying.selection
        if selection is None:
            return self.replace(rows=rows)
        terms = selection(jnp.broadcast_to(y[:, None], rows.shape))
        absorbed = jnp.stack([self.design.project(term, uniform) for term in terms])
        left = terms - jnp.stack([self.design.predict(theta) for theta in absorbed])
        spreads = jnp.sqrt(jnp.tensordot(left**2, uniform[:, None] * self.design.rows, 2))
        return self.replace(rows=rows, absorbed=absorbed, spreads=spreads)

    def _coefficients(self, theta: FactorParameters) -> Array:
        return theta[0] if self.absorbed is None else theta[0] - theta[1] @ self.absorbed

    def predictor(self, theta: FactorParameters, y: Array) -> Array:
        linear, selection = self.design.predict(self._coefficients(theta)), self.staying.selection
        if selection is not None:
            linear += selection.offset(theta[1], jnp.broadcast_to(y[:, None], linear.shape))
        return jnp.where(self.rows, linear, 0.0)[None]

    def log_density(self, theta: FactorParameters, predictor: Array) -> Array:
        against = jnp.where(self.staying.leaves, predictor[0], -predictor[0])
        return jnp.where(self.rows, -_softplus(against), 0.0)

    def start(self, uniform: Array, y: Array) -> FactorParameters:
        """The slopes of a linear discriminant, which are near those of the logistic model."""
        design, leaves = self.design, self.staying.leaves
        flat = self.staying.start(uniform)
        rate = jax.nn.sigmoid(-design.predict(flat))
        information = design.average(rate * (1 - rate), uniform[:, None] * design.rows)
        information = information @ design.shares / design.shares.sum()
        slopes = design.project(rate - leaves, uniform)[design.intercepts :] / information
        slopes *= jnp.minimum(1.0, 1.5 / jnp.sqrt(slopes @ slopes + 1e-30))
        shift = (0.5 - 1 / (1 + jnp.exp(flat[: len(design.centres)]))) * (slopes @ slopes)
        return (flat + design.constant(shift)).at[design.intercepts :].add(slopes), jnp.zeros(0)

    def reported(self, theta: FactorParameters) -> Array:
        return self.design.raw(self._coefficients(theta))


Factor = CovariateFactor | StayingFactor
