"""Refusing the methods for a first event to a count, and those for a count to anything else."""

from __future__ import annotations

from jaxcausal.errors import SpecificationError
from jaxcausal.results.fit import Fit

INSTEAD = {
    "rmst": "rate() gives the events for each unit of time alive",
    "hazard_ratio": "rate_ratio() compares the rates of events",
    "logrank": "rate_ratio() tests whether the rates of events are equal",
}


def counts_events(fit: Fit) -> bool:
    """Whether the fit's outcome is an event that recurs."""
    return fit._task.outcome.quantity == "count"


def require_first_event(fit: Fit, method: str) -> None:
    if counts_events(fit):
        instead = INSTEAD.get(method, "ratio() compares the mean counts")
        raise SpecificationError(
            f"{method}() is for an event that happens once, but this fit counts events that recur. "
            f"For those, {instead}."
        )


def require_count(fit: Fit, method: str) -> None:
    if not counts_events(fit):
        once = " For an event that happens once, use hazard_ratio() or rmst()."
        raise SpecificationError(
            f"{method}() is for events that recur: give a Panel count=, or Episodes recurrent=True."
            + once * fit._task.outcome.cumulative
        )
