import jax
import numpy as np
import pytest

from jaxcausal.engine.runtime import computing
from jaxcausal.models.periods import LARGEST, first_of, from_first, head_product


@pytest.mark.parametrize("periods", [1, 2, 7])
def test_periods_from_the_first_mark_on(periods):
    marks = np.random.default_rng(0).random((200, periods)) < 0.3
    counts = marks.cumsum(axis=1)
    np.testing.assert_array_equal(from_first(marks), counts > 0)
    np.testing.assert_array_equal(from_first(marks, skip=1), counts - marks > 0)
    np.testing.assert_array_equal(first_of(marks), marks & (counts == 1))


def test_a_product_and_its_slopes_stay_finite_at_zero_and_past_the_largest():
    factors = np.array([[2.0, 3.0, 5.0], [0.0, 3.0, 5.0], [1e100, 1e300, 1e300]])
    rows = np.array([[True, True, False], [True] * 3, [True] * 3])
    with computing():
        values, pull = jax.vjp(lambda x: head_product(x, rows), factors)
        (slopes,) = pull(np.ones((3, 3)))
    np.testing.assert_allclose(values, [[2, 6, 0], [0, 0, 0], [1e100, LARGEST, LARGEST]])
    np.testing.assert_allclose(np.asarray(slopes)[[0, 2]], [[4, 2, 0], [1, 0, 0]])
    assert np.isfinite(slopes).all()
