"""How follow-up that ends at any time is counted in whole periods, when events recur.

Part of a period has too few events, so a period is not seen for whoever is censored inside it. That
alone would leave too many deaths, since some who die in it would have been censored later. As many
of those are not seen either.
"""

from __future__ import annotations

import numpy as np

from jaxcausal.columns import show, show_time
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.data.panel.endings import Reason
from jaxcausal.data.panel.partial_periods import LastPeriods, slack_of
from jaxcausal.errors import DataError
from jaxcausal.models.product_limit import survival
from jaxcausal.wording import agreeing, counted


def period_of(times: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """A time on a cut is in the period that it ends."""
    return np.clip(np.searchsorted(cuts, times - slack_of(cuts)) - 1, 0, len(cuts) - 2)


def whole_periods(histories: Histories, cuts: np.ndarray, planned: np.ndarray) -> LastPeriods:
    """The `event` of a last period is 0 if it is seen. `planned` marks those who are not lost."""
    exit, dies, weights = histories.exit, histories.competing, histories.subjects.weights
    period = period_of(exit, cuts)
    complete = cuts[period + 1] - slack_of(cuts)
    censored, planned = ~dies & (exit < complete), planned.copy()
    unseen, at_random = censored.copy(), censored
    if histories.end is not None:  # it tells which of the dead the end of the study would censor
        unseen |= (cut_short := histories.end < complete)
        planned, at_random = planned | cut_short, censored & ~cut_short
    for arm in np.unique(histories.subjects.arm[weights > 0]):
        own, carried = (histories.subjects.arm == arm) & (weights > 0), 0.5
        for m in np.unique(period[own & at_random]):
            last = own & (period == m) & (at_random | ~unseen)
            dead = np.flatnonzero(last & dies)
            dead = dead[np.argsort(exit[dead], kind="stable")]
            exits, later = np.sort(exit[last]), np.sum(own & (period > m))
            chances = _censored_later(exit[dead], exit[last & at_random], exits, later)
            totals = np.cumsum(np.append(carried, chances))
            unseen[dead], carried = np.diff(np.floor(totals)) > 0, totals[-1] % 1
            planned[dead] = planned[last & at_random].all()
        final = own & (period == period[own].max())
        if unseen[final].all():
            _require_one_period(cuts, period[own].max(), exit[own].max())
            planned |= final
    stops = unseen & planned & (period > 0)  # the end of the study is no loss
    return LastPeriods(
        rows=period + 1 - stops,
        event=np.where(unseen & ~stops, np.nan, 0.0),
        competing=dies & ~unseen,
        reason=np.where(planned, Reason.PLANNED, Reason.LOST).astype(np.int8),
        spread=bool(np.sum(dies & (exit < complete)) >= np.sum(dies & (exit >= complete))),
        remarks=_remarks(histories, period_of(histories.stop, cuts), period, unseen),
    )


def _censored_later(
    deaths: np.ndarray, censorings: np.ndarray, exits: np.ndarray, later: int
) -> np.ndarray:
    """The chance of being censored in the rest of the period, from the time of each death.

    The `exits` in it are in order, and `later` more subjects are followed beyond it.
    """
    times, counts = np.unique(censorings, return_counts=True)
    at_risk = later + len(exits) - np.searchsorted(exits, times, "right") + counts
    staying = np.append(survival((counts / at_risk)[::-1])[::-1], 1.0)
    return 1 - staying[np.searchsorted(times, deaths)]


def _require_one_period(cuts: np.ndarray, final: int, longest: float) -> None:
    if final == 0:
        raise DataError(
            f"In some arm nobody is followed to the end of the period from {show(cuts[0])} to "
            f"{show(cuts[1])}, the first. Make it end by {show_time(longest)}."
        )


def _remarks(
    histories: Histories, of_rows: np.ndarray, period: np.ndarray, unseen: np.ndarray
) -> tuple[str, ...]:
    if not unseen.any():
        return ()
    assert histories.counts is not None
    subject, dead = histories.subject, np.sum(unseen & histories.competing)
    events = histories.counts @ (unseen[subject] & (of_rows == period[subject]))
    remark = (
        f"For {counted(unseen.sum(), 'subject')}, follow-up would not cover the whole of the last "
        f"period, which is left out with its {counted(int(events), 'event')}."
    )
    if dead:
        remark += (
            f" {dead:,} of them {agreeing(dead, 'has', 'have')} the competing event in it, so that "
            "those are not overrepresented."
        )
    return (remark + " Narrower periods leave out less.",)
