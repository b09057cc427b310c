"""Fits of g-estimators, whose confidence sets invert a score test of psi."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxcausal.analysis.analysis import Part
from jaxcausal.errors import SpecificationError
from jaxcausal.keywords import Numbers
from jaxcausal.results.fit import ConfidenceResult, Fit
from jaxcausal.results.intervals import confidence, inference, inverted
from jaxcausal.results.intervals.base import Interval
from jaxcausal.results.intervals.confidence_region import ConfidenceRegion
from jaxcausal.results.intervals.inverted import InvertedInterval
from jaxcausal.results.meanings import main_parameter

# From rows of hypothesised values to each one's estimating function, with its covariance.
Scores = Callable[[np.ndarray], list[tuple[np.ndarray, np.ndarray]]]


class Hypothesis(NamedTuple):
    """That some components of psi have given values, in the coordinates that it is solved in."""

    anchor: np.ndarray  # maps the hypothesised values to a psi that has them
    free: np.ndarray  # the directions in which psi is still estimated
    tested: np.ndarray  # the others

    @classmethod
    def of(cls, rows: np.ndarray) -> Hypothesis:
        """`rows` give those components from the coordinates."""
        (basis, triangle), count = np.linalg.qr(rows.T, mode="complete"), len(rows)
        tested = basis[:, :count] * np.sign(np.diag(triangle))
        return cls(np.linalg.pinv(rows), basis[:, count:], tested)


class ScoreFit(Fit):
    """A subclass gives the test, in `_score_test`."""

    def confidence_set(
        self,
        parameter: str | Sequence[str] | None = None,
        level: float = 0.95,
        *,
        grid: Numbers | None = None,
    ) -> ConfidenceResult:
        """The values of psi that the robust score test does not reject.

        The test accounts for every fitted nuisance model, and stays valid when psi is weakly
        identified. One label gives a `ConfidenceSet`, and two of one arm a `ConfidenceRegion`. By
        default it covers psi; if that has more than two components, or several arms, the result is
        a dict by label. A label that has no score test of its own gets its `conf_int`, as do
        those of an `adjusted` fit. `grid` replaces the values searched for one label.
        """
        if parameter is None:
            parameter = self._tested(None)
            most = 2 if self._analysis.adjustment is None else 1
            if len(self._parts) > 1 or len(parameter) > most:
                return {name: self.confidence_set(name, level, grid=grid) for name in parameter}
        names = self._tested(parameter)
        labels = [self._labels[self._names.index(name)] for name in names]
        is_psi = all(x.name == "psi" and x.arm == labels[0].arm for x in labels)
        if len(names) == 1:
            if not is_psi or self._analysis.adjustment is not None:
                return super().confidence_set(names[0], level, grid=grid)
            return self._inverted(names[0]).confidence_set(names[0], level, grid)
        self._require_unadjusted("A joint region")
        if not is_psi or len(names) > min(2, len(set(names))):
            raise SpecificationError("A joint region needs two components of one arm's psi.")
        scores = self._score_test(self._named(names[0])[1], names)
        centre, covariance = self.params[names].to_numpy(), self.cov.loc[names, names].to_numpy()
        inflation, df = self._correction(names)

        def joint(pairs: np.ndarray) -> np.ndarray:
            forms = [inference.quadratic_form(*score) for score in scores(pairs)]
            return np.array(forms) / inflation**2

        return ConfidenceRegion.search(joint, names, centre, covariance, level, df=df)

    def _inverted(self, name: str) -> Interval:
        """The interval of one component of psi by its score test."""
        if isinstance(own := vars(self).get("_intervals", {}).get(name), InvertedInterval):
            return own
        part, (inflation, df) = self._named(name)[1], self._correction([name])
        scores = self._score_test(part, [name])

        def signed(values: np.ndarray) -> np.ndarray:
            return self._signed(scores(values[:, None])) / inflation

        search = functools.partial(self._searched, name)
        return InvertedInterval(name, float(self.params[name]), signed, search, df)

    def _correction(self, names: Sequence[str]) -> tuple[float, float]:
        """A score's standard error gets the factor and the df of the estimates that it tests."""
        positions = [self._names.index(name) for name in names]
        return float(self._inflation()[positions].max()), float(self._df[positions].min())

    def _by_tests(self) -> dict[str, Interval]:
        """Those of psi where it `inverts_its_test`, and of what moves with it."""
        tested = {
            name: self._inverted(name)
            for name, label in zip(self._names, self._labels, strict=True)
            if label.name == "psi" and self._named(name)[1].setup.targets.inverts_its_test
        }
        others = [name for name in self._names if name not in tested] if tested else []
        found = {x: inverted.dependent(self._wald(x), x, tested, self.cov) for x in others}
        return tested | {name: x for name, x in found.items() if x != self._wald(name)}

    def _score_test(self, part: Part, names: list[str]) -> Scores:
        """Of these components of the part's psi. The others are estimated under each hypothesis."""
        raise TypeError("ScoreFit is abstract")

    def _searched(self, name: str, statistic: confidence.Statistic, level: float) -> np.ndarray:
        """The values at which one component's test is first evaluated."""
        return confidence.search_grid(self.params[name], self.se[name])

    @staticmethod
    def _signed(scores: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.array([u[0] / np.sqrt(v[0, 0]) for u, v in scores])

    def _named(self, parameter: str | None) -> tuple[str, Part]:
        """A label, by default the main one, and the part that estimates it."""
        name = main_parameter(self._meanings, parameter)
        arm = self._labels[self._names.index(name)].arm
        return name, next(part for part in self._parts if part.arm == arm)
