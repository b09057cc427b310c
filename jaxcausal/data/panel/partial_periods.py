"""How follow-up that ends at any time is counted in whole periods.

A period's risk set has everyone whose event falls in it. Of those who are censored inside it, it
has as many as their time at risk amounts to. So its hazard is right, with no weight on any row.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxcausal import limits
from jaxcausal.columns import show, show_time
from jaxcausal.data.panel.endings import Reason
from jaxcausal.errors import DataError
from jaxcausal.wording import agreeing, counted

MOST_CELLS = 2 * 10**8  # subjects times periods
ROUNDING = 2e-7  # of a time that was stored in single precision, as a share of it
HIGHEST_RATE = 30.0  # of events in a period, for its exponential to be held


def require_size(periods: int, subjects: int, remedy: str) -> None:
    limits.require_at_most(periods, limits.PERIODS, "periods", remedy)
    limits.require_at_most(periods * subjects, MOST_CELLS, "periods of all subjects", remedy)


def slack_of(cuts: np.ndarray) -> float:
    """A time that is this near to a cut is on it."""
    return float(min(ROUNDING * np.abs(cuts).max(), 1e-3 * np.diff(cuts).min()))


class LastPeriods(NamedTuple):
    """By subject: how many rows they get, and what the last of those records."""

    rows: np.ndarray
    event: np.ndarray  # 1, 0, or NaN if the period is not seen
    competing: np.ndarray
    reason: np.ndarray  # each subject's `Reason`
    spread: bool  # most events fall inside their periods, and not at the ends
    remarks: tuple[str, ...]


@dataclasses.dataclass(frozen=True)
class Exits:
    """When and how each subject's follow-up ends."""

    time: np.ndarray
    event: np.ndarray
    competing: np.ndarray
    planned: np.ndarray  # known not to be lost
    arm: np.ndarray
    weights: np.ndarray
    treatment: np.ndarray  # the last, as a number

    def in_periods(self, cuts: np.ndarray) -> LastPeriods:
        """The periods lie between the `cuts`, and everyone enters at the first of those."""
        slack = slack_of(cuts)
        period = np.clip(np.searchsorted(cuts, self.time - slack) - 1, 0, len(cuts) - 2)
        start, end = cuts[period], cuts[period + 1]
        inside, beyond = self.time < end - slack, self.time > end + slack
        share = np.where(inside, np.maximum(self.time - start, 0) / (end - start), 1.0)
        event, competing = self.event & ~beyond, self.competing & ~beyond
        censored = inside & ~event & ~competing

        unfinished, remarks = self._unfinished(period, inside, censored), []
        if unfinished.any():
            remarks.append(self._describe_unfinished(unfinished, event, start, end, cuts[0]))
        event, competing, censored = (x & ~unfinished for x in (event, competing, censored))
        kept = self._kept(period, share, censored, censored, event | competing)
        if censored.any():
            remarks.append(
                f"{counted(censored.sum(), 'subject is', 'subjects are')} censored inside a "
                f"period. To match their time at risk, {kept.sum():,} of them "
                f"{agreeing(kept.sum(), 'counts', 'count')} in its risk set."
            )
        # The end of the study is no loss: the subject's rows just stop, after a whole period.
        unseen = censored & ~kept
        stops = unfinished | (unseen & self.planned & (period > 0))
        reason = np.where(self.planned | unfinished, Reason.PLANNED, Reason.LOST).astype(np.int8)
        reason[self._kept(period, share, competing, competing | censored, event)] = Reason.COMPETING
        status = np.where(unseen & ~stops, np.nan, event)
        spread = bool(np.sum(event & inside) >= np.sum(event & ~inside))
        return LastPeriods(period + 1 - stops, status, competing, reason, spread, tuple(remarks))

    def _unfinished(
        self, period: np.ndarray, inside: np.ndarray, censored: np.ndarray
    ) -> np.ndarray:
        """Who enters a period to whose end nobody in their arm is followed, so it has no risk."""
        unfinished, weighed = np.zeros(len(period), bool), self.weights > 0
        for arm in np.unique(self.arm[weighed]):
            own = self.arm == arm
            final = own & (period == period[own & weighed].max())
            if inside[final & weighed].all() and censored[final & weighed].any():
                unfinished |= final
        return unfinished

    def _describe_unfinished(
        self, who: np.ndarray, event: np.ndarray, start: np.ndarray, end: np.ndarray, origin: float
    ) -> str:
        i = np.flatnonzero(who)[start[who].argmin()]
        longest = show_time(self.time[who & (self.arm == self.arm[i])].max())
        anywhere = self.time.max() < end[i]
        problem = (
            f"Nobody{'' if anywhere else ' in one arm'} is followed to the end of the period from "
            f"{show(start[i])} to {show(end[i])}"
        )
        if start[i] == origin:
            raise DataError(f"{problem}, the first. Make it end by {longest}.")
        events = np.sum(event & who)
        return (
            f"{problem}, so it is left out{'' if anywhere else ' there'}. Such periods hold "
            f"{counted(events, 'event')}. To use {agreeing(events, 'it', 'them')}, make a period "
            f"end at {longest}."
        )

    def _kept(
        self,
        period: np.ndarray,
        share: np.ndarray,
        candidates: np.ndarray,
        censored: np.ndarray,
        fails: np.ndarray,
    ) -> np.ndarray:
        """Those of the censored `candidates` who count as at risk throughout their last period.

        A running total of what each is worth picks them evenly, within arm, period and treatment.
        """
        kept = np.zeros(len(period), bool)
        for arm in np.unique(self.arm[candidates]):
            own = np.flatnonzero((self.arm == arm) & (self.weights > 0))
            own = own[np.argsort(period[own], kind="stable")]
            total = 0.5
            for m in np.unique(period[own[candidates[own]]]):
                low, high = np.searchsorted(period[own], [m, m + 1])
                last = own[low:high]
                who = last[candidates[last]]
                who = who[np.lexsort((share[who], self.weights[who], self.treatment[who]))]
                failures, exits = (np.sort(share[last[x[last]]]) for x in (fails, censored))
                worth = _worth(share[who], failures, exits, len(own) - low)
                totals = np.cumsum(np.append(total, worth))
                kept[who], total = np.diff(np.floor(totals)) > 0, totals[-1] % 1
        return kept


def _worth(times: np.ndarray, failures: np.ndarray, exits: np.ndarray, size: int) -> np.ndarray:
    """As how much of a subject someone counts, who is censored at each of these times.

    Times are shares of the period, which `size` subjects start. The worth is the odds of the event
    by that time over those by the period's end: about the share of the period, if the hazard is
    constant. The censored are taken to fail at the period's mean rate after their `exits`.
    """
    if not len(failures):
        return times
    exposure = size - np.sum(1 - failures) - np.sum(1 - exits)
    rate = len(failures) / max(exposure, len(failures) / HIGHEST_RATE)
    at = np.append(times, 1.0)
    gone = np.searchsorted(exits, at, side="right")
    spared = np.exp(-rate * at) * np.append(0, np.cumsum(np.exp(rate * exits)))[gone]
    failed = np.searchsorted(failures, at, side="right") + gone - spared
    odds = failed / np.maximum(size - failed, np.finfo(float).eps)
    return np.clip(odds[:-1] / odds[-1], 0, 1)
