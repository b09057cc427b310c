"""Parametric laws of one column given a design, fitted by maximum likelihood."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax.scipy.special import betaln, gammaln

from jaxcausal.engine.arrays import Array, Arrays, shared, static
from jaxcausal.engine.solver import Solver
from jaxcausal.models import negative_binomial
from jaxcausal.models.design import RIDGE, Design
from jaxcausal.models.regression import LINKS

MOST_LEVELS = 30
CATEGORICAL = ("binary", "ordinal", "multinomial")
MEAN_LINKS = {
    "normal": "identity",
    "binary": "logit",
    "count": "log",
    "negative_binomial": "log",
    "bounded": "logit",
}


class Law(Arrays):
    """A law by subject and period. Its parameters are coefficients, then `extras`.

    | family      | response                  | predictors          | extras                  |
    |-------------|---------------------------|---------------------|-------------------------|
    | normal      | (value - origin) / unit   | mean                | log standard deviation  |
    | bounded     | the same, inside (0, 1)   | logit of the mean   | log precision (beta)    |
    | count       | the count                 | log mean (Poisson)  |                         |
    | binary      | 0 or 1                    | log odds            |                         |
    | ordinal     | code from 0               | logit P(code >= 1)  | log gaps of later cuts  |
    | multinomial | code from 0               | log odds against 0  |                         |

    The family "negative_binomial" is a count with one extra for all periods, whose positive part is
    the dispersion.
    """

    design: Design
    response: Array  # valid on every row, in use or not
    family: str = static()
    levels: int = static(default=0)  # of a binary, ordinal or multinomial law
    separate: bool = static(default=False)  # each period has its own extras
    origin: Array = shared(default=0.0)
    unit: Array = shared(default=1.0)

    @property
    def predictors(self) -> int:
        return self.levels - 1 if self.family == "multinomial" else 1

    @property
    def _extra_shape(self) -> tuple[int, int, int]:
        if self.family == "negative_binomial":
            return 1, 1, 1
        count = {"normal": 1, "bounded": 1, "ordinal": self.levels - 2}.get(self.family, 0)
        return count, 1, self.response.shape[1] if self.separate else 1

    @property
    def size(self) -> int:
        count, _, groups = self._extra_shape
        return self.predictors * self.design.size + count * groups

    def split(self, theta: Array) -> tuple[Array, Array]:
        """Coefficients (predictors by terms) and extras (count by 1 by 1 or periods)."""
        cut = self.predictors * self.design.size
        return theta[:cut].reshape(self.predictors, -1), theta[cut:].reshape(self._extra_shape)

    def linear(self, theta: Array) -> Array:
        """Predictors by subjects by periods."""
        coefficients = self.split(theta)[0]
        if self.predictors == 1:
            return self.design.predict(coefficients[0])[None]
        return jax.vmap(self.design.predict)(coefficients)

    def log_probabilities(self, linear: Array, extras: Array) -> Array:
        """Levels first, for a binary, ordinal or multinomial law."""
        if self.family == "multinomial":
            return jax.nn.log_softmax(jnp.concatenate([jnp.zeros_like(linear[:1]), linear]), axis=0)
        gaps = jnp.exp(extras)
        cuts = jnp.concatenate([jnp.zeros((1, *gaps.shape[1:])), jnp.cumsum(gaps, axis=0)])
        above, below = jax.nn.log_sigmoid(linear - cuts), jax.nn.log_sigmoid(cuts - linear)
        between = above[:-1] + below[1:] + jnp.log(-jnp.expm1(-gaps))
        return jnp.concatenate([below[:1], between, above[-1:]])

    def probabilities(self, linear: Array, extras: Array) -> Array:
        """The same without logarithms, which a binary law does not need."""
        if self.family != "binary":
            return jnp.exp(self.log_probabilities(linear, extras))
        return jax.nn.sigmoid(jnp.array([-1.0, 1.0]).reshape(2, *[1] * linear[0].ndim) * linear)

    def log_density(self, linear: Array, extras: Array, response: Array) -> Array:
        """Of the response on its own scale; subtract log(unit) for that of the value."""
        eta = linear[0]
        if self.family == "normal":
            residual = (response - eta) * jnp.exp(-extras[0])
            return -0.5 * residual**2 - extras[0] - 0.5 * jnp.log(2 * jnp.pi)
        if self.family == "binary":
            return response * eta - jax.nn.softplus(eta)
        if self.family == "count":
            return response * eta - jnp.exp(eta) - gammaln(response + 1)
        if self.family == "negative_binomial":
            dispersion = negative_binomial.dispersion_of(extras[0])
            return negative_binomial.log_density(response, eta, dispersion)
        if self.family == "bounded":
            a, b = (jax.nn.sigmoid(sign * eta) * jnp.exp(extras[0]) for sign in (1, -1))
            return (a - 1) * jnp.log(response) + (b - 1) * jnp.log1p(-response) - betaln(a, b)
        logs = self.log_probabilities(linear, extras)
        levels = jnp.arange(len(logs)).reshape(-1, *[1] * (logs.ndim - 1))
        return jnp.where(response[None] == levels, logs, 0.0).sum(axis=0)

    def start(self, weights: Array) -> Array:
        """Parameters with no slopes, given weights that are zero outside the rows."""
        coefficients = jnp.zeros(self.predictors * self.design.size)
        if self.family in MEAN_LINKS:
            mean = self.design.average(self.response, weights)
            coefficients = self.design.constant(LINKS[MEAN_LINKS[self.family]].start(mean))
        return jnp.concatenate([coefficients, jnp.zeros(self.size - coefficients.size)])

    def fit(self, solve: Solver, weights: Array) -> Array:
        """The maximum likelihood parameters. `weights` broadcast to subjects by periods."""
        weights = jnp.where(self.design.rows, weights, 0.0)
        if self.family == "negative_binomial":
            offset = jnp.zeros(weights.shape)
            return negative_binomial.fit(solve, self.design, self.response, offset, weights)

        def total(linear: Array, extras: Array) -> Array:
            return (weights * self.log_density(linear, extras, self.response)).sum()

        def objective(theta: Array) -> Array:
            return total(self.linear(theta), self.split(theta)[1]) - RIDGE * theta @ theta / 2

        def hessian(theta: Array) -> Array:
            linear, extras = self.linear(theta), self.split(theta)[1]
            if self.predictors > 1:
                chances = jnp.exp(self.log_probabilities(linear, extras))[1:]
                return _multinomial_hessian(self.design, chances, weights)
            slope = jax.grad(lambda linear: total(linear, extras))
            return self.design.hessian(-jax.jvp(slope, (linear,), (jnp.ones_like(linear),))[1][0])

        return solve.maximum(
            self.design.name,
            objective,
            self.start(weights),
            hessian=hessian,
            nuisance=self.size,
        )


def _multinomial_hessian(design: Design, chances: Array, weights: Array) -> Array:
    """Block (k, l) is -X' w p_k (1{k = l} - p_l) X, given the `chances` of the later levels."""
    count, size = len(chances), design.size
    within = jax.lax.map(lambda chance: design.hessian(weights * chance), chances)
    between = jnp.zeros((count * size,) * 2)

    def add_period(total: Array, period: tuple[Array, ...]) -> tuple[Array, None]:
        own, columns, chance, weight = period
        columns = jnp.concatenate([jnp.outer(own, jnp.ones_like(weight)), columns])
        products = (chance[:, None] * columns[None]).reshape(count * size, -1)
        return total + (products * weight[None]) @ products.T, None

    intercepts = jnp.eye(weights.shape[1])[:, : design.intercepts]
    periods = (jnp.moveaxis(x, -1, 0) for x in (design.columns, chances, weights))
    between = jax.lax.scan(add_period, between, (intercepts, *periods))[0]
    return between + jnp.einsum("kl,kij->kilj", jnp.eye(count), within).reshape(between.shape)
