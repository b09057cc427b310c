"""Many studies as one batch: one model is built for them all, and is cut apart on the device.

Each study gets the estimates, the corrected sandwich and the intervals of a fit of its own, by the
same code. It does not get a fit's checks of its rows. Those are made on all the studies together,
which shows a wrong model sooner. A study that chance has left thin is fitted alone.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NoReturn

import numpy as np
import pandas as pd

from jaxcausal.analysis.analysis import Analysis, Part, has_learner
from jaxcausal.data.panel.panel import Panel
from jaxcausal.engine.cuts import Cuts
from jaxcausal.engine.devices import LARGE_CELLS
from jaxcausal.engine.runtime import computing, on_each_core
from jaxcausal.engine.solver import Settings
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
from jaxcausal.results.intervals.standard_errors import SANDWICHES, Estimated, Sandwich
from jaxcausal.results.meanings import scales_of
from jaxcausal.results.precision import precision_warnings
from jaxcausal.simulate.power.runs import PlannedTrial, held_warnings
from jaxcausal.simulate.power.sources import StudyData
from jaxcausal.simulate.power.support import BatchSupport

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
    estimator, usual = trial.estimator, like._task.data_as(Panel)
    panels = {seed: x for seed, x in studies.items() if isinstance(x, Panel) and _is_like(x, usual)}
    if not panels:
        return {}
    try:
        with held_warnings():
            data, codes = trial.source.together(n, panels)
            whole = estimator.fit(data)
    except JaxCausalError:
        return {}
    if whole.warnings or whole._names != like._names:
        return {}
    each_study = zip(*(_cut(part, codes) for part in whole._parts), strict=True)

    def estimates(study: tuple[Panel, Sequence[CutPart]]) -> BatchEstimates | None:
        panel, parts = study
        try:
            if not all(part.is_supported for part in parts):
                return None
            if fitting.prepared(estimator, panel).warnings:  # it may also ask for the protocol
                return None
            subjects = panel._subjects
            return _estimates(
                dataclasses.replace(whole._analysis, parts=parts, subjects=subjects), like
            )
        except (NeedsItsFit, JaxCausalError):
            return None

    with computing():
        found = on_each_core(estimates, zip(panels.values(), each_study, strict=True))
    return {seed: x for seed, x in zip(panels, found, strict=True) if x is not None}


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


@dataclasses.dataclass(frozen=True, kw_only=True)
class CutPart(Part):
    """One study's part. Its `problem` and its `setup` are those of all the studies."""

    whole: Part
    is_supported: bool  # see `BatchSupport`
    refits: Callable[[np.ndarray], np.ndarray]  # the targets under rows of weights

    @property
    def covariate_count(self) -> float:  # type: ignore[override]
        return self.whole.covariate_count

    def changes(self, units: np.ndarray, weights: np.ndarray, settings: Settings) -> np.ndarray:
        weights, targets = weights[:, self.members], self.solution.targets
        changes = np.zeros((len(units), len(targets)))
        if (held := ~weights.all(axis=1)).any():
            changes[held] = targets - self.refits(weights[held])
        if np.isnan(changes).any():
            raise NeedsItsFit
        return changes


def _cut(whole: Part, studies: Sequence[np.ndarray]) -> list[CutPart]:
    """The part of each study, solved. Each is given as its subjects' codes in the whole."""
    position = np.full(max(x.max() for x in (whole.members, *studies)) + 1, -1)
    position[whole.members] = np.arange(len(whole.members))
    members = [np.flatnonzero(position[codes] >= 0) for codes in studies]
    places = [position[codes[own]] for codes, own in zip(studies, members, strict=True)]
    cuts, support = Cuts(whole.problem, places, whole.settings), BatchSupport(whole)
    shared = {x.name: getattr(whole, x.name) for x in dataclasses.fields(whole)}
    del shared["members"], shared["solution"]
    return [
        CutPart(
            **shared,
            members=members[i],
            solution=solution,
            whole=whole,
            is_supported=support.holds_in(solution, places[i]),
            refits=functools.partial(cuts.refits, i, solution.roots),
        )
        for i, solution in enumerate(cuts.solutions(whole.solution.roots))
    ]
