"""Standard errors and correlations for tests that join several estimates."""

from __future__ import annotations

import numpy as np

from jaxcausal.results.intervals.base import Interval, WaldInterval
from jaxcausal.results.intervals.inference import critical


def effective_error(interval: Interval, se: float, df: float, *, is_ratio: bool) -> float:
    """The standard error, or the larger one that an interval other than Wald's implies.

    With few events or a weak instrument the sandwich says too little. For a ratio the result is in
    the units of the ratio, as `se` is. It is infinite if the interval has no end.
    """
    if isinstance(interval, WaldInterval):
        return se
    ends = np.array(interval.limits(0.95))
    with np.errstate(all="ignore"):
        width = interval.estimate * np.ptp(np.log(ends)) if is_ratio else np.ptp(ends)
    return float(np.fmax(se, width / (2 * critical(0.95, df)))) if np.isfinite(width) else np.inf


def correlation(covariance: np.ndarray, errors: np.ndarray | None = None) -> np.ndarray:
    """The correlations. What `errors` add to the covariance's own is taken to be independent."""
    errors = np.sqrt(np.abs(np.diag(covariance))) if errors is None else errors
    inverse = np.divide(1.0, errors, out=np.zeros(len(errors)), where=errors > 0)
    found = np.nan_to_num(covariance) * np.outer(inverse, inverse)
    np.fill_diagonal(found, 1.0)
    return found
