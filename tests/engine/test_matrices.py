import jax
import jax.numpy as jnp
import numpy as np

from jaxcausal.engine import matrices
from jaxcausal.engine.runtime import computing


def test_derivatives_are_those_of_jax_and_no_decomposition_is_batched():
    factors = np.random.default_rng(0).normal(size=(5, 3, 7))

    def ours(x):
        inverse, log_determinant = matrices.inverse_and_log_determinant(x @ x.T)
        return inverse[0, 1] + log_determinant + matrices.inverse(x[:, :3])[1, 2]

    def theirs(x):
        inverse, log_determinant = jnp.linalg.inv(x @ x.T), jnp.linalg.slogdet(x @ x.T)[1]
        return inverse[0, 1] + log_determinant + jnp.linalg.inv(x[:, :3])[1, 2]

    with computing():
        found, expected = (jax.jit(jax.vmap(jax.hessian(f))) for f in (ours, theirs))
        np.testing.assert_allclose(found(factors), expected(factors), atol=1e-8)
        calls = [x for x in found.lower(factors).as_text().splitlines() if "@lapack" in x]
    assert calls and not any("tensor<5x" in call for call in calls)
