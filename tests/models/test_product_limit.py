"""The product limit gives one curve, on NumPy's arrays and in compiled code."""

import jax
import numpy as np

from jaxcausal.engine.runtime import computing
from jaxcausal.models.product_limit import cumulative_incidence, hazard, survival

EVENTS, AT_RISK = np.array([1.0, 0, 2, 3, 0]), np.array([10.0, 9, 6, 3, 0])
SURVIVAL = [0.9, 0.9, 0.6, 0, 0]


def test_numpy_s_arrays_stay_numpy_s_in_double_precision():
    hazards = hazard(EVENTS, AT_RISK)
    for found in (survival(hazards), 1 - cumulative_incidence(hazards)):
        assert isinstance(found, np.ndarray)
        np.testing.assert_allclose(found, SURVIVAL, rtol=0, atol=1e-15)
    assert survival(hazards)[-1] == 0


def test_compiled_code_gives_the_same_curve():
    with computing():
        found = jax.jit(lambda *counts: survival(hazard(*counts)))(EVENTS, AT_RISK)
        np.testing.assert_allclose(found, SURVIVAL, rtol=0, atol=1e-15)
