"""Estimates at many times, with the covariance of each parameter across those times."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence, Sized

import numpy as np
import pandas as pd

from jaxcausal import limits
from jaxcausal.analysis.analysis import Analysis, Part
from jaxcausal.analysis.timeline import Timeline
from jaxcausal.columns import first
from jaxcausal.engine.path_covariance import PathCovariance
from jaxcausal.engine.resampling import effective_number
from jaxcausal.engine.spans import SpanPath
from jaxcausal.errors import JaxCausalWarning, SpecificationError
from jaxcausal.keywords import Time
from jaxcausal.results.intervals import few_events
from jaxcausal.results.intervals.base import Interval
from jaxcausal.results.meanings import Meanings
from jaxcausal.results.over_time import curve_times, part_paths
from jaxcausal.results.over_time.curve_checks import checked_end
from jaxcausal.results.scales import GREATEST
from jaxcausal.sensitivity_parameters import selecting_on_outcome
from jaxcausal.wording import agreeing

THINNED = (
    "The table has {few:,} of the {all:,} times, with about as many events between each and the "
    "next, since each time is adjusted apart. The band, the plot and the median use these times "
    "alone. times= asks for others."
)
INTERPOLATED = (
    "No estimate is interpolated. The part of a standard error that comes from the fitted models "
    "is exact at {knots} times or more, and interpolated between them. at() and times= give it "
    "exactly."
)


@dataclasses.dataclass(frozen=True)
class Trajectory:
    """One parameter at each time. It is NaN where it has no estimate."""

    estimate: np.ndarray
    se: np.ndarray
    covariance: np.ndarray  # among the times that are `sampled`
    sampled: np.ndarray  # their positions: all, unless there are very many
    band_df: np.ndarray  # at those times; see `band_df`
    events: np.ndarray | None = None  # so far, among those who inform it
    followed: np.ndarray | None = None  # for a risk or a count; see `Timeline.numbers_followed`
    # By position, the intervals of the times at which there is a fit.
    intervals: Mapping[int, Interval] = dataclasses.field(default_factory=dict)
    remaining: np.ndarray | None = None  # of those at risk, where the estimate rests on them alone

    @property
    def carriers(self) -> np.ndarray:
        """The `band_df` at every time."""
        return np.interp(np.arange(len(self.se)), self.sampled, self.band_df)


@dataclasses.dataclass(frozen=True)
class CurveEstimates:
    name: str  # of the time
    times: pd.Index
    trajectories: dict[str, Trajectory]
    notes: list[str]
    timelines: dict[str, Timeline] = dataclasses.field(default_factory=dict)  # of each risk
    warnings: Sequence[JaxCausalWarning] = ()  # about times after the horizon
    horizon: int | None = None  # the position of the time whose risks are the fit's, if any is
    continuous: bool = False  # the times are those of events, and not periods or visits


def of_risks(
    analysis: Analysis,
    meanings: Meanings,
    times: Sequence[Time] | None,
    horizon: Time,
) -> CurveEstimates:
    parts = analysis.parts
    timelines = [part.setup.targets.timeline for part in parts if part.setup.targets.timeline]
    reaches, notes = _reaches(parts, timelines)
    chosen, warnings = _chosen(timelines[0], reaches, times), []
    for i, (part, line) in enumerate(zip(parts, timelines, strict=True)):
        end = (
            reaches[i]
            if times is None
            else chosen[_reached(line, reaches[i], times)].max(initial=0)
        )
        checked = checked_end(part, int(end), may_stop=times is None)
        if checked.position < end:
            reaches[i], notes[i] = checked.position, ""
            chosen = chosen[chosen <= max(reaches)]
        notes += checked.notes
        warnings += checked.warnings
    notes = [*dict.fromkeys(filter(None, [timelines[0].late_start, *notes]))]
    if times is None and (few := part_paths.affordable(analysis, reaches)).size:
        notes.append(THINNED.format(few=len(few), all=len(chosen)))
        chosen = few
    shown = _times_of(timelines[0], chosen) if times is None else pd.Index(list(times))
    paths = part_paths.of(analysis, chosen, reaches, everywhere=times is None)
    if any(path.interpolated for path in paths):
        notes.append(INTERPOLATED.format(knots=part_paths.KNOTS))
    reached = [
        chosen <= reach if times is None else _reached(line, reach, times)
        for line, reach in zip(timelines, reaches, strict=True)
    ]
    if times is not None and not np.all(reached) and not notes:
        notes.append(
            f"A time after the end of a {timelines[0].noun}'s follow-up has no row for it."
        )
    risks = np.where(reached, [path.values for path in paths], np.nan)
    model = parts[0].model
    if model.solves_each_time or model.is_augmented or analysis.adjustment is not None:
        risks, changed = _never_falling(risks, parts)
        notes += changed
    estimates, slopes = _combined(analysis, risks)
    joint = PathCovariance([x.influence for x in paths], curve_times.sampled(timelines, chosen))
    events = np.array([np.cumsum(line.events)[chosen] for line in timelines])
    trajectories, of_risk = {}, {}
    for (name, meaning), estimate, slope in zip(meanings.items(), estimates, slopes, strict=True):
        used = np.flatnonzero(slope.any(axis=1)).tolist()
        variance, covariance, influence = joint.of(slope)
        logs = np.log(np.maximum(band_df(influence), 1.0))
        followed = None
        if meaning.scale in GREATEST:
            of_risk[name] = timelines[used[0]]
            followed = timelines[used[0]].numbers_followed(chosen, times)
        trajectories[name] = Trajectory(
            estimate=estimate,
            se=np.where(np.isnan(estimate), np.nan, np.sqrt(variance)),
            covariance=covariance,
            sampled=joint.sampled,
            band_df=np.exp(np.interp(np.arange(len(covariance)), joint.spelled, logs)),
            events=events[used].min(axis=0) if len(used) else None,
            followed=followed,
            remaining=_remaining([parts[i] for i in used], chosen),
        )
    own = chosen == timelines[0].position(horizon)
    if times is not None:
        own &= rising_numbers(timelines[0], times) == timelines[0].number(horizon)
    position = first(own) if own.any() else None
    name, continuous = timelines[0].name, not timelines[0].discrete
    return CurveEstimates(name, shown, trajectories, notes, of_risk, warnings, position, continuous)


def band_df(influence: np.ndarray) -> np.ndarray:
    """The effective number of units that carry a sandwich variance.

    That is about half of Satterthwaite's degrees of freedom, since a weighted sample seldom holds
    the largest weights that its population has.
    """
    return effective_number(influence**2)


def _remaining(parts: Sequence[Part], chosen: np.ndarray) -> np.ndarray | None:
    """For product limits in continuous time: the fewest, among the parts, who are yet to fail."""
    counts = []
    for part in parts:
        if not isinstance(part.model, SpanPath) or (line := part.setup.targets.timeline) is None:
            return None
        counts.append(np.maximum.accumulate((line.at_risk - line.final_events)[::-1])[::-1][chosen])
    return np.min(counts, axis=0) if counts else None


def _reaches(parts: Sequence[Part], timelines: list[Timeline]) -> tuple[list[int], list[str]]:
    """The last position at which each part has an estimate, and its note, if it has one."""
    selects = selecting_on_outcome(name for part in parts for name in part.settings)
    if selects and parts[0].model.selects_on_status:
        last = max(int(part.model.last) for part in parts)
        note = (
            f"{' and '.join(selects)} {agreeing(len(selects), 'concerns', 'concern')} "
            f"{timelines[0].status} by {timelines[0].when(last)}, so the curve ends there."
        )
        return [last] * len(parts), [note] * len(parts)
    notes = [
        f"The curve{part.place} ends at {line.when(line.reach)}: after it, {line.ends_because}."
        * (line.last_known < len(line.times) - 1)
        for part, line in zip(parts, timelines, strict=True)
    ]
    return [line.last_known for line in timelines], notes


def _chosen(line: Timeline, reaches: list[int], times: Sequence[Time] | None) -> np.ndarray:
    """The positions of the curve's times on the timeline."""
    if times is None:
        return np.arange(curve_times.origin(line), max(reaches) + 1)
    rising_numbers(line, times)
    return np.array([line.position(time) for time in times])


def _times_of(line: Timeline, positions: np.ndarray) -> pd.Index:
    times = line.times[positions]
    return times if line.since is None else pd.Index(np.maximum(times, line.since))


def listed_times(times: Sequence[Time]) -> list[Time]:
    if isinstance(times, Sized) and getattr(times, "shape", None) != ():
        remedy = "Ask for fewer, or leave times= out for every step of the curve."
        limits.require_at_most(len(times), limits.GRID_POINTS, "times", remedy)
    if np.ndim(times) != 1 or not len(times):  # type: ignore[arg-type]
        raise SpecificationError(f"times= must be a list of one or more times, not {times!r}.")
    return list(times)


def rising_numbers(line: Timeline, times: Sequence[Time]) -> np.ndarray:
    """The times that a user asks for, on the clock."""
    numbers = np.array([line.number(time) for time in listed_times(times)])
    if np.any(np.diff(numbers) <= 0):
        raise SpecificationError("times= must be in rising order, with none repeated.")
    return numbers


def _reached(timeline: Timeline, reach: int, times: Sequence[Time]) -> np.ndarray:
    return np.array([timeline.is_reached(x) and timeline.position(x) <= reach for x in times])


def _never_falling(risks: np.ndarray, parts: Sequence[Part]) -> tuple[np.ndarray, list[str]]:
    """The nearest curves that rise and stay within their range, and a note on each that changes.

    An augmented curve in continuous time keeps its highest value so far. Its few last subjects can
    make it plunge, and must not pull down the earlier risks.
    """
    from scipy.optimize import isotonic_regression

    risks, notes = risks.copy(), []
    for part, risk in zip(parts, risks, strict=True):
        if not np.any(known := ~np.isnan(risk)):
            continue
        low, high = few_events.ends_of(part, part.labels[0]) or (0.0, np.inf)
        own = risk[known]
        rising = (
            np.maximum.accumulate(own) if part.model.is_augmented else isotonic_regression(own).x
        )
        rising = np.clip(rising, low, high)
        if (moved := np.abs(rising - own).max()) > 1e-9:
            notes.append(
                f"Each time is estimated apart, and the {part.labels[0].name}{part.place} fell or "
                f"left its range. It was made monotone between {low:g} and {high:g}, which moved "
                f"it by at most {moved:.2g}."
            )
        risk[known] = rising
    return risks, notes


def _combined(analysis: Analysis, risks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The reported quantities by times, and their slopes: by quantities, parts and times."""
    matrix, missing = analysis.matrix, np.isnan(risks)
    assert matrix is not None
    filled = np.where(missing, 0.5, risks)
    if not analysis.maps:
        estimates = np.where(
            (matrix != 0) @ missing, np.nan, np.einsum("qp,pt->qt", matrix, filled)
        )
        return estimates, np.broadcast_to(matrix[:, :, None], (*matrix.shape, risks.shape[1]))
    new = np.append(True, np.diff(filled).any(axis=0))
    with np.errstate(all="ignore"):
        each = [analysis.combine([column]) for column in filled.T[new]]
    estimates = np.stack([x.estimate for x in each], axis=-1)[..., np.cumsum(new) - 1]
    slopes = np.stack([x.jacobian for x in each], axis=-1)[..., np.cumsum(new) - 1]
    undefined = ((slopes != 0) & missing).any(axis=1) | ~np.isfinite(estimates + slopes.sum(axis=1))
    return np.where(undefined, np.nan, estimates), np.where(np.isfinite(slopes), slopes, 0.0)
