"""An analysis's standard errors: the sandwich, with its correction where few units carry it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcausal.analysis.analysis import Analysis, Linearised
from jaxcausal.engine.problem import Solution
from jaxcausal.engine.solver import Settings
from jaxcausal.engine.variance import Refits, Variance, corrected
from jaxcausal.results.intervals.base import WaldInterval
from jaxcausal.results.scales import Scale

CORRECTED = "corrected sandwich"
SANDWICHES = ("sandwich", CORRECTED)  # the variances that an analysis makes for itself
RESAMPLING = (*SANDWICHES, "jackknife", "bootstrap")  # those that need no right model


class Estimated(NamedTuple):
    values: np.ndarray
    covariance: np.ndarray
    df: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, variance: Variance) -> Estimated:
        return cls(values, variance.covariance, variance.df)

    @property
    def se(self) -> np.ndarray:
        return np.sqrt(np.maximum(np.diag(self.covariance), 0.0))

    def walds(self, scales: Sequence[Scale]) -> list[WaldInterval]:
        return list(map(WaldInterval, self.values, self.se, self.df, scales))


class Inferred(NamedTuple):
    """An analysis's `basic` quantities, and those that it reports."""

    basic: Estimated
    reported: Estimated
    jacobian: np.ndarray  # of the reported in the basic

    @classmethod
    def of(cls, analysis: Analysis, values: np.ndarray, variance: Variance) -> Inferred:
        reported, jacobian = analysis.reported(values)
        own = Estimated.of(reported, variance.mapped(jacobian))
        return cls(Estimated.of(values, variance), own, jacobian)


class Sandwich(NamedTuple):
    """The standard errors that a smooth analysis makes for itself."""

    kind: str  # one of `SANDWICHES`
    inferred: Inferred
    influence: np.ndarray  # of the reported quantities

    @classmethod
    def of(cls, analysis: Analysis) -> Sandwich | None:
        """None for a step function."""
        if not analysis.smooth:
            return None
        solutions, values = zip(*((x.solution, x.settings) for x in analysis.parts), strict=True)
        found = analysis.at_estimate
        own = variance(analysis, found.influence, refits(analysis, found, solutions, values))
        inferred = Inferred.of(analysis, found.values, own)
        kind = CORRECTED if own.corrected else "sandwich"
        return cls(kind, inferred, found.influence @ inferred.jacobian.T)


class Resampling(NamedTuple):
    """The bootstrap that gives a step function its standard errors."""

    draws: int = 500
    seed: int = 0


class OtherErrors(NamedTuple):
    """Standard errors that take the place of the sandwich's."""

    kind: str  # follows "Standard errors:" in the printout
    covariance: np.ndarray
    df: np.ndarray
    resampling: Resampling | None = None  # that gave them, if what is made from them is to reuse it
    log_ratios: pd.DataFrame | None = None  # its replicates, by the labels of ratios


def variance(analysis: Analysis, influence: np.ndarray, refits: Refits) -> Variance:
    """Of the basic quantities. It is made before any contrast, so all contrasts agree with it."""
    sample = analysis.subjects.sample
    if not analysis.corrects:
        return Variance(sample.covariance(influence))
    terms = max(part.covariate_count for part in analysis.parts)
    if analysis.adjustment is not None:
        terms = max(terms, analysis.adjustment.covariates.shape[1])
    return corrected(sample, influence, refits, terms)


def refits(
    analysis: Analysis,
    found: Linearised,
    solutions: Sequence[Solution],
    settings: Sequence[Settings],
) -> Refits:
    """What leaving out units does to the basic quantities, where the parts have these solutions."""
    sample, adjustment = analysis.subjects.sample, analysis.adjustment

    def by_share(units: np.ndarray) -> np.ndarray:
        """Without a refit. It is exact for a plain mean."""
        sizes = sample.by_counted_unit(analysis.subjects.weights[:, None])[:, 0].copy()
        for group in sample.groups:
            sizes[group] /= sizes[group].sum()
        return sample.by_counted_unit(found.influence)[units] / (1 - sizes[units, None])

    def without(units: np.ndarray) -> np.ndarray:
        weights = sample.without(units)
        targets = [
            solution.targets - part.changes(units, weights, own)
            for part, solution, own in zip(analysis.parts, solutions, settings, strict=True)
        ]
        with np.errstate(all="ignore"):
            values = np.array(
                [analysis.basic.combine(x).estimate for x in zip(*targets, strict=True)]
            )
        if adjustment is not None:
            values -= adjustment.shifts(found.unadjusted, weights)
        return found.values - values

    def weights() -> np.ndarray:
        found = np.zeros(sample.size)
        for part, solution in zip(analysis.parts, solutions, strict=True):
            own = part.weights(solution) * analysis.subjects.weights[part.members]
            found[part.members] += own / max(own.sum(), 1e-300)
        return sample.by_counted_unit(found[:, None])[:, 0]

    return Refits(without if analysis.parts[0].model.refits_agree else by_share, weights)
