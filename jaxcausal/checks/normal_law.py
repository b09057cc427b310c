"""Whether a normal law can describe a column, given the terms of its model."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxcausal.columns import show
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.models.laws import Law

FEWEST_HEAPED = 10  # rows on one value
CHANCES = np.linspace(0.01, 0.99, 99)  # at which the residuals' distribution is read
# Chance takes the Kolmogorov distance beyond this, over the root of the number of rows, less than
# once in 100,000 times.
BEYOND_CHANCE = 2.5


class Tolerance(NamedTuple):
    """How far a column may be from normal."""

    commonest: float  # the share of the rows that have one value
    extremes: float  # the share that have the least or the greatest value
    distance: float  # Kolmogorov's, from the residuals to the normal law
    # The residuals' variance where the mean is high over that where it is low, or the reverse
    variance_ratio: float = np.inf


ROUGHLY_NORMAL = Tolerance(commonest=0.5, extremes=0.2, distance=0.15)
FOR_WEIGHTS = ROUGHLY_NORMAL._replace(variance_ratio=2.0)
SURE = 5.0  # standard errors


def departure(cohort: Cohort, column: str, law: Law, tolerance: Tolerance) -> str | None:
    """Words for the way in which a column is not normal, on the rows of its normal `law`."""
    rows = law.design.rows
    values = cohort.spread(np.asarray(cohort.rows.column(column), float))[rows]
    weights = np.broadcast_to(cohort.subjects.weights[cohort.members, None], rows.shape)[rows]
    weights = weights / cohort.total(weights.sum())

    def share(marked: np.ndarray) -> float:
        return float(cohort.total(weights @ marked)) * (cohort.count(marked) >= FEWEST_HEAPED)

    distinct, counts = np.unique(values, return_counts=True)
    for value in cohort.distinct(distinct[np.argsort(counts)[-1:]]):
        if (found := share(values == value)) > tolerance.commonest:
            return f"is {show(value)} in {found:.0%} of the rows"
    low, high = cohort.extent(values)
    if (found := share((values == low) | (values == high))) > tolerance.extremes:
        return f"is at an end of its range, {show(low)} or {show(high)}, in {found:.0%} of the rows"
    fitted, residuals = _standardised(cohort, law, weights)
    below = np.searchsorted(special.ndtri(CHANCES), residuals)
    observed = np.cumsum(cohort.total(np.bincount(below, weights, len(CHANCES) + 1)))[:-1]
    distance = np.abs(observed - CHANCES).max()
    if distance > max(tolerance.distance, BEYOND_CHANCE * np.sqrt(cohort.total(weights @ weights))):
        return f"has skewed or heaped residuals (their Kolmogorov distance is {distance:.2f})"
    ratio, error = _log_variance_ratio(cohort, fitted, residuals, weights)
    if abs(ratio) > max(np.log(tolerance.variance_ratio), SURE * error):
        return f"has a variance that changes {np.exp(abs(ratio)):.1f}-fold with its mean"
    return None


def _log_variance_ratio(
    cohort: Cohort, fitted: np.ndarray, residuals: np.ndarray, weights: np.ndarray
) -> tuple[float, float]:
    """Between the rows with high and with low fitted values, and its standard error."""
    mean, spread = cohort.moments(fitted)
    logs, variance = [], 0.0
    for side in (fitted > mean + spread / 2, fitted < mean - spread / 2):
        if cohort.count(side) < FEWEST_HEAPED:
            return 0.0, np.inf
        shares, squares = weights[side] / cohort.total(weights[side].sum()), residuals[side] ** 2
        own = max(float(cohort.total(shares @ squares)), 1e-300)
        logs.append(np.log(own))
        variance += float(cohort.total(shares**2 @ (squares / own - 1) ** 2))
    return logs[0] - logs[1], np.sqrt(variance)


def _standardised(cohort: Cohort, law: Law, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weighted least squares: its fitted values, and its residuals in standard deviations."""
    rows = law.design.rows
    period, periods = np.nonzero(rows)[1], rows.shape[1]
    mass = np.maximum(cohort.total(np.bincount(period, weights, periods)), 1e-300)

    def in_period(values: np.ndarray) -> np.ndarray:
        return (cohort.total(np.bincount(period, weights * values, periods)) / mass)[period]

    stacked = np.vstack([law.response[rows], law.design.columns[:, rows]])
    if law.design.per_period:
        stacked = np.array([x - in_period(x) for x in stacked])
    products = cohort.total((stacked * weights) @ stacked.T)
    slopes = np.linalg.lstsq(products[1:, 1:], products[1:, 0], rcond=1e-12)[0]
    fitted = slopes @ stacked[1:]
    residuals = stacked[0] - fitted
    variance = in_period(residuals**2) if law.separate else cohort.total(weights @ residuals**2)
    if not cohort.any(variance > 1e-12):  # the terms determine the column, as they may an age
        return 0 * fitted, special.ndtri((np.arange(len(residuals)) + 0.5) / len(residuals))
    return fitted, residuals / np.sqrt(np.maximum(variance, 1e-300))
