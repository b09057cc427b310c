"""Labelled estimates with a covariance matrix."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.errors import SpecificationError, nearest
from jaxcausal.results import display, inference
from jaxcausal.results.contrasts import contrast_map
from jaxcausal.results.inference import Equivalence, Test
from jaxcausal.results.labels import Label


def main_parameter(names: Sequence[str], chosen: str | None = None) -> str:
    """`chosen` if it is among the names; by default the difference, the effect or the mean."""
    if chosen is not None:
        if chosen not in names:
            raise SpecificationError(f"There is no parameter {chosen!r}. {nearest(chosen, names)}")
        return chosen
    effects = [n for n in names if n.startswith(("psi[", "beta[")) and n != "beta[Intercept]"]
    return next(iter([n for n in names if n.startswith("difference")] + effects), names[0])


def no_sandwich(title: str) -> SpecificationError:
    return SpecificationError(
        f"{title} solves a step function, so it has no sandwich variance. "
        "Use confidence_set() or bootstrap()."
    )


class Estimates:
    """Estimates with their covariance. Intervals are normal, or t where `df` is finite."""

    _better = "higher"  # which direction of the main parameter is a benefit

    def __init__(
        self,
        title: str,
        labels: Sequence[Label],
        values: np.ndarray,
        covariance: np.ndarray | None,
        df: Any = np.inf,
    ) -> None:
        self._title, self._labels, self._values = title, list(labels), np.asarray(values, float)
        self._covariance, self._df = covariance, np.broadcast_to(df, self._values.shape)
        self._names = [str(label) for label in labels]

    @property
    def params(self) -> pd.Series:
        return self._series(self._values, "estimate")

    @property
    def cov(self) -> pd.DataFrame:
        if self._covariance is None:
            raise no_sandwich(self._title)
        return pd.DataFrame(self._covariance, self._names, self._names, copy=True)

    @property
    def se(self) -> pd.Series:
        return self._series(np.sqrt(np.maximum(np.diag(self.cov), 0)), "se")

    @property
    def df(self) -> pd.Series:
        """Degrees of freedom of each interval; infinite for a normal one."""
        return self._series(self._df, "df")

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        reach = inference.critical(level, self._df) * self.se
        return pd.DataFrame({"lower": self.params - reach, "upper": self.params + reach})

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Estimates, standard errors, intervals and two-sided p-values against zero."""
        table = pd.concat([self.params, self.se, self.conf_int(level)], axis=1)
        statistic = (self.params.abs() / self.se).fillna(0.0).to_numpy()
        return table.assign(p_value=2 * inference.tail(statistic, self._df))

    def contrast(self, fn: Callable[[Any], Any]) -> Estimates:
        """A function of the estimates, by the delta method.

        `fn` reads them by label, as in `lambda p: p["mean[new]"] / p["mean[standard]"]`, and
        returns a number (labelled `contrast`) or a dict of named numbers.
        """
        labels, function = contrast_map(fn, self.params, self.se.to_numpy())
        values, jacobian = function(self._values)
        df = np.where(jacobian != 0, self._df, np.inf).min(axis=1)
        return Estimates(self._title, labels, values, jacobian @ self.cov.values @ jacobian.T, df)

    def equivalence(
        self,
        margin: Any,
        parameter: str | None = None,
        *,
        alpha: float = 0.05,
        better: str | None = None,
    ) -> Equivalence:
        """Two one-sided tests that a difference lies within the margin, and non-inferiority.

        `margin` is a positive number or a pair of limits. `better` says which direction of the
        difference favours the new arm: by default "higher", but "lower" for the parameters of a
        survival model, where that means a longer life.
        """
        if parameter is None and len(self._names) > 1 and "difference" not in self._names:
            raise SpecificationError(
                "This fit has no single `difference`: give two arms, or name the parameter to "
                f"test. Available: {', '.join(self._names)}."
            )
        name = main_parameter(self._names, parameter)
        estimate, se, df = (float(series[name]) for series in (self.params, self.se, self.df))
        return Equivalence.test(name, estimate, se, df, margin, alpha, better or self._better)

    def test(self, parameters: str | Sequence[str] | None = None) -> Test:
        """The joint Wald test that the named parameters (by default every psi) are zero."""
        names = self._tested(parameters)
        values, covariance = self.params[names].to_numpy(), self.cov.loc[names, names].to_numpy()
        title = f"Test that {', '.join(names)} = 0"
        return inference.wald(title, values, covariance, float(self.df[names].min()))

    def _tested(self, parameters: str | Sequence[str] | None) -> list[str]:
        if parameters is None:
            effects = [name for name in self._names if name.startswith("psi[")]
            return effects or [main_parameter(self._names)]
        names = [parameters] if isinstance(parameters, str) else parameters
        return [main_parameter(self._names, name) for name in names]

    def _series(self, values: Any, name: str) -> pd.Series:
        return pd.Series(values, pd.Index(self._names, name="parameter"), name=name, copy=True)

    def _sections(self) -> dict[str, list[str]]:
        """Headed lists that follow the table."""
        return {}

    def __repr__(self) -> str:
        return display.as_text(self._title, self.summary(), self._sections())

    def _repr_html_(self) -> str:
        return display.as_html(self._title, self.summary(), self._sections())
