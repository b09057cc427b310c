import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcausal as jc
from jaxcausal.data.functions.functions import trial_call

KNOTS = np.linspace(0, 1, 11)


@pytest.mark.parametrize(
    "function",
    [
        lambda y, row: jnp.where(y > 5, jnp.abs(y - y.mean()), 0.0),
        lambda y, row: y * (row["age"] > 60) / row["age"].max(),
        lambda y, row: jnp.minimum(y, 1e6 + jnp.median(y)),
        lambda y, row: y - y[0],
        lambda y, row: y.cumsum(axis=-1),
        lambda y, row: jnp.roll(y, 1, axis=0),
        lambda y, row: jax.jit(jax.nn.softmax)(y),
    ],
)
def test_a_function_that_reads_other_elements_is_refused(function):
    with pytest.raises(jc.SpecificationError, match="depends on the others"):
        trial_call(function, "y, row", "selection")


@pytest.mark.parametrize(
    "function",
    [
        lambda y, row: {"low": jnp.clip(y, None, 5), "high": jnp.abs(y - 50) * row["age"]},
        lambda y, row: jnp.interp(y, KNOTS, KNOTS**2),
        lambda y, row: jnp.maximum(y[..., None] - KNOTS, 0).sum(axis=-1),
        lambda y, row: jnp.take(KNOTS, jnp.digitize(y, KNOTS)) * jnp.isin(row["site"], KNOTS),
        lambda y, row: jnp.stack([y, row["x"]]).max(axis=0) + jnp.polyval(KNOTS, y),
        lambda y, row: jnp.select([y < 0, y < 1], [-y, y**2], 1.0) + jnp.zeros_like(y),
        lambda y, row: jax.scipy.stats.norm.logcdf(y) + jax.scipy.special.gammainc(2.0, y),
        lambda y, row: jnp.vectorize(lambda x: jax.lax.cond(x > 0, jnp.exp, jnp.sin, x))(y),
    ],
)
def test_one_that_works_element_by_element_is_taken(function):
    trial_call(function, "y, row", "selection")
