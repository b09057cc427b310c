"""Control variates, for the outputs and for their likelihood-ratio gradient.

Each draw has a score s, and residuals u with mean zero given the past. For any coefficients c,

    mean = E[Y - c'u],    gradient = E[s (Y - c'u - b)] + c' E[Cov(u, s | past)] + E[dY / dtheta],

where b is the mean of the subject's other pairs of paths. The covariance is known exactly, and c is
fitted by least squares. When Y is linear in normal draws, nothing random is left.

A path may give several values of Y, such as its chance of the event in each period. Each uses only
the draws that came before it.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcausal.engine.arrays import Array, Arrays, static
from jaxcausal.estimators.regimes.gformula.traced.plan import Batch, Coefficients, Walk
from jaxcausal.estimators.regimes.gformula.traced.sharing import on_each_device, over_devices
from jaxcausal.estimators.regimes.gformula.traced.slopes import summed_products
from jaxcausal.estimators.regimes.gformula.traced.walking import Record, scanned

PATHS_PER_CONTROL = 20
MOST_CONTROLS = 400
RIDGE = 1e-13  # on a matrix of correlations


class Controls(Arrays):
    most: int = static()


class Adjusted(NamedTuple):
    """Outputs run over periods and then kinds, and residuals over periods and then draws."""

    pairs: Array  # their mean outputs, as outputs by pairs by groups
    coefficients: Array  # c, as residuals by outputs
    # By law, the outputs' slopes through the scores:
    in_slopes: dict[int, Array]  # periods by kinds by coefficients
    in_offsets: dict[int, Array]  # outputs by periods by offsets, whichever period comes first
    onward: dict[int, Array]  # the same, for the scores that are not of draws


def _flat(array: Array) -> Array:
    """With its first two axes as one."""
    return array.reshape(-1, *array.shape[2:])


def _controls(records: Record, batch: Batch, controls: Controls) -> Array:
    """c, fitted within groups. Of many residuals, it uses those most like the outputs' total."""
    assert records.values is not None and records.residuals is not None
    periods, count = records.residuals.shape[:2]
    stages, kinds = records.values.shape[:2]
    period = np.arange(periods)
    allowed = np.repeat(period, count)[:, None] <= np.repeat(period[-stages:], kinds)
    residuals, values = _flat(records.residuals), _flat(records.values)
    means = residuals.sum(axis=(1, 2)) / (2 * batch.pairs)
    products = summed_products(residuals, values) - means @ (values * batch.real).sum(axis=(1, 2)).T

    def scales(squares: Array) -> Array:
        """A level that was hardly ever drawn would be fitted by a few paths, and bias the mean."""
        return jnp.where(squares >= PATHS_PER_CONTROL, lax.rsqrt(squares), 0.0)

    def fitted(residuals: Array, means: Array, products: Array, allowed: Array) -> Array:
        gram, between = summed_products(residuals, residuals), 2 * batch.pairs * (means @ means.T)
        gram, between, products = over_devices(batch.mesh, gram, between, products)
        scale = scales((gram * np.eye(len(gram))).sum(axis=1, keepdims=True))
        return scale * nested((gram - between) * scale * scale.T, products * scale, allowed)

    if controls.most >= len(residuals):
        return fitted(residuals, means, products, allowed)
    squares = (residuals**2).sum(axis=(1, 2, 3))[:, None]
    squares, with_total = over_devices(batch.mesh, squares, products.sum(axis=1, keepdims=True))
    strength = (jnp.abs(with_total) * scales(squares))[:, 0]
    chosen = jnp.sort(jnp.argsort(-strength, stable=True)[: controls.most])
    found = fitted(*(jnp.asarray(x)[chosen] for x in (residuals, means, products, allowed)))
    return jnp.zeros_like(products).at[chosen].set(found)


def nested(gram: Array, products: Array, allowed: Array) -> Array:
    """Least squares for several responses, each on as many leading regressors as it is allowed."""
    factor = lax.linalg.cholesky(gram + RIDGE * np.eye(len(gram)), symmetrize_input=False)
    half = allowed * lax.linalg.triangular_solve(factor, products, left_side=True, lower=True)
    return lax.linalg.triangular_solve(factor, half, left_side=True, lower=True, transpose_a=True)


def adjusted(records: Record, batch: Batch, controls: Controls) -> Adjusted:
    return on_each_device(_adjusted, batch.mesh, controls, records, batch)


def _adjusted(controls: Controls, records: Record, batch: Batch) -> Adjusted:
    assert records.values is not None
    values = _flat(records.values)
    paths, coefficients = values, jnp.zeros((0, len(values)))
    if records.residuals is not None:
        coefficients = _controls(records, batch, controls)
        paths = values - jnp.tensordot(coefficients, _flat(records.residuals), (0, 0))
    pairs = paths[:, 0] if batch.mirrors == 1 else (paths[:, 0] + paths[:, 1]) / 2
    found = Adjusted(pairs, coefficients, {}, {}, {})
    if records.slopes is None or records.scores is None:
        return found
    for law, scores in records.slopes.onward.items():
        found.onward[law] = summed_products(values, _flat(scores))
    if records.residuals is not None:
        others = ((pairs * batch.real).sum(axis=1, keepdims=True) - pairs) / (batch.pairs - 1)
        left = (paths - others[:, None]) * batch.weights
        by_period = left.reshape(records.values.shape)
        for law, scores in records.slopes.likelihood.items():
            found.in_offsets[law] = summed_products(left, _flat(scores))
            found.in_slopes[law] = summed_products(by_period, records.scores[law])
    return found


def replicates(
    walk: Walk, controls: Controls, shares: Array, count: Array, coefficients: Any
) -> Array:
    """The outputs under each of the first `count` rows of `shares` and of the `coefficients`.

    They are NaN after a fault.
    """
    common = walk.replace(batch=None), controls, count, coefficients
    return on_each_device(_replicates, walk.batch.mesh, common, walk.batch, shares)


def _replicates(common: tuple[Any, ...], batch: Batch, shares: Array) -> Array:
    walk, controls, count, coefficients = common

    def fill(i: Array, found: Array) -> Array:
        own = tuple(Coefficients(slopes[i], offsets[i]) for slopes, offsets in coefficients)
        records, _, faulty = scanned(walk.replace(batch=batch, coefficients=own))
        assert records.values is not None
        weights = jnp.broadcast_to(batch.real * shares[i], (1, *batch.shape))
        totals = summed_products(weights, _flat(records.values))[0]
        if records.residuals is not None:
            residuals = summed_products(weights, _flat(records.residuals))[0]
            totals -= residuals @ _controls(records, batch, controls)
        return found.at[i].set(jnp.where(faulty.any(), jnp.nan, totals))

    plan = walk.plan
    outputs = (plan.last + 1) * len(plan.outcomes) if plan.has_events else 1
    return lax.fori_loop(0, count, fill, jnp.zeros((len(shares), outputs)))
