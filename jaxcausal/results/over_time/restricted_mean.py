"""The area under a survival curve."""

from __future__ import annotations

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jaxcausal.analysis.analysis import Part
from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.timeline import RiskModel, Timeline
from jaxcausal.columns import show
from jaxcausal.engine.arrays import Array, shared
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.errors import IdentificationError, SpecificationError
from jaxcausal.sensitivity_parameters import selecting_on_outcome


class RestrictedMean(Model):
    """The time from the origin to a limit, less the area under the step function of the risk."""

    model: RiskModel
    widths: Array = shared()  # for how long each time's risk holds, before the limit
    span: Array = shared()
    # alpha3 and phi3 concern the event by the limit. Between two times, the area is interpolated
    # between those for the nearer time and for this `other`, so that it has no jump at either.
    other: Array | None = shared(default=None)
    share: Array = shared(default=0.0)

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        area = self.widths @ self.model.path(solve, weights, sensitivity)
        if self.other is None:
            return (self.span - area)[None]

        def selected_by(solve: Solver, _: None, last: Array) -> tuple[None, Array]:
            path = self.model.replace(last=last).path(solve, weights, sensitivity)
            solve.reports.clear()
            return None, self.widths @ path

        _, other = solve.scan("risks at the other time", selected_by, None, jnp.ravel(self.other))
        return self.span - (1 - self.share) * area - self.share * other


def latest_limit(timeline: Timeline) -> float:
    """A period's risk holds until the next period. The last one's holds for one more step."""
    clock = timeline.clock
    if timeline.settled:
        return np.inf
    if not timeline.discrete or timeline.spread_from is not None:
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
    before = int(np.searchsorted(timeline.clock, limit, side="left"))
    if timeline.spread_from is not None:
        return min(before, len(timeline.clock) - 1)
    return max(before - 1, 0)


def selected_at(timelines: Sequence[Timeline], limit: float) -> float:
    """The position by which alpha3 and phi3 concern the event: the limit's, if all get so far."""
    ends = [
        max(x.last_known, np.flatnonzero(x.at_risk)[-1]) if x.can_extend else x.last_known
        for x in timelines
    ]
    clock = timelines[0].clock
    return float(min(np.interp(limit, clock, np.arange(len(clock))), *ends))


def restricted_mean(part: Part, limit: float, last: float) -> Part:
    timeline = part.setup.targets.timeline
    assert timeline is not None
    if limit > latest_limit(timeline):
        raise IdentificationError(
            f"After {timeline.when(timeline.reach)}, {timeline.ends_because}{part.place}. Choose a "
            f"limit of at most {show(latest_limit(timeline))}."
        )
    widths = _widths(timeline, limit)
    if timeline.settled:
        last, final = min(last, timeline.reach), timeline.reach
        widths = np.append(widths[:final], widths[final:].sum())
    model = RestrictedMean(
        model=part.model.replace(last=round(last)),
        widths=np.pad(widths, (0, timeline.size - len(widths))),
        span=limit - timeline.origin,
    )
    selects = part.model.selects_on_status and selecting_on_outcome(part.settings)
    if selects and (beyond := last - round(last)):
        model = model.replace(other=round(last) + int(np.sign(beyond)), share=abs(beyond))
    return part.derive(model, [Label("rmst")])


def _widths(timeline: Timeline, limit: float) -> np.ndarray:
    """The risk is a step function, or rises evenly through periods that were cut from time."""
    ends = timeline.clock
    if timeline.spread_from is None:
        return np.diff(np.minimum(np.append(ends, np.inf), limit))
    starts = np.append(timeline.spread_from, ends[:-1])
    within = np.clip(limit - starts, 0, ends - starts)
    lost = np.maximum(limit - ends, 0) + within**2 / (2 * (ends - starts))  # to a period's event
    return -np.diff(lost, append=0.0)
