import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import jaxcausal as jc
from tests.datasets import CELLS, COUNTS

TYPES = np.array(list(itertools.product((0, 1), repeat=4)))  # A(z = 0), A(z = 1), Y(0), Y(1)
SHOWS = np.array([(TYPES[:, z] == a) & (TYPES[:, 2 + a] == y) for z, a, y in CELLS.to_numpy()])
EFFECT = TYPES[:, 3] - TYPES[:, 2]
LIPID = COUNTS["lipid"]


def bounds_of(counts):
    return jc.iv_bounds(
        CELLS.assign(n=counts), instrument="z", treatment="a", outcome="y", counts="n"
    )


def by_linear_programming(shares, allowed):
    ranges = [(0, int(ok)) for ok in allowed]
    ends = [linprog(s * EFFECT, A_eq=SHOWS, b_eq=shares, bounds=ranges) for s in (1, -1)]
    return (ends[0].fun, -ends[1].fun) if ends[0].success else None


@pytest.mark.parametrize(
    ("name", "effect", "risks"),
    [
        ("vitamin_a", [-0.1946228, 0.005393689], [[0.9936141, 0.9936141], [0.7989912, 0.9990078]]),
        ("lipid", [0.3913319, 0.7792107], [[0.08139535, 0.08139535], [0.4727273, 0.8606061]]),
    ],
)
def test_matches_bpbounds(name, effect, risks):
    """bpbounds 0.1.6."""
    bounds = bounds_of(COUNTS[name])
    np.testing.assert_allclose([bounds.lower, bounds.upper], effect, atol=1e-7)
    np.testing.assert_allclose(bounds.risks, risks, atol=1e-7)
    assert bounds.inequality_holds is True
    assert bounds.monotonicity_holds is True


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.booleans())
def test_bounds_are_those_of_the_linear_programme(seed, defiers):
    types = np.random.default_rng(seed).dirichlet(np.full(16, 0.15))
    types = (types + 1e-4) * (defiers | (TYPES[:, 0] <= TYPES[:, 1]))
    types /= types.sum()
    shares = SHOWS @ types
    bounds = bounds_of(shares)
    sharp = by_linear_programming(shares, np.ones(16))
    np.testing.assert_allclose([bounds.lower, bounds.upper], sharp, atol=1e-7)
    assert bounds.natural[0] - 1e-12 <= bounds.lower <= EFFECT @ types + 1e-12
    assert EFFECT @ types - 1e-12 <= bounds.upper <= bounds.natural[1] + 1e-12
    up, down = (by_linear_programming(shares, s * TYPES[:, 0] <= s * TYPES[:, 1]) for s in (1, -1))
    if up or down:
        np.testing.assert_allclose(bounds.monotonicity, up or down, atol=1e-7)
    else:
        assert bounds.monotonicity is None
        assert "monotonicity" not in bounds.summary().index


def test_natural_bounds_are_as_wide_as_the_non_compliance():
    lower, upper = bounds_of(LIPID).natural
    assert upper - lower == pytest.approx(64 / 165)


def test_rows_counts_and_labels_agree():
    rows = CELLS.loc[CELLS.index.repeat(LIPID)].sample(frac=1, random_state=0)
    rows = rows.assign(z=rows["z"].map({0: "placebo", 1: "drug"}), y=rows["y"] == 1)
    bounds = jc.iv_bounds(rows, instrument="z", treatment="a", outcome="y")
    pd.testing.assert_frame_equal(bounds.summary(), bounds_of(LIPID).summary())
    assert type(bounds.lower) is float
    assert "337 subjects" in repr(bounds)


def test_a_failed_inequality_warns():
    with pytest.warns(jc.ModelWarning, match="instrumental inequality fails"):
        bounds = bounds_of([90, 0, 5, 5, 0, 80, 10, 10])
    assert bounds.inequality == pytest.approx(1.7)
    assert not bounds.inequality_holds
    assert "FAILS" in repr(bounds)


@pytest.mark.filterwarnings("ignore:The instrumental inequality fails")
@pytest.mark.parametrize("counts", [LIPID, [50] * 8], ids=["lipid", "tied"])
def test_intervals_hold_the_bounds(counts):
    truth, generator, cells = (
        bounds_of(counts),
        np.random.default_rng(0),
        np.reshape(counts, (2, 4)),
    )
    held = []
    for _ in range(200):
        sample = np.concatenate([generator.multinomial(c.sum(), c / c.sum()) for c in cells])
        lower, upper = bounds_of(sample).conf_int(draws=400).loc["balke_pearl"]
        held.append(lower <= truth.lower and truth.upper <= upper)
    assert np.mean(held) > 0.91


def test_bootstrap_is_seeded_and_has_the_binomial_spread():
    bounds = bounds_of([300, 200, 0, 0, 50, 50, 100, 300])
    drawn = bounds.bootstrap(seed=3)
    pd.testing.assert_frame_equal(drawn.draws, bounds.bootstrap(seed=3).draws)
    se = np.sqrt(2 * 0.6 * 0.4 / 500)
    assert drawn.se["lower"] == pytest.approx(se, rel=0.06)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"a": CELLS["a"] + 1}, "'a' is 2 in row 2"),
        ({"y": CELLS["y"].mask(CELLS.index == 5)}, "'y' is missing in row 5"),
        ({"z": np.arange(8) % 3}, "two levels"),
        ({"z": CELLS["z"].mask(CELLS.index == 1)}, "missing value"),
        ({"n": CELLS["z"]}, "two levels"),
        ({"n": -1}, "counts of 0 or more"),
    ],
)
def test_bad_tables(change, words):
    with pytest.raises(jc.DataError, match=words):
        jc.iv_bounds(CELLS.assign(**{"n": 5, **change}), "z", "a", "y", "n")


@pytest.mark.parametrize("kind", ["int8", "uint8", "float16", "float32", "Int8"])
def test_narrow_columns_are_added_in_double_precision(kind):
    counts = np.array([120, 14, 0, 0, 52, 12, 23, 78])
    table = pd.concat([CELLS.assign(n=counts)] * 41).astype(kind)
    bounds = jc.iv_bounds(table, "z", "a", "y", "n")
    pd.testing.assert_frame_equal(bounds.conf_int(), bounds_of(41 * counts).conf_int())


def test_an_interval_with_no_events_behind_it_allows_for_some():
    limits = bounds_of([40, 0, 0, 0, 0, 0, 40, 0]).conf_int().loc["balke_pearl"]
    assert min(-limits["lower"], limits["upper"]) >= 1 - 0.025 ** (1 / 40)
