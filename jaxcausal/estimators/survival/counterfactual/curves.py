"""The Kaplan-Meier curves of a fit's counterfactual times, read at any times."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from jaxcausal.analysis.analysis import Analysis, Part
from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.risk_window import default_horizon
from jaxcausal.analysis.timeline import Timeline
from jaxcausal.columns import show
from jaxcausal.errors import IdentificationError, SpecificationError
from jaxcausal.estimators.survival.counterfactual.times import (
    TIME_SAMPLES,
    TIMES,
    CounterfactualTimes,
    KaplanMeierAt,
    TimeSample,
)
from jaxcausal.estimators.survival.kaplan_meier import kaplan_meier
from jaxcausal.keywords import Time
from jaxcausal.results import meanings
from jaxcausal.results.intervals import bootstrap
from jaxcausal.results.intervals.inference import checked_count, checked_draws
from jaxcausal.results.meanings import Meanings
from jaxcausal.results.over_time.curve_estimates import CurveEstimates, Trajectory, rising_numbers

# From a part to its model of counterfactual times, with a `risk` label for each sample.
Sampler = Callable[[Part], tuple[CounterfactualTimes, list[Label]]]


@dataclasses.dataclass(frozen=True)
class CounterfactualCurves:
    """One curve for each sample of each part. Times count from entry."""

    analysis: Analysis
    sampler: Sampler
    about: str  # says whose times these are

    def read(self, times: np.ndarray, name: str = "risk") -> Analysis:
        """An analysis whose targets are each curve's `risk` or `rmst` at each time, padded."""
        if self.analysis.adjustment is not None:
            raise SpecificationError(
                "Curves of counterfactual times are steps in psi, so they cannot take the "
                "adjustment of this fit. Ask for them before adjusted()."
            )
        padded = np.pad(np.asarray(times, float), (0, -len(times) % TIMES), mode="edge")

        def derive(part: Part) -> Part:
            model, labels = self.sampler(part)
            reader = KaplanMeierAt(model=model, times=padded, restricted_mean=name == "rmst")
            return part.derive(reader, [label._replace(name=name) for label in labels])

        return self.analysis.derived(derive)

    def at(self, time: float, name: str) -> tuple[Analysis, Meanings]:
        """The curves and their differences at one time."""
        for label, line in self.timelines.items():
            if not line.is_reached(time):
                raise IdentificationError(
                    f"The curve of {label} {_ending(line)} Choose a time no later than that."
                )
        found = self.read(np.array([time]), name)
        assert found.matrix is not None
        matrix = np.kron(found.matrix, np.eye(1, TIMES))
        return dataclasses.replace(found, matrix=matrix), _meanings(found)

    @functools.cached_property
    def at_origin(self) -> Analysis:
        return self.read(np.zeros(1))

    @functools.cached_property
    def samples(self) -> dict[Label, TimeSample]:
        """At the estimate, with the weights on the scale of the subjects' own."""
        found, labels = {}, iter(self.at_origin.labels)
        for part in self.at_origin.parts:
            total = self.analysis.subjects.weights[part.members].sum()
            for time, event, weight in part.solution.notes[TIME_SAMPLES]:
                kept = weight > 0
                found[next(labels)] = TimeSample(time[kept], event[kept], weight[kept] * total)
        return found

    @functools.cached_property
    def timelines(self) -> dict[str, Timeline]:
        times = np.unique(np.concatenate([[0.0], *(x.time for x in self.samples.values())]))
        found = {}
        for label, sample in self.samples.items():
            line = Timeline.continuous(
                "time",
                pd.Index(times),
                np.zeros(len(sample.time)),
                np.sort(sample.time),
                np.sort(sample.time[sample.event]),
                ends_because="nobody is at risk, once the times are adjusted and recensored",
            )
            found[str(label)] = dataclasses.replace(line, endings=line.events)
        return found

    @property
    def horizon(self) -> float:
        """The last time at which every curve has enough at risk."""
        lines = list(self.timelines.values())
        return float(lines[0].clock[default_horizon(lines)])

    def number(self, time: Time) -> float:
        return next(iter(self.timelines.values())).number(time)

    def estimates(self, times: Sequence[Time] | None, draws: int, seed: int) -> CurveEstimates:
        """Every curve and difference, with the covariance of bootstrap replicates."""
        lines = list(self.timelines.values())
        clock = lines[0].clock if times is None else self._rising(times)
        sampled = np.arange(len(clock))
        if times is None and len(clock) > TIMES:  # closer at both ends, where variances change fast
            share = (1 - np.cos(np.linspace(0, np.pi, TIMES))) / 2
            sampled = np.unique(np.round(share * (len(clock) - 1)).astype(int))
        matrix, named = self.at_origin.matrix, _meanings(self.at_origin)
        assert matrix is not None
        replicates = self._replicates(clock[sampled], draws, seed)
        risks = np.array(
            [_risks(*x, clock) for x in zip(self.samples.values(), lines, strict=True)]
        )
        # Greenwood's terms, for Satterthwaite's degrees of freedom. They count subjects unweighted.
        steps = np.array([x.events / np.maximum(x.at_risk, 1.0) ** 2 for x in lines])
        squares = steps / np.array([np.maximum(x.at_risk, 1.0) ** 2 for x in lines])
        position = np.searchsorted(lines[0].clock, clock, "right") - 1
        events = np.cumsum([x.events for x in lines], axis=1)[:, position]
        trajectories = {}
        for name, row in zip(named, matrix, strict=True):
            used = np.flatnonzero(row)
            estimate = row[used] @ risks[used]
            covariance = np.atleast_2d(np.cov(row @ replicates, rowvar=False))
            se = np.interp(np.arange(len(clock)), sampled, np.sqrt(np.diag(covariance)))
            total, spread = (np.cumsum(x[used].sum(axis=0))[position] for x in (steps, squares))
            line = self.timelines.get(name)
            trajectories[name] = Trajectory(
                estimate=estimate,
                se=np.where(np.isnan(estimate), np.nan, se),
                covariance=covariance,
                sampled=sampled,
                band_df=(2 * total**2 / np.maximum(spread, 1e-300))[sampled],
                events=events[used].min(axis=0),
                followed=None if line is None else line.numbers_followed(position, times),
            )
        notes = [self.about, f"Each of {draws:,} bootstrap replicates estimates psi again."]
        notes += [
            f"The curve of {name} {_ending(line)}"
            for name, line in self.timelines.items()
            if line.last_known < len(line.times) - 1
        ]
        shown = pd.Index(clock if times is None else list(times))
        return CurveEstimates("time", shown, trajectories, notes, self.timelines, continuous=True)

    def table(self) -> pd.DataFrame:
        """The `time`, `parameter` and `estimate` of each curve, which take no bootstrap."""
        tables = [
            kaplan_meier(*sample).assign(parameter=str(label), estimate=lambda x: 1 - x["survival"])
            for label, sample in self.samples.items()
        ]
        return pd.concat(tables, ignore_index=True)[["time", "parameter", "estimate"]]

    def _rising(self, times: Sequence[Time]) -> np.ndarray:
        clock = rising_numbers(next(iter(self.timelines.values())), times)
        if not any(line.is_reached(clock[0]) for line in self.timelines.values()):
            raise IdentificationError(
                f"Nobody is at risk at time {show(clock[0])}. Choose earlier times."
            )
        return clock

    def _replicates(self, times: np.ndarray, draws: int, seed: int) -> np.ndarray:
        """Replicates by curves by times."""
        draws, seed = checked_draws(draws), checked_count("seed", seed, 0)
        analysis = dataclasses.replace(self.read(times), matrix=None)
        chunks = analysis.subjects.sample.bootstrap(draws, seed)
        values = bootstrap.resample(analysis, chunks, draws, "Bootstrap", None)[:, 0]
        solved = bootstrap.solved_rows(
            values, "bootstrap replicates", "so the intervals may be too narrow"
        )
        return values[solved].reshape(solved.sum(), len(self.samples), -1)[..., : len(times)]


def _ending(line: Timeline) -> str:
    return f"ends at time {line.clock[line.reach]:.6g}: after it, {line.ends_because}."


def _meanings(analysis: Analysis) -> Meanings:
    return meanings.of_analysis(analysis, "lower", None, None, [])


def _risks(sample: TimeSample, line: Timeline, times: np.ndarray) -> np.ndarray:
    """NaN after the last subject, unless everyone has had the event."""
    table = kaplan_meier(*sample)
    survival = table["survival"].to_numpy()[np.searchsorted(table["time"], times, "right") - 1]
    return np.where((times <= sample.time.max()) | line.settled, 1 - survival, np.nan)
