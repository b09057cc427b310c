"""Events that recur at any moment, in Episodes."""

from __future__ import annotations

import dataclasses

from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.recurrences import refuse_totals, require_follow_up_after_events
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.outcomes.event_in_time import EventInTime


@dataclasses.dataclass(frozen=True, kw_only=True)
class CountInTime(EventInTime):
    """Its mean count through a time includes the events at that time."""

    role = "recurrent"
    quantity = "count"
    advice = (
        "For a mean count, use ITT, PerProtocol, IPCW or IPW, and for a rate NegativeBinomial. For "
        "the time to the first event, keep each subject's rows up to it, and leave out "
        "recurrent=True."
    )

    def check(self, cohort: Histories, setup: Setup) -> None:
        refuse_totals(cohort, cohort.events_at_stop)
        if self.horizon is not None or not cohort.opens.all():  # else totals are all that is read
            require_follow_up_after_events(cohort)

    def _spread(self, cohort: Histories) -> float:
        return float(cohort.events_by(None).std())
