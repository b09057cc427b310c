"""Intervals and tests from an estimate and its standard error."""

from __future__ import annotations

import dataclasses
import numbers
from typing import Any

import numpy as np
import scipy

from jaxcausal import limits
from jaxcausal.errors import IdentificationError, SpecificationError

WEAK = 10.0  # the usual threshold for a first-stage F statistic


def checked_level(level: float) -> float:
    if not (isinstance(level, numbers.Real) and 0 < level < 1):
        raise SpecificationError(f"level={level!r} must lie between 0 and 1, as 0.95 does.")
    return level


def checked_alpha(alpha: float) -> float:
    if not 0 < alpha < 0.5:
        raise SpecificationError(f"alpha={alpha!r} must lie between 0 and 0.5, as 0.05 does.")
    return alpha


def checked_count(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise SpecificationError(f"{name}={value!r} must be a whole number of at least {least}.")
    return int(value)


def checked_draws(draws: Any, least: int = 2) -> int:
    draws = checked_count("draws", draws, least)
    limits.require_at_most(draws, limits.DRAWS, "draws", "A few thousand are enough for draws=.")
    return draws


def as_pair(pair: Any) -> tuple[float, float]:
    """Two numbers, or NaN for anything else."""
    try:
        low, high = map(float, pair)
    except (TypeError, ValueError):
        return np.nan, np.nan
    return low, high


def checked_range(what: str, pair: Any) -> tuple[float, float]:
    low, high = as_pair(pair)
    if not -np.inf < low < high < np.inf:
        raise SpecificationError(f"{what} must be two finite numbers (low, high), not {pair!r}.")
    return low, high


def critical(level: float, df: Any = np.inf) -> Any:
    """The two-sided critical value of Student's t, or of the normal if `df` is infinite."""
    upper = (1 + checked_level(level)) / 2
    if np.ndim(df) == 0 and df == np.inf:  # Student's is slow, and a map asks at every point
        return scipy.special.ndtri(upper)
    return np.where(
        np.isinf(df), scipy.special.ndtri(upper), scipy.special.stdtrit(np.minimum(df, 1e9), upper)
    )


def tail(statistic: Any, df: Any = np.inf) -> Any:
    """The probability that t, or the normal, exceeds `statistic`."""
    t = scipy.special.stdtr(np.minimum(df, 1e9), -statistic)
    return np.where(np.isinf(df), scipy.special.ndtr(-statistic), t)


@dataclasses.dataclass(frozen=True)
class Test:
    """A chi-squared test, or an F test if `denominator_df` is finite."""

    __test__ = False

    name: str
    statistic: float
    df: float
    denominator_df: float = np.inf

    @classmethod
    def giving(cls, name: str, p_value: float, df: float) -> Test:
        """The chi-squared test that has this p-value."""
        return cls(name, float(scipy.special.chdtri(df, p_value)), df)

    @property
    def p_value(self) -> float:
        if np.isinf(self.denominator_df):
            return float(scipy.special.chdtrc(self.df, max(self.statistic, 0.0)))
        return float(scipy.special.fdtrc(self.df, self.denominator_df, max(self.statistic, 0.0)))

    def __repr__(self) -> str:
        law = f"F({self.df:g}, {self.denominator_df:.4g})"
        law = f"chi2({self.df:g})" if np.isinf(self.denominator_df) else law
        return f"{self.name}: {law} = {self.statistic:.4g}, p = {self.p_value:.3g}"


def quadratic_form(values: np.ndarray, covariance: np.ndarray) -> float:
    """values' inverse(covariance) values, or NaN if the covariance is singular."""
    scale = np.sqrt(np.abs(np.diag(covariance)))
    if not (np.all(scale > 0) and np.isfinite(covariance).all()):
        return np.nan
    roots, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return float(((values / scale @ vectors) ** 2 / roots).sum()) if roots[0] > 1e-11 else np.nan


def wald(name: str, values: np.ndarray, covariance: np.ndarray, df: float = np.inf) -> Test:
    """The joint test that `values` estimate zero."""
    statistic, size = quadratic_form(values, covariance) if values.any() else 0.0, len(values)
    if np.isnan(statistic):
        raise IdentificationError(
            f"{name}: some of the quantities tested are combinations of the others. Test fewer."
        )
    return Test(name, statistic if np.isinf(df) else statistic / size, size, df)
