"""The average over visits, for the estimators that model every visit at once."""

from __future__ import annotations

import dataclasses
import functools
import operator
from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np
import pandas as pd

from jaxcausal.analysis.analysis import Analysis, Part, require_solved
from jaxcausal.analysis.specification import Specification
from jaxcausal.columns import show_time
from jaxcausal.data.panel.panel import Panel
from jaxcausal.data.panel.periods import period_at
from jaxcausal.engine.arrays import Array, descriptive, shared
from jaxcausal.engine.solver import Model
from jaxcausal.errors import DataError, SpecificationError
from jaxcausal.keywords import Time
from jaxcausal.results.fit import Changes, Fit
from jaxcausal.results.intervals.standard_errors import OtherErrors, Resampling
from jaxcausal.results.origins import repeatable
from jaxcausal.results.over_time.by_visit import ByVisit
from jaxcausal.results.over_time.curve_estimates import CurveEstimates
from jaxcausal.results.over_time.fit_over_time import FitOverTime


class MeansOverVisits(Model):
    """Each arm's mean at one visit or averaged over several, as `shares` says."""

    shares: Array = shared()  # by visit; they sum to 1
    origins: Array = shared()  # by visit
    unit: Array = shared()
    visits: pd.Index = descriptive()
    refusals: Mapping[int, str] = descriptive()  # why, for each visit that has no estimate


class FitOfVisits(FitOverTime):
    """A fit of the outcome at every visit. `at`, `curve` and `average` read the other visits."""

    @property
    def _models_first_visit(self) -> bool:
        first = self._task.data_as(Panel).periods[0]
        return bool(self._parts[0].model_as(MeansOverVisits).visits[0] == first)

    @repeatable
    def average(self, visits: Sequence[Time] | None = None) -> FitOverTime:
        """The means and their differences, averaged over the visits with equal weights.

        The result is a `Fit`, with the same kind of standard errors and degrees of freedom.

        Args:
            visits: By default all that the model has, which leaves out a baseline visit.
        """
        model, time = self._parts[0].model_as(MeansOverVisits), self._curves.time_name
        chosen = _positions(model, visits, time)
        shares = np.isin(np.arange(len(model.visits)), chosen) / len(chosen)
        analysis = self._analysis.each_part(functools.partial(_averaged, shares=shares))

        def parts(estimator: Specification, active: frozenset[str]) -> list[Part]:
            return [_averaged(part, shares) for part in self._task.parts(estimator, active)]

        listed = ", ".join(map(show_time, model.visits[chosen]))
        named = Changes(
            task=dataclasses.replace(self._task, parts=parts),
            about=f"The estimates are averaged over {time} {listed}, with equal weights.",
            steps=(operator.methodcaller("average", list(model.visits[chosen])),),
            curves=AroundAverage,
        )
        if (errors := self._stated_errors(analysis)) is not None:
            named["errors"] = errors
        return cast(FitOverTime, self._derive(analysis, **named))

    def _stated_errors(self, analysis: Analysis) -> OtherErrors | None:
        """If this fit's standard errors come from its model: the same kind, for that analysis."""
        return None


class AroundAverage(ByVisit):
    """An average is read at no one visit. Its `at` and `curve` give the single visits again."""

    def at(self, time: Time | None, resampling: Resampling) -> Fit:
        return self.fit if time is None else self._single.at(time, resampling)

    def estimates(
        self, times: Sequence[Time] | None, resampling: Resampling
    ) -> tuple[Fit, CurveEstimates]:
        return self._single.estimates(times, resampling)

    @property
    def read_at(self) -> None:
        return None

    def notes(self) -> list[str]:
        return []

    @property
    def _single(self) -> ByVisit:
        return ByVisit(self.fit._with(steps=self.fit._state.steps[1:], about=None))


def _positions(model: MeansOverVisits, visits: Sequence[Time] | None, time: str) -> list[int]:
    """Where the visits stand among the model's. Each must have an estimate."""
    if visits is not None and (np.asarray(visits).ndim != 1 or not len(visits)):
        raise SpecificationError(f"visits= must list the values of {time!r} to average over.")
    given = model.visits if visits is None else visits
    chosen = sorted({period_at(model.visits, visit, time) for visit in given})
    for position in (x for x in chosen if x in model.refusals):
        raise DataError(f"{model.refusals[position]} Or leave that visit out of average(visits=).")
    return chosen


def _averaged(part: Part, shares: np.ndarray) -> Part:
    """It is solved from the fit's own start, and so runs on the fit's own program."""
    problem = part.problem.with_model(part.model.replace(shares=shares))
    solution = problem.solve(part.settings, start=part.start)
    require_solved(solution, part.setup, part.place)
    return dataclasses.replace(part, problem=problem, solution=solution)
