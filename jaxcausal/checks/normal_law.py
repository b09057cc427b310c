"""Whether a normal law can describe a column, given the terms of its model."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxcausal.columns import show
from jaxcausal.data.cohort import Cohort
from jaxcausal.nuisance.laws import Law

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


ROUGHLY_NORMAL = Tolerance(commonest=0.5, extremes=0.2, distance=0.15)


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
    below = np.searchsorted(special.ndtri(CHANCES), _standardised(cohort, law, weights))
    observed = np.cumsum(cohort.total(np.bincount(below, weights, len(CHANCES) + 1)))[:-1]
    distance = np.abs(observed - CHANCES).max()
    if distance > max(tolerance.distance, BEYOND_CHANCE * np.sqrt(cohort.total(weights @ weights))):
        return f"has skewed or heaped residuals (their Kolmogorov distance is {distance:.2f})"
    return None


def _standardised(cohort: Cohort, law: Law, weights: np.ndarray) -> np.ndarray:
    """The residuals of weighted least squares, over their standard deviation."""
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
    residuals = stacked[0] - slopes @ stacked[1:]
    variance = in_period(residuals**2) if law.separate else cohort.total(weights @ residuals**2)
    if not cohort.any(variance > 1e-12):  # the terms determine the column, as they may an age
        return special.ndtri((np.arange(len(residuals)) + 0.5) / len(residuals))
    return residuals / np.sqrt(np.maximum(variance, 1e-300))
