"""Estimates at many times, with the covariance of each parameter across those times."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcausal.columns import show
from jaxcausal.engine.resampling import Sample, effective_number
from jaxcausal.errors import JaxCausalError, SpecificationError
from jaxcausal.keywords import Time
from jaxcausal.results.analysis import Analysis, Part
from jaxcausal.results.fit import Fit
from jaxcausal.results.meanings import Meanings
from jaxcausal.results.timeline import Timeline


@dataclasses.dataclass(frozen=True)
class Trajectory:
    """One parameter at each time. It is NaN where it has no estimate."""

    estimate: np.ndarray
    se: np.ndarray
    covariance: np.ndarray  # among the times that are `sampled`
    sampled: np.ndarray  # their positions: all, unless there are very many
    carriers: np.ndarray  # at those times, the effective number of units that carry the variance
    events: np.ndarray | None = None  # so far, among those who inform it
    at_risk: np.ndarray | None = None  # for a risk


@dataclasses.dataclass(frozen=True)
class CurveEstimates:
    name: str  # of the time
    times: pd.Index
    trajectories: dict[str, Trajectory]
    notes: list[str]
    timelines: dict[str, Timeline] = dataclasses.field(default_factory=dict)  # of each risk


class _PartPath(NamedTuple):
    values: np.ndarray  # by time
    influence: np.ndarray  # subjects by times


def of_risks(
    analysis: Analysis, meanings: Meanings, times: Sequence[Time] | None
) -> CurveEstimates:
    timelines = [part.setup.timeline for part in analysis.parts if part.setup.timeline]
    reaches, notes = _reaches(analysis.parts, timelines)
    shown, chosen = _chosen(timelines, reaches, times)
    paths = [
        _path(part, chosen, chosen <= reach if times is None else _reached(line, reach, times))
        for part, line, reach in zip(analysis.parts, timelines, reaches, strict=True)
    ]
    risks = np.array([path.values for path in paths])
    if analysis.parts[0].model.solves_each_time:
        risks, changed = _never_falling(risks, analysis.parts)
        notes += changed
    estimates, slopes = _combined(analysis, risks)
    events = np.array([np.cumsum(line.events)[chosen] for line in timelines])
    trajectories, of_risk = {}, {}
    for (name, meaning), estimate, slope in zip(meanings.items(), estimates, slopes, strict=True):
        used = np.flatnonzero(np.nan_to_num(slope).any(axis=1)).tolist()
        influence = np.zeros((len(analysis.subjects.ids), len(chosen)))
        for i in used:
            influence[analysis.parts[i].members] += paths[i].influence * np.nan_to_num(slope[i])
        covariance = analysis.subjects.sample.covariance(influence)
        at_risk = None
        if meaning.scale == "risk":
            of_risk[name] = timelines[used[0]]
            at_risk = timelines[used[0]].at_risk[chosen]
        trajectories[name] = Trajectory(
            estimate=estimate,
            se=np.where(np.isnan(estimate), np.nan, np.sqrt(np.diag(covariance))),
            covariance=covariance,
            sampled=np.arange(len(chosen)),
            carriers=_carriers(analysis.subjects.sample, influence),
            events=events[used].min(axis=0) if len(used) else None,
            at_risk=at_risk,
        )
    return CurveEstimates(timelines[0].name, shown, trajectories, notes, of_risk)


def _carriers(sample: Sample, influence: np.ndarray) -> np.ndarray:
    return effective_number(sample.by_unit(influence) ** 2)


def _reaches(parts: Sequence[Part], timelines: list[Timeline]) -> tuple[list[int], list[str]]:
    """The last position at which each part has an estimate, and notes on those that end early."""
    selects = sorted({name for part in parts for name in part.settings} & {"alpha3", "phi3"})
    if selects and not parts[0].model.solves_each_time:
        last = int(parts[0].model.last)
        note = (
            f"{' and '.join(selects)} concern{'s' * (len(selects) == 1)} the event by "
            f"{timelines[0].when(last)}, so the curve ends there."
        )
        return [last] * len(parts), [note]
    notes = [
        f"The curve{part.place} ends at {line.when(line.reach)}: after it, {line.ends_because}."
        for part, line in zip(parts, timelines, strict=True)
        if line.reach < len(line.times) - 1
    ]
    return [line.reach for line in timelines], notes


def _chosen(
    timelines: list[Timeline], reaches: list[int], times: Sequence[Time] | None
) -> tuple[pd.Index, np.ndarray]:
    """The curve's times, and their positions on the timeline."""
    line = timelines[0]
    if times is None:
        return line.times[: max(reaches) + 1], np.arange(max(reaches) + 1)
    _require_rising([line.number(time) for time in _listed(times)])
    return pd.Index(list(times)), np.array([line.position(time) for time in times])


def _listed(times: Sequence[Time]) -> list[Time]:
    if np.ndim(times) != 1 or not len(times):  # type: ignore[arg-type]
        raise SpecificationError(f"times= must be a list of one or more times, not {times!r}.")
    return list(times)


def _require_rising(numbers: list[float]) -> None:
    if np.any(np.diff(numbers) <= 0):
        raise SpecificationError("times= must be in rising order, with none repeated.")


def _reached(timeline: Timeline, reach: int, times: Sequence[Time]) -> np.ndarray:
    return np.array([timeline.is_reached(x) and timeline.position(x) <= reach for x in times])


def _path(part: Part, chosen: np.ndarray, reached: np.ndarray) -> _PartPath:
    """Parts that reach different times share a program, if all are asked for as many."""
    asked = np.where(reached, chosen, 0)
    values, influence = part.problem.path(part.settings, part.solution.roots, asked)
    values = np.where(reached, values, np.nan)
    influence[:, np.isnan(values)] = 0.0
    return _PartPath(values, influence)


def _never_falling(risks: np.ndarray, parts: Sequence[Part]) -> tuple[np.ndarray, list[str]]:
    """The nearest curves that rise and stay between 0 and 1, and a note on each that changes."""
    from scipy.optimize import isotonic_regression

    risks, notes = risks.copy(), []
    for part, risk in zip(parts, risks, strict=True):
        if not np.any(known := ~np.isnan(risk)):
            continue
        rising = np.clip(isotonic_regression(risk[known]).x, 0.0, 1.0)
        if (moved := np.abs(rising - risk[known]).max()) > 1e-9:
            notes.append(
                f"Each time is estimated apart, and the risk{part.place} fell or left its range. "
                f"It was made monotone between 0 and 1, which moved it by at most {moved:.2g}."
            )
        risk[known] = rising
    return risks, notes


def _combined(analysis: Analysis, risks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The reported quantities by times, and their slopes: by quantities, parts and times."""
    matrix, missing = analysis.matrix, np.isnan(risks)
    assert matrix is not None
    filled = np.where(missing, 0.5, risks)
    if analysis.maps:
        with np.errstate(all="ignore"):
            each = [analysis.combine([column]) for column in filled.T]
        estimates = np.stack([x.estimate for x in each], axis=-1)
        slopes = np.stack([x.jacobian for x in each], axis=-1)
    else:
        estimates, slopes = matrix @ filled, np.repeat(matrix[:, :, None], risks.shape[1], axis=2)
    undefined = ((slopes != 0) & missing).any(axis=1) | ~np.isfinite(estimates + slopes.sum(axis=1))
    return np.where(undefined, np.nan, estimates), np.where(np.isfinite(slopes), slopes, 0.0)


def of_visits(
    fit_at: Callable[[Time], Fit], visits: Sequence[Time], name: str, may_skip: bool
) -> CurveEstimates:
    """A measured outcome has a fit of its own at each visit."""
    fits: dict[Time, Fit] = {}
    notes = []
    for visit in _listed(visits):
        try:
            fits[visit] = fit_at(visit)
        except JaxCausalError as error:
            if not may_skip:
                raise
            notes.append(f"There is no estimate at {name} {show(visit)}. {error}")
    sample = next(iter(fits.values()))._analysis.subjects.sample
    trajectories = {}
    for label in dict.fromkeys(label for fit in fits.values() for label in fit._names):
        estimate = np.array([fit.params.get(label, np.nan) for fit in fits.values()])
        se = np.array([fit.se.get(label, np.nan) for fit in fits.values()])
        influence = np.zeros((sample.size, len(fits)))
        for column, fit in zip(influence.T, fits.values(), strict=True):
            column[:] = fit.influence.get(label, 0.0)
        covariance = sample.covariance(influence)
        sampled, carriers = np.arange(len(fits)), _carriers(sample, influence)
        trajectories[label] = Trajectory(estimate, se, covariance, sampled, carriers)
    return CurveEstimates(name, pd.Index(list(fits)), trajectories, notes)
