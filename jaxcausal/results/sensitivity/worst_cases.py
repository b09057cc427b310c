"""The functions q of the past that make the bounds of `confounding.followers` tightest."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from jaxcausal.processes.confounding.followers import Followers

MOST_ROWS = 5000  # on which a period's q is fitted. Its error moves a bound to second order only.
ROWS_PER_TERM = 10  # in each period; with fewer, a fitted q would make the bounds too narrow
CERTAIN = 1 - 1e-12


class Choice(NamedTuple):
    """A period in which some followers might have taken another treatment."""

    period: int
    subjects: np.ndarray
    terms: np.ndarray  # of their past, with a set of columns for each treatment
    complete: bool  # false if there were too few followers for the terms of the propensity


def choices(followers: Followers, designs: Sequence[np.ndarray]) -> list[Choice]:
    """`designs` are columns by subjects by periods. Without any, the propensity is the one term."""
    open_rows = (followers.mass[:, None] > 0) & (followers.staying < CERTAIN)
    periods, found = np.flatnonzero(open_rows.any(axis=0)), []
    for m in periods:
        subjects = np.flatnonzero(open_rows[:, m])
        each = [x[:, subjects, m] for x in designs or [followers.staying[None]]]
        columns = np.concatenate([np.ones((1, len(subjects))), *each]).T
        taken = followers.taken[subjects, m]
        levels = [(taken == x)[:, None] * 1.0 for x in np.unique(taken)]
        terms = _orthonormal(np.hstack([columns * x for x in levels]))
        complete = len(subjects) >= ROWS_PER_TERM * terms.shape[1] * len(periods)
        found.append(Choice(int(m), subjects, terms if complete else np.hstack(levels), complete))
    return found


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    basis, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return basis[:, sizes > 1e-9 * sizes[0]] * np.sqrt(len(columns))


def of_measurement(
    followers: Followers, among: Sequence[Choice], outcome: np.ndarray, gamma: float
) -> tuple[np.ndarray, np.ndarray]:
    """q and the sign of Y - q, by row. Each q is a quantile of Y, as earlier periods left it."""
    (centres, signs), outcome = np.zeros((2, *followers.staying.shape)), outcome.copy()
    for m, subjects, terms, _ in among:
        leaving, own = 1 - followers.staying[subjects, m], outcome[subjects]
        q = _quantiles(terms, own, followers.mass[subjects] * leaving, gamma / (1 + gamma))
        centres[subjects, m], signs[subjects, m] = q, np.sign(own - q)
        outcome[subjects] += leaving * (gamma ** signs[subjects, m] - 1) * (own - q)
    return centres, signs


def of_two_values(
    followers: Followers,
    among: Sequence[Choice],
    outcome: np.ndarray,
    ends: Sequence[float],
    gamma: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The same, from the last period to the first. q is the upper end where that is likely."""
    (centres, signs), (low, high) = np.zeros((2, *followers.staying.shape)), ends
    share = (outcome - low) / (high - low)
    for m, subjects, terms, _ in reversed(among):
        likely = _chances(terms, share[subjects], followers.mass[subjects]) > 1 / (1 + gamma)
        centres[subjects, m], signs[subjects, m] = np.where(likely, high, low), 1 - 2 * likely
        stretch = (1 - followers.staying[subjects, m]) * (gamma ** signs[subjects, m] - 1)
        share[subjects] += stretch * (share[subjects] - likely)
    return centres, signs


def _quantiles(
    terms: np.ndarray, values: np.ndarray, weights: np.ndarray, share: float
) -> np.ndarray:
    """Weighted quantile regression, from the dual of its linear program."""
    used, centre, unit = (
        slice(None, None, -(-len(values) // MOST_ROWS)),
        values.mean(),
        values.std(),
    )
    if unit == 0:
        return values
    weights = weights[used] / weights[used].mean()
    found = optimize.linprog(
        -(values[used] - centre) / unit,
        A_eq=terms[used].T,
        b_eq=np.zeros(terms.shape[1]),
        bounds=np.outer(weights, [share - 1, share]),
        method="highs-ipm",
    )
    return centre - unit * terms @ found.eqlin.marginals


def _chances(terms: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Weighted logistic regression. The ridge serves values that lie outside 0 to 1."""
    weights = weights / weights.sum()

    def loss(beta: np.ndarray) -> tuple[float, np.ndarray]:
        linear = terms @ beta
        value = weights @ (np.logaddexp(0, linear) - values * linear) + 5e-7 * beta @ beta
        return value, (weights * (special.expit(linear) - values)) @ terms + 1e-6 * beta

    found = optimize.minimize(loss, np.zeros(terms.shape[1]), jac=True, method="L-BFGS-B")
    return special.expit(terms @ found.x)
