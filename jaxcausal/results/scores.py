"""The score test of a g-estimator's psi, and the confidence sets that invert it."""

from __future__ import annotations

import abc
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxcausal.analysis.analysis import Part
from jaxcausal.analysis.labels import Label
from jaxcausal.errors import SpecificationError
from jaxcausal.keywords import Numbers
from jaxcausal.results.fit import ConfidenceResult, Fit
from jaxcausal.results.intervals import confidence, inference, inverted
from jaxcausal.results.intervals.base import Interval
from jaxcausal.results.intervals.confidence_region import ConfidenceRegion
from jaxcausal.results.intervals.inverted import InvertedInterval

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


class ScoreTest(abc.ABC):
    """A subclass gives the estimating function, in `scores`."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self._inverted = fit, dict[str, Interval]()

    @abc.abstractmethod
    def scores(self, part: Part, names: list[str]) -> Scores:
        """Of these components of the part's psi. The others are estimated under each hypothesis."""

    def confidence_set(
        self, parameter: str | Sequence[str] | None, level: float, grid: Numbers | None
    ) -> ConfidenceResult:
        """A set for one label, a region for two of one arm, and otherwise a dict by label."""
        fit, is_adjusted = self.fit, self.fit._analysis.adjustment is not None
        if parameter is None:
            parameter = fit._tested(None)
            if len(fit._parts) > 1 or len(parameter) > (1 if is_adjusted else 2):
                return {name: self.confidence_set(name, level, grid) for name in parameter}
        names = fit._tested(parameter)
        labels = list(map(self.label, names))
        is_psi = all(x.name == "psi" and x.arm == labels[0].arm for x in labels)
        if len(names) == 1:
            if not is_psi or is_adjusted:
                return Fit.confidence_set(fit, names[0], level, grid=grid)
            return self.inverted(names[0]).confidence_set(names[0], level, grid)
        fit._require_unadjusted("A joint region")
        if not is_psi or len(names) > min(2, len(set(names))):
            raise SpecificationError("A joint region needs two components of one arm's psi.")
        scores = self.scores(self.part(names[0]), names)
        centre, covariance = fit.params[names].to_numpy(), fit.cov.loc[names, names].to_numpy()
        inflation, df = self.correction(names)

        def joint(pairs: np.ndarray) -> np.ndarray:
            forms = [inference.quadratic_form(*score) for score in scores(pairs)]
            return np.array(forms) / inflation**2

        return ConfidenceRegion.search(joint, names, centre, covariance, level, df=df)

    def intervals(self) -> dict[str, Interval]:
        """Those of psi where it `inverts_its_test`, and of what moves with it."""
        fit = self.fit
        tested = {
            name: self.inverted(name)
            for name in fit._names
            if self.label(name).name == "psi" and self.part(name).setup.targets.inverts_its_test
        }
        others = [name for name in fit._names if name not in tested] if tested else []
        found = {x: inverted.dependent(fit._wald(x), x, tested, fit.cov) for x in others}
        return tested | {name: x for name, x in found.items() if x != fit._wald(name)}

    def inverted(self, name: str) -> Interval:
        """The interval of one component of psi."""
        if name not in self._inverted:
            scores, (inflation, df) = self.scores(self.part(name), [name]), self.correction([name])

            def signed(values: np.ndarray) -> np.ndarray:
                return self.signed(scores(values[:, None])) / inflation

            search, estimate = functools.partial(self.searched, name), float(self.fit.params[name])
            self._inverted[name] = InvertedInterval(name, estimate, signed, search, df)
        return self._inverted[name]

    def correction(self, names: Sequence[str]) -> tuple[float, float]:
        """A score's standard error gets the factor and the df of the estimates that it tests."""
        positions = [self.fit._names.index(name) for name in names]
        return float(self.fit._inflation()[positions].max()), float(self.fit._df[positions].min())

    def searched(self, name: str, statistic: confidence.Statistic, level: float) -> np.ndarray:
        """The values at which one component's test is first evaluated."""
        return confidence.search_grid(self.fit.params[name], self.fit.se[name])

    @staticmethod
    def signed(scores: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.array([u[0] / np.sqrt(v[0, 0]) for u, v in scores])

    def label(self, name: str) -> Label:
        return self.fit._labels[self.fit._names.index(name)]

    def part(self, name: str) -> Part:
        """The one that estimates this label."""
        return next(part for part in self.fit._parts if part.arm == self.label(name).arm)
