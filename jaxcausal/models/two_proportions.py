"""The score tests of Miettinen and Nurminen, for two proportions in each of several strata."""

from __future__ import annotations

import numpy as np

from jaxcausal.models.contingency import Counts


def stratum_weights(counts: Counts) -> np.ndarray:
    """Mantel and Haenszel's, which sum to 1. A stratum that lacks one of the two groups has 0."""
    weights = counts.subjects.prod(axis=0) / np.maximum(counts.subjects.sum(axis=0), 1)
    return weights / weights.sum()


def shares(counts: Counts) -> np.ndarray:
    """The proportions, as groups by strata. An empty cell has 0."""
    return counts.events / np.maximum(counts.subjects, 1)


def difference_score(counts: Counts, difference: float) -> float:
    """The z statistic against the first proportion less the second having this value."""
    (first, second), (size, other_size) = shares(counts), np.maximum(counts.subjects, 1)
    # Under the hypothesis, the likeliest first proportion is the middle root of this cubic.
    balance = other_size / size
    a = 1 + balance
    b = -(a + first + balance * second + difference * (balance + 2)) / a
    c = (difference**2 + difference * (2 * first + a) + first + balance * second) / a
    d = -first * difference * (1 + difference) / a
    v, u = b**3 / 27 - b * c / 6 + d / 2, np.sqrt(np.maximum(b**2 / 9 - c / 3, 1e-100))
    likeliest = 2 * u * np.cos((np.pi + np.arccos(np.clip(v / u**3, -1, 1))) / 3) - b / 3
    fitted = np.array([likeliest, likeliest - difference])
    return _score(counts, first - second - difference, fitted, 1.0)


def ratio_score(counts: Counts, ratio: float) -> float:
    """The z statistic against the first proportion over the second having this value."""
    (first, second), (size, other_size) = shares(counts), np.maximum(counts.subjects, 1)
    # Under the hypothesis, the likeliest second proportion is the lesser root of a quadratic.
    events = counts.events.sum(axis=0)
    a, b = ratio * (size + other_size), ratio * (size + counts.events[1])
    b = b + counts.events[0] + other_size
    likeliest = 2 * events / (b + np.sqrt(np.maximum(b**2 - 4 * a * events, 0.0)))
    return _score(counts, first - ratio * second, np.array([ratio * likeliest, likeliest]), ratio)


def _score(counts: Counts, departures: np.ndarray, fitted: np.ndarray, slope: float) -> float:
    """`departures` are by stratum, and fall by `slope` as the second proportion rises."""
    weights, sizes, fitted = stratum_weights(counts), counts.subjects.clip(1), fitted.clip(0, 1)
    first, second = fitted * (1 - fitted) / sizes
    total = sizes.sum(axis=0)
    variance = weights**2 @ ((first + slope**2 * second) * total / (total - 1))
    departure = weights @ departures
    with np.errstate(divide="ignore"):
        return float(departure / np.sqrt(variance)) if departure else 0.0
