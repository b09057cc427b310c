"""Labelled estimates with a covariance matrix."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import get_args

import numpy as np
import pandas as pd

from jaxcausal.analysis.analysis import Map
from jaxcausal.analysis.labels import Label
from jaxcausal.errors import IdentificationError, SpecificationError, one_of
from jaxcausal.keywords import Better, Numbers
from jaxcausal.results import display, meanings, scales
from jaxcausal.results.contrasts import Contrast, ContrastFunction
from jaxcausal.results.decisions import multiplicity
from jaxcausal.results.decisions.multiplicity import Procedure, SingleTest
from jaxcausal.results.decisions.verdicts import Verdicts
from jaxcausal.results.equivalence import Rule
from jaxcausal.results.intervals import inference
from jaxcausal.results.intervals.base import Interval, WaldInterval
from jaxcausal.results.intervals.inference import Test
from jaxcausal.results.meanings import Limits, Meanings, from_name, known_parameter, main_parameter

ROUNDING = 1e-7  # a share of the standard errors that a difference is made from
NO_VARIANCE = 1e-12  # a standard error, relative to its estimate


def no_sandwich(title: str) -> SpecificationError:
    return SpecificationError(
        f"{title} solves a step function, so it has no sandwich variance. "
        "Use confidence_set() or bootstrap()."
    )


class Estimates(Verdicts):
    """Estimates with their covariance. Intervals are normal, or t where `df` is finite.

    Example:
        >>> data = jc.simulate.equivalence_trial(500).data()  # the true difference is 0
        >>> fit = jc.ITT().fit(data)
        >>> isinstance(fit, jc.Estimates), fit.equivalence(margin=1).equivalent
        (True, False)
    """

    def __init__(
        self,
        title: str,
        labels: Sequence[Label],
        values: np.ndarray,
        covariance: np.ndarray | None,
        df: Numbers = np.inf,
        meanings: Meanings | None = None,
    ) -> None:
        self._title, self._labels, self._values = title, list(labels), np.asarray(values, float)
        self._covariance, self._df = covariance, np.broadcast_to(df, self._values.shape)
        self._names = [str(label) for label in labels]
        self._meanings: Meanings = meanings or {x: from_name(x, None) for x in self._names}

    @property
    def params(self) -> pd.Series:
        """The estimates, by label."""
        return self._series(self._values, "estimate")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance matrix of the estimates."""
        if self._covariance is None:
            raise no_sandwich(self._title)
        return pd.DataFrame(self._covariance, self._names, self._names, copy=True)

    @property
    def se(self) -> pd.Series:
        """The standard errors. Take intervals from `conf_int`, since not all are Wald's."""
        return self._series(np.sqrt(np.maximum(np.diag(self.cov), 0)), "se")

    @property
    def df(self) -> pd.Series:
        """Degrees of freedom of each interval; infinite for a normal one."""
        return self._series(self._df, "df")

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """The intervals. Most are Wald's: a risk's on the log-log scale, a ratio's on the log.

        Where those would fail, the printout names the method that is used.
        """
        limits = [x.limits(inference.checked_level(level)) for x in self._intervals.values()]
        return pd.DataFrame(limits, self.params.index, ["lower", "upper"])

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Estimates, standard errors, intervals and two-sided p-values against 0 (a ratio: 1).

        A comparison that is neither of these without an effect has no p-value here: see `test`.
        """
        estimates = self._series(self._settled, "estimate")
        table = pd.concat([estimates, self.se, self.conf_int(level)], axis=1)
        p_values = [
            self._p_value(name) if own.has_null or own.role == "outcome" else np.nan
            for name, own in self._meanings.items()
        ]
        return table.assign(p_value=p_values)

    def contrast(self, fn: ContrastFunction) -> Estimates:
        """A function of the estimates, by the delta method.

        `fn` reads them by label, as in `lambda p: p["mean[new]"] / p["mean[standard]"]`, and
        returns a number (labelled `contrast`) or a dict of named numbers.
        """
        contrast = Contrast.of(fn, self.params, self.se.to_numpy(), self._meanings)
        found = self._delta_method(contrast.evaluate)
        return Estimates(self._title, contrast.labels, *found, contrast.meanings)

    def multiplicity(
        self,
        method: Procedure,
        parameters: str | Sequence[str] | None = None,
        *,
        level: float = 0.95,
        non_inferiority: float | None = None,
        better: Better | None = None,
    ) -> pd.DataFrame:
        """Test several comparisons, with a chance of at most 1 - `level` of any false rejection.

        By label, the table has `estimate`, `lower`, `upper` and the adjusted `p_value`.

        Args:
            method: "dunnett" uses the correlations of the estimates, and its simultaneous intervals
                agree with its p-values. "holm" needs none, and has Bonferroni's intervals.
                "fixed_sequence" stops at the first failure, and its intervals are not adjusted.
            parameters: The labels to test, by default every comparison with the control. A list
                gives the order of a fixed sequence. Without one, each p-value is the largest that
                any order gives.
            level: The confidence level. At 0.95 the chance of any false rejection is 5%.
            non_inferiority: A margin to test against, in place of no effect. The p-values are then
                one-sided, and are to be held against half of 1 - `level`.
            better: With that margin, as in `non_inferiority`.
        """
        one_of("method", method, get_args(Procedure))
        inference.checked_level(level)
        if better is not None and non_inferiority is None:
            raise SpecificationError("better= needs non_inferiority=. Other tests are two-sided.")
        names, is_ordered = multiplicity.family(self._meanings, parameters)
        tests = [self._hypothesis(name, non_inferiority, better) for name in names]
        covariance = None if self._covariance is None else self.cov.loc[names, names].to_numpy()
        return multiplicity.table(method, tests, covariance, level, is_ordered=is_ordered)

    def test(self, parameters: str | Sequence[str] | None = None) -> Test:
        """The joint Wald test that the named parameters show no effect: 0, or 1 for a ratio.

        By default those are every psi, or else every difference or coefficient of the treatment.
        If one of them does not have Wald's interval, it is their own tests, by Bonferroni's rule.
        """
        names = self._tested(parameters)
        if not all(isinstance(self._intervals[name], WaldInterval) for name in names):
            least = min(self._p_value(name) for name in names)
            return Test.giving(self._test_title(names), min(least * len(names), 1.0), len(names))
        values, covariance = self._from_null()[names], self.cov.loc[names, names].to_numpy()
        title = self._test_title(names)
        return inference.wald(title, values.to_numpy(), covariance, float(self.df[names].min()))

    @property
    def _bounded(self) -> Mapping[str, Limits]:
        """The quantities that it bounds and does not estimate, each with its possible range."""
        return {}

    def _bounds(self, level: float) -> pd.DataFrame:
        """For each of those: `lower` and `upper`, and an interval from `ci_lower` to `ci_upper`."""
        return pd.DataFrame(columns=["lower", "upper", "ci_lower", "ci_upper"])

    @property
    def _reported(self) -> Meanings:
        """The meanings of what is bounded, if anything, or else of what is estimated."""
        return self._meanings

    @functools.cached_property
    def _intervals(self) -> dict[str, Interval]:
        own = self._own_intervals()
        return {name: own.get(name) or self._wald(name) for name in self._names}

    def _own_intervals(self) -> dict[str, Interval]:
        """By label, those that take the place of Wald's."""
        return {}

    def _wald(self, name: str) -> WaldInterval:
        i, scale = self._names.index(name), self._meanings[name].scale
        return WaldInterval(self._settled[i], self._errors[i], self._df[i], scale)

    def _p_value(self, name: str) -> float:
        own = self._meanings[name]
        return self._intervals[name].p_value(1.0 if own.scale == "log" else meanings.null_of(own))

    def _deciding_interval(self, name: str, rule: Rule) -> Interval:
        if self._has_no_width(name):
            raise IdentificationError(
                f"The standard error of {name} is 0, since everyone who informs it has the same "
                "outcome, so it can show no margin. If that outcome is whether an event happened, "
                "code it 0 and 1, and compare the risks of ITT or IPCW, which have score limits."
            )
        return self._intervals[name]

    def _hypothesis(self, name: str, margin: float | None, better: Better | None) -> SingleTest:
        own = (name, self._meanings[name], self._intervals[name], float(self.df[name]))
        if margin is None:
            return SingleTest(*own, self._p_value(name))
        test = self.non_inferiority(margin, name, better=better)
        return SingleTest(*own, test.p_value, test.better)

    def _has_no_width(self, name: str) -> bool:
        return isinstance(self._intervals[name], WaldInterval) and self._does_not_vary(name)

    def _does_not_vary(self, name: str) -> bool:
        """Whether it has no standard error, and not because two that it is made of cancel."""
        own = self._meanings[name]
        sides = [x for x in (name, own.minuend, own.subtrahend) if x in self._names]
        size = self.params[sides].abs().max()
        return bool(max(self.se[sides].max(), own.spread) <= NO_VARIANCE * size)

    @functools.cached_property
    def _errors(self) -> np.ndarray:
        return self.se.to_numpy()

    def _from_null(self) -> pd.Series:
        """How far each estimate lies from no effect, in its standard error's units."""
        found = [
            scales.distance("log", x, 1.0) if own.scale == "log" else x - meanings.null_of(own)
            for x, own in zip(self._settled, self._meanings.values(), strict=True)
        ]
        return self._series(np.array(found), "estimate")

    @functools.cached_property
    def _settled(self) -> np.ndarray:
        """The estimates, with exactly no effect where two sides are one and the same quantity.

        Both their difference and its standard error are then rounding alone.
        """
        values, se = self._values.copy(), self.se
        for i, own in enumerate(self._meanings.values()):
            spread = 1.0 if own.scale == "log" else own.spread
            if own.minuend in se and own.subtrahend in se:
                spread = se[own.minuend] + se[own.subtrahend]
            if np.maximum(abs(values[i] - own.null), se.iloc[i]) < ROUNDING * spread:
                values[i] = own.null
        return values

    def _test_title(self, names: Sequence[str]) -> str:
        return f"Test that {', '.join(names)} = {meanings.null_of(self._meanings[names[0]]):g}"

    def _delta_method(self, function: Map) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The values, covariance and degrees of freedom of a function of the estimates."""
        values, jacobian = function(self._values)
        df = np.where(jacobian != 0, self._df, np.inf).min(axis=1)
        return values, jacobian @ self.cov.values @ jacobian.T, df

    def _tested(self, parameters: str | Sequence[str] | None) -> list[str]:
        if parameters is None:
            blips = [name for name in self._names if name.startswith("psi[")]
            effects = meanings.effects(self._meanings)
            if not blips and len({self._meanings[name].subtrahend for name in effects}) > 1:
                raise SpecificationError(meanings.no_default(effects))  # of arms, or of regimes?
            return blips or effects or [main_parameter(self._meanings)]
        names = [parameters] if isinstance(parameters, str) else parameters
        return [known_parameter(self._names, name) for name in names]

    def _series(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, pd.Index(self._names, name="parameter"), name=name, copy=True)

    def _sections(self) -> dict[str, list[str]]:
        """Headed lists that follow the table."""
        return {display.CONTROL: meanings.controls(self._meanings)}

    def _printed(self) -> pd.DataFrame:
        """The summary, without the p-values that test whether a mean or a risk is 0."""
        table = self.summary()
        if "p_value" not in table:
            return table
        untested = table.index.isin([x for x, own in self._meanings.items() if not own.has_null])
        return table.assign(p_value=table["p_value"].mask(untested))

    def __repr__(self) -> str:
        return display.as_text(self._title, self._printed(), self._sections())

    def _repr_html_(self) -> str:
        return display.as_html(self._title, self._printed(), self._sections())
