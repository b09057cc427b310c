"""The partial likelihood on NumPy's arrays, against JAX's derivatives and another package's fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from statsmodels.duration.hazard_regression import PHReg

from jaxcausal.engine.runtime import computing
from jaxcausal.models.cox import RiskSets
from jaxcausal.models.cox_tables import hazard_ratios_of_samples
from jaxcausal.models.rowwise import padded

SIZE, TIMES = 80, 6
_random = np.random.default_rng(0)
TIME, EVENT = _random.integers(1, TIMES + 1, SIZE), _random.random(SIZE) < 0.7
FIRST = _random.random(SIZE) < 0.5


def tables():
    times = np.arange(1, TIMES + 1)[:, None]
    masks = np.array([(times == TIME) & EVENT, times <= TIME])
    return np.array([(masks & side).sum(axis=2) for side in (FIRST, ~FIRST)], float)


def test_residuals_and_information_are_the_derivatives_of_the_score():
    sets = RiskSets.of(np.zeros(SIZE), TIME, np.ones(SIZE, bool), EVENT, subjects=SIZE)
    random = np.random.default_rng(1)
    column, weights = padded(random.normal(size=SIZE)), padded(random.random(SIZE))
    risk = np.exp(0.3 * column)
    residuals = sets.score_residuals(column, risk, weights)
    information = sets.information(column[None], risk, weights).item()
    with computing():
        slopes = jax.jit(jax.grad(lambda *x: sets.score(column[None], *x)[0], (0, 1)))
        in_theta, in_weights = map(np.asarray, slopes(jnp.array([0.3]), weights))
    np.testing.assert_allclose(residuals, in_weights, atol=1e-12)
    assert information == pytest.approx(-in_theta[0], rel=1e-12)


def test_tables_give_efron_s_hazard_ratio_and_its_slopes():
    counts = tables()
    tied = counts[:, 0].sum(axis=0).astype(int)
    (ratio,), (slopes,) = hazard_ratios_of_samples(counts, tied)
    expected = PHReg(TIME, FIRST[:, None] * 1.0, EVENT, ties="efron").fit().params[0]
    assert np.log(ratio) == pytest.approx(expected, abs=1e-8)
    step = 1e-5 * np.random.default_rng(1).normal(size=counts.shape)
    above, below = (hazard_ratios_of_samples(counts + x, tied)[0][0] for x in (step, -step))
    assert (slopes * step).sum() == pytest.approx((above - below) / 2, rel=1e-6)


@pytest.mark.parametrize("side", [0, 1])
def test_a_sample_with_no_events_has_no_hazard_ratio(side):
    counts = tables()
    counts[side, 0] = 0
    assert np.isnan(hazard_ratios_of_samples(counts, counts[:, 0].sum(axis=0).astype(int))[0])


def test_samples_that_are_never_at_risk_together_have_no_hazard_ratio():
    random = np.random.default_rng(2)
    for _ in range(100):  # the score is 0 at every ratio, but for rounding
        counts = tables() * random.random((2, 1, TIMES))
        counts[0, :, :3] = counts[1, :, 3:] = 0
        assert np.isnan(hazard_ratios_of_samples(counts, np.full(TIMES, 3))[0])
