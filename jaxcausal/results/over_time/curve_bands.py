"""Pointwise intervals, and bands that hold at all times at once."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy

from jaxcausal.columns import first
from jaxcausal.engine.resampling import MANY_CARRIERS
from jaxcausal.engine.variance import FEWEST_DF
from jaxcausal.results import scales
from jaxcausal.results.intervals import few_events
from jaxcausal.results.intervals.combined import total_distance
from jaxcausal.results.intervals.inference import critical
from jaxcausal.results.meanings import Meaning
from jaxcausal.results.over_time.curve_estimates import Trajectory

DRAWS = 10_000
FEW_EVENTS = 10  # before so many, the largest of many statistics is far from normal
FEW_LEFT = 10  # and so it is once fewer remain at risk
OVERSHOOT = 0.5826  # of a random walk over a level, in standard deviations of its step

Limits: TypeAlias = dict[str, np.ndarray]  # by column of a curve's table; a risk adds `scarcity`
COLUMNS = ("estimate", "se", "lower", "upper", "band_lower", "band_upper")


class PointwiseRule(NamedTuple):
    level: float
    df: np.ndarray  # the most that each time has
    between: float  # those of a score limit, which are finite with few clusters
    corrects: bool  # whether a time with few carriers or few events gets limits of its own


def simultaneous_critical(
    covariance: np.ndarray, level: float, seed: int, steps: np.ndarray | int = 1
) -> float:
    """The quantile of the largest |z| among normal variables with this covariance.

    They may be read off a path that takes several `steps` from each to the next. Its largest value
    then lies a little further out, as that of a random walk does.
    """
    pointwise = float(critical(level))
    if len(covariance) < 2:
        return pointwise
    spread = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(spread, spread)
    apart = np.sqrt(2 * np.maximum(1 - np.diag(correlation, 1), 0.0))
    unseen = OVERSHOOT * np.append(0.0, apart * (1 - np.maximum(steps, 1) ** -0.5))
    count = len(correlation)
    draws = _square_root(correlation) @ _normal_draws(seed, count + -count % 64)[:count]
    np.abs(draws, out=draws)
    draws += unseen[:, None]
    return max(float(np.quantile(draws.max(axis=0), level)), pointwise)


def _square_root(correlation: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.cholesky(correlation + 1e-6 * np.eye(len(correlation)))
    except np.linalg.LinAlgError:  # rounding has left it indefinite
        variances, axes = np.linalg.eigh(correlation)
        return axes * np.sqrt(np.maximum(variances, 0.0))


@functools.lru_cache(maxsize=1)
def _normal_draws(seed: int, count: int) -> np.ndarray:
    return np.random.default_rng(seed).standard_normal((count, DRAWS))


def limits(
    trajectory: Trajectory,
    meaning: Meaning,
    others: Mapping[str, Limits],
    rule: PointwiseRule,
    seed: int,
) -> Limits:
    """At each time. `others` has the limits of a difference's two sides."""
    estimate, se, df = trajectory.estimate, trajectory.se, rule.df
    carriers = trajectory.carriers
    own = np.where(
        rule.corrects & (carriers < MANY_CARRIERS), np.maximum(2 * carriers, FEWEST_DF), df
    )
    pointwise = critical(rule.level, np.minimum(own, df))
    early, late = _tails(trajectory)
    widest = np.maximum(_widest(trajectory, ~early & ~late, rule.level, df, seed), pointwise)
    lower, upper = scales.interval(meaning.scale, estimate, pointwise * se)
    band = scales.interval(meaning.scale, estimate, widest * se)
    table = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
    table |= {"band_lower": band[0], "band_upper": band[1]}
    sides = [others[x] for x in (meaning.minuend, meaning.subtrahend) if x and x in others]
    if trajectory.followed is not None:
        top = scales.GREATEST[meaning.scale]
        _score_limits(table, trajectory.followed, rule, top)
        _widen_rising(table, trajectory, early, late, rule.level, top)
    elif len(sides) == 2 and trajectory.events is not None:
        _widen_difference(table, sides[0], sides[1], late | (trajectory.events < FEW_EVENTS))
    else:
        table["band_lower"][early | late] = table["band_upper"][early | late] = np.nan
    for i, interval in trajectory.intervals.items():
        table["lower"][i], table["upper"][i] = interval.limits(rule.level)
    table["band_lower"] = np.minimum(table["band_lower"], table["lower"])
    table["band_upper"] = np.maximum(table["band_upper"], table["upper"])
    return table


def _score_limits(table: Limits, followed: np.ndarray, rule: PointwiseRule, top: float) -> None:
    """At the times with few events or few without one. Otherwise only at 0 and at the `top`."""
    value, se = np.clip(table["estimate"], 0, top), table["se"]
    flat = few_events.is_flat(value, se, top)
    size = np.where(flat, followed, few_events.plain_size(value, se, top))
    scarce = few_events.scarcity(value, np.maximum(size, followed) if np.isinf(top) else size, top)
    weight = table["scarcity"] = np.where(flat, 1.0, rule.corrects * scarce)
    few, reach = weight > 0, critical(rule.level, rule.between)
    ends = few_events.score_limits(value[few], size[few], reach, top)
    for name, end in zip(("lower", "upper"), ends, strict=True):
        table[name][few] = few_events.between(end, table[name][few], weight[few])
    table["band_lower"] = np.minimum(table["band_lower"], table["lower"])
    table["band_upper"] = np.maximum(table["band_upper"], table["upper"])


def _widest(
    trajectory: Trajectory, regular: np.ndarray, level: float, df: np.ndarray, seed: int
) -> np.ndarray:
    """The band's reach at each time, in standard errors."""
    estimate, sampled = trajectory.estimate, trajectory.sampled
    varies = np.diag(trajectory.covariance) > 1e-20 * np.nanmax(estimate**2, initial=1e-300)
    among = varies & regular[sampled] & ~np.isnan(estimate[sampled])
    steps: np.ndarray | int = 1
    if len(sampled) < len(estimate):
        steps = np.diff(np.cumsum(np.diff(estimate, prepend=0.0) != 0)[sampled[among]])
    normal = simultaneous_critical(trajectory.covariance[np.ix_(among, among)], level, seed, steps)
    # The far tail is heavy where a standard error rests on few subjects, as with uneven weights.
    degrees = np.clip(trajectory.band_df, FEWEST_DF, np.maximum(df[sampled], FEWEST_DF))
    widest = scipy.special.stdtrit(degrees, scipy.special.ndtr(normal))
    return np.interp(np.arange(len(estimate)), sampled, widest)


def _tails(trajectory: Trajectory) -> tuple[np.ndarray, np.ndarray]:
    """The times before there are enough events, and those after few are left at risk.

    If there never are enough events, the last time before that stands for the rest.
    """
    early, late = np.zeros((2, len(trajectory.estimate)), bool)
    if trajectory.remaining is not None:
        late = trajectory.remaining < FEW_LEFT
    if trajectory.events is not None:
        known = np.flatnonzero(~np.isnan(trajectory.estimate) & ~late)
        early = trajectory.events < FEW_EVENTS
        early[known[-1] if len(known) else 0 :] = False
    return early, late


def _widen_rising(
    table: Limits,
    trajectory: Trajectory,
    early: np.ndarray,
    late: np.ndarray,
    level: float,
    top: float,
) -> None:
    """A risk or a count never falls, so early on it is at most the band's first upper limit.

    Late, it lies above the band's last lower limit, and the few who are left bound the rest.
    """
    if early.any():
        table["band_lower"][early] = 0.0
        table["band_upper"][early] = table["band_upper"][early.sum()]
    if late.any():
        assert trajectory.events is not None and trajectory.remaining is not None
        before = first(late) - 1
        low, high, events = (
            x[before] if before >= 0 else 0
            for x in (table["band_lower"], table["band_upper"], trajectory.events)
        )
        failed, left = trajectory.events[late] - events, trajectory.remaining[late]
        tail, some = (1 - level) / 2, np.maximum(left, 1)
        table["band_lower"][late] = low
        if np.isinf(top):
            table["band_upper"][late] = high + scipy.special.gammainccinv(failed + 1, tail) / some
        else:
            surviving = scipy.special.betaincinv(some, failed + 1, tail)
            table["band_upper"][late] = 1 - (1 - high) * surviving * (left > 0)


def _widen_difference(table: Limits, above: Limits, below: Limits, tails: np.ndarray) -> None:
    """Where a side has too little information, the difference lies within what both sides allow."""
    weight = np.maximum(above["scarcity"], below["scarcity"])
    few = weight > 0
    one, other = ({name: x[few] for name, x in side.items()} for side in (above, below))
    shared = one["se"] ** 2 + other["se"] ** 2 - table["se"][few] ** 2
    both = np.minimum(one["se"], other["se"]) > few_events.NONE
    correlation = np.divide(shared / 2, one["se"] * other["se"], out=0 * shared, where=both)
    opposed = np.where(np.eye(2, dtype=bool)[..., None], 1.0, -np.clip(correlation, -1, 1))

    def reach(own: np.ndarray, against: np.ndarray) -> np.ndarray:
        return total_distance(np.abs([own - one["estimate"], against - other["estimate"]]), opposed)

    for name, opposite, sign in (("lower", "upper", -1), ("upper", "lower", 1)):
        end = table["estimate"][few] + sign * reach(one[name], other[opposite])
        table[name][few] = few_events.between(end, table[name][few], weight[few])
    table["band_lower"][tails] = above["band_lower"][tails] - below["band_upper"][tails]
    table["band_upper"][tails] = above["band_upper"][tails] - below["band_lower"][tails]
