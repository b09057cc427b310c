"""The Cox model of several samples, from weighted counts at each time. It compiles nothing."""

from __future__ import annotations

import numpy as np

from jaxcausal.models.cox import RiskSets, efron
from jaxcausal.models.product_limit import hazard

INFINITE = 15.0  # a log hazard ratio beyond this is taken for infinite
ROUNDING = 1e-8  # of the information, relative to all the events
CONVERGED = 1e-11  # a step in the log hazard ratios
LONGEST_STEP = 2.0
MOST_STEPS = 60


def hazard_ratios_of_samples(tables: np.ndarray, tied: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's hazard ratio against the last, and its slopes in the tables.

    `tables` are samples by (events, at risk) by times, and `tied` counts each time's events. The
    ratios are all NaN unless all are finite.
    """
    count = len(tables) - 1
    sets, weights = table_risk_sets(len(tables), tied), table_weights(tables)
    columns = np.repeat(np.eye(len(tables))[:count], 2 * len(tied), axis=1)
    theta = _maximum(sets, columns, weights)
    if theta is None:
        return np.full(count, np.nan), np.zeros((count, *tables.shape))
    risk = np.exp(theta @ columns)
    residuals = np.array([sets.score_residuals(column, risk, weights) for column in columns])
    slopes = np.linalg.solve(sets.information(columns, risk, weights), residuals)
    return np.exp(theta), slopes_in_tables(np.exp(theta)[:, None] * slopes, tables.shape)


def rate_ratios_of_samples(tables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same for events that recur, with Breslow's rule for ties.

    There may be more events than subjects at risk. The ratios do not depend on the unit in which
    events are counted, so it is made large enough that there are not.
    """
    unit = np.array([[2 * hazard(tables[:, 0], tables[:, 1]).max(initial=0.5)], [1.0]])
    ratios, slopes = hazard_ratios_of_samples(tables / unit, np.ones(tables.shape[2], int))
    return ratios, slopes / unit


def table_risk_sets(samples: int, tied: np.ndarray) -> RiskSets:
    """Each sample has two rows at each time: those who have the event, and those who survive."""
    leave, time = np.cumsum(tied), np.repeat(np.arange(len(tied)), tied)
    enter = leave - tied
    fraction, share = efron(np.arange(len(time)) - enter[time], tied[time])
    return RiskSets(
        enter=np.tile(enter, 2 * samples),
        leave=np.tile(leave, 2 * samples),
        event=np.repeat([True, False] * samples, len(tied)),
        tie=leave[time] - 1,
        fraction=fraction,
        share=share,
    )


def table_weights(tables: np.ndarray) -> np.ndarray:
    """The weights of the rows of `table_risk_sets`."""
    events = tables[:, 0]
    at_risk = np.maximum(tables[:, 1], events.clip(0))  # an augmented risk may pass 1
    return np.stack([events, at_risk - events], axis=1).ravel()


def slopes_in_tables(slopes: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """From the slopes of some quantities in those weights."""
    slopes = slopes.reshape(-1, *shape).copy()
    slopes[:, :, 0] -= slopes[:, :, 1]  # with as many at risk, one more event is one fewer survivor
    return slopes


def _maximum(sets: RiskSets, columns: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
    """Newton's method, with steps that are halved until the score shrinks."""
    theta, least = np.zeros(len(columns)), ROUNDING * np.abs(weights[sets.event]).sum()
    score = sets.score(columns, theta, weights)
    for _ in range(MOST_STEPS):
        information = sets.information(columns, np.exp(theta @ columns), weights)
        if np.abs(theta).max() > INFINITE or not np.linalg.eigvalsh(information)[0] > least:
            return None
        step = np.linalg.solve(information, score)
        step /= max(np.abs(step).max() / LONGEST_STEP, 1.0)
        while np.abs(step).max() > CONVERGED:
            moved = sets.score(columns, theta + step, weights)
            if moved @ moved < score @ score:
                break
            step /= 2
        else:
            return theta + step if np.abs(score).max() <= least else None
        theta, score = theta + step, moved
    return None
