"""What the fits of failure time models share: a test of psi, and curves of counterfactual times."""

from __future__ import annotations

import abc
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, NoReturn, Self

import numpy as np
import pandas as pd
from scipy.special import chdtri

from jaxcausal.analysis.analysis import Analysis
from jaxcausal.errors import JaxCausalWarning, SpecificationError
from jaxcausal.estimators.survival.counterfactual.by_bootstrap import ByBootstrap
from jaxcausal.estimators.survival.score_tests import FailureTimeTest, StepTest
from jaxcausal.keywords import Numbers, Strata
from jaxcausal.results.fit import ConfidenceResult, Fit
from jaxcausal.results.intervals import inference
from jaxcausal.results.intervals.base import Interval
from jaxcausal.results.intervals.confidence import ConfidenceSet
from jaxcausal.results.intervals.inference import Test
from jaxcausal.results.meanings import main_parameter
from jaxcausal.results.over_time.fit_with_curves import FitWithCurves
from jaxcausal.results.task import Task

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class FailureTimeFit(FitWithCurves[FitWithCurves], metaclass=abc.ABCMeta):
    """A fit of psi that predicts each subject's time, and so has Kaplan-Meier curves.

    Times count from each subject's entry. If psi is the root of a step function, its inference is
    by inverting its test. It then has no sandwich: `cov`, `influence` and `jackknife()` raise an
    error. `bootstrap()` works.
    """

    _resamples_curves = True

    @abc.abstractmethod
    def _score_test(self) -> FailureTimeTest | None:
        """The test of psi. It is a `StepTest` for a step function, and None for a regression."""

    @abc.abstractmethod
    def _counterfactual_curves(self) -> ByBootstrap:
        """Of the times that psi predicts."""

    def confidence_set(
        self,
        parameter: str | Sequence[str] | None = None,
        level: float = 0.95,
        *,
        grid: Numbers | None = None,
    ) -> ConfidenceResult:
        """The values of psi that its test does not reject, with every root.

        One label gives a `ConfidenceSet`. By default it covers psi: two components of a smooth
        score give a `ConfidenceRegion`, and more, or several arms, a dict by label. Without a score
        test, and in an `adjusted` fit, the set is `conf_int`. `grid` replaces the values searched.
        """
        if self._test is not None:
            return self._test.confidence_set(parameter, level, grid)
        if not (parameter is None or isinstance(parameter, str)):
            raise SpecificationError("A regression's psi has no joint region. Give one label.")
        return super().confidence_set(parameter, level, grid=grid)

    @property
    def roots(self) -> tuple[float, ...] | dict[str, tuple[float, ...]]:
        """Every value of psi at which the statistic changes sign; by label if there are several."""
        found = {name: self._set_of(name).roots for name in self._names}
        return found if len(found) > 1 else found[self._names[0]]

    def plot(
        self, parameter: str | None = None, level: float = 0.95, ax: Axes | None = None
    ) -> Axes:
        """The test statistic against psi, with its roots and the confidence set."""
        return self._set_of(main_parameter(self._meanings, parameter), level).plot(ax)

    @property
    def se(self) -> pd.Series:
        """For a step function, the 95% interval's width over 2 x 1.96, which only describes it."""
        if self._analysis.smooth:
            return super().se
        limits = self.conf_int()
        return ((limits["upper"] - limits["lower"]) / (2 * inference.critical(0.95))).rename("se")

    def test(self, parameters: str | Sequence[str] | None = None) -> Test:
        """The test that psi is zero. For a step function it is the score test."""
        if self._analysis.smooth:
            return super().test(parameters)
        names = self._tested(parameters)
        total = sum(chdtri(1, self._p_value(name)) for name in names)
        return Test(f"Test that {', '.join(names)} = 0", float(total), len(names))

    def logrank(self, strata: Strata = None) -> NoReturn:
        """Refuses, since a log-rank test of times that psi predicts would not hold its size."""
        raise SpecificationError(
            f"The times of {self._title} rest on an estimate of psi, so a log-rank test of them "
            "would claim too much. test() tests that there is no effect, and summary() of at() or "
            "rmst() compares the curves. For the arms as randomised, use logrank() of ITT."
        )

    @classmethod
    def _of(cls, task: Task[Fit], analysis: Analysis, warnings: Sequence[JaxCausalWarning]) -> Self:
        fit = super()._of(task, analysis, warnings)
        found = list(fit._test.warnings_of_roots()) if isinstance(fit._test, StepTest) else []
        return fit._with(warnings=(*warnings, *found)) if found else fit

    @functools.cached_property
    def _test(self) -> FailureTimeTest | None:
        return self._score_test()

    @functools.cached_property
    def _curves(self) -> ByBootstrap:
        return self._counterfactual_curves()

    @property
    def _derived_class(self) -> type[Fit]:
        return Fit

    @functools.cached_property
    def _settled(self) -> np.ndarray:
        return super()._settled if self._analysis.smooth else self._values

    def _by_tests(self) -> dict[str, Interval]:
        return {} if self._test is None else self._test.intervals()

    def _set_of(self, name: str, level: float = 0.95) -> ConfidenceSet:
        found = self.confidence_set(name, level)
        assert isinstance(found, ConfidenceSet)
        return found

    def _sections(self) -> dict[str, list[str]]:
        sections = super()._sections()
        if self._analysis.smooth:
            return sections
        notes = sections["Notes"]
        notes.append("The interval inverts the test; se is its width over 2 x 1.96.")
        for found in map(self._set_of, self._names):
            if len(found.intervals) != 1 or len(found.roots) > 1 or not found.bounded:
                notes.append(repr(found).replace("\n", ". ") + ".")
        return sections
