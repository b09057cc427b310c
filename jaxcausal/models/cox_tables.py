"""The Cox model of two samples, from their weighted counts at each time. It compiles nothing."""

from __future__ import annotations

import functools

import numpy as np

from jaxcausal.models.cox import RiskSets, efron

LEAST_SHARE = 1 / (1 + np.exp(15.0))  # a log hazard ratio beyond 15 is taken for infinite
ROUNDING = 1e-8  # of the score, relative to all the events


def two_sample_hazard_ratio(tables: np.ndarray, tied: np.ndarray) -> tuple[float, np.ndarray]:
    """The first sample's hazard ratio, or NaN if it is not finite, and its slopes in the tables.

    `tables` are two samples by (events, at risk) by times, and `tied` counts each time's events.
    """
    from scipy.optimize import brentq

    events = tables[:, 0]
    at_risk = np.maximum(tables[:, 1], events.clip(0))  # an augmented risk may pass 1
    weights = np.stack([events, at_risk - events], axis=1).ravel()
    sets, first = _risk_sets(tied), np.repeat([1.0, 0.0], 2 * len(tied))

    @functools.cache
    def score(share: float) -> float:
        """At ratio / (1 + ratio), in which it is nearly linear, so that the search is short."""
        with np.errstate(all="ignore"):
            return sets.score(first[None], np.log([share / (1 - share)]), weights)[0]

    low, high = LEAST_SHARE, 1 - LEAST_SHARE
    if not np.minimum(score(low), -score(high)) > ROUNDING * np.abs(events).sum():
        return np.nan, np.zeros_like(tables)
    share = brentq(score, low, high, xtol=1e-20, rtol=1e-13)
    ratio = share / (1 - share)
    residuals, information = sets.score_slopes(first, ratio**first, weights)
    slopes = ratio * residuals.reshape(tables.shape) / information
    slopes[:, 0] -= slopes[:, 1]  # with as many at risk, one more event is one fewer survivor
    return ratio, slopes


def _risk_sets(tied: np.ndarray) -> RiskSets:
    """Each sample has two rows at each time: those who have the event, and those who survive."""
    leave, time = np.cumsum(tied), np.repeat(np.arange(len(tied)), tied)
    enter = leave - tied
    fraction, share = efron(np.arange(len(time)) - enter[time], tied[time])
    return RiskSets(
        enter=np.tile(enter, 4),
        leave=np.tile(leave, 4),
        event=np.repeat([True, False, True, False], len(tied)),
        tie=leave[time] - 1,
        fraction=fraction,
        share=share,
    )
