"""The smallest violation of one assumption that changes a conclusion."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special

from jaxcausal.analysis import settings
from jaxcausal.analysis.analysis import Analysis
from jaxcausal.analysis.settings import Coordinate
from jaxcausal.results.equivalence import Rule
from jaxcausal.results.intervals.inference import critical
from jaxcausal.results.sensitivity import grids
from jaxcausal.results.sensitivity.intervals import IntervalMethod, as_fitted

STEPS = 8  # on each side of no violation
STEP = 0.25  # over which a step function's slope is taken
SURE = 0.95


class Conclusion(NamedTuple):
    """That an interval excludes the `null`; or, with a `rule`, that it lies within the margin."""

    parameter: str
    null: float
    level: float
    rule: Rule | None
    is_ratio: bool

    def slack(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Positive where it holds."""
        if self.rule is None:
            return np.maximum(lower - self.null, self.null - upper)
        return self.rule.slack(lower, upper)

    def chance(self, curve: pd.DataFrame, side: float) -> np.ndarray:
        """Normal scores: of lying on this side of the null, or within the margin."""
        scaled = np.log if self.is_ratio else np.asarray
        with np.errstate(all="ignore"):
            estimate, lower, upper = (scaled(curve[x].to_numpy()) for x in curve)

            def above(value: float) -> np.ndarray:
                reach = np.where(estimate > scaled(value), estimate - lower, upper - estimate)
                return critical(self.level) * (estimate - scaled(value)) / reach

            if self.rule is None:
                return side * above(self.null)
            low, high = (special.ndtr(above(x)) for x in self.rule.margin)
        return special.ndtri(np.clip(low - high, 1e-15, 1 - 1e-15))


@dataclasses.dataclass(frozen=True)
class Violation:
    """A line through the fit, on which each coordinate moves by t times its sign."""

    coordinates: Sequence[Coordinate]
    signs: np.ndarray
    curve: pd.DataFrame  # the estimate and its limits by t; NaN where there is no solution
    tipping: float  # the t nearest to 0 at which the conclusion changes; NaN if none was found
    shift: float  # of the estimate, there
    prior_sd: float  # the widest normal prior for t that leaves the conclusion `SURE`

    @property
    def searched(self) -> tuple[float, float]:
        solved = self.curve.dropna().index
        return float(solved.min()), float(solved.max())


def apart(analysis: Analysis, at: Coordinate) -> list[Coordinate]:
    """The coordinate of each arm and regime that the parameter acts on."""
    found = (
        at._replace(arm=arm, regime=part.regime)
        for part in analysis.parts
        if at.name in part.setup.targets.parameters
        for arm in part.setup.targets.joint_arms or [part.arm]
    )
    return list(dict.fromkeys(found))


def smallest(method: IntervalMethod, conclusion: Conclusion, furthest: float) -> Violation:
    """In the worst direction, in which every arm and regime moves the estimate the same way."""
    label = list(map(str, method.analysis.labels)).index(conclusion.parameter)
    origin = _fitted(method.analysis, method.coordinates)
    slopes = _slopes(method, origin)[label]
    signs = np.sign(slopes) * (np.abs(slopes) > 1e-9 * np.abs(slopes).max())
    signs *= next(iter(signs[signs != 0]), 1.0)

    def at(values: np.ndarray) -> pd.DataFrame:
        found = method.at(origin + np.outer(values, signs), conclusion.level)
        columns = {x: getattr(found, x)[:, label] for x in ("estimate", "lower", "upper")}
        return pd.DataFrame(columns, values)

    curve = at(np.zeros(1))
    reach = min(_likely_reach(curve.iloc[0], conclusion, np.abs(slopes).sum()), furthest)
    for _ in range(4 if signs.any() and np.isfinite(reach) else 0):
        values = np.setdiff1d(np.arange(-STEPS, STEPS + 1) * reach / STEPS, curve.index)
        curve = pd.concat([curve, at(values)]).sort_index()
        if _changes(curve, conclusion) or reach == furthest or curve.iloc[[0, -1], 0].isna().all():
            break
        reach = min(4 * reach, furthest)

    def crossing(inner: float, outer: float) -> float:
        def slack(t: float) -> float:
            row = curve.loc[t] if t in curve.index else at(np.array([t])).iloc[0]
            return float(_signed_slack(row, curve.loc[0.0], conclusion))

        precision = 1e-6 if method.analysis.smooth else 0.1
        return optimize.brentq(slack, inner, outer, xtol=precision * abs(outer - inner))

    tipping = min((crossing(*x) for x in _changes(curve, conclusion)), key=abs, default=np.nan)
    solved = curve.dropna()
    shift = np.interp(tipping, solved.index, solved["estimate"]) - curve.loc[0.0, "estimate"]
    widest = _widest_prior(curve, conclusion)
    return Violation(method.coordinates, signs, curve, tipping, float(shift), widest)


def _fitted(analysis: Analysis, coordinates: Sequence[Coordinate]) -> np.ndarray:
    def value(at: Coordinate) -> float:
        return next(p.settings[at.name][i] for p in analysis.parts for i in at.positions(p))

    return np.array(list(map(value, coordinates)))


def _slopes(method: IntervalMethod, origin: np.ndarray) -> np.ndarray:
    """Labels by coordinates."""
    analysis, coordinates = (
        dataclasses.replace(method.analysis, adjustment=None),
        method.coordinates,
    )
    if analysis.smooth:
        return grids.slopes_at_fit(analysis, coordinates)
    steps = STEP * np.concatenate([np.eye(len(origin)), -np.eye(len(origin))])
    assigned = settings.assign(analysis, coordinates, origin + steps)
    up, down = np.split(np.array([as_fitted(analysis, assigned, i) for i in range(len(steps))]), 2)
    return np.nan_to_num(up - down).T / (2 * STEP)


def _likely_reach(fit: pd.Series, conclusion: Conclusion, slope: float) -> float:
    """Far enough for the tipping point and for the tails of the widest prior, if all is linear."""
    ends = np.array([conclusion.null] if conclusion.rule is None else conclusion.rule.margin)
    distances = np.append(np.abs(ends - fit["estimate"]), (fit["upper"] - fit["lower"]) / 2)
    return 2.5 * distances[np.isfinite(distances)].max(initial=1e-12) / slope if slope else np.inf


def _signed_slack(
    rows: pd.DataFrame | pd.Series, fit: pd.Series, conclusion: Conclusion
) -> np.ndarray:
    """An effect that is significant the other way has not kept its conclusion."""
    if conclusion.rule is None and fit["lower"] > conclusion.null:
        return np.asarray(rows["lower"] - conclusion.null)
    if conclusion.rule is None and fit["upper"] < conclusion.null:
        return np.asarray(conclusion.null - rows["upper"])
    return conclusion.slack(np.asarray(rows["lower"]), np.asarray(rows["upper"]))


def _changes(curve: pd.DataFrame, conclusion: Conclusion) -> list[tuple[float, float]]:
    """On each side of 0, the first step over which the conclusion changes."""
    found, solved = [], curve.dropna()
    for side in (solved.loc[0.0:], solved.loc[:0.0].iloc[::-1]):
        holds = _signed_slack(side, curve.loc[0.0], conclusion) > 0
        found += [(side.index[i], side.index[i + 1]) for i in np.flatnonzero(np.diff(holds))[:1]]
    return found


def _widest_prior(curve: pd.DataFrame, conclusion: Conclusion) -> float:
    """0 if even no bias leaves too much doubt, and infinity if no prior that was tried does.

    Values with no solution are left out of the prior, as they are from a posterior.
    """
    side = np.sign(curve.loc[0.0, "estimate"] - conclusion.null)
    scores, t = conclusion.chance(curve, side), curve.index.to_numpy()
    if not np.interp(0.0, t, scores) > special.ndtri(SURE):
        return 0.0
    draws = special.ndtri((np.arange(2000) + 0.5) / 2000)

    def spare(sd: float) -> float:
        return float(np.nanmean(special.ndtr(np.interp(sd * draws, t, scores))) - SURE)

    tried = np.linspace(0, t.max(), 65)
    for i in np.flatnonzero([spare(sd) < 0 for sd in tried])[:1]:
        return optimize.brentq(spare, tried[i - 1], tried[i], xtol=1e-6 * t.max())
    return np.inf
