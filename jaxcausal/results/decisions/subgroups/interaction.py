"""The test that an effect is the same in every level of a covariate."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from jaxcausal.engine.resampling import Sample
from jaxcausal.errors import JaxCausalWarning
from jaxcausal.results.cautions import distinct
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

    @property
    def warnings(self) -> tuple[JaxCausalWarning, ...]:
        return distinct(x for state in self.states for x in state.warnings)

    def scaled(self, name: str) -> tuple[float, float, float]:
        """The estimate, its own standard error and its effective one. A ratio's are of its log."""
        fit = self.result
        value, se, is_ratio = fit.params[name], fit.se[name], fit._meanings[name].scale == "log"
        effective = effective_error(fit._intervals[name], se, fit.df[name], is_ratio=is_ratio)
        with np.errstate(all="ignore"):
            return (
                (np.log(value), se / value, effective / value)
                if is_ratio
                else (value, se, effective)
            )

    def informs(self, name: str) -> bool:
        """Whether it has an estimate with a standard error that is neither 0 nor infinite."""
        value, _, error = self.scaled(name)
        return bool(np.isfinite(value) and 0 < error < np.inf)


def interaction(levels: Sequence[LevelFit], names: Sequence[str], sample: Sample) -> Test | None:
    """Wald's test that each parameter is the same in all these levels.

    Where standard errors have finite degrees of freedom it is an F test, which for one parameter is
    Welch's analysis of variance. It is None if the levels cannot be compared.
    """
    if len(levels) < 2:
        return None
    estimates, own, errors = np.transpose([x.scaled(name) for x in levels for name in names])
    shared = _share_clusters(levels, sample)
    covariance = _correlation(levels, names, sample, shared=shared) * np.outer(own, own)
    np.fill_diagonal(covariance, errors**2)
    contrasts = np.kron(np.diff(np.eye(len(levels)), axis=0), np.eye(len(names)))
    values = contrasts @ estimates
    spread, size = contrasts @ covariance @ contrasts.T, len(contrasts)
    if np.isnan(statistic := quadratic_form(values, spread)):
        return None
    title, df = f"Interaction in {', '.join(names)}", [x.result.df[names].min() for x in levels]
    shares = covariance @ contrasts.T @ np.linalg.solve(spread, contrasts)
    blocks = [shares[np.ix_(x, x)] for x in np.split(np.arange(len(errors)), len(levels))]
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
    return correlation(total)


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
