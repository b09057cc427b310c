"""Combining fits to multiply imputed data sets."""

from __future__ import annotations

import dataclasses
import functools
import numbers
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from jaxcausal.analysis.labels import Label
from jaxcausal.columns import show
from jaxcausal.errors import (
    DataWarning,
    SpecificationError,
    checked_keywords,
    warn,
)
from jaxcausal.results.estimates import Estimates
from jaxcausal.results.fit import Fit
from jaxcausal.results.intervals import inference
from jaxcausal.results.intervals.bootstrap import Bootstrap
from jaxcausal.results.meanings import Meanings, controls
from jaxcausal.results.pooling.pooled import Pooled
from jaxcausal.results.provenance import Provenance


@checked_keywords
def pool(
    fits: Iterable[Estimates | Bootstrap],
    *,
    df: float | None = None,
    draws: int = 200,
    seed: int = 0,
) -> Pooled:
    """Combine fits of one estimator to multiply imputed data sets, by Rubin's rules.

    The result has a fit's estimates, intervals, contrasts and tests. Its `at`, `rmst`, `average`,
    `curve`, ratios and tests of an endpoint call that method of each fit, and pool what it gives.
    Several parameters are tested together by the rule D1, a Wald test with the degrees of freedom
    of Reiter (2007). Tests that give only a statistic, such as the log-rank test, are pooled by the
    rougher rule D2.

    Args:
        fits: Two or more fits, contrasts of fits, or results of `bootstrap()`. They must have one
            specification and be read at one time, so state any `horizon`, whose default can differ
            between imputations.
        df: The degrees of freedom that complete data would give. By default they are each fit's own
            if those are finite, and otherwise its number of subjects (or clusters) minus its number
            of parameters. `float("inf")` gives Rubin's large-sample rule.
        draws, seed: The size and the seed of the bootstrap that gives the variance of a fit with no
            `cov`, such as an `RPSFTM` fit.

    Example:
        >>> trials = (jc.simulate.dropout_trial(100, dropout=0, seed=i) for i in range(3))
        >>> fits = [jc.ITT().fit(x.data()) for x in trials]  # these stand for three imputations
        >>> fit = jc.pool(fits)
        >>> print(fit.params["difference"].round(1))
        2.9
    """
    fits = _checked(fits)
    if df is not None and not (isinstance(df, numbers.Real) and df > 0):
        raise SpecificationError(f"df={df!r} must be a positive number, or float('inf').")
    names = fits[0].params.index
    seed = inference.checked_count("seed", seed, 0)
    covariances = [_within(fit, draws, seed + i).loc[names, names] for i, fit in enumerate(fits)]
    dfs = [_complete_df(fit)[names] for fit in fits] if df is None else [np.full(len(names), df)]
    meanings = _shared_meanings(fits)
    values, spreads = _ratios_on_log_scale(
        np.array([fit.params[names] for fit in fits]), np.array(covariances), meanings
    )
    labels = getattr(fits[0], "_labels", [Label(name) for name in names])
    alike = functools.partial(pool, df=df, draws=draws, seed=seed)
    complete_df = np.min(np.array(dfs, float), axis=0)
    return Pooled(fits, labels, values, spreads, complete_df, meanings, alike)


def _ratios_on_log_scale(
    values: np.ndarray, covariances: np.ndarray, meanings: Meanings
) -> tuple[np.ndarray, np.ndarray]:
    """Each ratio as a linear function of its log, about the geometric mean of the imputations."""
    values, slopes = values.copy(), np.ones_like(values)
    for i in np.flatnonzero([meaning.scale == "log" for meaning in meanings.values()]):
        logs = np.log(values[:, i])
        centre = np.exp(logs.mean())
        slopes[:, i], values[:, i] = centre / values[:, i], centre * (1 + logs - logs.mean())
    return values, covariances * slopes[:, :, None] * slopes[:, None, :]


def _shared_meanings(fits: Sequence[Estimates | Bootstrap]) -> Meanings:
    """Those of the first fit, without any direction of benefit on which the fits disagree."""
    shared = dict(fits[0]._meanings)
    for name, meaning in shared.items():
        if any(fit._meanings[name].better != meaning.better for fit in fits):
            shared[name] = dataclasses.replace(meaning, better=None)
    return shared


def _within(fit: Estimates | Bootstrap, draws: int, seed: int) -> pd.DataFrame:
    if isinstance(fit, Fit) and fit._covariance is None:
        fit = fit.bootstrap(draws, seed)
    return fit.draws.cov() if isinstance(fit, Bootstrap) else fit.cov


def _complete_df(fit: Estimates | Bootstrap) -> pd.Series:
    if isinstance(fit, Bootstrap):
        return pd.Series(np.inf, fit.params.index)
    if not isinstance(fit, Fit):
        return fit.df
    members = np.concatenate([part.members for part in fit._parts])
    units = len(np.unique(fit._analysis.subjects.sample.units[members]))
    estimated = sum(label.name != "difference" for part in fit._parts for label in part.labels)
    return fit.df.replace(np.inf, max(units - estimated, 1))


def _checked(given: Iterable[Estimates | Bootstrap]) -> list[Estimates | Bootstrap]:
    fits = list(given) if isinstance(given, Iterable) else [given]
    for fit in fits:
        if not isinstance(fit, Estimates | Bootstrap):
            raise SpecificationError(
                f"pool needs a list of fits or of their bootstraps, not a {type(fit).__name__}."
            )
    if len(fits) < 2:
        raise SpecificationError("pool needs at least two fits, one to each imputed data set.")
    first = fits[0]
    for number, fit in enumerate(fits, 1):
        if odd := set(fit.params.index) ^ set(first.params.index):
            raise SpecificationError(
                f"Fits 1 and {number} have different parameters: only one has {min(odd)}. Fit the "
                "same model to every imputed data set."
            )
        kinds = [_kind(x) for x in (first, fit)]
        if kinds[0] != kinds[1]:
            raise SpecificationError(
                f"Fit 1 is of {kinds[0]}, but fit {number} is of {kinds[1]}. Fit the same "
                "estimator to every imputed data set."
            )
    known = [x for fit in fits if (x := getattr(fit, "_provenance", None)) is not None]
    compared = {frozenset(controls(fit._meanings)) for fit in fits}
    if len({x.control for x in known}) > 1 or len(compared) > 1:
        raise SpecificationError(
            "The fits have different control arms or regimes. Use the same one."
        )
    for other in known[1:]:
        _require_alike(known[0], other)
    for name in first.params.index:
        if len(terms := {fit._meanings[name].given.replace(" ", "") for fit in fits}) > 1:
            raise SpecificationError(
                f"{name} has {len(terms)} different sets of covariates or strata in the fits, but "
                "Rubin's rules need one model. Give them all the same."
            )
    if len({x.subjects for x in known}) > 1:
        warn(
            DataWarning(
                "The fits have different numbers of subjects. Rubin's rules combine imputations of "
                "one study, not separate studies."
            )
        )
    return fits


def _kind(fit: Estimates | Bootstrap) -> str:
    if not isinstance(fit, Bootstrap):
        return fit._title
    return "Bootstrap" if fit._provenance is None else f"a Bootstrap of {fit._provenance.estimator}"


def _require_alike(one: Provenance, other: Provenance) -> None:
    for name, value in one.specification.items():
        if (differs := other.specification.get(name)) != value:
            raise SpecificationError(
                f"The fits' specifications differ in {name}, which is {value} in one and {differs} "
                "in another, but Rubin's rules need one model. Give them all the same."
            )
    if one.time != other.time:
        times = ("all follow-up" if x.time is None else show(x.time) for x in (one, other))
        raise SpecificationError(
            f"The fits are read at different times, such as {' and '.join(times)}, so they do not "
            "estimate one thing. Give them all the same horizon=, or pool fit.at(t) or "
            "fit.rmst(t) with one t."
        )
    if one.since != other.since:
        latest = max(x.since for x in (one, other) if x.since is not None)
        raise SpecificationError(
            "With late entry the curves start at different times, so they do not estimate one "
            f"thing. In every data set keep the rows that stop after {show(latest)}, and raise any "
            "earlier start to it."
        )
