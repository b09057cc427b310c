"""Events that recur at any moment, in Episodes."""

from __future__ import annotations

import dataclasses

from jaxcausal.outcomes.event_in_time import EventInTime


@dataclasses.dataclass(frozen=True, kw_only=True)
class CountInTime(EventInTime):
    """Its mean count through a time includes the events at that time."""

    role = "recurrent"
    quantity = "count"
    advice = "For a mean count, use ITT, PerProtocol, IPCW or IPW."
