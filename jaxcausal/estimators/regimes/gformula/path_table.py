"""The simulated paths as a data frame. They are not kept, so the same draws are made again."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.analysis.analysis import Part
from jaxcausal.estimators.regimes.gformula.problem import simulated
from jaxcausal.estimators.regimes.gformula.regressions import LAW_PARAMETERS
from jaxcausal.estimators.regimes.gformula.simulation import PathBatch, Simulation
from jaxcausal.limits import require_at_most

MOST_ROWS = 50_000_000


def path_table(part: Part) -> pd.DataFrame:
    """One arm and regime, in order of path and period."""
    simulation, theta = simulated(part).simulation, part.solution.notes[LAW_PARAMETERS][0]
    rows = simulation.size * (simulation.last + 1)
    require_at_most(
        rows, MOST_ROWS, "rows of simulated paths", "Fit again with fewer simulations=."
    )
    roles, subjects = simulation.baseline.roles, part.cohort().subjects
    sampling = subjects.weights[part.members][simulation.baseline.order]
    keys = {roles.arm: part.arm, "regime": part.regime}
    keys = {name: value for name, value in keys.items() if value is not None}
    tables, first = [], 0
    for batch in simulation.batches():
        starts = simulation.spread(batch.subjects)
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
    paths, roles = simulation.start(batch), simulation.baseline.roles
    risk, competing_risk = np.zeros(paths.size), np.zeros(paths.size)
    for period in range(simulation.last + 1):
        if period:
            simulation.advance(paths, batch, theta, None)
        simulation.follow_regime(paths, batch, theta, None, None, simulation.regime.no_answers())
        row = {roles.time or "period": simulation.baseline.periods[period], **paths.now}
        if simulation.has_events:
            event, competing = (hazard.chance for hazard in simulation.hazards(paths, theta))
            event_free = 1 - risk - competing_risk
            risk = risk + event_free * (1 - competing) * event
            competing_risk = competing_risk + event_free * competing
            row |= {f"{roles.event}_hazard": event, f"{roles.event}_risk": risk}
            if simulation.competing is not None:
                row[f"{roles.competing}_hazard"] = competing
                row[f"{roles.competing}_risk"] = competing_risk
        elif period == simulation.last:
            row[f"{roles.outcome}_mean"] = simulation.expected(paths, theta)[0]
        yield row
