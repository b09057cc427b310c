"""Pointwise intervals, and bands that hold at all times at once."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from jaxcausal.results import scales
from jaxcausal.results.curve_estimates import Trajectory
from jaxcausal.results.inference import critical
from jaxcausal.results.meanings import Meaning

FEWEST_DF = 3
DRAWS = 10_000
FEW_EVENTS = 10  # before so many, the largest of many statistics is far from normal


def simultaneous_critical(covariance: np.ndarray, level: float, seed: int) -> float:
    """The quantile of the largest |z| among normal variables with this covariance."""
    pointwise = float(critical(level))
    if len(covariance) < 2:
        return pointwise
    spread = np.sqrt(np.diag(covariance))
    variances, axes = np.linalg.eigh(covariance / np.outer(spread, spread))
    root = (axes * np.sqrt(np.maximum(variances, 0.0))) @ axes.T
    draws = np.random.default_rng(seed).standard_normal((DRAWS, len(root))) @ root
    return max(float(np.quantile(np.abs(draws).max(axis=1), level)), pointwise)


def limits(
    trajectory: Trajectory,
    meaning: Meaning,
    others: Mapping[str, pd.DataFrame],
    level: float,
    df: float,
    seed: int,
) -> pd.DataFrame:
    """A row for each time. `others` has the tables of a difference's two sides."""
    estimate, se = trajectory.estimate, trajectory.se
    pointwise, early = float(critical(level, df)), _too_early(trajectory)
    varies = np.diag(trajectory.covariance) > 1e-20 * np.nanmax(estimate**2, initial=1e-300)
    among = varies & ~early[trajectory.sampled] & ~np.isnan(estimate[trajectory.sampled])
    widest = simultaneous_critical(trajectory.covariance[np.ix_(among, among)], level, seed)
    # The far tail is heavy where a standard error rests on few subjects, as with uneven weights.
    carriers = np.interp(np.arange(len(se)), trajectory.sampled, trajectory.carriers)
    widest = special.stdtrit(np.clip(carriers, FEWEST_DF, max(df, FEWEST_DF)), special.ndtr(widest))
    widest = np.maximum(widest, pointwise)
    lower, upper = scales.interval(meaning.scale, estimate, pointwise * se)
    band = scales.interval(meaning.scale, estimate, widest * se)
    table = pd.DataFrame(
        {
            "estimate": estimate,
            "se": se,
            "lower": lower,
            "upper": upper,
            "band_lower": band[0],
            "band_upper": band[1],
        }
    )
    sides = [others[x] for x in (meaning.minuend, meaning.subtrahend) if x and x in others]
    if trajectory.at_risk is not None:
        _widen_risk(table, trajectory, early, level)
    elif len(sides) == 2 and trajectory.events is not None:
        _widen_difference(table, sides[0], sides[1], early)
    else:
        table.loc[early, ["band_lower", "band_upper"]] = np.nan
    return table


def _too_early(trajectory: Trajectory) -> np.ndarray:
    """The times before there are enough events. If there never are, all but the last time."""
    if trajectory.events is None:
        return np.zeros(len(trajectory.estimate), bool)
    known = np.flatnonzero(~np.isnan(trajectory.estimate))
    early = trajectory.events < FEW_EVENTS
    early[known[-1] if len(known) else 0 :] = False
    return early


def _widen_risk(
    table: pd.DataFrame, trajectory: Trajectory, early: np.ndarray, level: float
) -> None:
    """A risk never falls, so early on it lies between 0 and the band's first upper limit.

    A risk of 0 has no standard error, and gets the exact limit for no events among those at risk.
    """
    assert trajectory.at_risk is not None
    none = table["estimate"].to_numpy() < 1e-9
    exact = 1 - ((1 - level) / 2) ** (1 / np.maximum(trajectory.at_risk, 1))
    table.loc[none, "lower"], table.loc[none, "upper"] = 0.0, exact[none]
    table["band_upper"] = np.maximum(table["band_upper"], table["upper"])
    table["band_lower"] = np.minimum(table["band_lower"], table["lower"])
    if early.any():
        table.loc[early, "band_lower"] = 0.0
        first = table["band_upper"].iloc[early.sum()]
        table.loc[early, "band_upper"] = np.maximum(first, table.loc[early, "upper"])


def _widen_difference(
    table: pd.DataFrame, above: pd.DataFrame, below: pd.DataFrame, early: np.ndarray
) -> None:
    """Where a side has too few events, the difference lies within what the two risks allow."""
    none = ((above["estimate"] < 1e-9) | (below["estimate"] < 1e-9)).to_numpy()
    down = np.hypot(above["estimate"] - above["lower"], below["upper"] - below["estimate"])
    up = np.hypot(above["upper"] - above["estimate"], below["estimate"] - below["lower"])
    table.loc[none, "lower"] = table["estimate"] - down
    table.loc[none, "upper"] = table["estimate"] + up
    table.loc[early | none, "band_lower"] = above["band_lower"] - below["band_upper"]
    table.loc[early | none, "band_upper"] = above["band_upper"] - below["band_lower"]
    table["band_lower"] = np.minimum(table["band_lower"], table["lower"])
    table["band_upper"] = np.maximum(table["band_upper"], table["upper"])
