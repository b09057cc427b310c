"""The rate of events while alive: the mean count, over the mean time alive."""

from __future__ import annotations

import numpy as np

from jaxcausal.analysis.analysis import Part
from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.period_lengths import period_lengths
from jaxcausal.analysis.timeline import RiskModel, Timeline
from jaxcausal.columns import show_time
from jaxcausal.engine.arrays import Array, shared
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.errors import SpecificationError
from jaxcausal.keywords import Time
from jaxcausal.results.fit import Fit
from jaxcausal.results.over_time.by_influence import ByInfluence
from jaxcausal.results.over_time.other_times import rechecked


class RateWhileAlive(Model):
    """The count at the model's `last` time, over the area under the chance of being alive."""

    model: RiskModel
    certain: Array = shared()  # the time that is lived before anyone can die
    widths: Array = shared()  # for how long the chance after each time holds, before the limit

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        count = self.model.estimate(solve, weights, sensitivity)
        with solve.repeating():
            alive = self.model.alive(solve, weights, sensitivity)
        return count / (self.certain + self.widths[: alive.size] @ alive)


def rate(counts: Fit, time: Time) -> Fit:
    """`counts` is the fit at that time."""
    curves = ByInfluence(counts)
    line = curves.timeline
    limit = line.number(time)
    if line.discrete:
        lengths = period_lengths(line, np.sum([x.events for x in curves.timelines], axis=0))
        certain, widths = _by_period(line, lengths[: line.position(time) + 1])
    else:
        certain, widths = _in_time(line, limit)
    if certain + widths.sum() <= 0:
        raise SpecificationError(
            f"A rate needs some time, so give one after {line.name} {show_time(line.origin)}."
        )

    def of_part(part: Part) -> Part:
        padded = np.pad(widths, (0, line.size - len(widths)))
        model = RateWhileAlive(model=part.model, certain=certain, widths=padded)
        return part.derive(model, [Label("rate")])

    analysis = curves.whole_path.derived(of_part)
    about = (
        f"rate is the mean count through {line.name} {show_time(time)}, over the mean time alive "
        f"in those {certain + widths.sum():.6g} units of {line.name}."
    )
    if (
        line.discrete
        and counts._task.data._roles.competing
        and counts._task.outcome.effect == "total"
    ):
        share = "whole" if line.spread_from is None else "half"
        about += f" The period of a competing event counts as a {share} one."
    return counts._derive(analysis, about=about, warnings=rechecked(counts, analysis))


def _in_time(line: Timeline, limit: float) -> tuple[float, np.ndarray]:
    return 0.0, np.diff(np.clip(np.append(line.clock, np.inf), line.origin, limit))


def _by_period(line: Timeline, lengths: np.ndarray) -> tuple[float, np.ndarray]:
    """Death comes after a period's events, or midway if the periods were cut from time."""
    late = lengths * (0.0 if line.spread_from is None else 0.5)
    early = lengths - late
    return float(early[0]), late + np.append(early[1:], 0.0)
