"""From when and until when the risks on Episodes are estimated."""

from __future__ import annotations

import dataclasses

import numpy as np

from jaxcausal.analysis import risk_window
from jaxcausal.analysis.timeline import Timeline
from jaxcausal.data.episodes.episodes import Episodes
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.errors import JaxCausalWarning
from jaxcausal.keywords import Effect, Time
from jaxcausal.processes.loss.episode_events import timeline_of


def risk_timeline(cohort: Histories, rows: np.ndarray, effect: Effect) -> Timeline:
    """Of a product limit on these rows."""
    line, clock = timeline_of(cohort, rows), cohort.clock
    ended = (cohort.event | (cohort.competing & (effect == "total"))) & rows[cohort.closes]
    endings = np.bincount(clock.after(cohort.exit[ended]) - 1, minlength=len(clock.times))
    return dataclasses.replace(line, endings=endings).starting_at(clock.since)


def ready_for_risks(data: Episodes) -> Episodes:
    """A copy, whose risks start at the origin until `set_window` says otherwise."""
    data = data._for_risks()
    data._clock = dataclasses.replace(data._clock, since=None)
    return data


def set_window(
    data: Episodes, lines: risk_window.Lines, horizon: Time | None
) -> tuple[Time, list[JaxCausalWarning]]:
    """Start the risks of these data when every curve has someone at risk. Returns the horizon."""
    warnings: list[JaxCausalWarning] = []
    if (since := risk_window.common_start(lines)) is not None:
        everyone = data._everyone()
        study = timeline_of(everyone, np.ones_like(everyone.opens))
        warnings += risk_window.late_start_warnings(lines, since, study)
        data._clock = dataclasses.replace(data._clock, since=since)
        lines = {where: line.starting_at(since) for where, line in lines.items()}
    if horizon is None:
        each = list(lines.values())
        return each[0].times[risk_window.default_horizon(each)], warnings
    risk_window.require_reached(lines, horizon)
    return horizon, warnings
