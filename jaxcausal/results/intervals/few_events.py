"""Score limits for risks and mean counts with few events or none, and for what is made from them.

A mean count is taken as a proportion with no `top`, as Poisson's law is a limit of the binomial.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, runtime_checkable

import numpy as np

from jaxcausal.analysis.analysis import Analysis, Map, Part
from jaxcausal.analysis.labels import COUNTS, Label
from jaxcausal.analysis.timeline import RiskModel
from jaxcausal.engine.arrays import Array, find
from jaxcausal.engine.resampling import effective_number
from jaxcausal.errors import IdentificationError
from jaxcausal.processes.confounding.bias import Bias
from jaxcausal.processes.weights.notes import FOLLOWER_WEIGHTS
from jaxcausal.results.intervals.base import Interval, WaldInterval
from jaxcausal.results.intervals.combined import CombinedInterval, component
from jaxcausal.results.intervals.inference import critical
from jaxcausal.results.intervals.standard_errors import Estimated, Inferred
from jaxcausal.results.meanings import Limits
from jaxcausal.results.over_time.restricted_mean import RestrictedMean
from jaxcausal.results.scales import Scale

FEW_EVENTS = 10 - 1e-6  # so that rounding does not decide for exactly ten
NONE = 1e-7  # a share that only a logistic model's rounding keeps from 0
SHARES = ("mean", "lower", "upper")  # labels of a proportion, if the outcome has two values
INSTEAD = "Compare regimes that have some events, at a later horizon if there is one."


def score_limits(
    share: np.ndarray | float,
    size: np.ndarray | float,
    reach: np.ndarray | float,
    top: float = 1.0,
) -> tuple[np.ndarray, np.ndarray]:
    """Wilson's limits for a share of `size` subjects, with `reach` as the critical value.

    With one or two events his lower limit is too high. So where events are few it is corrected for
    continuity, and the upper limit likewise where few are free of them.
    """

    def lower(share: np.ndarray | float) -> np.ndarray:
        events = share * size
        events = np.maximum(events - 0.5 * (events < FEW_EVENTS), 0.0)
        half = reach * np.sqrt(events * (1 - events / (size * top)) + reach**2 / 4)
        least = np.maximum(events + reach**2 / 2 - half, 0.0)
        return least / (size + reach**2 / top) * (events > 0)

    if np.isinf(top):
        return lower(share), (reach / 2 + np.sqrt(share * size + reach**2 / 4)) ** 2 / size
    return lower(share), 1 - lower(1 - share)


@dataclasses.dataclass(frozen=True)
class ScoreInterval(Interval):
    """For an estimate between two `ends`, as precise as a plain proportion of `size` subjects."""

    estimate: float
    ends: Limits
    size: float
    df: float = np.inf

    @property
    def share(self) -> float:
        unit, top = _unit_and_top(self.ends)
        return float(np.clip((self.estimate - self.ends[0]) / unit, 0.0, top))

    def limits(self, level: float) -> Limits:
        unit, top = _unit_and_top(self.ends)
        shares = np.array(score_limits(self.share, self.size, critical(level, self.df), top))
        lower, upper = self.ends[0] + shares * unit
        return float(min(lower, self.estimate)), float(max(upper, self.estimate))


class FewEventsInterval(CombinedInterval):
    method: ClassVar[str] = "from score limits, since few have the event, or few are free of it"


@dataclasses.dataclass(frozen=True)
class FewCountedInterval(Interval):
    """Limits that lie the share `weight` of the way from the `usual` ones to those for few."""

    estimate: float
    for_few: Interval
    usual: Interval
    weight: float

    method: ClassVar[str] = "from score limits, since the events are few, or do not vary"

    def limits(self, level: float) -> Limits:
        own, usual = np.array(self.for_few.limits(level)), np.array(self.usual.limits(level))
        lower, upper = between(own, usual, self.weight)
        return float(lower), float(upper)


def between(for_few: np.ndarray, usual: np.ndarray, weight: np.ndarray | float) -> np.ndarray:
    """The weighted mean of two limits, in which one with no weight may be infinite or missing."""
    some, others = np.where(weight > 0, for_few, 0.0), np.where(weight < 1, usual, 0.0)
    return weight * some + (1 - weight) * others


def _unit_and_top(ends: Limits) -> tuple[float, float]:
    """What makes an estimate a share, and the greatest value of that."""
    return (1.0, np.inf) if np.isinf(ends[1]) else (ends[1] - ends[0], 1.0)


def is_flat(share: Any, se: Any, top: float = 1.0) -> np.ndarray:
    """Whether a proportion has no standard error to go by."""
    if np.isinf(top):
        return (share <= NONE) | (se <= NONE * share)
    return np.minimum(share * (1 - share), se) <= NONE


def plain_size(share: Any, se: Any, top: float = 1.0) -> np.ndarray:
    """The number of subjects in whom a plain proportion would have this standard error."""
    if np.isinf(top):
        return share / np.maximum(se, NONE**2) ** 2
    return share * (1 - share) / np.maximum(se, NONE) ** 2


def scarcity(share: Any, size: Any, top: float = 1.0) -> np.ndarray:
    """The weight of the score limits: 1 where the events are few, and 0 where they are many.

    Counts are skewed, so the limits of their difference are far from symmetric at ten events. The
    weight falls steadily from there to twice as many, or a step would pass for a tipping point.
    """
    if np.isinf(top):
        return np.clip(2 - share * size / FEW_EVENTS, 0.0, 1.0)
    return 1.0 * (np.minimum(share, top - share) * size < FEW_EVENTS)


def ends_of(part: Part, label: Label) -> Limits | None:
    """The least and the greatest value of a target that is a proportion, or made of events."""
    if isinstance(part.model, RestrictedMean):
        return 0.0, float(part.model.span)
    if label.name in ("risk", "cdf", *COUNTS) and part.setup.targets.names_its_labels:
        return 0.0, np.inf if label.name in COUNTS else 1.0
    return part.setup.targets.outcome_values if label.name in SHARES else None


@runtime_checkable
class _PerUnitOfTime(Protocol):
    """A model of a rate, whose longest time at risk is the sum of these."""

    certain: Array
    widths: Array


class Proportion(NamedTuple):
    ends: Limits
    followed: Callable[[], float]  # the effective number in whom an event would have been seen


def intervals(
    analysis: Analysis, found: Inferred, scales: Sequence[Scale], time: float | None
) -> dict[int, Interval]:
    """For the labels that rest on a proportion with few events. Risks are read at `time`."""
    if not analysis.corrects:
        return {}
    targets = [(part, label) for part in analysis.parts for label in part.labels]
    proportions = {
        i: Proportion(ends, functools.partial(_size_followed, analysis, *target, time))
        for i, target in enumerate(targets)
        if (ends := ends_of(*target)) is not None
    }

    for (part, label), value in zip(targets, found.basic.values, strict=False):
        if label.name in ("risk", *COUNTS) and abs(value) <= NONE and any(find(Bias, part.model)):
            raise IdentificationError(
                f"The {label.name}{part.place} is 0. eta multiplies a {label.name}, so it would "
                f"leave this one and its interval as they are, whatever the bias. {INSTEAD}"
            )

    if not proportions:
        return {}

    def df(slopes: np.ndarray) -> float:
        return _between_clusters(analysis, [targets[i] for i in np.flatnonzero(slopes)])

    clustered = analysis.subjects.sample.unit_count < np.count_nonzero(analysis.subjects.weights)
    usual = found.reported.walds(scales)
    return of_functions(
        found.basic, proportions, analysis.reported, usual, df if clustered else None
    )


def of_functions(
    basic: Estimated,
    proportions: Mapping[int, Proportion],
    reported: Map,
    usual: Sequence[WaldInterval],
    df: Callable[[np.ndarray], float] | None,
) -> dict[int, Interval]:
    """By position among the `reported`. With clusters, `df` gives theirs from its slopes.

    Without, a score limit needs none, since it allows for a binomial variance being estimated.
    """
    inputs: list[Interval] = list(map(WaldInterval, basic.values, basic.se, basic.df))
    few: dict[int, tuple[ScoreInterval, float]] = {}
    covariance = basic.covariance.copy()
    for i, proportion in proportions.items():
        score, weight, flat = _scored(basic, i, proportion, clustered=df is not None)
        counted = np.isinf(score.ends[1])
        inputs[i] = (
            WaldInterval(score.estimate, basic.se[i], score.df, "count") if counted else score
        )
        if flat:  # what is left of its correlations is rounding
            covariance[i] = covariance[:, i] = 0.0
        if weight > 0:
            few[i] = score, weight
    result: dict[int, Interval] = {}
    for k, slopes in enumerate(reported(basic.values)[1] if few else ()):
        if not (used := [i for i in few if slopes[i]]):
            continue
        own = list(inputs)
        for i in used:
            score, weight = few[i]
            score = dataclasses.replace(score, df=np.inf if df is None else df(slopes))
            own[i] = (
                score if weight == 1 else FewCountedInterval(score.estimate, score, own[i], weight)
            )
        combined = FewEventsInterval(
            own, component(reported, k), slopes, covariance, usual[k].scale
        )
        result[k] = combined
        if any(np.isinf(proportions[i].ends[1]) for i in used):
            weight = max(few[i][1] for i in used)
            result[k] = FewCountedInterval(combined.estimate, combined, usual[k], weight)
    return result


def _scored(
    basic: Estimated, i: int, proportion: Proportion, clustered: bool
) -> tuple[ScoreInterval, float, bool]:
    """The score interval of one estimate, its `scarcity`, and whether the estimate `is_flat`."""
    ends, followed = proportion
    unit, top = _unit_and_top(ends)
    share, se = (basic.values[i] - ends[0]) / unit, basic.se[i] / unit
    if is_flat(share, se, top):
        return ScoreInterval(basic.values[i], ends, followed(), basic.df[i]), 1.0, True
    size = float(plain_size(share, se, top))
    if clustered and scarcity(share, plain := min(size, followed()), top):
        size = plain  # clusters that happen to be alike add no precision
    # Many events in a few subjects call for t, as their spread is in doubt.
    weight = scarcity(share, max(size, followed()) if np.isinf(top) else size, top)
    return ScoreInterval(basic.values[i], ends, size, basic.df[i]), float(weight), False


def _members(analysis: Analysis, part: Part, label: Label) -> np.ndarray:
    """Marks the part's members whom a target is about."""
    subjects = analysis.subjects
    if part.arm is None and label.arm is not None:
        return subjects.arm[part.members] == subjects.arms.index(label.arm)
    return np.ones(len(part.members), bool)


def _between_clusters(analysis: Analysis, targets: Sequence[tuple[Part, Label]]) -> float:
    """The degrees of freedom among the clusters that inform these targets."""
    sample = analysis.subjects.sample
    members = np.concatenate([x.members[_members(analysis, x, label)] for x, label in targets])
    counts = [np.isin(group, sample.units[members]).sum() for group in sample.groups]
    return float(max(sum(count - 1 for count in counts if count), 1))


def _size_followed(analysis: Analysis, part: Part, label: Label, time: float | None) -> float:
    """`number_followed`, or for a rate the time for which so many are at risk."""
    exposure = part.setup.targets.exposures.get(label.arm, 1.0)
    if isinstance(model := part.model, _PerUnitOfTime):
        exposure = float(model.certain) + np.asarray(model.widths).sum()
    return number_followed(analysis, part, label, time) * exposure


def number_followed(analysis: Analysis, part: Part, label: Label, time: float | None) -> float:
    """The effective number of subjects in whom an event would have been seen."""
    notes, line = part.solution.notes, part.setup.targets.timeline
    weights = analysis.subjects.weights[part.members] * _members(analysis, part, label)
    weights = weights * part.weights(part.solution)
    if FOLLOWER_WEIGHTS in notes:  # iterated regressions have no weights
        weights = weights * (part.everyone(notes[FOLLOWER_WEIGHTS]) > 0)
    size, risk = float(effective_number(weights)), next(find(RiskModel, part.model), None)
    if line is not None and risk is not None:
        size = min(size, line.number_followed(int(risk.last), time))
    return max(size, 1.0)
