"""All that a fit holds, in one record."""

from __future__ import annotations

import dataclasses
import operator
from collections.abc import Callable, Sequence
from typing import Generic, Self, TypeAlias

import numpy as np

from jaxcausal.analysis.analysis import Analysis
from jaxcausal.errors import JaxCausalWarning
from jaxcausal.keywords import Better, Numbers
from jaxcausal.results.contrasts import Contrast
from jaxcausal.results.estimates import Estimates
from jaxcausal.results.intervals.base import Interval
from jaxcausal.results.intervals.standard_errors import OtherErrors, Resampling, Sandwich
from jaxcausal.results.meanings import Meanings, of_data
from jaxcausal.results.over_time.curve_source import CurveSource
from jaxcausal.results.task import Result, Task

OwnIntervals: TypeAlias = Callable[[Estimates], dict[str, Interval]]


@dataclasses.dataclass(frozen=True, kw_only=True)
class FitState(Generic[Result]):
    """The fields down to `curves` carry over to a derived fit. The others are of these estimates.

    Attributes:
        adjustment_warnings: Those of `adjusted()`. They stay when the others are found anew.
        better: The outcome's direction of benefit. `meanings` has that of each parameter.
        meanings: They carry over for as long as the labels do.
        about: Says what is estimated, if the labels do not.
        steps: What was done to the estimator's own fit to give this one, to be done again to a fit
            at another time.
        curves: Where the fit's curves come from, if it was read off those of another.
        sandwich: None for a step function.
        errors: If they are not the sandwich's.
        own_intervals: Makes those that take the place of Wald's, for a step function.
        unadjusted: The fit that `adjusted()` was called on.
        contrast_of: The fit that `contrast()` was called on, and the function. As with
            `unadjusted`, the intervals follow those that it has by inverting a test.
        smooth_source: For estimates that are steps in the weights with a smoothed derivative, as
            quantiles are: the fit that they came from.
    """

    task: Task[Result]
    warnings: tuple[JaxCausalWarning, ...]
    adjustment_warnings: tuple[JaxCausalWarning, ...] = ()
    better: Better | None
    meanings: Meanings
    about: str | None = None
    steps: tuple[operator.methodcaller, ...] = ()
    curves: Callable[[Result], CurveSource[Result]] | None = None

    analysis: Analysis
    sandwich: Sandwich | None
    errors: OtherErrors | None = None
    own_intervals: OwnIntervals | None = None
    unadjusted: Result | None = None
    contrast_of: tuple[Result, Contrast] | None = None
    smooth_source: Result | None = None

    @classmethod
    def of(
        cls, task: Task[Result], analysis: Analysis, warnings: Sequence[JaxCausalWarning]
    ) -> Self:
        """For an estimator's own fit."""
        better = analysis.subjects.better
        return cls(
            task=task,
            warnings=tuple(warnings),
            better=better,
            meanings=of_data(analysis, task.data, better),
            analysis=analysis,
            sandwich=Sandwich.of(analysis),
        )

    def for_analysis(self, analysis: Analysis, meanings: Meanings | None) -> Self:
        """For other estimates from the same data, with their own sandwich."""
        if meanings is None and list(map(str, analysis.labels)) == list(self.meanings):
            meanings = self.meanings
        return dataclasses.replace(
            self,
            meanings=meanings or of_data(analysis, self.task.data, self.better),
            analysis=analysis,
            sandwich=Sandwich.of(analysis),
            errors=None,
            own_intervals=None,
            unadjusted=None,
            contrast_of=None,
            smooth_source=None,
        )

    @property
    def variance(self) -> str:
        """The kind of its standard errors. A step function that has none counts as "sandwich"."""
        source = self.errors or self.sandwich
        return "sandwich" if source is None else source.kind

    @property
    def resampling(self) -> Resampling | None:
        return None if self.errors is None else self.errors.resampling

    @property
    def estimated(self) -> tuple[np.ndarray, np.ndarray | None, Numbers]:
        """The estimates, their covariance if they have one, and its degrees of freedom."""
        own = None if self.sandwich is None else self.sandwich.inferred.reported
        values = self.analysis.solved()[0] if own is None else own.values
        errors = self.errors or own
        return (values, None, np.inf) if errors is None else (values, errors.covariance, errors.df)
