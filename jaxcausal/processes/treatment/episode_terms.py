"""The terms that a model of decisions on start-stop rows needs beside those of its formula.

A Cox model has a baseline hazard, and a regression of decisions has one intercept. So where score
tests show that the first rows, those that an event starts, or the time matter, they get terms. A
needless term does no harm.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import scipy

from jaxcausal.data.episodes.histories import Histories, OwnTerms
from jaxcausal.processes.treatment.episode_checks import refuse_prevalent_users

BY_CHANCE = 2e-4  # the level of each test
MOST_ROWS = 50_000  # a sample of so many shows whatever would bias an estimate
MOST_KNOTS, EVENTS_PER_KNOT = 4, 15  # inside the range of the times


def own_terms(
    cohort: Histories,
    text: str,
    name: str,
    rows: np.ndarray,
    response: np.ndarray,
    *,
    linear: bool = False,
    since: Mapping[str, np.ndarray] | None = None,
    treatment: bool = False,
) -> OwnTerms:
    """The terms to add to a logistic or `linear` model of the `response`. Arrays are by row.

    `since` has further clocks by name. A model of the `treatment` may show late entrants to have
    been treated before, which no term can mend.
    """
    own, late = OwnTerms(), np.ptp(cohort.entry) > 0
    if cohort.opens[rows].all() or np.ptp(response[rows]) == 0:
        return own
    used = cohort.parse(text, name, past=False).expression.columns()
    chosen = np.flatnonzero(rows)
    if len(chosen) > MOST_ROWS and not (late and treatment):
        chosen = np.sort(np.random.default_rng(0).choice(chosen, MOST_ROWS, replace=False))
    design = cohort.design(text, rows, name, past=False)
    columns, first = design.columns[:, chosen], cohort.opens[chosen] * 1.0
    fit = _Regression(columns, design.group[chosen], response[chosen], linear)
    if late and treatment and not linear:
        chance = np.zeros(len(rows))
        chance[chosen] = fit.expected
        refuse_prevalent_users(cohort, chance)
    apart = np.vstack([first, first * columns])
    if fit.lacks(first[None]) or fit.lacks(apart):
        own, fit = own._replace(first_rows=True), fit.given(apart)
    if (splits := cohort.split_by_event[chosen] * 1.0).any():
        apart = np.vstack([splits, splits * columns])
        if fit.lacks(splits[None]) or fit.lacks(apart):
            own, fit = own._replace(splits=True), fit.given(apart)
    has_time = any(cohort.is_time(x) or cohort.keeps_time(x) for x in used)
    clocks = {} if has_time else {str(cohort.roles.start): cohort.start, **(since or {})}
    for clock, times in clocks.items():
        events = chosen if linear else chosen[response[chosen] == _rarer(response[chosen])]
        spline = _spline(clock, times, chosen, events)
        if not spline:
            continue
        basis = np.array([column[chosen] for column in spline.values()])
        if fit.lacks(basis[:1]) or fit.lacks(basis):
            own, fit = own._replace(time=(*own.time, *spline.items())), fit.given(basis)
    return own


def _rarer(response: np.ndarray) -> float:
    return float(response.mean() < 0.5)


def _spline(
    name: str, times: np.ndarray, rows: np.ndarray, events: np.ndarray
) -> dict[str, np.ndarray]:
    """A linear spline, with about as many events between any two knots."""
    low, high = times[rows].min(), times[rows].max()
    if low == high or not len(events):
        return {}
    count = min(MOST_KNOTS, len(events) // EVENTS_PER_KNOT)
    knots = np.unique(
        np.quantile(times[events], np.arange(1, count + 1) / (count + 1), method="lower")
    )
    inside = (x for x in knots if low < x < high)
    return {name: times} | {f"{name} after {x:.8g}": np.maximum(times - x, 0) for x in inside}


class _Regression:
    """Fitted by reweighted least squares, with an intercept for each `group`."""

    def __init__(
        self, columns: np.ndarray, group: np.ndarray, response: np.ndarray, linear: bool
    ) -> None:
        self.columns, self.group, self.response, self.linear = columns, group, response, linear
        self.variance, predictor = np.ones(len(response)), np.zeros(len(response))
        if linear:
            self.expected = response - self._unexplained(response[None])[0]
            self.variance *= max(np.var(response - self.expected), 1e-300)
            return
        for _ in range(20):
            self.expected = scipy.special.expit(predictor)
            self.variance = self.expected * (1 - self.expected)
            working = predictor + (response - self.expected) / self.variance
            step = (working - self._unexplained(working[None])[0]).clip(-20, 20) - predictor
            if self.variance @ step**2 < 1e-3:
                break
            predictor += step

    def _unexplained(self, values: np.ndarray) -> np.ndarray:
        """What the weighted regression on the model's terms leaves of each line of `values`."""
        totals = np.maximum(np.bincount(self.group, self.variance), 1e-300)
        both = np.vstack([values, self.columns])
        means = np.array([np.bincount(self.group, self.variance * x) / totals for x in both])
        values, columns = np.split(both - means[:, self.group], [len(values)])
        weighted = columns * self.variance
        inverse = scipy.linalg.pinvh(weighted @ columns.T, atol=1e-9 * totals.sum())
        return values - values @ weighted.T @ inverse @ columns

    def lacks(self, terms: np.ndarray) -> bool:
        """Whether the score test of further terms rejects."""
        terms = self._unexplained(terms / np.maximum(np.abs(terms).max(axis=1), 1e-300)[:, None])
        residuals = self.response - self.expected
        if self.linear:
            residuals = residuals / self.variance
        spread = residuals**2 if self.linear else self.variance
        inverse, rank = scipy.linalg.pinvh(
            (terms * spread) @ terms.T, atol=1e-9 * spread.sum(), return_rank=True
        )
        score = terms @ residuals
        return bool(rank and scipy.special.chdtrc(rank, score @ inverse @ score) < BY_CHANCE)

    def given(self, terms: np.ndarray) -> _Regression:
        scaled = terms / np.maximum(np.abs(terms).max(axis=1), 1e-300)[:, None]
        return _Regression(
            np.vstack([self.columns, scaled]), self.group, self.response, self.linear
        )
