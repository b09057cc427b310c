"""Whether the rows record events that recur as a mean count needs them."""

from __future__ import annotations

import numpy as np

from jaxcausal.data.episodes.histories import Histories
from jaxcausal.data.layout import Followed
from jaxcausal.errors import DataError
from jaxcausal.formulas.syntax import quoted

FEWEST = 5  # times, for a pattern among them to mean something
NEVER_FALLS = 30  # rows after one with events, for none of them to have fewer by design


def refuse_totals(cohort: Followed, counts: np.ndarray) -> None:
    """A total so far, or a subject's total on every row, never falls. `counts` are by row."""
    name, earlier = str(cohort.roles.event), np.roll(counts, 1)
    after = (cohort.rows.position > 0) & (earlier > 0) & ~np.isnan(counts)
    if cohort.subjects.is_subgroup or "*" in name or cohort.count(after) < NEVER_FALLS:
        return
    if not cohort.any(after & (counts < earlier)) and np.ptp(cohort.extent(counts[after])) > 0:
        own, steps = f"1 * {quoted(name)}", f"{quoted(name)} - lag({quoted(name)})"
        raise DataError(
            f"Column {name!r} never falls within a subject{cohort.place}, so it looks like a "
            f"total, and not each row's own events. For a total so far, give {steps!r} in its "
            "place. For a total over follow-up, keep one row for each subject, and use "
            f"jc.NegativeBinomial. If these are each row's own, say so with {own!r}."
        )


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
