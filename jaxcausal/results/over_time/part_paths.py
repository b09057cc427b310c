"""Each part's risk at the times of a curve, with its influence function."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcausal.analysis.analysis import Analysis, Part
from jaxcausal.engine import path_covariance
from jaxcausal.engine.devices import bucket
from jaxcausal.engine.path_covariance import DenseInfluence, FactoredInfluence
from jaxcausal.engine.spans import SpanPath, StepPath
from jaxcausal.results.over_time import curve_times

KNOTS = 32  # the most backward passes of a whole curve in continuous time; twice that if augmented
FEW_TIMES = (8, 16, KNOTS, 64)  # a program serves up to each of these many, at a pass for each
DENSE_CELLS = 2**24  # subjects by times, where the influence function must be spelled out


class PartPath(NamedTuple):
    values: np.ndarray  # at the chosen times
    influence: Any  # a `PathInfluence`, of the same class in all parts
    interpolated: bool = False


def of(
    analysis: Analysis, chosen: np.ndarray, reaches: Sequence[int], *, everywhere: bool
) -> list[PartPath]:
    """Only a curve that is wanted `everywhere` may have its influence `interpolated`."""
    continuous = all(isinstance(part.model, StepPath) for part in analysis.parts)
    suits = everywhere or all(map(_has_low_rank, analysis.parts))
    form = _factored if continuous and suits and analysis.adjustment is None else _dense
    return [form(analysis, *pair, chosen) for pair in zip(analysis.parts, reaches, strict=True)]


def affordable(analysis: Analysis, reaches: Sequence[int]) -> np.ndarray:
    """The positions to which an adjusted curve must be thinned; none if it need not be."""
    lines = [part.setup.targets.timeline for part in analysis.parts if part.setup.targets.timeline]
    count = 2 * KNOTS
    if all(map(_has_low_rank, analysis.parts)):
        count = max(count, DENSE_CELLS // analysis.subjects.sample.size)
    steps = (np.count_nonzero(x.events[: i + 1]) for x, i in zip(lines, reaches, strict=True))
    if analysis.adjustment is None or lines[0].discrete or max(steps) < count:
        return np.zeros(0, int)
    ends = [*reaches, int(analysis.parts[0].model.last)]
    return curve_times.thinned(lines, ends, count - len(ends) - 1)


def _has_low_rank(part: Part) -> bool:
    return isinstance(part.model, SpanPath) and part.model.has_low_rank


def _factored(analysis: Analysis, part: Part, reach: int, chosen: np.ndarray) -> PartPath:
    path = part.problem.factored_path(part.settings, part.solution.roots)
    interpolated, sample = False, analysis.subjects.sample
    if not path.exact:
        assert part.setup.targets.timeline is not None
        knots = steps = np.unique(_steps(part, chosen, reach))
        if interpolated := len(steps) > KNOTS:
            knots = curve_times.knots(
                part.setup.targets.timeline, steps, int(part.model.last), KNOTS
            )
            if part.model.is_augmented:  # its influence moves at every exit, and not only at events
                even = np.linspace(0, len(steps) - 1, KNOTS).round().astype(int)
                knots = np.union1d(knots, steps[even])
        at_knots, rises = _by_passes(part, knots)[1], not part.model.is_augmented
        path = path_covariance.through_knots(path, knots, at_knots, rises=rises)
    influence = FactoredInfluence(path, chosen, sample.units[part.members], sample.unit_count)
    return PartPath(path.values[chosen], influence, interpolated)


def _dense(analysis: Analysis, part: Part, reach: int, chosen: np.ndarray) -> PartPath:
    asked, column = _steps(part, chosen, reach), np.arange(len(chosen))
    if isinstance(part.model, StepPath):
        asked, column = np.unique(asked, return_inverse=True)
    path = _has_low_rank(part) and part.problem.factored_path(part.settings, part.solution.roots)
    if path and path.exact:
        values, influence = path.values[asked], path_covariance.by_subject(path, asked)
    else:
        values, influence = _by_passes(part, asked)
    influence[:, np.isnan(values)] = 0.0
    sample, members = analysis.subjects.sample, part.members
    if analysis.adjustment is not None:  # then the other arms' subjects have an influence too
        everyone = np.zeros((sample.size, len(values)))
        everyone[members], members = influence, np.flatnonzero(sample.units >= 0)
        values, everyone = analysis.adjustment.applied(values, everyone)
        influence = everyone[members]
    units = sample.units[members]
    return PartPath(values[column], DenseInfluence(influence, column, units, sample.unit_count))


def _steps(part: Part, chosen: np.ndarray, reach: int) -> np.ndarray:
    """Parts that reach different times share a program, if all are asked for as many."""
    line = part.setup.targets.timeline
    assert line is not None
    positions = np.where(chosen <= reach, np.minimum(chosen, line.reach), 0)
    return positions if part.model.is_augmented else curve_times.steps_of(line, positions)


def _by_passes(part: Part, asked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values at some positions, and their influence: subjects by those."""
    count = room = len(asked)
    if isinstance(part.model, StepPath):
        room = next((x for x in FEW_TIMES if count <= x), bucket(count))
    padded = np.pad(asked, (0, room - count))
    values, influence = part.problem.path(part.settings, part.solution.roots, padded)
    return values[:count], influence[:, :count]
