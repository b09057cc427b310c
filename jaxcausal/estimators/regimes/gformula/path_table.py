"""The simulated paths as a data frame. They are not kept, so the same draws are made again."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.analysis.analysis import Part
from jaxcausal.estimators.regimes.gformula.batches import PathBatch
from jaxcausal.estimators.regimes.gformula.problem import simulated
from jaxcausal.estimators.regimes.gformula.regressions import LAW_PARAMETERS
from jaxcausal.estimators.regimes.gformula.simulation import Simulation
from jaxcausal.limits import require_at_most

MOST_ROWS = 50_000_000


def path_table(part: Part) -> pd.DataFrame:
    """One arm and regime, in order of path and period."""
    simulation, theta = simulated(part).simulation, part.solution.notes[LAW_PARAMETERS][0]
    simulation = dataclasses.replace(simulation, sums_last=False)
    rows = simulation.size * (simulation.last + 1)
    require_at_most(
        rows, MOST_ROWS, "rows of simulated paths", "Fit again with fewer simulations=."
    )
    roles, subjects = simulation.baseline.roles, part.cohort().subjects
    sampling = subjects.weights[part.members][simulation.baseline.order]
    keys = {roles.arm: part.arm, "regime": part.regime}
    keys = {name: value for name, value in keys.items() if value is not None}
    tables, first = [], 0
    for batch in simulation.batches(part.problem.devices):
        starts = batch.subjects
        own: dict[Any, Any] = {**keys, "path": first + np.arange(len(starts))}
        own[roles.id or "subject"] = simulation.baseline.ids[starts]
        if roles.weights is not None:
            own[roles.weights] = sampling[starts]
        periods = [pd.DataFrame(own | row) for row in _periods(simulation, batch, theta)]
        if simulation.inside is not None:
            periods = [x[simulation.inside[simulation.baseline.order][starts]] for x in periods]
        tables.append(pd.concat(periods).sort_index(kind="stable"))
        first += len(starts)
    return pd.concat(tables, ignore_index=True)


def _periods(
    simulation: Simulation, batch: PathBatch, theta: np.ndarray
) -> Iterator[dict[str, Any]]:
    """The columns of each period."""
    baseline, roles = simulation.baseline, simulation.baseline.roles
    so_far, competing_risk = np.zeros(batch.size), np.zeros(batch.size)
    first = {name: values[batch.subjects] for name, values in baseline.first.items()}
    for period, (columns, predicted, _) in enumerate(simulation.rows(batch, theta)):
        known = {name: x for name, x in first.items() if not period or name in baseline.constant}
        row = {roles.time or "period": baseline.periods[period], **known, **columns}
        if simulation.has_events:
            event, competing, *_ = (*predicted, 0.0)
            if simulation.count is None:
                going_on = 1 - so_far - competing_risk
                so_far = so_far + going_on * (1 - competing) * event
                row |= {f"{roles.outcome}_hazard": event, f"{roles.outcome}_risk": so_far}
            else:
                going_on = 1 - competing_risk
                so_far = so_far + going_on * event
                row |= {f"{roles.outcome}_mean": event, f"{roles.outcome}_count": so_far}
            competing_risk = competing_risk + going_on * competing
            if simulation.competing is not None:
                row[f"{roles.competing}_hazard"] = competing
                row[f"{roles.competing}_risk"] = competing_risk
        elif period == simulation.last:
            row[f"{roles.outcome}_mean"] = predicted[0]
        yield row
