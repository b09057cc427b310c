"""The test that an effect is the same in every level of a covariate."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from jaxcausal.engine.resampling import Sample
from jaxcausal.results.decisions.spread import correlation, effective_error
from jaxcausal.results.estimates import Estimates
from jaxcausal.results.intervals import bootstrap
from jaxcausal.results.intervals.inference import Test, quadratic_form
from jaxcausal.results.intervals.standard_errors import Resampling
from jaxcausal.results.pooling.rubins_rules import between_variance
from jaxcausal.results.state import FitState


class LevelFit(NamedTuple):
    """The result in one level, and the fit behind it for each imputation. Mostly there is one."""

    result: Estimates
    states: Sequence[FitState[Any]]

    def errors(self, names: Sequence[str]) -> np.ndarray:
        """The standard errors of the estimates, or for ratios of their logarithms."""
        fit, found = self.result, []
        for name in names:
            is_ratio = fit._meanings[name].scale == "log"
            own = effective_error(
                fit._intervals[name], fit.se[name], fit.df[name], is_ratio=is_ratio
            )
            found.append(own / fit.params[name] if is_ratio else own)
        return np.array(found)

    def values(self, names: Sequence[str]) -> np.ndarray:
        """The estimates, or for ratios their logarithms."""
        fit = self.result
        return np.array(
            [
                np.log(fit.params[x]) if fit._meanings[x].scale == "log" else fit.params[x]
                for x in names
            ]
        )

    def informs(self, name: str) -> bool:
        """Whether it has an estimate with a standard error that is neither 0 nor infinite."""
        if name not in self.result._names:
            return False
        with np.errstate(all="ignore"):
            return bool(np.isfinite(self.values([name])[0]) and 0 < self.errors([name])[0] < np.inf)


def interaction(levels: Sequence[LevelFit], names: Sequence[str], sample: Sample) -> Test | None:
    """Wald's test that each parameter is the same in all the levels that inform it.

    Where standard errors have finite degrees of freedom it is an F test, which for one parameter is
    Welch's analysis of variance. It is None if the levels cannot be compared.
    """
    levels = [x for x in levels if all(map(x.informs, names))]
    if len(levels) < 2:
        return None
    errors = np.concatenate([x.errors(names) for x in levels])
    shared = _share_clusters(levels, sample)
    covariance = _correlation(levels, names, sample, shared=shared) * np.outer(errors, errors)
    contrasts = np.kron(np.diff(np.eye(len(levels)), axis=0), np.eye(len(names)))
    values = contrasts @ np.concatenate([x.values(names) for x in levels])
    spread, size = contrasts @ covariance @ contrasts.T, len(contrasts)
    if np.isnan(statistic := quadratic_form(values, spread)):
        return None
    title, df = f"Interaction in {', '.join(names)}", [x.result.df[names].min() for x in levels]
    shares = covariance @ contrasts.T @ np.linalg.solve(spread, contrasts)
    blocks = [shares[np.ix_(own, own)] for own in np.split(np.arange(len(errors)), len(levels))]
    doubt = sum(
        (np.trace(x @ x) + np.trace(x) ** 2) / 2 / n for x, n in zip(blocks, df, strict=True)
    )
    if doubt == 0:
        return Test(title, statistic, size)
    denominator = size * (size + 2) / (3 * doubt)
    if shared:  # the levels' variances then come from the same few units
        denominator = min(denominator, max(df))
    return Test(title, statistic / (size + 2 * doubt - 6 * doubt / (size + 2)), size, denominator)


def _share_clusters(levels: Sequence[LevelFit], sample: Sample) -> bool:
    if sample.clusters is None:
        return False
    own = [np.unique(sample.clusters[x.states[0].analysis.subjects.weights > 0]) for x in levels]
    return len(np.unique(np.concatenate(own))) < sum(map(len, own))


def _correlation(
    levels: Sequence[LevelFit], names: Sequence[str], sample: Sample, *, shared: bool
) -> np.ndarray:
    """Of every level's estimates. Levels are joined only by clusters, and by imputations."""
    estimates, within = [], []
    for states in zip(*(x.states for x in levels), strict=True):
        places = [[list(state.meanings).index(name) for name in names] for state in states]
        found = [(x.estimated, own) for x, own in zip(states, places, strict=True)]
        estimates.append(np.concatenate([x[0][own] for x, own in found]))
        if shared or (len(names) > 1 and any(x[1] is None for x, _ in found)):
            within.append(_joint_covariance(states, places, sample))
        else:
            blocks = [
                np.diag(level.result.se[names] ** 2) if x[1] is None else x[1][np.ix_(own, own)]
                for level, (x, own) in zip(levels, found, strict=True)
            ]
            within.append(scipy.linalg.block_diag(*blocks))
    total = np.mean(within, axis=0)
    if len(estimates) > 1:
        total += between_variance(np.array(estimates))
    own = np.concatenate([x.result.se[names] for x in levels])
    units = [
        [
            x.result.params[name] if x.result._meanings[name].scale == "log" else 1.0
            for name in names
        ]
        for x in levels
    ]
    effective = np.concatenate([x.errors(names) for x in levels]) * np.ravel(units)
    found = correlation(total) * np.outer(own / effective, own / effective)
    np.fill_diagonal(found, 1.0)
    return found


def _joint_covariance(
    states: Sequence[FitState[Any]], places: Sequence[Sequence[int]], sample: Sample
) -> np.ndarray:
    """From the influence of the whole study's units, or for step functions from resampling them."""
    pairs = list(zip(states, places, strict=True))
    influence = [x.sandwich.influence[:, own] for x, own in pairs if x.sandwich is not None]
    if len(influence) == len(states):
        return sample.covariance(np.hstack(influence))
    draws, seed = states[0].resampling or Resampling()
    each = [
        bootstrap.resample(x.analysis, sample.bootstrap(draws, seed), draws, "Subgroups", None)
        for x in states
    ]
    values = np.hstack([x[:, 0, own] for x, own in zip(each, places, strict=True)])
    values = values[np.isfinite(values).all(axis=1)]
    return np.cov(values.T) if len(values) > 2 else np.ones((values.shape[1],) * 2)
