"""The area under a survival curve."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jaxcausal.columns import show
from jaxcausal.engine.arrays import Array, shared
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.errors import IdentificationError, SpecificationError
from jaxcausal.results.analysis import Part
from jaxcausal.results.labels import Label
from jaxcausal.results.timeline import RiskModel, Timeline


class RestrictedMean(Model):
    """The time from the origin to a limit, less the area under the step function of the risk."""

    model: RiskModel
    widths: Array = shared()  # for how long each time's risk holds, before the limit
    span: Array = shared()

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        return (self.span - self.widths @ self.model.path(solve, weights, sensitivity))[None]


def latest_limit(timeline: Timeline) -> float:
    """A period's risk holds until the next period. The last one's holds for one more step."""
    clock = timeline.clock
    if timeline.settled:
        return np.inf
    if not timeline.discrete:
        return float(clock[timeline.reach])
    step = clock[-1] - clock[-2] if len(clock) > 1 else 1.0
    return float(np.append(clock, clock[-1] + step)[timeline.reach + 1])


def last_needed(timeline: Timeline, limit: float) -> int:
    """The position of the last time whose risk enters the area."""
    if limit <= timeline.origin:
        raise SpecificationError(
            f"A restricted mean runs from {timeline.name} {show(timeline.origin)}, so its limit "
            "must be later than that."
        )
    return max(int(np.searchsorted(timeline.clock, limit, side="left")) - 1, 0)


def selected_at(timelines: Sequence[Timeline], limit: float) -> int:
    """The position by which alpha3 and phi3 concern the event: the limit's, if all get so far."""
    ends = [
        max(x.last_known, np.flatnonzero(x.at_risk)[-1]) if x.can_extend else x.last_known
        for x in timelines
    ]
    return int(np.clip(np.searchsorted(timelines[0].clock, limit, side="right") - 1, 0, min(ends)))


def restricted_mean(part: Part, limit: float, last: int) -> Part:
    timeline = part.setup.timeline
    assert timeline is not None
    if limit > latest_limit(timeline):
        raise IdentificationError(
            f"After {timeline.when(timeline.reach)}, {timeline.ends_because}{part.place}. Choose a "
            f"limit of at most {show(latest_limit(timeline))}."
        )
    widths = np.diff(np.minimum(np.append(timeline.clock, np.inf), limit))
    if timeline.settled:
        last, final = min(last, timeline.reach), timeline.reach
        widths = np.append(widths[:final], widths[final:].sum())
    model = RestrictedMean(
        model=part.model.replace(last=last),
        widths=np.pad(widths, (0, timeline.size - len(widths))),
        span=limit - timeline.origin,
    )
    return part.derive(model, [Label("rmst")])
