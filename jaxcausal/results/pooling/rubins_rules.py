"""Variances, degrees of freedom and tests over multiply imputed data sets."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcausal.errors import (
    IdentificationError,
)
from jaxcausal.results.intervals import inference
from jaxcausal.results.intervals.inference import Test


def _reciprocal(x: Any) -> Any:
    with np.errstate(divide="ignore"):
        return 1 / np.asarray(x, float)


def _shrunk(df: Any) -> Any:
    """df (df + 1) / (df + 3), which may be infinite."""
    return df * (1 - 2 / (df + 3))


def barnard_rubin(share: Any, imputations: int, df: Any) -> Any:
    """Degrees of freedom, given the share of the variance that is due to the missing data."""
    observed = _shrunk(df) * np.maximum(1 - share, 1e-12)
    return _reciprocal(share**2 / (imputations - 1) + _reciprocal(observed))


def _joint_df(increase: float, size: int, imputations: int, df: float) -> float:
    """Reiter's (2007) denominator, or where it does not exist that of Li et al. (1991), capped."""
    t, complete = size * (imputations - 1), _shrunk(df)
    if size == 1:
        return float(barnard_rubin(increase / (1 + increase), imputations, df))
    if t <= 4:
        large = t * (1 + 1 / size) * (1 + _reciprocal(increase)) ** 2 / 2
    else:
        a = increase * t / (t - 2)
        large = 4 + (t - 4) * (1 + _reciprocal(a)) ** 2
        two, four = complete - 2 * (1 + a), complete - 4 * (1 + a)
        if 0 < four < np.inf:
            terms = (
                two / ((1 + a) ** 2 * four)
                + 8 * two / ((1 + a) * four**2)
                + 4 / ((1 + a) * four)
                + 4 / (four * two)
                + 16 * two / four**3
                + 8 / four**2
            )
            return float(4 + 1 / (1 / four + a**2 * terms / (t - 4)))
    return float(_reciprocal(_reciprocal(large) + (1 + increase) / complete))


def between_variance(values: np.ndarray) -> np.ndarray:
    """The variance that the missing data add: (1 + 1/m) B."""
    centred, m = values - values.mean(axis=0), len(values)
    return (1 + 1 / m) * centred.T @ centred / (m - 1)


def pooled_wald(name: str, values: np.ndarray, covariances: np.ndarray, df: float) -> Test:
    """The D1 test of Li, Raghunathan and Rubin (1991)."""
    (m, size), within = values.shape, covariances.mean(axis=0)
    statistic = inference.wald(name, values.mean(axis=0), within).statistic
    scale = np.sqrt(np.outer(np.diag(within), np.diag(within)))
    increase = np.trace(np.linalg.solve(within / scale, between_variance(values) / scale)) / size
    denominator = _joint_df(increase, size, m, df)
    statistic /= (1 + increase) * (1 if np.isinf(denominator) else size)
    return Test(name, float(statistic), size, denominator)


def pooled_statistics(tests: Sequence[Test]) -> Test:
    """The D2 test of Li, Meng, Raghunathan and Rubin (1991), from the statistics alone."""
    m, size = len(tests), tests[0].df
    if any(test.df != size for test in tests):
        raise IdentificationError("The fits' tests have different degrees of freedom.")
    squares = np.array([t.statistic * (1 if np.isinf(t.denominator_df) else size) for t in tests])
    increase = (1 + 1 / m) * np.sqrt(squares).var(ddof=1)
    statistic = max(squares.mean() / size - increase * (m + 1) / (m - 1), 0) / (1 + increase)
    df = size ** (-3 / m) * (m - 1) * (1 + _reciprocal(increase)) ** 2
    df = min(float(df), *(test.denominator_df for test in tests))
    return Test(tests[0].name, float(statistic * (size if np.isinf(df) else 1)), size, df)
