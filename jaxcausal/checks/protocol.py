"""Whether the data tell which treatment each arm was meant to take."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcausal.columns import first, show
from jaxcausal.data.episodes.episodes import Episodes
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.data.panel.panel import Panel
from jaxcausal.errors import SpecificationError
from jaxcausal.keywords import Level
from jaxcausal.wording import agreeing, counted

FAR_APART = 0.4  # between two arms' shares who do not start on 0
HARDLY_ANY = 0.05  # a share beside which half that gap is far
MOST = 0.5
EARLY = 0.1  # of the median follow-up: a first dose by then is how a subject starts
BEYOND_CHANCE = 4.0  # standard errors
DELAYED = (
    "Here first doses come after entry, so to allow for that wait, use to_panel() and give that "
    "arm a jc.GracePeriod in jc.IPW."
)


class Start(NamedTuple):
    """How the subjects of one arm begin."""

    arm: Level | None
    subjects: int
    others: int  # who do not start on 0
    alike: bool  # all start on the same treatment

    @classmethod
    def of(cls, cohort: Cohort | Histories, period: int = 0) -> Start:
        if isinstance(cohort, Histories):
            doses = cohort.dose[cohort.opens]
        else:
            doses = cohort.coded[:, period]
        doses = doses[~np.isnan(doses)]
        low, high = cohort.extent(doses)
        return cls(cohort.arm, int(cohort.total(len(doses))), cohort.count(doses != 0), low == high)

    @property
    def share(self) -> float:
        return self.others / max(self.subjects, 1)


def starts_of(cohorts: Sequence[Cohort | Histories]) -> list[Start]:
    """On a Panel, in the first period in which anyone is off 0: earlier ones may be a baseline."""
    off = [x.by_period(np.abs(x.coded) > 0) for x in cohorts if isinstance(x, Cohort)]
    period = first(np.sum(off, axis=0) > 0) if off else 0
    return [Start.of(x, period) for x in cohorts]


def early_starts(cohort: Histories) -> Start:
    """Counting those whose first dose comes soon after entry."""
    wait = cohort.start - cohort.entry[cohort.subject]
    early = (cohort.dose != 0) & (wait <= EARLY * np.median(cohort.exit - cohort.entry))
    return Start(cohort.arm, len(cohort.entry), len(np.unique(cohort.subject[early])), False)


def require_common_protocol(data: Panel | Episodes) -> None:
    """For a regime that is 0 only by default: ask, if most of one arm start on another level."""
    column = data._roles.treatment
    if column is None or len(data.arms) < 2 or data._roles.joint:
        return
    if isinstance(data, Episodes):
        cohorts = [data._cohort(arm) for arm in data.arms]
        starts = [early_starts(x) for x in cohorts]
        delayed = not any(Start.of(x).others for x in cohorts)
    else:
        starts, delayed = starts_of([data._cohort(arm) for arm in data.arms]), False
    if max(map(_share, starts)) > MOST and start_far_apart(starts):
        raise unknown_protocol(column, starts, delayed=delayed)


def start_far_apart(starts: Sequence[Start]) -> bool:
    """Whether the arms begin so differently that the column may record the drug that is taken."""
    low, high = min(starts, key=_share), max(starts, key=_share)
    if (gap := high.share - low.share) <= FAR_APART / (2 if low.share < HARDLY_ANY else 1):
        return False
    pooled = (low.others + high.others) / max(low.subjects + high.subjects, 1)
    variance = pooled * (1 - pooled) * (1 / max(low.subjects, 1) + 1 / high.subjects)
    return gap > BEYOND_CHANCE * np.sqrt(variance)


def _share(start: Start) -> float:
    return start.share


def unknown_protocol(
    column: str | None, starts: Sequence[Start], *, delayed: bool = False
) -> SpecificationError:
    """With `delayed`, first doses come after entry, which needs further advice."""
    most = max(starts, key=_share)
    place, own = "", "regime=1"
    if most.arm is not None:
        place = f" in arm {show(most.arm)!r}"
        levels = (f"{show(x.arm)!r}: {int(x is most or x.share > MOST)}" for x in starts)
        own = f"regime={{{', '.join(levels)}}}"
    return SpecificationError(
        f"The data do not say what the protocol is: {most.others:,} of the "
        f"{counted(most.subjects, 'subject')}{place} {agreeing(most.others, 'starts', 'start')} "
        f"with {column!r} other than 0. If that column records the treatment that is taken, state "
        f"the one that was assigned, as in {own}. If the protocol is 0 for everyone, give regime=0."
        + (f" {DELAYED}" if delayed else "")
    )
