"""Fits of g-estimators, whose confidence sets invert a score test of psi."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from jaxcausal.errors import SpecificationError
from jaxcausal.keywords import Numbers
from jaxcausal.results import confidence, inference
from jaxcausal.results.analysis import Part
from jaxcausal.results.confidence_region import ConfidenceRegion
from jaxcausal.results.fit import ConfidenceResult, Fit
from jaxcausal.results.meanings import main_parameter

# From rows of hypothesised values to each one's estimating function, with its covariance.
Scores = Callable[[np.ndarray], list[tuple[np.ndarray, np.ndarray]]]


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
        a dict by label. A label that has no score test of its own gets its Wald interval, as do
        those of an `adjusted` fit. `grid` replaces the values searched for one label.
        """
        if parameter is None:
            parameter = self._tested(None)
            most = 2 if self._analysis.adjustment is None else 1
            if len(self._parts) > 1 or len(parameter) > most:
                return {name: self.confidence_set(name, level, grid=grid) for name in parameter}
        names = self._tested(parameter)
        labels = [self._labels[self._names.index(name)] for name in names]
        part, scores = None, None
        if len(names) > 1:
            self._require_unadjusted("A joint region")
        own_test = self._analysis.adjustment is None
        if own_test and all(x.name == "psi" and x.arm == labels[0].arm for x in labels):
            part = self._named(names[0])[1]
            names, scores = self._score_test(part, names)
        if scores is None and len(names) == 1:
            return super().confidence_set(names[0], level)
        if part is None or scores is None or len(names) > min(2, len(set(names))):
            raise SpecificationError("A joint region needs two components of one arm's psi.")
        centre, covariance = self.params[names].to_numpy(), self.cov.loc[names, names].to_numpy()
        # After `jackknife()`, the score's variance gets the same correction as the estimate's.
        inflation = self._series(self._inflation(), "inflation")[names].max()
        df = float(self.df[names].min())
        if len(names) == 2:

            def joint(pairs: np.ndarray) -> np.ndarray:
                forms = [inference.quadratic_form(*score) for score in scores(pairs)]
                return np.array(forms) / inflation**2

            return ConfidenceRegion.search(joint, names, centre, covariance, level, df=df)
        if grid is None:
            usual = confidence.search_grid(centre[0], np.sqrt(covariance[0, 0]))
            grid = self._searched(part, names[0], usual)

        def signed(values: np.ndarray) -> np.ndarray:
            return self._signed(scores(values[:, None])) / inflation

        return confidence.invert(signed, names[0], grid, level, df)

    def _score_test(self, part: Part, names: list[str]) -> tuple[list[str], Scores | None]:
        """The names in the order that their test takes them, and that test if there is one."""
        raise TypeError("ScoreFit is abstract")

    def _searched(self, part: Part, name: str, usual: np.ndarray) -> np.ndarray:
        """The values at which one component's test is first evaluated."""
        return usual

    @staticmethod
    def _signed(scores: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.array([u[0] / np.sqrt(v[0, 0]) for u, v in scores])

    def _named(self, parameter: str | None) -> tuple[str, Part]:
        """A label, by default the main one, and the part that estimates it."""
        name = main_parameter(self._meanings, parameter)
        arm = self._labels[self._names.index(name)].arm
        return name, next(part for part in self._parts if part.arm == arm)
