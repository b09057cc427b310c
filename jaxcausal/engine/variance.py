"""The sandwich, corrected in each arm where few units carry it.

A unit's influence is the first-order change in the estimates on leaving it out. That understates
the change where the unit also moves the fitted models or the total weight, so the most influential
units are left out in earnest, as in the jackknife. The spread of the squared changes then says how
uncertain the variance itself is, which gives Satterthwaite's degrees of freedom.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxcausal.engine.resampling import MANY_CARRIERS, Sample

UNITS_PER_TERM = 20  # with fewer, a regression's residuals are too small by a twentieth or more
ALL_LEFT_OUT = 24  # up to so many units in an arm: a large one may hide behind a small residual
LEFT_OUT_EACH = 4  # in a larger arm: so many, and so many more for each quantity, up to that number
HEAVIEST = 2  # and those with the largest weights, which may hide behind a small residual too
HEAVY = 0.04  # the excess leverage at which unevenness counts twice what Satterthwaite's rule says
MILD = 0.015  # the unevenness up to which that rule is enough, whatever the leverage
FEWEST_DF = 3  # for unevenness alone; few units may give fewer
NEGLIGIBLE = 1e-6  # a unit's share of the variance, relative to the largest
REDUNDANT = 1e-11  # an eigenvalue of the correlations


class Refits(NamedTuple):
    # Given units, the change in each quantity without each. NaN where there is then no estimate.
    changes: Callable[[np.ndarray], np.ndarray]
    weights: Callable[[], np.ndarray]  # each unit's whole weight in the estimates


class CorrectedArm(NamedTuple):
    changes: (
        np.ndarray
    )  # units by quantities. Their squares sum to the arm's share of the variance.
    leverage: float  # of the influential units, beyond the least of them

    def doubt(self, unevenness: np.ndarray) -> np.ndarray:
        """What an excess of the squared shares adds to 1 / df: by Satterthwaite's rule, half of it.

        Where some units have far more leverage than others, the weights have a long tail. Most
        samples lack its end, and so show too little kurtosis. The constants come from simulation.
        """
        tail = np.clip((self.leverage / HEAVY) ** 2 - 0.5, 0.0, 3.0)
        return unevenness / 2 + tail * np.maximum(unevenness - MILD, 0.0)


@dataclasses.dataclass(frozen=True)
class Variance:
    """Of some quantities: the sum of a share from each arm."""

    sandwich: np.ndarray  # of the arms that need no correction
    corrected: tuple[CorrectedArm, ...] = ()

    @property
    def covariance(self) -> np.ndarray:
        return self.sandwich + sum(x.changes.T @ x.changes for x in self.corrected)

    @property
    def df(self) -> np.ndarray:
        """Welch's, and fewer as the units' shares of the variance are less even than normal."""
        variances = np.maximum(np.diag(self.covariance), 1e-300)
        normal, excess = np.zeros((2, len(variances)))
        for arm in self.corrected:
            shares, count = arm.changes**2 / variances, len(arm.changes)
            whole = shares.sum(axis=0) ** 2
            normal += whole / (count - 1)
            excess += arm.doubt(np.maximum((shares**2).sum(axis=0) - 3 * whole / count, 0.0))
        doubt = np.maximum(np.minimum(normal + excess, 1 / FEWEST_DF), normal)
        return np.divide(1, doubt, out=np.full_like(doubt, np.inf), where=doubt > 1e-9)

    def mapped(self, jacobian: np.ndarray) -> Variance:
        """By the delta method."""
        arms = tuple(x._replace(changes=x.changes @ jacobian.T) for x in self.corrected)
        return Variance(jacobian @ self.sandwich @ jacobian.T, arms)

    @classmethod
    def joined(cls, independent: Sequence[Variance]) -> Variance:
        """Of their quantities, end to end."""
        ends = np.cumsum([len(x.sandwich) for x in independent])
        places = np.split(np.eye(ends[-1]), ends[:-1], axis=1)
        placed = [x.mapped(place) for x, place in zip(independent, places, strict=True)]
        arms = tuple(x for each in placed for x in each.corrected)
        return cls(np.sum([each.sandwich for each in placed], axis=0), arms)


def corrected(sample: Sample, influence: np.ndarray, left_out: Refits, terms: float) -> Variance:
    """`influence` is by subject, and `terms` counts the covariates of an arm's largest model.

    Units are judged in the metric of the sandwich, so the choice among them does not depend on how
    the quantities are scaled or combined.
    """
    by_unit = sample.by_counted_unit(influence)
    sandwich = by_unit.T @ by_unit
    whitening = _whitening(sandwich)
    standard = by_unit @ whitening
    shares = (standard**2).sum(axis=1)
    informing = shares > NEGLIGIBLE**2 * shares.max()
    groups = [x[informing[x]] for x in sample.groups if informing[x].sum() > 1]
    short = [
        group
        for group in groups
        if len(group) < UNITS_PER_TERM * terms or _has_few_carriers(standard[group], shares[group])
    ]
    if not short:
        return Variance(sandwich)
    others = np.delete(by_unit, np.concatenate(short), axis=0)
    arms = tuple(_jackknifed(group, by_unit[group], left_out, whitening) for group in short)
    return Variance(others.T @ others, arms)


def _whitening(covariance: np.ndarray) -> np.ndarray:
    """It takes the quantities to uncorrelated ones of variance 1, without the redundant."""
    scale = np.maximum(np.sqrt(np.diag(covariance)), 1e-150)
    variances, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
    kept = variances > REDUNDANT
    return axes[:, kept] / np.sqrt(variances[kept]) / scale[:, None]


def _has_few_carriers(standard: np.ndarray, shares: np.ndarray) -> bool:
    """Whether some combination of the quantities may have its variance from few of these units."""
    if shares.max() <= 1 / MANY_CARRIERS:
        return False
    second, fourth = (np.linalg.eigvalsh((standard.T * x) @ standard)[-1] for x in (1.0, shares))
    return bool(second < MANY_CARRIERS * fourth)


def _jackknifed(
    units: np.ndarray, influence: np.ndarray, left_out: Refits, whitening: np.ndarray
) -> CorrectedArm:
    """The units that are not refitted grow by the least factor that any influential one did."""

    def sizes(changes: np.ndarray) -> np.ndarray:
        return ((changes @ whitening) ** 2).sum(axis=1)

    before, count = sizes(influence), len(units)
    order = np.argsort(-np.round(before / before.max(), 9), kind="stable")
    influential = chosen = order
    if count > ALL_LEFT_OUT:  # the sizes sum to the number of quantities that the arm informs
        most = LEFT_OUT_EACH * (1 + max(int(before.sum() + 0.4), 1))
        influential, weights = order[: min(most, ALL_LEFT_OUT)], left_out.weights()[units[order]]
        heaviest = np.argsort(-np.round(weights / weights.max(), 6), kind="stable")[:HEAVIEST]
        chosen = np.union1d(influential, order[heaviest])
    changes = np.full_like(influence, np.nan)
    changes[chosen] = left_out.changes(units[chosen])
    found = np.isfinite(changes).all(axis=1)
    telling = np.flatnonzero(found & (before > NEGLIGIBLE * before.max()))
    leverage, after = 0.0, sizes(changes[telling])
    own = 1 - np.sqrt(before[telling] / np.maximum(after, before[telling]))
    if len(usual := own[np.isin(telling, influential)]):
        leverage = float(after @ np.maximum(own - usual.min(), 0.0) / max(after.sum(), 1e-300))
        influence = influence / (1 - usual.min())
    changes[~found] = influence[~found]
    return CorrectedArm((changes - changes.mean(axis=0)) * np.sqrt((count - 1) / count), leverage)
