"""The result of `pool`."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.analysis.labels import Label
from jaxcausal.data.functions.snapshots import snapshot
from jaxcausal.errors import (
    JaxCausalWarning,
    SpecificationError,
)
from jaxcausal.keywords import Strata, Time
from jaxcausal.results.contrasts import Contrast, ContrastFunction
from jaxcausal.results.decisions.subgroups.subgroups import Subgroups
from jaxcausal.results.estimates import Estimates
from jaxcausal.results.fit import Fit
from jaxcausal.results.intervals import choice
from jaxcausal.results.intervals.base import Interval, WaldInterval
from jaxcausal.results.intervals.bootstrap import Bootstrap
from jaxcausal.results.intervals.imputed import ImputedInterval
from jaxcausal.results.intervals.inference import Test
from jaxcausal.results.intervals.percentile import PercentileInterval
from jaxcausal.results.meanings import Meanings
from jaxcausal.results.over_time.curve import Curve
from jaxcausal.results.pooling.pooled_curve import pooled_curve
from jaxcausal.results.pooling.rubins_rules import (
    barnard_rubin,
    between_variance,
    pooled_statistics,
    pooled_wald,
)
from jaxcausal.results.scales import Scale


class Pooled(Estimates):
    """Estimates combined over imputations. `fits` are the analyses that were pooled."""

    # A report compares these as it does fits. It has pooled their curves and ratios itself.
    _curves = None
    _gives_hazard_ratio = False

    def __init__(
        self,
        fits: Sequence[Estimates | Bootstrap],
        labels: Sequence[Label],
        values: np.ndarray,
        covariances: np.ndarray,
        complete_df: np.ndarray,
        meanings: Meanings,
        pool_alike: Callable[[list[Fit]], Pooled],
        contrast_of: tuple[Pooled, Contrast] | None = None,
        contrasts: tuple[ContrastFunction, ...] = (),
    ) -> None:
        self.fits = tuple(fits)
        self._pool_alike = pool_alike  # with the options of the call that gave this
        self._contrast_of, self._contrasts = contrast_of, contrasts  # taken in turn, after pooling
        self._each, self._covariances, self._complete_df = values, covariances, complete_df
        between = between_variance(values)
        total = covariances.mean(axis=0) + between
        self._share = np.diag(between) / np.maximum(np.diag(total), 1e-300)
        df = barnard_rubin(self._share, len(values), complete_df)
        title = f"{getattr(fits[0], '_title', 'Bootstrap')}, pooled over {len(values)} imputations"
        super().__init__(title, labels, values.mean(axis=0), total, df, meanings)

    @property
    def missing_information(self) -> pd.Series:
        """The fraction of the information about each parameter that is missing."""
        fraction = self._share + (1 - self._share) * 2 / (self._df + 3)
        return self._series(fraction, "missing_information")

    @property
    def warnings(self) -> tuple[JaxCausalWarning, ...]:
        """Those of every fit that was pooled."""
        return tuple(x for fit in self.fits for x in getattr(fit, "warnings", ()))

    @property
    def assumptions(self) -> list[str]:
        """What the estimates rest on."""
        return self._sections()["Assumptions"]

    def contrast(self, fn: ContrastFunction) -> Pooled:
        """A function of the pooled estimates, by the delta method, with its own df."""
        contrast = Contrast.of(fn, self.params, self.se.to_numpy(), self._meanings)
        value, jacobian = contrast.evaluate(self._values)
        values = value + (self._each - self._values) @ jacobian.T
        df = np.where(jacobian != 0, self._complete_df, np.inf).min(axis=1)
        covariances = jacobian @ self._covariances @ jacobian.T
        return Pooled(
            self.fits,
            contrast.labels,
            values,
            covariances,
            df,
            contrast.meanings,
            self._pool_alike,
            (self, contrast),
            (*self._contrasts, snapshot(fn)),
        )

    def _own_intervals(self) -> dict[str, Interval]:
        """Where a fit has score limits or inverts a test, its standard error says too little."""
        if self._contrast_of is not None:
            source, contrast = self._contrast_of
            return choice.of_contrast(
                source, source._own_intervals(), contrast.evaluate, contrast.meanings
            )
        fits = [x for x in self.fits if isinstance(x, Estimates) and x._covariance is not None]
        if len(fits) < len(self.fits):
            return {}
        spread, found = np.sqrt(np.diag(between_variance(self._each))), dict[str, Interval]()
        for (name, own), value, se in zip(
            self._meanings.items(), self._values, spread, strict=True
        ):
            each = [fit._intervals[name] for fit in fits]
            if not all(isinstance(x, WaldInterval | PercentileInterval) for x in each):
                scale: Scale = "log" if own.scale == "log" else "identity"
                between = WaldInterval(value, se, len(fits) - 1, scale)
                found[name] = ImputedInterval(value, each, between)
        return found

    def at(self, time: Time, **options: int) -> Pooled:
        """Each fit's `at`, pooled."""
        result = self._pool_alike(self._of_each("at", time, **options))
        return functools.reduce(Pooled.contrast, self._contrasts, result)

    def rmst(self, time: Time | None = None, **options: int) -> Pooled:
        """Each fit's `rmst`, pooled."""
        return self._pool_alike(self._of_each("rmst", time, **options))

    def ratio(self, **options: int) -> Pooled:
        """Each fit's `ratio`, pooled on the log scale."""
        return self._pool_alike(self._of_each("ratio", **options))

    def odds_ratio(self, **options: int) -> Pooled:
        """Each fit's `odds_ratio`, pooled on the log scale."""
        return self._pool_alike(self._of_each("odds_ratio", **options))

    def average(self, visits: Sequence[Time] | None = None) -> Pooled:
        """Each fit's `average`, pooled."""
        return self._pool_alike(self._of_each("average", visits))

    def miettinen_nurminen(self, strata: Strata = None, **options: str) -> Pooled:
        """Each fit's score limits, widened by the spread between the imputations."""
        return self._pool_alike(self._of_each("miettinen_nurminen", strata, **options))

    def mantel_haenszel(self, strata: Strata = None) -> Test:
        """The fits' Cochran-Mantel-Haenszel statistics, pooled."""
        return pooled_statistics(self._of_each("mantel_haenszel", strata))

    def logrank(self, strata: Strata = None) -> Test:
        """The fits' log-rank statistics, pooled."""
        return pooled_statistics(self._of_each("logrank", strata))

    def hazard_ratio(self, **options: Any) -> Pooled:
        """Each fit's `hazard_ratio`, pooled on the log scale."""
        return self._pool_alike(self._of_each("hazard_ratio", **options))

    def curve(self, level: float = 0.95, **options: Any) -> Curve:
        """Each fit's `curve`, pooled at each time. It has no simultaneous band."""
        return self._pooled_curve(self._of_each("curve", level, **options))

    def subgroups(
        self, by: str | Sequence[str], parameter: str | None = None, *, level: float = 0.95
    ) -> Subgroups:
        """As for a fit. Each level is fitted in every imputation, and then pooled."""
        fits = [fit for fit in self.fits if isinstance(fit, Fit) and not fit._gives_bounds]
        if len(fits) < len(self.fits):
            raise SpecificationError("Subgroups need a pool of fits that give estimates.")

        def combine(own: list[Fit]) -> tuple[Pooled, list[Fit]]:
            each = [functools.reduce(Fit.contrast, self._contrasts, fit) for fit in own]
            return functools.reduce(Pooled.contrast, self._contrasts, self._pool_alike(own)), each

        return Subgroups(self, fits, combine, by, parameter, level)

    def _pooled_curve(self, curves: Sequence[Curve]) -> Curve:
        """From those of its fits."""
        complete_df = dict(zip(self._names, self._complete_df, strict=True))
        return pooled_curve(curves, self._title, complete_df)

    def _of_each(self, method: str, *arguments: object, **options: object) -> list[Any]:
        if self._contrasts and method != "at":
            raise SpecificationError(f"Call {method}() before contrast().")
        if not all(hasattr(fit, method) for fit in self.fits):
            raise SpecificationError(f"{self._title}: what was pooled has no {method}().")
        return [getattr(fit, method)(*arguments, **options) for fit in self.fits]

    def test(self, parameters: str | Sequence[str] | None = None) -> Test:
        """The pooled F test that the named parameters (by default every psi) are zero."""
        names = self._tested(parameters)
        if self._own_intervals().keys() & set(names):
            return super().test(names)
        chosen = [self._names.index(name) for name in names]
        return pooled_wald(
            self._test_title(names),
            (self._each - self._values + self._from_null().to_numpy())[:, chosen],
            self._covariances[:, chosen][:, :, chosen],
            float(self._complete_df[chosen].min()),
        )

    def goodness_of_fit(self, *arguments: object, **options: object) -> Test:
        """The fits' own `goodness_of_fit`, with these arguments, pooled."""
        fits, method = [fit for fit in self.fits if isinstance(fit, Fit)], "goodness_of_fit"
        if not (fits and hasattr(fits[0], method)):
            raise SpecificationError(f"{self._title}: these fits have no goodness-of-fit test.")
        if not arguments and (restrictions := fits[0]._restrictions(fits, **options)) is not None:
            return pooled_wald("Goodness of fit", *restrictions)
        return pooled_statistics([getattr(fit, method)(*arguments, **options) for fit in fits])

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
        notes += choice.named_methods(self)
        warnings = [
            f"[imputation {i + 1}] {warning}"
            for i, fit in enumerate(self.fits)
            for warning in getattr(fit, "warnings", ())
        ]
        if len(warnings) > 3:
            warnings[3:] = [f"And {len(warnings) - 3} more: see the `warnings` of each of `fits`."]
        imputation = "The imputation model is right, and includes all that the analysis uses."
        return {
            **super()._sections(),
            "Models": fits[0]._sections()["Models"] if fits else [],
            "Assumptions": [*(fits[0].assumptions if fits else []), imputation],
            "Notes": notes,
            "Warnings": warnings,
        }
