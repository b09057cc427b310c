"""The result of sequential trials, and the table of their weights."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxcausal.analysis.analysis import Part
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


def weights_by_followup(part: Part) -> pd.DataFrame:
    """In one arm. The effective size is of subjects, each with their weights in all trials."""
    model, notes, fetch = next(find(TrialRisk, part.model)), part.solution.notes, part.problem.fetch
    inside = fetch(model.design.treated, 1) == int(model.assigned)
    lengths, fails = fetch(model.lengths, 1) * inside, fetch(model.event.fails, 1)
    trial, subject = np.nonzero(lengths)
    lengths, fails = lengths[trial, subject], fails[trial, subject]
    period, before = np.asarray(model.starts)[trial], notes[LOG_WEIGHTS].before[subject, trial]
    support = np.min(
        [notes[ROW_SUPPORT.of(x.name)] for x in part.setup.checks.weighting_models], axis=0
    )
    rows = []
    for step, time in enumerate(model.timelines[0].times):
        on = lengths > step
        if not (entries := part.count(on)):
            break
        cells = subject[on], period[on] + step
        logs = notes[LOG_WEIGHTS].through[cells] - before[on]
        weights = np.minimum(np.exp(logs), np.inf if model.limit is None else float(model.limit))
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
