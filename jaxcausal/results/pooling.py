"""Rubin's rules for fits to multiply imputed data sets."""

from __future__ import annotations

import numbers
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.errors import (
    DataWarning,
    IdentificationError,
    SpecificationError,
    checked_keywords,
    warn,
)
from jaxcausal.results import inference
from jaxcausal.results.bootstrap import Bootstrap
from jaxcausal.results.contrasts import contrast_map
from jaxcausal.results.estimates import Estimates
from jaxcausal.results.fit import Fit
from jaxcausal.results.inference import Test
from jaxcausal.results.labels import Label


def _reciprocal(x: Any) -> Any:
    with np.errstate(divide="ignore"):
        return 1 / np.asarray(x, float)


def _shrunk(df: Any) -> Any:
    """df (df + 1) / (df + 3), which may be infinite."""
    return df * (1 - 2 / (df + 3))


def barnard_rubin(share: Any, imputations: int, df: Any) -> Any:
    """Degrees of freedom, given the share of the variance that is due to the missing data."""
    observed = _shrunk(df) * np.maximum(1 - share, 1e-12)
    return _reciprocal(share**2 / (imputations - 1) + _reciprocal(observed))


def _joint_df(increase: float, size: int, imputations: int, df: float) -> float:
    """Reiter's (2007) denominator, or where it does not exist that of Li et al. (1991), capped."""
    t, complete = size * (imputations - 1), _shrunk(df)
    if size == 1:
        return float(barnard_rubin(increase / (1 + increase), imputations, df))
    if t <= 4:
        large = t * (1 + 1 / size) * (1 + _reciprocal(increase)) ** 2 / 2
    else:
        a = increase * t / (t - 2)
        large = 4 + (t - 4) * (1 + _reciprocal(a)) ** 2
        two, four = complete - 2 * (1 + a), complete - 4 * (1 + a)
        if 0 < four < np.inf:
            terms = (
                two / ((1 + a) ** 2 * four)
                + 8 * two / ((1 + a) * four**2)
                + 4 / ((1 + a) * four)
                + 4 / (four * two)
                + 16 * two / four**3
                + 8 / four**2
            )
            return float(4 + 1 / (1 / four + a**2 * terms / (t - 4)))
    return float(_reciprocal(_reciprocal(large) + (1 + increase) / complete))


def _between(values: np.ndarray) -> np.ndarray:
    """The variance that the missing data add: (1 + 1/m) B."""
    centred, m = values - values.mean(axis=0), len(values)
    return (1 + 1 / m) * centred.T @ centred / (m - 1)


def _pooled_wald(name: str, values: np.ndarray, covariances: np.ndarray, df: float) -> Test:
    """The D1 test of Li, Raghunathan and Rubin (1991)."""
    (m, size), within = values.shape, covariances.mean(axis=0)
    statistic = inference.wald(name, values.mean(axis=0), within).statistic
    scale = np.sqrt(np.outer(np.diag(within), np.diag(within)))
    increase = np.trace(np.linalg.solve(within / scale, _between(values) / scale)) / size
    denominator = _joint_df(increase, size, m, df)
    statistic /= (1 + increase) * (1 if np.isinf(denominator) else size)
    return Test(name, float(statistic), size, denominator)


def _pooled_statistics(tests: Sequence[Test]) -> Test:
    """The D2 test of Li, Meng, Raghunathan and Rubin (1991), from the statistics alone."""
    m, size = len(tests), tests[0].df
    if any(test.df != size for test in tests):
        raise IdentificationError("The fits' tests have different degrees of freedom.")
    squares = np.array([t.statistic * (1 if np.isinf(t.denominator_df) else size) for t in tests])
    increase = (1 + 1 / m) * np.sqrt(squares).var(ddof=1)
    statistic = max(squares.mean() / size - increase * (m + 1) / (m - 1), 0) / (1 + increase)
    df = size ** (-3 / m) * (m - 1) * (1 + _reciprocal(increase)) ** 2
    df = min(float(df), *(test.denominator_df for test in tests))
    return Test(tests[0].name, float(statistic * (size if np.isinf(df) else 1)), size, df)


class Pooled(Estimates):
    """Estimates combined over imputations. `fits` are the analyses that were pooled."""

    def __init__(
        self,
        fits: Sequence[Any],
        labels: Sequence[Label],
        values: np.ndarray,
        covariances: np.ndarray,
        complete_df: np.ndarray,
    ) -> None:
        self.fits = tuple(fits)
        if list(labels) == getattr(fits[0], "_labels", None):  # not a contrast of them
            self._better = fits[0]._better
        self._each, self._covariances, self._complete_df = values, covariances, complete_df
        between = _between(values)
        total = covariances.mean(axis=0) + between
        self._share = np.diag(between) / np.maximum(np.diag(total), 1e-300)
        df = barnard_rubin(self._share, len(values), complete_df)
        title = f"{getattr(fits[0], '_title', 'Bootstrap')}, pooled over {len(values)} imputations"
        super().__init__(title, labels, values.mean(axis=0), total, df)

    @property
    def missing_information(self) -> pd.Series:
        """The fraction of the information about each parameter that is missing."""
        fraction = self._share + (1 - self._share) * 2 / (self._df + 3)
        return self._series(fraction, "missing_information")

    def contrast(self, fn: Callable[[Any], Any]) -> Pooled:
        """A function of the pooled estimates, by the delta method, with its own df."""
        labels, function = contrast_map(fn, self.params, self.se.to_numpy())
        value, jacobian = function(self._values)
        values = value + (self._each - self._values) @ jacobian.T
        df = np.where(jacobian != 0, self._complete_df, np.inf).min(axis=1)
        return Pooled(self.fits, labels, values, jacobian @ self._covariances @ jacobian.T, df)

    def test(self, parameters: str | Sequence[str] | None = None) -> Test:
        """The pooled F test that the named parameters (by default every psi) are zero."""
        names = self._tested(parameters)
        chosen = [self._names.index(name) for name in names]
        return _pooled_wald(
            f"Test that {', '.join(names)} = 0",
            self._each[:, chosen],
            self._covariances[:, chosen][:, :, chosen],
            float(self._complete_df[chosen].min()),
        )

    def goodness_of_fit(self, *arguments: Any, **options: Any) -> Test:
        """The fits' own `goodness_of_fit`, with these arguments, pooled."""
        first = self.fits[0]
        if not hasattr(first, "goodness_of_fit"):
            raise SpecificationError(f"{self._title}: these fits have no goodness-of-fit test.")
        if hasattr(first, "_restrictions"):
            restrictions = first._restrictions(self.fits, *arguments, **options)
            return _pooled_wald("Goodness of fit", *restrictions)
        return _pooled_statistics([fit.goodness_of_fit(*arguments, **options) for fit in self.fits])

    def _sections(self) -> dict[str, list[str]]:
        fits = [fit for fit in self.fits if isinstance(fit, Fit)]
        notes = [
            f"{name}: {df:.3g} degrees of freedom, {missing:.0%} of the information missing."
            for name, df, missing in zip(
                self._names, self._df, self.missing_information, strict=True
            )
        ]
        if any(fit._covariance is None for fit in fits):
            notes.append("The variance within each imputation is that of a bootstrap.")
        warnings = [
            f"[imputation {i + 1}] {warning}"
            for i, fit in enumerate(fits)
            for warning in fit.warnings
        ]
        if len(warnings) > 3:
            warnings[3:] = [f"And {len(warnings) - 3} more: see the `warnings` of each of `fits`."]
        imputation = "The imputation model is right, and includes all that the analysis uses."
        return {
            "Models": fits[0]._sections()["Models"] if fits else [],
            "Assumptions": [*(fits[0].assumptions if fits else []), imputation],
            "Notes": notes,
            "Warnings": warnings,
        }


@checked_keywords
def pool(
    fits: Iterable[Any], *, df: float | None = None, draws: int = 200, seed: int = 0
) -> Pooled:
    """Combine fits of one estimator to multiply imputed data sets, by Rubin's rules.

    Args:
        fits: Two or more fits, contrasts of fits, or results of `bootstrap()`.
        df: The degrees of freedom that complete data would give. By default they are each fit's
            own if finite, and otherwise its subjects (or clusters) less its parameters.
        draws, seed: A fit of a step function has no `cov`, so it is bootstrapped with these.
    """
    fits = _checked(fits)
    if df is not None and not (isinstance(df, numbers.Real) and df > 0):
        raise SpecificationError(f"df={df!r} must be a positive number, or float('inf').")
    names = fits[0].params.index
    seed = inference.checked_count("seed", seed, 0)
    covariances = [_within(fit, draws, seed + i).loc[names, names] for i, fit in enumerate(fits)]
    dfs = [_complete_df(fit)[names] for fit in fits] if df is None else [np.full(len(names), df)]
    return Pooled(
        fits,
        getattr(fits[0], "_labels", [Label(name) for name in names]),
        np.array([fit.params[names] for fit in fits]),
        np.array(covariances),
        np.min(np.array(dfs, float), axis=0),
    )


def _within(fit: Any, draws: int, seed: int) -> pd.DataFrame:
    if isinstance(fit, Fit) and fit._covariance is None:
        fit = fit.bootstrap(draws, seed)
    return fit.draws.cov() if isinstance(fit, Bootstrap) else fit.cov


def _complete_df(fit: Any) -> pd.Series:
    if isinstance(fit, Bootstrap):
        return pd.Series(np.inf, fit.params.index)
    if not isinstance(fit, Fit):
        return fit.df
    members = np.concatenate([part.members for part in fit._parts])
    units = len(np.unique(fit._analysis.subjects.sample.units[members]))
    estimated = sum(label.name != "difference" for part in fit._parts for label in part.labels)
    return fit.df.replace(np.inf, max(units - estimated, 1))


def _checked(fits: Any) -> list[Any]:
    fits = list(fits) if isinstance(fits, Iterable) else [fits]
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
        kinds = [getattr(x, "_title", "Bootstrap") for x in (first, fit)]
        if kinds[0] != kinds[1]:
            raise SpecificationError(
                f"Fit 1 is of {kinds[0]}, but fit {number} is of {kinds[1]}. Fit the same "
                "estimator to every imputed data set."
            )
    if all(isinstance(fit, Fit) for fit in fits):
        if len({fit._analysis.subjects.control for fit in fits}) > 1:
            raise SpecificationError("The fits have different control arms. Use the same one.")
        if len({re.sub(r" at 0x\w+|seed=\d+", "", repr(fit.estimator)) for fit in fits}) > 1:
            warn(DataWarning("The fits' specifications differ, but Rubin's rules need one model."))
        if len({len(fit._analysis.subjects.ids) for fit in fits}) > 1:
            warn(
                DataWarning(
                    "The fits have different numbers of subjects. Rubin's rules combine "
                    "imputations of one study, not separate studies."
                )
            )
    return fits
