"""One integral over Y(d) for each subject, on nodes that follow that subject's integrand."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxcausal.engine.arrays import Array
from jaxcausal.estimators.nested.marginal_likelihood.outcome_law import OutcomeLaw

ADAPTATIONS = 6
NEGLIGIBLE = 60.0  # in log units below the largest term


def _rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and log weights of the trapezoid rule in t, where x = 2 sinh(t / 2).

    The nodes are even over a normal law's bulk and spread out geometrically beyond it. So unlike
    Gauss-Hermite's they also reach the tails of a t law.
    """
    t, step = np.linspace(-1, 1, count, retstep=True)
    reach = min(1.3 * np.sqrt(count), 24.0)
    return 2 * np.sinh(reach * t / 2), np.log(reach * step * np.cosh(reach * t / 2))


def adapted(
    integrand: Callable[[Array], Array], outcome: OutcomeLaw, y: Array, count: int
) -> tuple[Array, Array]:
    """Nodes and log weights, each nodes by subjects, for the log `integrand` of the outcome.

    The rule starts on the spread of `y`. Each pass moves it to the mean and the mean deviation that
    the last pass gave (Naylor and Smith's iteration), which needs no derivative and no concavity.
    """
    standard, log_weights = (x[:, None] for x in _rule(count))

    def place(centre: Array, scale: Array) -> tuple[Array, Array, Array]:
        nodes, log_slope = outcome.bounded(centre + scale * standard)
        logs = log_weights + jnp.log(scale) + log_slope
        terms = integrand(nodes) + logs
        return nodes, logs, jnp.where(jnp.isfinite(terms), terms, -jnp.inf)

    def adapt(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        centre, scale = state[:2]
        nodes, logs, terms = place(centre, scale)
        shares = jax.nn.softmax(terms, axis=0)
        mean = (shares * standard).sum(axis=0)
        deviation = 1.25 * (shares * jnp.abs(standard - mean)).sum(axis=0)
        # A node that adds nothing may overflow, and would then spoil the derivatives.
        matters = terms > terms.max(axis=0) - NEGLIGIBLE
        nodes = jnp.where(matters, nodes, outcome.bounded(centre)[0])
        logs = jnp.where(matters, logs, -jnp.inf)
        return centre + scale * mean, scale * jnp.maximum(deviation, 0.25), nodes, logs

    x, blank = outcome.unbounded(y), jnp.zeros((count, len(y)))
    state = (jnp.full_like(x, x.mean()), jnp.full_like(x, x.std()), blank, blank)
    return jax.lax.fori_loop(0, ADAPTATIONS, adapt, state)[2:]


def error(shares: Array) -> Array:
    """About the relative error of each subject's integral, from its nodes' shares of it.

    Halving the step squares the error of this rule, which the odd and even nodes disagree by.
    """
    return (shares[::2].sum(axis=0) - shares[1::2].sum(axis=0)) ** 2 + shares[0] + shares[-1]
