"""Whether start-stop rows follow each subject beyond the events that recur."""

from __future__ import annotations

import numpy as np

from jaxcausal.data.episodes.histories import Histories
from jaxcausal.errors import DataError

FEWEST = 5  # times, for a pattern among them to mean something


def require_follow_up_after_events(cohort: Histories) -> None:
    """Whoever leaves the risk sets at their last event takes their event-free time with them."""
    assert cohort.counts is not None
    if cohort.subjects.is_subgroup or (cohort.grid is not None and len(cohort.grid) > 1):
        return
    ends_with_event = cohort.counts[cohort.closes] > 0
    followed_on = cohort.has_event(None) & ~ends_with_event
    cut = ends_with_event & ~cohort.competing
    if not np.any(followed_on & ~cohort.competing) and len(np.unique(cohort.exit[cut])) >= FEWEST:
        raise DataError(
            f"Every survivor{cohort.place} who has an event (column {cohort.roles.event!r}) is "
            f"followed no further than their last (such as {cohort.who(cut)}), so the mean count "
            "would be wrong. Add a row with no event, from each last event to the end of "
            "follow-up. If the column is a total over follow-up, use jc.NegativeBinomial. For the "
            "time to a first event, leave out recurrent=True."
        )
