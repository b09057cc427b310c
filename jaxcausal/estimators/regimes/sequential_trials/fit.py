"""The result of sequential trials, and the table of their weights."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcausal.analysis.analysis import Part
from jaxcausal.analysis.setup import RowWeights
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.arrays import find
from jaxcausal.estimators.regimes.sequential_trials.model import LOG_WEIGHTS, TrialRisk
from jaxcausal.processes.weights.notes import ROW_SUPPORT
from jaxcausal.results.over_time.fit_over_time import FitOverTime


class SequentialTrialsFit(FitOverTime):
    """Risks by the time since a trial's start, pooled over the trials."""

    @property
    def trials(self) -> pd.DataFrame:
        """For each trial, how many were eligible, in each arm, and had the event in each arm."""
        return self._parts[0].model_as(TrialRisk).trials.copy()

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"trials": self.trials.reset_index()}


class _ArmEntries(NamedTuple):
    """The entries of one arm that are in some risk set. Arrays are by entry."""

    part: Part
    model: TrialRisk
    trial: np.ndarray
    subject: np.ndarray
    lengths: np.ndarray

    @classmethod
    def of(cls, part: Part) -> _ArmEntries:
        model, fetch = next(find(TrialRisk, part.model)), part.problem.fetch
        inside = fetch(model.design.treated, 1) == int(model.assigned)
        lengths = fetch(model.lengths, 1) * inside
        trial, subject = np.nonzero(lengths)
        return cls(part, model, trial, subject, lengths[trial, subject])

    def periods(self, chosen: np.ndarray, step: np.ndarray | int) -> np.ndarray:
        """The position of the period that comes so many steps after each chosen entry."""
        return np.asarray(self.model.starts)[self.trial[chosen]] + step

    def weights(self, chosen: np.ndarray, step: np.ndarray | int) -> np.ndarray:
        subject, limit = self.subject[chosen], self.model.limit
        if (logs := self.part.solution.notes.get(LOG_WEIGHTS)) is None:
            return np.ones(len(subject))
        own = logs.through[subject, self.periods(chosen, step)]
        own = own - logs.before[subject, self.trial[chosen]]
        return np.minimum(np.exp(own), np.inf if limit is None else float(limit))


def weights_in_trials(part: Part) -> RowWeights:
    """The rows of every trial in one arm, written out."""
    entries, cohort = _ArmEntries.of(part), part.cohort_as(Cohort)
    order = np.lexsort((entries.trial, entries.subject))
    lengths = entries.lengths[order]
    chosen = np.repeat(order, lengths)
    step = np.arange(len(chosen)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    period = entries.periods(chosen, step)
    numbers = np.cumsum(cohort.present).reshape(cohort.present.shape) - 1
    times = {"trial": cohort.periods.take(period - step), "time": cohort.periods.take(period)}
    return RowWeights(
        numbers[entries.subject[chosen], period], entries.weights(chosen, step), times
    )


def weights_by_followup(part: Part) -> pd.DataFrame:
    """In one arm. The effective size is of subjects, each with their weights in all trials."""
    found, notes = _ArmEntries.of(part), part.solution.notes
    _, model, trial, subject, lengths = found
    fails = part.problem.fetch(model.event.fails, 1)[trial, subject]
    support = np.min(
        [notes[ROW_SUPPORT.of(x.name)] for x in part.setup.checks.weighting_models], axis=0
    )
    rows = []
    for step, time in enumerate(model.timelines[0].times):
        on = lengths > step
        if not (entries := part.count(on)):
            break
        cells, weights = (subject[on], found.periods(on, step)), found.weights(on, step)
        totals = np.bincount(subject[on], weights)
        total, squares = part.total(np.array([totals.sum(), totals @ totals]))
        rows.append(
            {
                "period": time,
                "at_risk": entries,
                "events": part.count(fails & (lengths == step + 1)),
                "weighted": part.count(totals),
                "min_probability": part.extent(support[cells])[0],
                "mean_weight": total / entries,
                "max_weight": part.extent(weights)[1],
                "effective_size": total**2 / squares,
            }
        )
    return pd.DataFrame(rows)
