"""Many studies as one batch: one model is built for them all, and is cut apart on the device.

Each study gets the estimates, the corrected sandwich and the intervals of a fit of its own, by the
same code. It does not get a fit's checks of its rows. Those are made on all the studies together,
which shows a wrong model sooner. A study that chance has left thin is fitted alone.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Mapping
from typing import NoReturn

import numpy as np
import pandas as pd

from jaxcausal.analysis.analysis import Analysis, Part, has_learner
from jaxcausal.data.panel.panel import Panel
from jaxcausal.engine.devices import LARGE_CELLS
from jaxcausal.errors import JaxCausalError
from jaxcausal.estimators import fitting
from jaxcausal.estimators.compliance.standardised_mean import StandardisedMean
from jaxcausal.outcomes.measured import Measured
from jaxcausal.processes.staying.model import is_ignorable
from jaxcausal.results.contrasts import ContrastFunction
from jaxcausal.results.estimates import NO_VARIANCE, Estimates
from jaxcausal.results.fit import Fit
from jaxcausal.results.intervals import few_events
from jaxcausal.results.intervals.base import Interval
from jaxcausal.results.intervals.standard_errors import (
    SANDWICHES,
    Estimated,
    Sandwich,
    refits,
    variance,
)
from jaxcausal.results.meanings import scales_of
from jaxcausal.results.precision import precision_warnings
from jaxcausal.simulate.power.cut_parts import CutWhole
from jaxcausal.simulate.power.runs import PlannedTrial, held_warnings
from jaxcausal.simulate.power.sources import StudyData

AGREEMENT = 1e-5  # of the batch with a fit, relative to the standard errors


class NeedsItsFit(BaseException):
    """The batch cannot answer for this study as its own fit would.

    It passes through a user's decision, whose `except Exception` must not take it for a verdict.
    """


class BatchEstimates(Estimates):
    """What the batch knows of one study. To ask it for more raises `NeedsItsFit`."""

    def __init__(self, like: Fit, found: Estimated, intervals: dict[str, Interval]) -> None:
        super().__init__(like._title, like._labels, *found, like._meanings)
        self._scores = intervals

    @classmethod
    def of(cls, fit: Fit) -> BatchEstimates:
        assert fit._covariance is not None
        return cls(fit, Estimated(fit._values, fit._covariance, fit._df), fit._own_intervals())

    @functools.cached_property
    def se(self) -> pd.Series:  # type: ignore[override]
        """Made once, and with no table of the covariance, which is slow to build."""
        assert self._covariance is not None
        return self._series(np.sqrt(np.maximum(np.diag(self._covariance), 0)), "se")

    def agrees_with(self, fit: Fit) -> bool:
        if self._names != fit._names or self._scores.keys() != fit._own_intervals().keys():
            return False
        errors = np.abs([self._values - fit._values, self._errors - fit._errors])
        return bool(
            (errors <= AGREEMENT * fit._errors).all()
            and np.allclose(1 / self._df, 1 / fit._df, rtol=0, atol=AGREEMENT)
        )

    def contrast(self, fn: ContrastFunction) -> NoReturn:
        raise NeedsItsFit  # a fit gives its contrasts their own degrees of freedom

    def __getattr__(self, name: str) -> NoReturn:
        raise NeedsItsFit

    def _does_not_vary(self, name: str) -> bool:
        """The plain case is answered without pandas, which would take half of a verdict."""
        varies = self._errors[self._names.index(name)] > NO_VARIANCE * np.abs(self._values).max()
        return not varies and super()._does_not_vary(name)

    def _own_intervals(self) -> dict[str, Interval]:
        return self._scores


def most_in_a_batch(fit: Fit) -> int:
    """How many studies like this one a batch takes. It is 0 if their model cannot be cut."""
    state, parts = fit._state, fit._parts
    if not (
        isinstance(state.task.outcome, Measured)
        and state.variance in SANDWICHES
        and state.analysis.smooth
        and not has_learner(parts)
        and all(map(_can_be_cut, parts))
    ):
        return 0
    cells = max(len(x.members) for x in parts) * len(state.task.data_as(Panel).periods)
    return int(0.8 * LARGE_CELLS / cells)  # with its padding, the whole is then not a large model


def _can_be_cut(part: Part) -> bool:
    model = part.problem.model
    by_subject = isinstance(model, StandardisedMean) and is_ignorable(model)
    return (model.reads_only_the_drawn() or by_subject) and model.refits_agree and not model.wide


def estimated_together(
    trial: PlannedTrial, n: int, studies: Mapping[int, StudyData | None], like: Fit
) -> dict[int, BatchEstimates]:
    """By seed, without those that must be fitted alone. `like` is the fit of one such study."""
    usual = like._task.data_as(Panel)
    panels = {seed: x for seed, x in studies.items() if isinstance(x, Panel) and _is_like(x, usual)}
    if not panels:
        return {}
    try:
        with held_warnings():
            data, codes = trial.source.together(n, panels)
            whole = trial.estimator.fit(data)
    except JaxCausalError:
        return {}
    if whole.warnings or whole._names != like._names:
        return {}
    cut = [CutWhole(part, codes) for part in whole._parts]
    analyses = {
        i: dataclasses.replace(whole._analysis, parts=parts, subjects=panel._subjects)
        for i, panel in enumerate(panels.values())
        if all(x.supports(i) for x in cut) and _is_ready(trial, panel)
        for parts in [[x.parts[i] for x in cut]]
    }
    wanted = {i: _units_to_leave_out(analysis) for i, analysis in analyses.items()}
    for each in cut:
        each.refit(wanted, {i: x.subjects.sample.units for i, x in analyses.items()})
    found, seeds = {}, list(panels)
    for i, analysis in analyses.items():
        if all(x.parts[i].has_every_refit for x in cut):
            with contextlib.suppress(NeedsItsFit, JaxCausalError):
                found[seeds[i]] = _estimates(analysis, like)
    return found


def _is_ready(trial: PlannedTrial, study: Panel) -> bool:
    """Whether it passes the first steps of a fit, which may ask what its protocol is."""
    try:
        return not fitting.prepared(trial.estimator, study).warnings
    except JaxCausalError:
        return False


def _units_to_leave_out(analysis: Analysis) -> list[np.ndarray]:
    """Those that the sandwich's correction will ask for in each arm, found by a dry run."""
    asked, found = [], analysis.at_estimate

    def noted(units: np.ndarray) -> np.ndarray:
        asked.append(units)
        return np.full((len(units), len(found.values)), np.nan)

    solutions, settings = zip(*((x.solution, x.settings) for x in analysis.parts), strict=True)
    dry = refits(analysis, found, solutions, settings)._replace(changes=noted)
    variance(analysis, found.influence, dry)
    return asked


def _is_like(data: Panel, other: Panel) -> bool:
    """Whether it has the same roles, arms and periods, so that one panel can hold both."""
    return (
        (data._roles, data._gaps, data.arms) == (other._roles, other._gaps, other.arms)
        and (data._control, data._better) == (other._control, other._better)
        and data.periods.equals(other._all_periods)
    )


def _estimates(analysis: Analysis, like: Fit) -> BatchEstimates:
    sandwich = Sandwich.of(analysis)
    if sandwich is None or precision_warnings(analysis):
        raise NeedsItsFit
    scores = few_events.intervals(analysis, sandwich.inferred, scales_of(like._meanings), None)
    by_label = {like._names[i]: x for i, x in scores.items()}
    return BatchEstimates(like, sandwich.inferred.reported, by_label)
