"""Events that recur, counted period by period in a Panel."""

from __future__ import annotations

import dataclasses

from jaxcausal.outcomes.event_by_period import EventByPeriod


@dataclasses.dataclass(frozen=True, kw_only=True)
class CountByPeriod(EventByPeriod):
    """Its mean count through a period includes that period."""

    role = "count"
    quantity = "count"
    advice = (
        "For a mean count, use ITT, PerProtocol, IPCW, IPW, ICE, DoublyRobust, GFormula or MSM."
    )
